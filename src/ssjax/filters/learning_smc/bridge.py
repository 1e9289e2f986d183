"""Sequential bridge sampling of a row's weights (Wanjohi 2014, section 5.4.1).

The weights start as draws from their prior, and pass through `prior x likelihood^b` as b rises
from 0 to 1 (Del Moral, Doucet and Jasra 2006). The state is integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.filters.learning_smc.design import Outlook, spread
from ssjax.filters.learning_smc.z_score import Scene
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Innovation
from ssjax.math.sampling import draws, resampling

_MOVES = 3
_MOST_STAGES = 100
# Each stage goes as far as leaves this share of the effective sample size.
_RETAINED = 0.7
_BISECTIONS = 12


class _Crossing(NamedTuple):
    stage: Int[Array, ""]
    power: Float[Array, ""]
    ancestors: Int[Array, " size"]
    log_weights: Float[Array, " size"]
    log_total: Float[Array, ""]
    logs: Float[Array, "size m"]
    """The logs of the noises' weights."""
    fits: Float[Array, " size"]
    """Their log-likelihood."""


def cross(
    key: PRNGKeyArray,
    scene: Scene,
    outlooks: Outlook,
    variances: Float[Array, "size m"],
    shares: Float[Array, "size m d"],
    log_weights: Float[Array, " size"],
    scheme: resampling.Scheme,
) -> tuple[Int[Array, " size"], Float[Array, "size m"], Float[Array, " size"]]:
    """The ancestors, their noises' weights, and log-weights that lack only the row's likelihood."""
    (size, m), dtype = variances.shape, variances.dtype
    prior_key, stage_key = jax.random.split(key)
    distances = jax.vmap(lambda found: found.distance)(_innovations(scene, outlooks, variances))
    # An extreme cell needs a weight whose log is about as far from zero as this.
    stride = 1 + jnp.log1p(distances)

    def advance(now: _Crossing) -> _Crossing:
        resample_key, move_key = jax.random.split(jax.random.fold_in(stage_key, now.stage))
        left = 1 - now.power
        rise = jnp.where(now.stage < _MOST_STAGES, _rise(now.log_weights, now.fits, left), left)
        power = jnp.where(rise < left, now.power + rise, 1)
        log_weights, log_total = resampling.normalize(now.log_weights + rise * now.fits)
        threshold = jnp.where(power < 1, 0.5, 0).astype(dtype)
        chosen, log_weights = resampling.resample_if_needed(
            resample_key, log_weights, scheme, threshold
        )
        ancestors, logs, fits = take((now.ancestors, now.logs, now.fits), chosen)
        outlook, variance, share, far = take((outlooks, variances, shares, stride), ancestors)

        def move(carry: tuple[Array, Array, Array], uniforms: Array) -> tuple[tuple, None]:
            logs, fits, priors = carry
            radius, angle, which, wide, test = jnp.split(uniforms, [m, 2 * m, 3 * m, 4 * m], axis=1)
            steps = draws.to_normal(radius, angle) * jnp.where(wide < 0.5, far[:, None], 1)
            new = logs + jnp.where(which < 1.5 / m, steps, 0)
            new_fits = _innovations(scene, outlook, variance * jnp.exp(-new)).log_density
            new_priors = jnp.sum(scene.mixture.log_prior(share, new), axis=1)
            taken = jnp.log(test[:, 0]) < power * (new_fits - fits) + new_priors - priors
            logs = jnp.where(taken[:, None], new, logs)
            fits, priors = jnp.where(taken, new_fits, fits), jnp.where(taken, new_priors, priors)
            return (logs, fits, priors), None

        start = logs, fits, jnp.sum(scene.mixture.log_prior(share, logs), axis=1)
        uniforms = draws.uniform(move_key, (_MOVES, size, 4 * m + 1), dtype)
        (logs, fits, _), _ = lax.scan(move, start, uniforms)
        log_total = now.log_total + log_total
        return _Crossing(now.stage + 1, power, ancestors, log_weights, log_total, logs, fits)

    weights, _ = scene.mixture.draw(draws.uniform(prior_key, (2, size, m), dtype), shares)
    start = _Crossing(
        jnp.zeros((), jnp.int32),
        jnp.zeros((), dtype),
        jnp.arange(size, dtype=jnp.int32),
        *resampling.normalize(log_weights),
        jnp.log(weights),
        _innovations(scene, outlooks, variances / weights).log_density,
    )
    end = lax.while_loop(lambda now: now.power < 1, advance, start)
    return end.ancestors, jnp.exp(end.logs), end.log_weights + end.log_total - end.fits


def _innovations(scene: Scene, outlooks: Outlook, variances: Array) -> Innovation:
    itself = jnp.eye(scene.y.size, dtype=scene.y.dtype)
    exactly = Emission(itself, 0 * itself[0], 0 * itself, independent=True)

    def one(outlook: Outlook, variances: Array) -> Innovation:
        belief = Belief(outlook.mean, outlook.cov + spread(scene.loadings, variances))
        return gaussian.update(belief, exactly, scene.y)[1]

    return jax.vmap(one)(outlooks, variances)


def _rise(log_weights: Array, fits: Array, left: Array) -> Array:
    """The step in b, by bisection on the conditional sample size of Zhou et al. (2016)."""
    weights, relative = jnp.exp(log_weights), fits - jnp.max(fits)

    def holds(log_share: Array) -> Array:
        factors = jnp.exp(left * jnp.exp(log_share) * relative)
        # Written so that NaN holds, and a failed filter crosses in one stage.
        return ~(jnp.sum(weights * factors) ** 2 <= _RETAINED * jnp.sum(weights * factors**2))

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        safe = holds(middle)
        return jnp.where(safe, middle, bounds[0]), jnp.where(safe, bounds[1], middle)

    whole = jnp.zeros_like(left)

    def search() -> Array:
        return left * jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, (whole - 60, whole))[0])

    return lax.cond(holds(whole), lambda: left, search)
