"""One step of EM for GPFA (Bock et al. 2022, sections 4.2 and A.2).

The observation is `y = W z + d + e`, with loading W, latents z, offset d and noise e.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.trees import select
from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.learning.coordinates import Coordinates, Params
from ssjax.learning.em.step import (
    EMStep,
    learned_fields,
    log_likelihood_for_gradient,
    where_learned,
)
from ssjax.learning.optax_descent import initial_optimizer_state, with_dtypes_of
from ssjax.math import linalg
from ssjax.math.gaussian.factors import latent_values
from ssjax.math.linalg import matmul, matvec
from ssjax.math.orthogonal import nearest_orthonormal
from ssjax.models.constraints import Partial
from ssjax.models.gp.gpfa import GPFA
from ssjax.models.parameters import cast, unwrap

# The kernels take this many steps of L-BFGS in each step of EM.
_KERNEL_STEPS = 4
# optax's line search would compile the gradient twice more. In its place, a step that does harm is
# tried again, shorter by this factor.
_BACKTRACKING_FACTOR = 4
_OPTIMIZER = optax.lbfgs(linesearch=None)


class _FactorSums(NamedTuple):
    """Sums of posterior expectations, over the rows with an observed cell.

    Sums of the noise, unlike those of the data, do not cancel when the offset is large.
    """

    rows: Float[Array, ""]
    latents: Float[Array, " k"]
    """Of z."""
    latent_products: Float[Array, "k k"]
    """Of z z'."""
    noise: Float[Array, " p"]
    """Of e."""
    cross_products: Float[Array, "p k"]
    """Of e z'."""
    noise_squares: Float[Array, " p"]
    """Of the diagonal of e e'."""
    log_likelihood: Float[Array, ""]


def improve_factors(start: GPFA, model: GPFA, data: Series, floor: Float[Array, " p"]) -> EMStep:
    """One step from `model`. The marks of `start` say which parameters are learned.

    The loading, offset and noise have closed forms. The kernels then take a few steps on the
    likelihood itself.
    """
    by_series = lax.map(lambda series: _expected_sums(model, series), data)
    sums = jax.tree.map(lambda stacked: jnp.sum(stacked, axis=0), by_series)

    # Never above the start, or the first step could lower the likelihood.
    floor = jnp.minimum(floor, cast(start, floor.dtype).mixing().variances)
    if model.orthogonal:
        floor = jnp.mean(floor)  # All channels share one noise variance.
    floor = jnp.maximum(floor, model.noise_floor**2)

    improved, floored = _maximize(start, model, sums, floor)
    return EMStep(
        log_likelihood=sums.log_likelihood,
        model=_improve_kernels(start, improved, data),
        floored=jnp.broadcast_to(floored, model.channels),
    )


def _expected_sums(model: GPFA, series: Series) -> _FactorSums:
    """The expectation step on one series.

    With V the latents' smoothed covariance and w a channel's row of the loading, an observed cell
    has `cov(e, z) = -w V` and `var(e) = w V w'`. A missing cell's noise keeps its prior.
    """
    mixing = model.mixing()
    smoothed, forward = kalman_smooth(model, series)
    latents = jax.vmap(latent_values, in_axes=(0, None))(smoothed, model.readout)
    observed = ~jnp.isnan(series.ys)
    included = jnp.any(observed, axis=1)
    means = jnp.where(included[:, None], latents.mean, 0)
    covs = jnp.where(included[:, None, None], latents.cov, 0)
    noise = series.ys - mixing.offset - matmul(latents.mean, mixing.loading.T)
    noise = jnp.where(observed, noise, 0)

    # For each channel, the sum of V over the rows in which it is observed, and w times that.
    length, k, _ = covs.shape
    channel_covs = matmul(observed.T.astype(covs.dtype), covs.reshape(length, k * k))
    loaded_covs = jax.vmap(matvec)(channel_covs.reshape(-1, k, k), mixing.loading)
    observed_variances = jnp.sum(loaded_covs * mixing.loading, axis=1)
    missing_variances = jnp.sum(included[:, None] & ~observed, axis=0) * mixing.variances
    return _FactorSums(
        rows=jnp.sum(included).astype(means.dtype),
        latents=jnp.sum(means, axis=0),
        latent_products=jnp.sum(covs, axis=0) + matmul(means.T, means),
        noise=jnp.sum(noise, axis=0),
        cross_products=matmul(noise.T, means) - loaded_covs,
        noise_squares=jnp.sum(noise**2, axis=0) + observed_variances + missing_variances,
        log_likelihood=jnp.where(forward.ok, forward.log_likelihood, jnp.nan),
    )


