"""The Gaussian predict and update that every method is built on.

Both are exact for missing cells, singular covariances and a diffuse start. Covariances are
updated in Joseph's form wherever a huge prior variance could cancel to zero or below.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.branching import all_in_batch, by_platform
from ssjax.math import linalg
from ssjax.math.gaussian import diffuse
from ssjax.math.gaussian.belief import (
    Belief,
    DiffuseFactors,
    Dynamics,
    Emission,
    Innovation,
    Transition,
)
from ssjax.math.gaussian.cells import (
    Cell,
    CellUpdate,
    log_densities,
    observed_part,
    rounding_limits,
    update_by_cell,
)
from ssjax.math.linalg import (
    Support,
    combine_rows,
    diagonal,
    dot,
    is_sparse,
    matmul,
    matvec,
    outer,
    stored,
    symmetrize,
)
from ssjax.math.structured import StructuredMatrix

# The share of its digits that a variance may lose to a plain subtraction in a block update.
_DIGITS_TO_LOSE = 0.2


def predict(belief: Belief, transition: Dynamics) -> Belief:
    """The distribution of `A x + b + N(0, Q)`, which is `N(A m + b, A P A' + Q)`.

    The covariance is symmetric to within rounding, and `update` makes it exactly so.
    """
    matrix = transition.matrix
    start = belief.start
    if start is not None:
        start = DiffuseFactors(
            diffuse=diffuse.map_diffuse(matrix, start.diffuse),
            weak=diffuse.map_weak(matrix, start.weak),
        )
    if isinstance(matrix, StructuredMatrix):
        mean = matrix @ belief.mean
        cov = matrix.sandwich(belief.cov, plus=transition.cov)
    else:
        mean = matvec(matrix, belief.mean)
        cov = matmul(matmul(matrix, belief.cov), matrix.T) + transition.cov
    return Belief(mean=mean + transition.offset, cov=cov, start=start)


def observe(belief: Belief, emission: Emission) -> Belief:
    """The distribution of the observation; its `mean` and `reported_cov` are the forecast."""
    mapping = Transition(matrix=emission.matrix, offset=emission.offset, cov=emission.cov)
    expected = predict(belief, mapping)
    return expected._replace(cov=symmetrize(expected.cov))


def update(
    belief: Belief, emission: Emission, y: Float[Array, " p"], observed_states: Support = None
) -> tuple[Belief, Innovation]:
    """Condition on the cells of `y` that are not NaN.

    A cell that the model says is exactly known, and that disagrees, has log density -inf.
    `observed_states` promises that the other columns of the emission's matrix are zero.
    """
    channels, states = emission.matrix.shape
    if belief.start is not None:
        belief = diffuse.merge_weak_if_harmless(belief, emission, observed_states)
    if belief.start is None and linalg.prefers_block_update(states, channels):
        return _block_update(belief, emission, y)
    scalar_update = functools.partial(_scalar_update, support=observed_states)
    belief, innovation = update_by_cell(scalar_update, belief, emission, y)
    return belief._replace(cov=stored(symmetrize(belief.cov))), innovation


def joseph_update(
    cov: Float[Array, "n n"],
    row: Float[Array, " n"],
    noise: Float[Array, ""],
    cross: Float[Array, " n"],
    gain: Float[Array, " n"],
    support: Support = None,
) -> Float[Array, "n n"]:
    """`(I - k c) P (I - k c)' + k r k'` for any gain k, given the `cross` covariance `c P`.

    It takes two changes of rank one. Under the Kalman gain the second removes the rounding error
    of the first.
    """
    gain = stored(gain)
    cross = stored(cross)
    once_updated = cov - outer(gain, cross)
    if is_sparse(support, len(row)):
        # The same sum, from the few columns that it needs, so that the matrix is passed over once.
        remaining = sum(row[i] * (cov[:, i] - gain * cross[i]) for i in support)
    else:
        remaining = matvec(once_updated, row)
    return once_updated - outer(stored(remaining - noise * gain), gain)


def _scalar_update(belief: Belief, cell: Cell, support: Support) -> tuple[Belief, CellUpdate]:
    """The update with variance `F = c P c' + r` and gain `k = P c' / F`."""
    cross = combine_rows(cell.row, belief.cov, support)
    variance = dot(cell.row, cross) + cell.noise
    known = jnp.abs(variance) <= cell.least_variance
    if belief.start is not None:
        negligible = diffuse.variance_is_negligible(belief, cell.row, cross, variance, support)
        known = known | ((cell.noise == 0) & negligible)
    gain = jnp.where(known, 0, cross / jnp.where(known, 1, variance))
    cov = joseph_update(belief.cov, cell.row, cell.noise, cross, gain, support)

    start = belief.start
    if start is None:
        result = cell.scored_against(belief.mean, gain, variance, known=known, scored=~known)
    else:
        variance = jnp.where(known, 0, variance)
        start, result = _extend_to_start(start, cell, belief.mean, gain, variance, known, support)
    return Belief(mean=belief.mean + result.gain * result.residual, cov=cov, start=start), result


def _extend_to_start(
    start: DiffuseFactors,
    cell: Cell,
    mean: Float[Array, " n"],
    gain: Float[Array, " n"],
    variance: Float[Array, ""],
    known: Bool[Array, ""],
    support: Support,
) -> tuple[DiffuseFactors, CellUpdate]:
    """Take the diffuse and weak directions into a scalar update that has ignored them so far."""
    magnitude = diffuse.magnitude_along(cell.row, start.weak, support)
    rounding = linalg.rounding_error(magnitude, mean.size)
    update = diffuse.update_start(start, cell.row, cell.target, gain, variance, support)
    known = known & ~update.identifies & (update.variance <= dot(rounding, rounding))
    result = cell.scored_against(
        mean,
        gain=jnp.where(known, 0, update.gain),
        variance=update.variance,
        known=known,
        scored=~known & ~update.identifies,
    )
    log_density = result.log_density + update.correction(result.residual)
    return update.start, result._replace(log_density=log_density)


def _block_update(belief: Belief, emission: Emission, y: Array) -> tuple[Belief, Innovation]:
    """All cells at once, by one factorisation of `S = C P C' + R`.

    No product has a transposed left factor, for which XLA's CPU back end has a slower routine.
    """
    times = linalg.library_product
    present = observed_part(emission, y)
    matrix = present.matrix
    cross = times(belief.cov, matrix.T)
    expected_cov = symmetrize(times(matrix, cross)) + present.cov
    lower, variances = linalg.ldl(expected_cov)
    inverse_lower = linalg.unit_lower_inverse(lower)
    precisions = linalg.safe_reciprocal(variances)
    residuals = times(inverse_lower, present.target - times(matrix, belief.mean))
    residual_cross = times(cross, inverse_lower.T)
    gain_columns = residual_cross * precisions

    def subtracted() -> Array:
        return symmetrize(belief.cov - times(gain_columns, residual_cross.T))

    def in_josephs_form() -> Array:
        gain = times(gain_columns, inverse_lower)
        cov = belief.cov - times(gain, cross.T)
        return symmetrize(cov - times(times(cov, matrix.T) - times(gain, present.cov), gain.T))

    # Joseph's form takes four more products, and is needed only where a variance nearly cancels.
    least_share = float(jnp.finfo(y.dtype).eps) ** _DIGITS_TO_LOSE
    before = diagonal(belief.cov)
    after = before - jnp.sum(gain_columns * residual_cross, axis=1)
    keeps_digits = jnp.all(after >= least_share * before) & jnp.all(
        variances >= least_share * diagonal(expected_cov)
    )
    cov = by_platform(
        cpu=lambda: lax.cond(all_in_batch(keeps_digits), subtracted, in_josephs_form),
        other=in_josephs_form,
    )

    known = variances == 0
    _, largest_residual = rounding_limits(belief, matrix, present.target, variances)
    impossible = known & ~(jnp.abs(residuals) <= largest_residual)
    innovation = Innovation(
        residuals=residuals,
        precisions=precisions,
        gains=gain_columns.T,
        inverse_ldl_factor=jnp.where(present.observed, inverse_lower, 0),
        log_density=jnp.sum(log_densities(residuals, variances, ~known, impossible)),
    )
    return Belief(mean=belief.mean + times(gain_columns, residuals), cov=cov), innovation
