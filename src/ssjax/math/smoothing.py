"""Backward steps: from the smoothed state at one step to the smoothed state before it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.math import diffuse, gaussian
from ssjax.math.belief import Belief, Emission, Innovation, Start, Transition
from ssjax.math.linalg import (
    diagonal,
    dot,
    matmul,
    matvec,
    outer,
    psd_factor,
    safe_reciprocal,
    sandwich,
)
from ssjax.math.loops import branch, everywhere, select

Result = TypeVar("Result")

_DIFFUSE_PRIORITY = 100.0
_REFINEMENTS = 3


class Evidence(NamedTuple):
    """The gradient and negative Hessian of later observations' log density in a state's mean."""

    score: Float[Array, " n"]
    information: Float[Array, "n n"]


class Lesson(NamedTuple):
    """One Kalman update, in the terms that the backward pass needs."""

    rows: Float[Array, "p n"]
    gains: Float[Array, "p n"]
    precisions: Float[Array, " p"]
    residuals: Float[Array, " p"]

    @staticmethod
    def of(innovation: Innovation, matrix: Float[Array, "p n"]) -> "Lesson":
        """The lesson of an update whose observation matrix was `matrix`."""
        rows = matmul(innovation.unmix, matrix)
        return Lesson(rows, innovation.gains, innovation.precisions, innovation.residuals)


def given_later(
    filtered: Belief, transition: Transition, later: Float[Array, " n"]
) -> tuple[Belief, Float[Array, "n n"]]:
    """The state before a transition given the state after it, and its mean's slope in `later`.

    Take the mean from here, not from the slope: early in a diffuse start the filtered mean can
    lie so far from `later` that the slope's rounding error would swamp the result.
    """
    if filtered.start is None:
        conditional, innovation = gaussian.update(filtered, Emission(*transition), later)
        return conditional, innovation.gain
    matrix, offset, cov = transition
    order = _clearest_first(matrix, filtered.start)
    emission = Emission(matmul(order, matrix), matvec(order, offset), sandwich(order, cov))
    conditional, innovation = gaussian.update(filtered, emission, matvec(order, later))
    gain = matmul(innovation.gain, order)
    # Wide weak columns cost the mean its digits. Solving again for what it misses restores them.
    mean, target = conditional.mean, later - offset - matvec(cov, matvec(order.T, innovation.score))
    miss = target - matvec(matrix, mean)
    for _ in range(_REFINEMENTS):
        better = mean + matvec(gain, miss)
        left = target - matvec(matrix, better)
        mean, miss = select(dot(left, left) < dot(miss, miss), (better, left), (mean, miss))
    return conditional._replace(mean=mean), gain


def _clearest_first(matrix: Float[Array, "n n"], start: Start) -> Float[Array, "n n"]:
    """The order in which to condition on the later states, as a permutation: a pivoted QR's.

    A faint sight of a diffuse or a weak direction, taken first, would cost the mean its digits.
    """
    weak = start.weak * safe_reciprocal(_DIFFUSE_PRIORITY * jnp.max(jnp.abs(start.weak)))
    sights = matmul(matrix, jnp.hstack([start.diffuse, weak]))
    index = jnp.arange(len(sights))

    def take_longest(carry: tuple[Array, Array], _: object) -> tuple[tuple[Array, Array], Array]:
        rest, taken = carry
        chosen = index == jnp.argmax(jnp.where(taken, -1, jnp.sum(rest**2, axis=1)))
        row = matvec(rest.T, chosen.astype(rest.dtype))
        rest = rest - outer(matvec(rest, row) * safe_reciprocal(dot(row, row)), row)
        return (rest, taken | chosen), chosen.astype(rest.dtype)

    return lax.scan(take_longest, (lax.stop_gradient(sights), index < 0), length=index.size)[1]


def rts_step(filtered: Belief, transition: Transition, later: Belief) -> Belief:
    """The step of Rauch, Tung and Striebel (1965), as a sum of covariances that cannot cancel.

    It needs only the filtered belief, so it follows any filter that carries one Gaussian.
    """

    def step(filtered: Belief) -> Belief:
        conditional, gain = given_later(filtered, transition, later.mean)
        mean, cov = conditional.mean, conditional.finite_cov + sandwich(gain, later.cov)
        if conditional.start is None or later.start is None:
            return Belief(mean, cov, _nothing_left(later.start))
        unknown = conditional.start.diffuse + diffuse.map_diffuse(gain, later.start.diffuse)
        return Belief(mean, cov, Start(unknown, jnp.zeros_like(unknown)))

    return _dropping_start(step, filtered)


def evidence_map(lesson: Lesson, transition: Transition) -> Transition:
    """How evidence passes back through one update and the transition before it (de Jong 1989).

    The score and the information move as a mean and a covariance do under this transition.
    """
    rows, gains, precisions, residuals = lesson
    moved = matmul(rows, transition.matrix)
    passage = transition.matrix - matmul(gains.T, moved)
    score = matvec(moved.T, precisions * residuals)
    return Transition(passage.T, score, matmul(moved.T, precisions[:, None] * moved))


def evidence_before(later: Evidence, lesson: Lesson, transition: Transition) -> Evidence:
    """The evidence one step earlier."""
    return Evidence(*gaussian.predict(Belief(*later), evidence_map(lesson, transition))[:2])


def corrected(
    filtered: Belief, evidence: Evidence, transition: Transition
) -> tuple[Belief, Bool[Array, ""]]:
    """The smoothed state as the filtered one plus a correction, and whether that is accurate.

    This needs no inverse, but cancels where smoothing removes most of a variance: at the start,
    and in long gaps. The RTS step is accurate there, but amplifies rounding where the state is
    almost known, as in an ARMA model with no noise.
    """
    mean = filtered.mean + matvec(filtered.cov, evidence.score)
    cov = filtered.cov - sandwich(filtered.cov, evidence.information)
    before, after = jnp.abs(diagonal(filtered.cov)), diagonal(cov)
    least = float(jnp.finfo(cov.dtype).eps) ** 0.2
    # A state that was known to within rounding has no digits to lose.
    known = before <= least**4 * diagonal(transition.cov)
    accurate = jnp.all(known | ((after >= least * before) & (after <= (1 + least) * before)))
    return Belief(mean, cov, _nothing_left(filtered.start)), accurate & ~filtered.starting


def kalman_smoother_step(
    filtered: Belief, evidence: Evidence, transition: Transition, later: Belief
) -> Belief:
    """The exact smoothed state, by whichever of the two formulas is accurate here."""
    belief, accurate = corrected(filtered, evidence, transition)
    return branch(accurate, lambda: belief, lambda: rts_step(filtered, transition, later))


def draw(belief: Belief, normals: Float[Array, "draws n"]) -> Float[Array, "draws n"]:
    """Turn standard normals into draws from `belief`; NaN for states that are still diffuse."""
    draws = belief.mean + matmul(normals, psd_factor(belief.finite_cov).T)
    if belief.start is None:
        return draws
    return jnp.where(jnp.any(belief.start.diffuse != 0, axis=1), jnp.nan, draws)


def draw_before(
    filtered: Belief,
    transition: Transition,
    later: Float[Array, "draws n"],
    normals: Float[Array, "draws n"],
) -> Float[Array, "draws n"]:
    """One step of backward sampling (Carter and Kohn 1994; Fruhwirth-Schnatter 1994)."""

    def step(filtered: Belief) -> Array:
        conditional, gain = given_later(filtered, transition, later[0])
        return draw(conditional, normals) + matmul(later - later[0], gain.T)

    return _dropping_start(step, filtered)


def _dropping_start(step: Callable[[Belief], Result], filtered: Belief) -> Result:
    """`step(filtered)`, without the cost of a diffuse start once that is over."""
    if filtered.start is None:
        return step(filtered)
    over = everywhere(~filtered.starting)
    return lax.cond(over, lambda b: step(b._replace(start=None)), step, filtered)


def _nothing_left(start: Start | None) -> Start | None:
    return None if start is None else Start(*(jnp.zeros_like(part) for part in start))
