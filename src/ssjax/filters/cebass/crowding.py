"""Keeping most of the particles free for rare hypotheses.

Harmless anomalies are forgotten but their particles live on, so on a long series the set would
fill with near copies of equal weight, and no hypothesis below 1 / particles could last. Some
copies are needed all the same: pruning never duplicates, and without them the sizes drawn for the
likeliest particle's descendants would not average out as the particles grow.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.filters.cebass.state import NO_ANOMALY, SETTLING_ROWS, CEBASSState
from ssjax.math.linalg import diagonal
from ssjax.math.sampling.resampling import keep_gradient, normalize, running_sum

_PARTICLES_PER_COPY = 20
# Means this many standard deviations apart count as the same.
_NEAR = 0.3


def copies(particles: int) -> int:
    """How many particles stand for the history that has no recent anomaly."""
    return math.ceil(particles / _PARTICLES_PER_COPY)


def thin(state: CEBASSState, uniform: Float[Array, ""]) -> Float[Array, " particles"]:
    """The log-weights after the copies, if there are too many, have drawn lots for their weight.

    The lots are in proportion to the weights, so every estimate stays unbiased.
    """
    weights, mean, cov = lax.stop_gradient((state.log_weights, *state.beliefs[:2]))
    latest = state.latest
    old = (latest.component == NO_ANOMALY) | (latest.age >= max(state.ages.size, SETTLING_ROWS))
    best = jnp.argmax(jnp.where(old, weights, -jnp.inf))
    near = jnp.all((mean - mean[best]) ** 2 <= _NEAR**2 * diagonal(cov[best]), axis=1)
    alike = old & near & (weights > -jnp.inf)
    # Systematic resampling among the copies, written as a weight for each in place of indices.
    shares, total = normalize(jnp.where(alike, weights, -jnp.inf))
    bounds, wanted = running_sum(jnp.exp(shares)), copies(weights.size)
    reached = jnp.minimum(jnp.floor(wanted * (bounds / bounds[-1]) + uniform), wanted)
    drawn = (
        jnp.log(jnp.diff(reached, prepend=0) / wanted) + total + keep_gradient(state.log_weights)
    )
    return jnp.where(alike & (jnp.sum(alike) > wanted), drawn, state.log_weights)
