"""Sequential bridge sampling of a row's noise weights (Wanjohi 2014, section 5.4.1).

The weights start as draws from their prior, and pass through `prior x likelihood^exponent` as the
exponent rises from 0 to 1 (Del Moral, Doucet and Jasra 2006). Each stage reweights the particles,
resamples them if need be, and moves them by Metropolis steps. The state is integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.filters.learning_smc.system import Predictive, cov_from_loadings
from ssjax.filters.learning_smc.z_score import ProposalContext
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Innovation
from ssjax.math.sampling import draws, resampling

# After this many stages, the next goes all the way.
_MOST_STAGES = 100
# Each stage goes as far as leaves this share of the effective sample size.
_RETAINED_SHARE = 0.7
# That step is found by bisection on the log of its share of what remains, from this up to zero.
_SMALLEST_LOG_SHARE = -60
_BISECTIONS = 12
# Every stage but the last resamples when the effective sample size is under this share.
_RESAMPLE_BELOW = 0.5

_MOVES_PER_STAGE = 3
# How many of the noises a move changes, on average, and how often by a wide step.
_NOISES_PER_MOVE = 1.5
_WIDE_STEP_PROBABILITY = 0.5


class BridgeSample(NamedTuple):
    """The particles at the end of the bridge."""

    ancestors: Int[Array, " size"]
    noise_weights: Float[Array, "size m"]
    log_weights: Float[Array, " size"]
    """The particles' log-weights, which lack only the row's log-likelihood."""


class _FixedInputs(NamedTuple):
    """What a particle inherits from its ancestor, and no move changes."""

    predictives: Predictive
    variances: Float[Array, "size m"]
    shares: Float[Array, "size m d"]
    wide_step: Float[Array, " size"]


class _Position(NamedTuple):
    """What the Metropolis steps move."""

    log_noise_weights: Float[Array, "size m"]
    log_likelihoods: Float[Array, " size"]


class _Stage(NamedTuple):
    number: Int[Array, ""]
    key: PRNGKeyArray
    exponent: Float[Array, ""]
    ancestors: Int[Array, " size"]
    log_weights: Float[Array, " size"]
    log_normalizer: Float[Array, ""]
    """The log of all that has been divided out of the particles' weights."""
    position: _Position


def sample_bridge(
    key: PRNGKeyArray,
    prior_uniforms: Float[Array, "2 size m"],
    context: ProposalContext,
    *,
    predictives: Predictive,
    variances: Float[Array, "size m"],
    shares: Float[Array, "size m d"],
    log_weights: Float[Array, " size"],
    scheme: resampling.Scheme,
) -> BridgeSample:
    """Draw each particle's noise weights from their posterior, by tempering the likelihood."""
    size = variances.shape[0]
    dtype = variances.dtype
    with_unit_weights = _innovations(context, predictives, variances)
    distances = jax.vmap(lambda innovation: innovation.distance)(with_unit_weights)
    # An extreme cell needs a weight whose log is about as far from zero as this.
    wide_step = 1 + jnp.log1p(distances)
    fixed = _FixedInputs(
        predictives=predictives, variances=variances, shares=shares, wide_step=wide_step
    )

    def next_stage(stage: _Stage) -> _Stage:
        next_key, resampling_key, move_key = jax.random.split(stage.key, 3)
        log_likelihoods = stage.position.log_likelihoods
        remaining = 1 - stage.exponent
        increment = _next_increment(stage.log_weights, log_likelihoods, remaining)
        increment = jnp.where(stage.number < _MOST_STAGES, increment, remaining)
        exponent = jnp.where(increment < remaining, stage.exponent + increment, 1)

        log_weights, log_sum = resampling.normalize(stage.log_weights + increment * log_likelihoods)
        threshold = jnp.where(exponent < 1, _RESAMPLE_BELOW, 0).astype(dtype)
        chosen, log_weights = resampling.resample_if_needed(
            resampling_key, log_weights, scheme, threshold
        )
        ancestors = stage.ancestors[chosen]
        position = take(stage.position, chosen)
        return _Stage(
            number=stage.number + 1,
            key=next_key,
            exponent=exponent,
            ancestors=ancestors,
            log_weights=log_weights,
            log_normalizer=stage.log_normalizer + log_sum,
            position=_random_walk(move_key, context, take(fixed, ancestors), position, exponent),
        )

    noise_weights, _ = context.mixture.draw(prior_uniforms, shares)
    log_weights, log_sum = resampling.normalize(log_weights)
    first = _Stage(
        number=jnp.zeros((), jnp.int32),
        key=key,
        exponent=jnp.zeros((), dtype),
        ancestors=jnp.arange(size, dtype=jnp.int32),
        log_weights=log_weights,
        log_normalizer=log_sum,
        position=_Position(
            log_noise_weights=jnp.log(noise_weights),
            log_likelihoods=_innovations(
                context, predictives, variances / noise_weights
            ).log_density,
        ),
    )
    last = lax.while_loop(lambda stage: stage.exponent < 1, next_stage, first)
    return BridgeSample(
        ancestors=last.ancestors,
        noise_weights=jnp.exp(last.position.log_noise_weights),
        log_weights=last.log_weights + last.log_normalizer - last.position.log_likelihoods,
    )


