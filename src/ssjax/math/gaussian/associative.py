"""Runs of Kalman steps, which combine in any grouping (Sarkka and Garcia-Fernandez 2021)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.filtering import predict, update
from ssjax.math.gaussian.smoothing import BackwardInformation, SmootherInputs, information_map
from ssjax.math.linalg import matmul, matvec, symmetrize


class ScanElement(NamedTuple):
    """What some consecutive observations say, as a function of the state x before them."""

    transition: Transition
    """The distribution of the state after them, given x and the observations."""
    likelihood: BackwardInformation
    """Their log density as a quadratic in x, expanded around zero."""


def scan_element(transition: Transition, emission: Emission, y: Float[Array, " p"]) -> ScanElement:
    """The element of one step. It leaves out any cell that x determines exactly."""
    from_zero = Belief(mean=transition.offset, cov=transition.cov)
    filtered, innovation = update(from_zero, emission, y)
    backward = information_map(SmootherInputs.of(innovation, emission.matrix), transition)
    return ScanElement(
        transition=Transition(matrix=backward.matrix.T, offset=filtered.mean, cov=filtered.cov),
        likelihood=BackwardInformation(score=backward.offset, information=backward.cov),
    )


def combine(first: ScanElement, second: ScanElement) -> ScanElement:
    """The element of `first` followed by `second`, at O(n^3)."""
    matrix, offset, cov = first.transition
    score, information = second.likelihood
    size = len(offset)

    # The state between the two, given x and the observations of both: with the second's
    # information J, its slope in x is (I + P J)^-1 A and its covariance is (I + P J)^-1 P.
    system = jnp.eye(size, dtype=cov.dtype) + matmul(cov, information)
    slope, between_cov = jnp.hsplit(jnp.linalg.solve(system, jnp.hstack([matrix, cov])), 2)
    score_at_offset = score - matvec(information, offset)
    between = Transition(
        matrix=slope, offset=offset + matvec(between_cov, score_at_offset), cov=between_cov
    )
    gained = symmetrize(matmul(slope.T, matmul(information, matrix)))
    return ScanElement(
        transition=compose(between, second.transition),
        likelihood=BackwardInformation(
            score=first.likelihood.score + matvec(slope.T, score_at_offset),
            information=first.likelihood.information + gained,
        ),
    )


def compose(first: Transition, second: Transition) -> Transition:
    """The transition that does `first` and then `second`."""
    from_zero = predict(Belief(mean=first.offset, cov=first.cov), second)
    return Transition(
        matrix=matmul(second.matrix, first.matrix),
        offset=from_zero.mean,
        cov=symmetrize(from_zero.cov),
    )


def constant(belief: Belief) -> Transition:
    """The transition that leads from every state to `belief`."""
    return Transition(matrix=jnp.zeros_like(belief.cov), offset=belief.mean, cov=belief.cov)
