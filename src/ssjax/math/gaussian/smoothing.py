"""Backward steps: from the smoothed state at one step to the smoothed state before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.branching import all_in_batch
from ssjax.backend.trees import select
from ssjax.math.gaussian import diffuse
from ssjax.math.gaussian.belief import (
    Belief,
    DiffuseFactors,
    Dynamics,
    Emission,
    Innovation,
    Transition,
    with_diffuse_phase,
)
from ssjax.math.gaussian.filtering import predict, update
from ssjax.math.linalg import (
    diagonal,
    diagonal_matrix,
    dot,
    matmul,
    matvec,
    outer,
    psd_factor,
    rounding_error,
    safe_reciprocal,
    sandwich,
    symmetrize,
)

# In pivoting, a diffuse column counts for this many times the widest weak one.
_DIFFUSE_PRIORITY = 100.0
# The rounds of iterative refinement on a mean in the diffuse phase.
_REFINEMENTS = 3


class BackwardInformation(NamedTuple):
    """De Jong's (1989) r and N, which sum up the later observations.

    They are the gradient and the negative Hessian of their log density in the state's mean.
    """

    score: Float[Array, " n"]
    information: Float[Array, "n n"]


class SmootherInputs(NamedTuple):
    """One Kalman update, in the terms that the backward pass needs."""

    rows: Float[Array, "p n"]
    """How each uncorrelated residual loads on the state."""
    gains: Float[Array, "p n"]
    precisions: Float[Array, " p"]
    residuals: Float[Array, " p"]

    @staticmethod
    def of(innovation: Innovation, matrix: Float[Array, "p n"]) -> "SmootherInputs":
        """Those of an update whose observation matrix was `matrix`."""
        return SmootherInputs(
            rows=matmul(innovation.inverse_ldl_factor, matrix),
            gains=innovation.gains,
            precisions=innovation.precisions,
            residuals=innovation.residuals,
        )


def given_later(
    filtered: Belief, transition: Transition, later: Float[Array, " n"]
) -> tuple[Belief, Float[Array, "n n"]]:
    """The state before a transition given the state after it, and its mean's slope in `later`.

    Take the mean from here, not from the slope: early in a diffuse start the filtered mean can
    lie so far from `later` that the result would be lost in the slope's rounding error.
    """
    if filtered.start is None:
        conditional, innovation = update(filtered, Emission.of(transition), later)
        return conditional, innovation.gain
    matrix, offset, cov = transition
    order = _pivot_order(matrix, filtered.start)
    permuted = Emission(
        matrix=matmul(order, matrix), offset=matvec(order, offset), cov=sandwich(order, cov)
    )
    conditional, innovation = update(filtered, permuted, matvec(order, later))
    gain = matmul(innovation.gain, order)

    # Wide weak columns cost the mean its digits. It should satisfy A m = later - b - Q S^-1 e,
    # and solving again for the error in that equation restores them.
    target = later - offset - matvec(cov, matvec(order.T, innovation.score))
    mean = conditional.mean
    error = target - matvec(matrix, mean)
    for _ in range(_REFINEMENTS):
        refined = mean + matvec(gain, error)
        refined_error = target - matvec(matrix, refined)
        improves = dot(refined_error, refined_error) < dot(error, error)
        mean, error = select(improves, (refined, refined_error), (mean, error))
    return conditional._replace(mean=mean), gain


def _pivot_order(matrix: Float[Array, "n n"], start: DiffuseFactors) -> Float[Array, "n n"]:
    """The order in which to condition on the later states, as a permutation: a pivoted QR's.

    A state that barely loads on a diffuse or a weak direction would, if it were taken first, cost
    the mean its digits.
    """
    weak = start.weak * safe_reciprocal(_DIFFUSE_PRIORITY * jnp.max(jnp.abs(start.weak)))
    loadings = lax.stop_gradient(matmul(matrix, jnp.hstack([start.diffuse, weak])))
    size = len(loadings)

    def take_longest(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, taken = carry
        lengths = jnp.where(taken, -1, jnp.sum(rest**2, axis=1))
        chosen = jnp.arange(size) == jnp.argmax(lengths)
        row = matvec(rest.T, chosen.astype(rest.dtype))
        rest = rest - outer(matvec(rest, row) * safe_reciprocal(dot(row, row)), row)
        return (rest, taken | chosen), chosen.astype(rest.dtype)

    _, order = lax.scan(take_longest, (loadings, jnp.zeros(size, bool)), length=size)
    return order


def with_rounding_as_noise(filtered: Belief, transition: Transition) -> Transition:
    """The transition, with the rounding error of the predicted covariance counted as noise.

    A backward step divides by that covariance. If it is singular, the step would otherwise take
    rounding error for an exact relation between the two states.
    """
    terms = matvec(transition.matrix**2, jnp.abs(diagonal(filtered.cov))) + diagonal(transition.cov)
    rounding = lax.stop_gradient(rounding_error(terms, len(terms)))
    return transition._replace(cov=transition.cov + diagonal_matrix(rounding))


def rts_step(filtered: Belief, transition: Transition, later: Belief) -> Belief:
    """The step of Rauch, Tung and Striebel (1965), as a sum of covariances that cannot cancel.

    With the smoother's gain J, `P = Cov(x | x_later) + J P_later J'`. It needs only the filtered
    belief, so it follows any filter that carries one Gaussian.
    """

    def step(filtered: Belief) -> tuple[Belief, None]:
        conditional, gain = given_later(filtered, transition, later.mean)
        start = None
        if conditional.start is not None:
            unidentified = conditional.start.diffuse
            if later.start is not None:
                unidentified = unidentified + diffuse.map_diffuse(gain, later.start.diffuse)
            start = DiffuseFactors.of(unidentified)
        cov = conditional.finite_cov + sandwich(gain, later.cov)
        return Belief(mean=conditional.mean, cov=cov, start=start), None

    smoothed, _ = with_diffuse_phase(step, filtered)
    return smoothed


def information_map(inputs: SmootherInputs, transition: Transition) -> Transition:
    """How r and N pass back through one update and the transition before it (de Jong 1989).

    With `Z = C A` and `L = A - K Z`, `r <- L' r + Z' S^-1 e` and `N <- L' N L + Z' S^-1 Z`. So they
    move as a mean and a covariance do under the transition that is returned.
    """
    loading = matmul(inputs.rows, transition.matrix)
    closed_loop = transition.matrix - matmul(inputs.gains.T, loading)
    return Transition(
        matrix=closed_loop.T,
        offset=matvec(loading.T, inputs.precisions * inputs.residuals),
        cov=matmul(loading.T, inputs.precisions[:, None] * loading),
    )


def information_before(
    later: BackwardInformation, inputs: SmootherInputs, transition: Dynamics
) -> BackwardInformation:
    """r and N one step earlier: `information_map`, in O(p n^2) if the transition is structured."""
    if isinstance(transition, Transition):
        moved = predict(
            Belief(mean=later.score, cov=later.information), information_map(inputs, transition)
        )
        return BackwardInformation(score=moved.mean, information=moved.cov)
    # Back through the update, by `(I - K C)'` as changes of rank p, and then through A.
    weighted = inputs.precisions * inputs.residuals - matvec(inputs.gains, later.score)
    score = later.score + matvec(inputs.rows.T, weighted)
    information = later.information - matmul(inputs.rows.T, matmul(inputs.gains, later.information))
    columns = matmul(information, inputs.gains.T) - inputs.rows.T * inputs.precisions
    information = symmetrize(information - matmul(columns, inputs.rows))
    return BackwardInformation(
        score=transition.matrix.T @ score, information=transition.matrix.T.sandwich(information)
    )