def _maximize(
    start: GPFA, model: GPFA, sums: _FactorSums, floor: Float[Array, "*p"]
) -> tuple[GPFA, Bool[Array, "*p"]]:
    """The best loading, then offset, then noise; and where the noise is held at the floor."""
    mixing = model.mixing()
    learned = learned_fields(start)
    loading = learned.get("orthonormal_loading" if model.orthogonal else "unconstrained_loading")
    if isinstance(loading, Partial) or "noise_floor" in learned:
        raise ValueError(
            "`em` has no closed form for a GPFA's `noise_floor`, nor for a `loading` of which only "
            "some entries are learned. Use `fit`."
        )
    if loading is None:
        loading_change = jnp.zeros_like(mixing.loading)
    elif model.orthogonal:
        # For orthonormal columns the quadratic term is constant, which leaves Procrustes' problem.
        target = sums.cross_products + matmul(mixing.loading, sums.latent_products)
        loading_change = nearest_orthonormal(target) - mixing.loading
    else:
        loading_change = linalg.psd_solve(sums.latent_products, sums.cross_products.T).T

    # Under the new loading the noise is `e - loading_change z`, and these are its sums.
    noise = sums.noise - matvec(loading_change, sums.latents)
    noise_squares = sums.noise_squares + jnp.sum(
        loading_change * (matmul(loading_change, sums.latent_products) - 2 * sums.cross_products),
        axis=1,
    )
    offset_change = where_learned(learned.get("offset"), noise / sums.rows, jnp.zeros_like(noise))

    variances = (noise_squares - offset_change * noise) / sums.rows
    if model.orthogonal:
        variances = jnp.mean(variances)
    # The model adds the square of its own `noise_floor` to that of its scale.
    noise_scale = linalg.safe_sqrt(jnp.maximum(variances, floor) - model.noise_floor**2)
    noise_scale = where_learned(learned.get("noise_scale"), noise_scale, model.noise_scale)
    none_floored = jnp.zeros(floor.shape, bool)
    floored = where_learned(learned.get("noise_scale"), variances <= floor, none_floored)

    improved = eqx.tree_at(
        lambda model: (model.loading, model.offset, model.noise_scale),
        model,
        (mixing.loading + loading_change, mixing.offset + offset_change, noise_scale),
    )
    return improved, floored


class _KernelSearch(NamedTuple):
    unconstrained_params: Params
    """The best so far."""
    loss: Float[Array, ""]
    update: Float[Array, " size"]
    """The step to try next."""
    optimizer_state: optax.OptState


def _improve_kernels(start: GPFA, model: GPFA, data: Series) -> GPFA:
    """The model with the best kernels that a few steps of a fresh optimizer find."""
    dtype = data.ys.dtype
    # The present values, with the `Fixed` and `Free` marks that only `start` still has.
    marked_kernels = jax.tree.structure(start.kernels).unflatten(jax.tree.leaves(model.kernels))
    coordinates = Coordinates(marked_kernels, unit=jnp.ones((), dtype))
    if coordinates.size == 0:
        return model

    def with_kernels(params: Params) -> GPFA:
        return eqx.tree_at(lambda model: model.kernels, model, unwrap(coordinates.tree(params)))

    def loss(params: Params) -> Float[Array, ""]:
        by_series = lax.map(
            lambda series: log_likelihood_for_gradient(with_kernels(params), series), data
        )
        observed_rows = jnp.sum(~jnp.isnan(data.ys).all(axis=-1), dtype=dtype)
        return -jnp.sum(by_series) / observed_rows

    def try_step(search: _KernelSearch, _: None) -> tuple[_KernelSearch, None]:
        trial = search.unconstrained_params + search.update
        value, grad = jax.value_and_grad(loss)(trial)
        update, optimizer_state = _OPTIMIZER.update(grad, search.optimizer_state, trial)
        accepted = _KernelSearch(
            unconstrained_params=trial,
            loss=value,
            update=jnp.asarray(update),
            optimizer_state=with_dtypes_of(search.optimizer_state, optimizer_state),
        )
        backtracked = search._replace(update=search.update / _BACKTRACKING_FACTOR)
        is_better = (value < search.loss) & jnp.all(jnp.isfinite(grad))
        return select(is_better, accepted, backtracked), None

    zeros = jnp.zeros(coordinates.size, dtype)
    search = _KernelSearch(
        unconstrained_params=zeros,
        loss=jnp.asarray(jnp.inf, dtype),
        update=zeros,
        optimizer_state=initial_optimizer_state(_OPTIMIZER, zeros),
    )
    # The first try only evaluates the starting point.
    search, _ = lax.scan(try_step, search, length=_KERNEL_STEPS + 1)
    return with_kernels(search.unconstrained_params)
