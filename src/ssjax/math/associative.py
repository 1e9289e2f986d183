"""Spans of Kalman steps, which join in any grouping (Sarkka and Garcia-Fernandez 2021)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import gaussian
from ssjax.math.belief import Belief, Emission, Transition
from ssjax.math.linalg import matmul, matvec, symmetrize
from ssjax.math.smoothing import Evidence, Lesson, evidence_map


class Span(NamedTuple):
    """What some consecutive observations say, as a function of the state x before them."""

    move: Transition
    """The distribution of the state after them, given x."""
    evidence: Evidence
    """Their log density as a quadratic in x, expanded around zero."""


def span_of(transition: Transition, emission: Emission, y: Float[Array, " p"]) -> Span:
    """The span of one step. It leaves out any cell that x determines exactly."""
    belief, innovation = gaussian.update(Belief(transition.offset, transition.cov), emission, y)
    passage, *evidence = evidence_map(Lesson.of(innovation, emission.matrix), transition)
    return Span(Transition(passage.T, belief.mean, belief.cov), Evidence(*evidence))


def join(first: Span, second: Span) -> Span:
    """The span of `first` followed by `second`, at O(n^3)."""
    (matrix, offset, cov), (score, information) = first.move, second.evidence
    size = offset.shape[0]
    # The state between the two spans, given x and the observations of both.
    mixing = jnp.eye(size, dtype=cov.dtype) + matmul(cov, information)
    solved = jnp.linalg.solve(mixing, jnp.hstack([matrix, cov]))
    carried, spread = solved[:, :size], solved[:, size:]
    surprise = score - matvec(information, offset)
    between = Transition(carried, offset + matvec(spread, surprise), spread)
    evidence = Evidence(
        first.evidence.score + matvec(carried.T, surprise),
        first.evidence.information + symmetrize(matmul(carried.T, matmul(information, matrix))),
    )
    return Span(compose(between, second.move), evidence)


def compose(first: Transition, second: Transition) -> Transition:
    """The transition that does `first` and then `second`."""
    mean, cov, _ = gaussian.predict(Belief(first.offset, first.cov), second)
    return Transition(matmul(second.matrix, first.matrix), mean, symmetrize(cov))


def constant(belief: Belief) -> Transition:
    """The transition that leads from every state to `belief`."""
    return Transition(jnp.zeros_like(belief.cov), belief.mean, belief.cov)