def corrected(
    filtered: Belief, backward: BackwardInformation, transition: Transition
) -> tuple[Belief, Bool[Array, ""]]:
    """The smoothed state `N(m + P r, P - P N P)`, and whether that formula is accurate here.

    It needs no inverse, but cancels where smoothing removes most of a variance: at the start,
    and in long gaps. The RTS step is accurate there, but amplifies rounding where the state is
    almost known, as in an ARMA model with no noise.
    """
    mean = filtered.mean + matvec(filtered.cov, backward.score)
    cov = filtered.cov - sandwich(filtered.cov, backward.information)

    before = jnp.abs(diagonal(filtered.cov))
    after = diagonal(cov)
    # A variance may lose a fifth of its digits to the subtraction.
    least_ratio = float(jnp.finfo(cov.dtype).eps) ** 0.2
    keeps_digits = (after >= least_ratio * before) & (after <= (1 + least_ratio) * before)
    # A state that was known to within rounding has no digits to lose.
    known = before <= least_ratio**4 * diagonal(transition.cov)
    accurate = jnp.all(known | keeps_digits) & ~filtered.in_diffuse_phase

    start = filtered.start
    if start is not None:
        start = DiffuseFactors.of(jnp.zeros_like(start.diffuse))
    return Belief(mean=mean, cov=cov, start=start), accurate


def kalman_smoother_step(
    filtered: Belief, backward: BackwardInformation, transition: Transition, later: Belief
) -> Belief:
    """The exact smoothed state, by whichever of the two formulas is accurate here."""
    belief, accurate = corrected(filtered, backward, transition)
    # The inner choice takes no branch, so that the RTS step is compiled once.
    return lax.cond(
        all_in_batch(accurate),
        lambda: belief,
        lambda: select(accurate, belief, rts_step(filtered, transition, later)),
    )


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

    def step(filtered: Belief) -> tuple[Belief, Array]:
        # The conditional mean is affine in the later state, so one update serves every draw.
        conditional, gain = given_later(filtered, transition, later[0])
        return filtered, draw(conditional, normals) + matmul(later - later[0], gain.T)

    _, draws = with_diffuse_phase(step, filtered)
    return draws
