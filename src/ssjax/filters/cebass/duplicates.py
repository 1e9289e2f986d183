"""Merging near-duplicate particles, to keep most of the set free for rare hypotheses.

The effect of a harmless anomaly dies away but its particle lives on, so on a long series the set
would fill with near duplicates of equal weight, and no hypothesis below 1 / particles could last.
A few are needed all the same: resampling here never copies a particle, and without them the sizes
drawn for the likeliest particle's descendants would not average out as the particles grow.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ssjax.filters.cebass.state import NO_ANOMALY, SETTLING_ROWS, CEBASSState
from ssjax.math.linalg import diagonal
from ssjax.math.sampling.resampling import keep_gradient, normalize, running_sum

# One duplicate is kept for every so many particles: one in all, at the default number.
_PARTICLES_PER_DUPLICATE = 20
# Means within this many standard deviations, in every state, count as the same.
_DUPLICATE_DISTANCE = 0.3


def duplicates_kept(particles: int) -> int:
    """How many particles stand for the hypothesis that there was no recent anomaly."""
    return math.ceil(particles / _PARTICLES_PER_DUPLICATE)


def first_log_weights(particles: int, dtype: DTypeLike) -> Float[Array, " particles"]:
    """Of particles that are all alike. Only as many have any weight as merging would leave."""
    alive = duplicates_kept(particles)
    return jnp.where(jnp.arange(particles) < alive, -math.log(alive), -jnp.inf).astype(dtype)


def merge_duplicates(state: CEBASSState, uniform: Float[Array, ""]) -> Float[Array, " particles"]:
    """The log-weights after resampling the duplicates, if there are too many, down to a few.

    Those drawn share the total weight of all, so every estimate stays unbiased.
    """
    log_weights = lax.stop_gradient(state.log_weights)
    is_duplicate = _find_duplicates(state)
    kept = duplicates_kept(log_weights.size)

    # Systematic resampling, written as a count for each particle in place of indices.
    log_shares, log_total = normalize(jnp.where(is_duplicate, log_weights, -jnp.inf))
    cumulative = running_sum(jnp.exp(log_shares))
    draws_so_far = jnp.minimum(jnp.floor(kept * (cumulative / cumulative[-1]) + uniform), kept)
    counts = jnp.diff(draws_so_far, prepend=0)
    merged = jnp.log(counts / kept) + log_total + keep_gradient(state.log_weights)
    return jnp.where(is_duplicate & (jnp.sum(is_duplicate) > kept), merged, state.log_weights)


def _find_duplicates(state: CEBASSState) -> Bool[Array, " particles"]:
    """Among the particles with no recent anomaly, the likeliest and those near it."""
    log_weights = lax.stop_gradient(state.log_weights)
    means = lax.stop_gradient(state.beliefs.mean)
    covs = lax.stop_gradient(state.beliefs.cov)
    # An anomaly is recent until it has been reported and has had time to settle.
    recent_rows = max(state.ages.size, SETTLING_ROWS)
    settled = (state.latest.component == NO_ANOMALY) | (state.latest.age >= recent_rows)
    likeliest = jnp.argmax(jnp.where(settled, log_weights, -jnp.inf))
    limits = _DUPLICATE_DISTANCE**2 * diagonal(covs[likeliest])
    near = jnp.all((means - means[likeliest]) ** 2 <= limits, axis=1)
    return settled & near & (log_weights > -jnp.inf)
