"""One EM step for a `LinearGaussian`.

The prior, the transition and the observation are each a regression with Gaussian noise. The step
regresses the current noise on the state, under the smoothed distribution: the coefficients are
the change in the matrix and the offset, and what remains is the new covariance.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.series import Series
from ssjax.learning.em.moments import EquationMoments, smoothed_moments
from ssjax.learning.em.step import EMStep, learned_fields, where_learned
from ssjax.math import linalg
from ssjax.math.linalg import diagonal, matmul, matvec, outer, sandwich
from ssjax.models.constraints import Constraint, Covariance, Partial
from ssjax.models.linear_gaussian import LinearGaussian
from ssjax.models.parameters import at_step, is_per_step, unwrap

# A channel counts as floored if its variance was raised by more than this share of the largest
# rise. A channel outside the degenerate directions is raised only by rounding.
_FLOORED_SHARE = 1e-3


class _Equation(NamedTuple):
    """The names of the fields that hold one equation's parameters."""

    matrix: str | None
    offset: str
    cov: str


_TRANSITION = _Equation(matrix="transition", offset="transition_offset", cov="transition_cov")
_OBSERVATION = _Equation(matrix="observation", offset="observation_offset", cov="observation_cov")
_PRIOR = _Equation(matrix=None, offset="initial_mean", cov="initial_cov")


class _NoiseRegression(NamedTuple):
    """The least-squares fit `noise = slope state + intercept + residual`."""

    slope: Float[Array, "k n"]
    intercept: Float[Array, " k"]
    residual_cov: Float[Array, "k k"]


def improve_matrices(
    start: LinearGaussian, model: LinearGaussian, data: Series, floor: Float[Array, " p"]
) -> EMStep:
    """One step from `model`. The marks of `start` say which parameters are learned."""
    learned = learned_fields(start)
    _require_closed_form(start, learned)
    moments = jax.vmap(smoothed_moments, in_axes=(None, 0))(model, data)
    new_values: dict[str, Array] = {}
    floored = jnp.zeros(floor.shape, bool)
    for equation, by_series in (
        (_TRANSITION, moments.transition),
        (_OBSERVATION, moments.observation),
        (_PRIOR, moments.prior),
    ):
        rows = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), by_series)
        slope = None if equation.matrix is None else learned.get(equation.matrix)
        intercept = learned.get(equation.offset)
        if isinstance(slope, Partial) or isinstance(intercept, Partial):
            cov = linalg.covariance_matrix(getattr(model, equation.cov))
            regression = _regress_noise_in_part(rows, cov, slope=slope, intercept=intercept)
        else:
            regression = _regress_noise(
                rows, with_slope=slope is not None, with_intercept=intercept is not None
            )
        matrix_change = regression.slope
        offset_change = regression.intercept
        if equation == _TRANSITION and model.noise_input is not None:
            # The regression was of the noise before it enters the state.
            noise_input = at_step(model.noise_input, jnp.int32(0))
            matrix_change = matmul(noise_input, matrix_change)
            offset_change = matvec(noise_input, offset_change)
        if equation.matrix in learned:
            new_values[equation.matrix] = getattr(model, equation.matrix) + matrix_change
        if equation.offset in learned:
            new_values[equation.offset] = getattr(model, equation.offset) + offset_change
        if equation.cov in learned:
            old_cov = getattr(model, equation.cov)
            pattern = _covariance_pattern(old_cov, learned[equation.cov])
            cov = jnp.where(pattern, regression.residual_cov, 0)
            # With no rows to learn from, as when series have one row, it stays as it is.
            cov = jnp.where(jnp.any(rows.included), cov, linalg.covariance_matrix(old_cov))
            if equation == _OBSERVATION:
                cov, floored = _raise_to_floor(cov, old_cov, floor)
                cov = jnp.where(pattern, cov, 0)
                floored = where_learned(learned[equation.cov], floored, jnp.zeros_like(floored))
            cov = cov if old_cov.ndim == 2 else diagonal(cov)
            new_values[equation.cov] = where_learned(learned[equation.cov], cov, old_cov)

    improved = eqx.tree_at(
        lambda model: [getattr(model, name) for name in new_values],
        model,
        list(new_values.values()),
    )
    return EMStep(log_likelihood=jnp.sum(moments.log_likelihood), model=improved, floored=floored)


