"""One step of EM for GPFA (Bock et al. 2022, sections 4.2 and A.2)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.trees import select
from ssjax.core.method import run
from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.filters.kalman.standard import Kalman
from ssjax.learning import descent
from ssjax.learning.coordinates import Coordinates
from ssjax.math import linalg
from ssjax.math.gaussian import factors
from ssjax.math.linalg import matmul, matvec
from ssjax.math.orthogonal import nearest_orthonormal
from ssjax.models.gp.gpfa import GPFA
from ssjax.models.parameters import Fixed, cast, unwrap

# Steps that do harm are shortened here: optax's line search would compile the gradient twice more.
_OPTIMIZER = optax.lbfgs(linesearch=None)
_KERNEL_STEPS = 4


def improve_factors(
    start: GPFA, model: GPFA, data: Series, floor: Float[Array, " p"]
) -> tuple[Float[Array, ""], GPFA, Bool[Array, " p"]]:
    """The log-likelihood of `model`, a better model, and the channels whose noise is at a floor.

    The loading, offset and noise have closed forms. The kernels then take a few steps on the
    likelihood itself. `start` says what is `Fixed`.
    """
    moments = _expect(model, data)
    first = cast(start, floor.dtype).mixing().variances
    # Never above the start, or the first step could lower the likelihood.
    floor = jnp.minimum(floor, first)
    least = jnp.maximum(jnp.mean(floor) if model.orthogonal else floor, model.noise_floor**2)
    model, floored = _maximize(start, model, moments, least)
    model = _step_kernels(start, model, data)
    return moments.log_likelihood, model, jnp.broadcast_to(floored, model.channels)


class _Moments(NamedTuple):
    """Posterior sums over the rows with an observed cell, of the latents z and the noise e.

    Sums of the noise, unlike those of the data, do not cancel when the offset is large.
    """

    rows: Float[Array, ""]
    z: Float[Array, " k"]
    zz: Float[Array, "k k"]
    e: Float[Array, " p"]
    ez: Float[Array, "p k"]
    ee: Float[Array, " p"]
    log_likelihood: Float[Array, ""]


def _expect(model: GPFA, data: Series) -> _Moments:
    """The moments over a stack of series. A missing cell's noise keeps its prior."""
    loading, offset, variances = model.mixing()

    def of_series(series: Series) -> _Moments:
        smoothed, done = kalman_smooth(model, series)
        mean, cov, _ = jax.vmap(factors.latent_values, (0, None))(smoothed, model.readout)
        observed = ~jnp.isnan(series.ys)
        used = jnp.any(observed, axis=1)
        errors = jnp.where(observed, series.ys - offset - matmul(mean, loading.T), 0)
        mean, cov = jnp.where(used[:, None], mean, 0), jnp.where(used[:, None, None], cov, 0)
        covs = matmul(observed.T.astype(cov.dtype), cov.reshape(len(cov), -1))
        doubt = jax.vmap(matvec)(covs.reshape(-1, *cov.shape[1:]), loading)
        unseen = jnp.sum(used[:, None] & ~observed, axis=0) * variances
        return _Moments(
            rows=jnp.sum(used).astype(mean.dtype),
            z=jnp.sum(mean, axis=0),
            zz=jnp.sum(cov, axis=0) + matmul(mean.T, mean),
            e=jnp.sum(errors, axis=0),
            ez=matmul(errors.T, mean) - doubt,
            ee=jnp.sum(errors**2, axis=0) + jnp.sum(doubt * loading, axis=1) + unseen,
            log_likelihood=jnp.where(done.ok, done.log_likelihood, jnp.nan),
        )

    return jax.tree.map(lambda sums: jnp.sum(sums, axis=0), lax.map(of_series, data))


def _maximize(
    start: GPFA, model: GPFA, moments: _Moments, least: Float[Array, "*p"]
) -> tuple[GPFA, Bool[Array, "*p"]]:
    """The best loading, then offset, then noise; and where the noise was held at `least`."""
    rows, z, zz, e, ez, ee, _ = moments
    loading, offset, _ = model.mixing()
    if isinstance(start.loading, Fixed):
        turn = jnp.zeros_like(loading)
    elif model.orthogonal:
        # For orthonormal columns the quadratic term is constant, which leaves Procrustes' problem.
        turn = nearest_orthonormal(ez + matmul(loading, zz)) - loading
    else:
        turn = linalg.psd_solve(zz, ez.T).T
    e = e - matvec(turn, z)
    ee = ee + jnp.sum(turn * (matmul(turn, zz) - 2 * ez), axis=1)
    shift = jnp.zeros_like(e) if isinstance(start.offset, Fixed) else e / rows
    variances = (ee - shift * e) / rows
    variances = jnp.mean(variances) if model.orthogonal else variances
    scale = linalg.safe_sqrt(jnp.maximum(variances, least) - model.noise_floor**2)
    if isinstance(start.noise_scale, Fixed):
        scale, least = model.noise_scale, jnp.full_like(least, -jnp.inf)
    learned = loading + turn, offset + shift, scale
    trained = eqx.tree_at(lambda m: (m.loading, m.offset, m.noise_scale), model, learned)
    return trained, variances <= least


class _Search(NamedTuple):
    moves: Float[Array, " size"]
    loss: Float[Array, ""]
    update: Float[Array, " size"]
    optimizer_state: Any


def _step_kernels(start: GPFA, model: GPFA, data: Series) -> GPFA:
    """The model with the best kernels that a few steps of a fresh optimizer find."""
    marked = jax.tree.structure(start.kernels).unflatten(jax.tree.leaves(model.kernels))
    coordinates = Coordinates(marked, jnp.ones((), data.ys.dtype))
    if not coordinates.size:
        return model

    def moved(moves: Array) -> GPFA:
        return eqx.tree_at(lambda gpfa: gpfa.kernels, model, unwrap(coordinates.tree(moves)))

    def loss(moves: Array) -> Array:
        totals = lax.map(lambda series: run(moved(moves), Kalman(), series).log_likelihood, data)
        return -jnp.sum(totals) / jnp.sum(~jnp.isnan(data.ys).all(axis=-1), dtype=moves.dtype)

    def attempt(search: _Search, _: None) -> tuple[_Search, None]:
        trial = search.moves + search.update
        value, grad = jax.value_and_grad(loss)(trial)
        update, state = _OPTIMIZER.update(grad, search.optimizer_state, trial)
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, search.optimizer_state)
        better = (value < search.loss) & jnp.all(jnp.isfinite(grad))
        shorter = search._replace(update=search.update / 4)
        return select(better, _Search(trial, value, jnp.asarray(update), state), shorter), None

    fresh = descent.begin(_OPTIMIZER, jnp.zeros(coordinates.size, data.ys.dtype), 0)
    first = _Search(fresh.moves, fresh.loss, fresh.moves, fresh.optimizer_state)
    return moved(lax.scan(attempt, first, length=_KERNEL_STEPS + 1)[0].moves)