def _random_walk(
    key: PRNGKeyArray,
    context: ProposalContext,
    fixed: _FixedInputs,
    position: _Position,
    exponent: Float[Array, ""],
) -> _Position:
    """Metropolis steps on the log noise weights, which keep `prior x likelihood^exponent`."""
    size, m = fixed.variances.shape

    def log_prior(log_noise_weights: Float[Array, "size m"]) -> Float[Array, " size"]:
        return jnp.sum(context.mixture.log_prior(fixed.shares, log_noise_weights), axis=1)

    def move(
        carry: tuple[_Position, Float[Array, " size"]], uniforms: Float[Array, "size 4*m+1"]
    ) -> tuple[tuple[_Position, Float[Array, " size"]], None]:
        current, log_priors = carry
        radius, angle, for_noise, for_width, for_acceptance = jnp.split(
            uniforms, [m, 2 * m, 3 * m, 4 * m], axis=1
        )
        widths = jnp.where(for_width < _WIDE_STEP_PROBABILITY, fixed.wide_step[:, None], 1)
        steps = draws.to_normal(radius, angle) * widths
        proposed = current.log_noise_weights + jnp.where(for_noise < _NOISES_PER_MOVE / m, steps, 0)
        variances = fixed.variances * jnp.exp(-proposed)
        log_likelihoods = _innovations(context, fixed.predictives, variances).log_density
        proposed_log_priors = log_prior(proposed)

        tempered_change = exponent * (log_likelihoods - current.log_likelihoods)
        log_ratio = tempered_change + proposed_log_priors - log_priors
        accepted = jnp.log(for_acceptance[:, 0]) < log_ratio
        moved = _Position(
            log_noise_weights=jnp.where(accepted[:, None], proposed, current.log_noise_weights),
            log_likelihoods=jnp.where(accepted, log_likelihoods, current.log_likelihoods),
        )
        return (moved, jnp.where(accepted, proposed_log_priors, log_priors)), None

    uniforms = draws.uniform(key, (_MOVES_PER_STAGE, size, 4 * m + 1), fixed.variances.dtype)
    (position, _), _ = lax.scan(move, (position, log_prior(position.log_noise_weights)), uniforms)
    return position


def _innovations(
    context: ProposalContext, predictives: Predictive, variances: Float[Array, "size m"]
) -> Innovation:
    """Each particle's innovation at this row, if its noises have these variances."""
    identity = jnp.eye(context.y.size, dtype=context.y.dtype)
    noiseless = Emission(
        matrix=identity,
        offset=jnp.zeros_like(context.y),
        cov=jnp.zeros_like(identity),
        independent=True,
    )

    def one_particle(predictive: Predictive, variances: Float[Array, " m"]) -> Innovation:
        cov = predictive.cov + cov_from_loadings(context.loadings, variances)
        _, innovation = gaussian.update(Belief(mean=predictive.mean, cov=cov), noiseless, context.y)
        return innovation

    return jax.vmap(one_particle)(predictives, variances)


def _next_increment(
    log_weights: Float[Array, " size"],
    log_likelihoods: Float[Array, " size"],
    remaining: Float[Array, ""],
) -> Float[Array, ""]:
    """How far the exponent can rise, by the conditional sample size of Zhou et al. (2016).

    As a share of the particles, that is `sum(w g)^2 / sum(w g^2)` for `g = likelihood^increment`.
    """
    weights = jnp.exp(log_weights)
    relative = log_likelihoods - jnp.max(log_likelihoods)

    def retains_enough(log_share: Float[Array, ""]) -> Bool[Array, ""]:
        factors = jnp.exp(remaining * jnp.exp(log_share) * relative)
        # Negated so that NaN passes, and a failed filter ends in one stage.
        return ~(jnp.sum(weights * factors) ** 2 <= _RETAINED_SHARE * jnp.sum(weights * factors**2))

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = retains_enough(middle)
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    zero = jnp.zeros_like(remaining)

    def search() -> Float[Array, ""]:
        log_share, _ = lax.fori_loop(0, _BISECTIONS, bisect, (zero + _SMALLEST_LOG_SHARE, zero))
        return remaining * jnp.exp(log_share)

    return lax.cond(retains_enough(zero), lambda: remaining, search)