def _require_closed_form(model: LinearGaussian, learned: dict[str, Constraint]) -> None:
    """Raise if one of the learned fields has no closed-form step."""
    of_prior = {"transition", "transition_cov", "transition_offset"} & learned.keys()
    if model.initial_cov is None and of_prior:
        raise ValueError(
            f"`em` has no closed form for `{min(of_prior)}` under a stationary start, which "
            "depends on it. Give `initial_cov` as numbers, or use `fit`."
        )
    per_step = {name for name in vars(model) if is_per_step(unwrap(getattr(model, name)))}
    no_closed_form = per_step | {"noise_input", "control", "feedthrough"}
    if per_step & {"transition_cov", "noise_input"}:
        no_closed_form |= {"transition", "transition_offset"}
    if "observation_cov" in per_step:
        no_closed_form |= {"observation", "observation_offset"}
    refused = no_closed_form & learned.keys()
    if refused:
        raise ValueError(
            f"`em` has no closed form for `{min(refused)}` here: it learns neither `noise_input`, "
            "nor the effect of inputs, nor a `PerStep`, nor a matrix or offset whose noise varies "
            "by step. Use `fit`."
        )
    for name, constraint in learned.items():
        if not isinstance(constraint, Partial):
            continue
        if name.endswith("_cov") and constraint.entries.learned.ndim == 2:
            raise ValueError(
                f"`em` has no closed form for the matrix `{name}` with marks on single entries. "
                "Give it as a vector of variances, or use `fit`."
            )
        if name in ("transition", "transition_offset") and model.noise_input is not None:
            raise ValueError(
                f"`em` has no closed form for single entries of `{name}` if there is a "
                "`noise_input`. Use `fit`."
            )


def _regress_noise(
    rows: EquationMoments, *, with_slope: bool, with_intercept: bool
) -> _NoiseRegression:
    """Regress the noise on the state, over the included rows, with expected second moments.

    A slope that is not wanted is zero. An intercept that is not wanted must not be used.
    """

    def included_only(stacked: Array) -> Array:
        return jnp.where(rows.included, stacked.T, 0).T

    count = jnp.maximum(jnp.sum(rows.included), 1).astype(rows.state_mean.dtype)
    average = jax.tree.map(lambda stacked: jnp.sum(included_only(stacked), axis=0) / count, rows)
    states = rows.state_mean
    noises = rows.noise_mean
    if with_intercept:
        states = states - average.state_mean
        noises = noises - average.noise_mean
    states = included_only(states)
    noises = included_only(noises)

    residual_cov = average.noise_cov + matmul(noises.T, noises) / count
    slope = jnp.zeros_like(average.cross_cov)
    if with_slope:
        cross_moment = average.cross_cov + matmul(noises.T, states) / count
        state_moment = average.state_cov + matmul(states.T, states) / count
        slope = linalg.psd_solve(state_moment, cross_moment.T).T
        residual_cov = residual_cov - matmul(slope, cross_moment.T)
    return _NoiseRegression(
        slope=slope,
        intercept=average.noise_mean - matvec(slope, average.state_mean),
        residual_cov=linalg.symmetrize(residual_cov),
    )


def _regress_noise_in_part(
    rows: EquationMoments,
    cov: Float[Array, "k k"],
    *,
    slope: Constraint | None,
    intercept: Constraint | None,
) -> _NoiseRegression:
    """The regression in which the coefficients of held entries are zero.

    The channels then have different regressors, so it is generalised least squares under the
    present noise covariance `cov`: a conditional maximisation, which still raises the likelihood.
    With W its inverse, z the state and a 1, and B the coefficients, the learned entries of
    `W (E[noise z'] - B E[z z'])` are zero.
    """
    _, k, n = rows.cross_cov.shape
    wanted = np.hstack([_learned_mask(slope, (k, n)), _learned_mask(intercept, (k,))[:, None]])
    channels, columns = np.nonzero(wanted)

    def included_only(stacked: Array) -> Array:
        return jnp.where(rows.included, stacked.T, 0).T

    count = jnp.maximum(jnp.sum(rows.included), 1).astype(cov.dtype)
    average = jax.tree.map(lambda stacked: jnp.sum(included_only(stacked), axis=0) / count, rows)
    regressors = included_only(jnp.pad(rows.state_mean, ((0, 0), (0, 1)), constant_values=1))
    noises = included_only(rows.noise_mean)
    moment = jnp.pad(average.state_cov, (0, 1)) + matmul(regressors.T, regressors) / count
    cross = jnp.pad(average.cross_cov, ((0, 0), (0, 1))) + matmul(noises.T, regressors) / count

    weights = linalg.psd_solve(cov, jnp.eye(k, dtype=cov.dtype))
    normal_matrix = weights[np.ix_(channels, channels)] * moment[np.ix_(columns, columns)]
    solution = linalg.psd_solve(normal_matrix, matmul(weights, cross)[channels, columns][:, None])
    coefficients = jnp.zeros_like(cross).at[channels, columns].set(solution[:, 0])

    noise_moment = average.noise_cov + matmul(noises.T, noises) / count
    explained = matmul(coefficients, (2 * cross - matmul(coefficients, moment)).T)
    return _NoiseRegression(
        slope=coefficients[:, :n],
        intercept=coefficients[:, n],
        residual_cov=linalg.symmetrize(noise_moment - explained),
    )


def _learned_mask(constraint: Constraint | None, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(constraint, Partial):
        return constraint.entries.learned
    return np.full(shape, constraint is not None)


def _covariance_pattern(cov: Array, constraint: Constraint) -> Bool[Array, "k k"]:
    """The entries that may be non-zero: the blocks of `cov`, or all of them if it is `Free`."""
    linked = linalg.covariance_matrix(cov) != 0
    if cov.ndim == 1:
        return linked
    if constraint == Covariance(full=True):
        has_noise = jnp.any(linked, axis=0)
        return outer(has_noise, has_noise)
    # The blocks are the transitive closure. Each squaring doubles the length of the chains found.
    for _ in range(len(cov).bit_length()):
        adjacency = linked.astype(cov.dtype)
        linked = matmul(adjacency, adjacency) > 0
    return linked


def _raise_to_floor(
    cov: Float[Array, "p p"], old_cov: Array, floor: Float[Array, " p"]
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """The most likely covariance that is at least `diag(floor)`, and the channels that it changes.

    The floor is lowered until `old_cov` meets it too, or the step could lose likelihood.
    """
    if old_cov.ndim == 1:
        rise = jnp.maximum(jnp.minimum(floor, old_cov) - diagonal(cov), 0)
        return cov + linalg.diagonal_matrix(rise), rise > 0
    # In units of the floor, the bound is that no eigenvalue is below 1. A channel with no noise is
    # given an eigenvalue of 1, so that it is left alone.
    has_noise = diagonal(old_cov) > 0
    floor_scales = jnp.sqrt(jnp.where(has_noise, floor, 1))
    units = outer(floor_scales, floor_scales)
    noiseless = linalg.diagonal_matrix((~has_noise).astype(cov.dtype))
    least_eigenvalue = jnp.clip(jnp.linalg.eigvalsh(old_cov / units + noiseless)[0], 0, 1)
    eigenvalues, eigenvectors = jnp.linalg.eigh(cov / units + noiseless)
    shortfalls = jnp.maximum(least_eigenvalue - eigenvalues, 0)
    rise = sandwich(eigenvectors, linalg.diagonal_matrix(shortfalls))
    floored = diagonal(rise) > _FLOORED_SHARE * jnp.max(diagonal(rise))
    return cov + units * rise, floored
