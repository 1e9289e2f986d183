"""Proposing the size of an anomaly (Fisch, Eckley and Fearnhead 2020, section 3.1).

An anomaly is an extra N(0, scale / omega) along one direction, with omega ~ Gamma(shape, shape).
The data speak of it through a score u and an information d: its least-squares size is u / d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend import vectorized
from ssjax.math.linalg import safe_reciprocal
from ssjax.math.sampling import draws

# Log odds in favour of the paper's proposal beyond its share of the evidence so far. The first
# sign of a trend change is faint, and a size from the prior's bulk cannot explain the rows after.
_LEAN = 4.0
# Larger odds would change no draw, and would cancel against the rest of the weight.
_SUREST_LOG_ODDS = 30.0


class Noise(NamedTuple):
    """The randomness behind a proposal."""

    prior: Float[Array, "*draws"]
    """Gamma(shape, 1)."""
    tail: Float[Array, "*draws"]
    """Gamma(shape + 1/2, 1)."""
    logistic: Float[Array, "*draws"]


class Proposal(NamedTuple):
    """A draw of an anomaly's variance, and what follows from it."""

    log_weight: Float[Array, "*draws"]
    """Prior over proposal, times the likelihood relative to that of the least-squares size."""
    size: Float[Array, "*draws"]
    """The posterior mean of the anomaly."""
    variance: Float[Array, "*draws"]
    """Its posterior variance."""


def draw_noise(key: PRNGKeyArray, shape: Float[Array, ""], size: tuple[int, ...]) -> Noise:
    """Independent randomness for proposals of the given size."""
    gamma_key, uniform_key = jax.random.split(key)
    prior = draws.gamma(gamma_key, lax.stop_gradient(shape), size, shape.dtype)
    radius, angle, chance = draws.uniform(uniform_key, (3, *size), shape.dtype)
    tail = prior + draws.to_normal(radius, angle) ** 2 / 2
    return Noise(prior, tail, vectorized.log(chance / (1 - chance)))


def propose(
    noise: Noise, shape: Float[Array, ""], scale: Array, score: Array, information: Array
) -> Proposal:
    """Draw omega given the data. All arguments broadcast.

    The paper's proposal is Gamma(shape + 1/2, shape + u^2 / (2 scale d^2)). It is right for a
    clear anomaly, but for a faint one it all but misses the prior's bulk and its weights have
    infinite variance. So the prior is mixed in, wherever it has most of the evidence.
    """
    information = jnp.maximum(information, 0)
    reach = scale * information
    squared = score * safe_reciprocal(information) * score
    a, z2, k = lax.stop_gradient((shape, squared, reach))
    excess = z2 * safe_reciprocal(2 * k)
    log_ratio = (a + 0.5) * vectorized.log(a + excess) - (
        a * jnp.log(a) + lax.lgamma(a + 0.5) - lax.lgamma(a)
    )
    odds = jnp.minimum(z2 / (2 + 2 * k) - log_ratio + _LEAN, _SUREST_LOG_ODDS)
    odds = jnp.where(k > 0, odds, -jnp.inf)
    omega = jnp.where(noise.logistic < odds, noise.tail / (a + excess), noise.prior / a)
    # Prior over proposal is (1 + e^odds) / (1 + sqrt(omega) e^tilt). Logs dominate the cost of
    # CE-BASS, so that ratio and the likelihood's determinant share one.
    tilt = odds + log_ratio - excess * omega
    small, root, total = jnp.exp(-jnp.abs(tilt)), jnp.sqrt(omega), omega + reach
    mixture = jnp.where(tilt > 0, small + root, 1 + root * small)
    log_weight = vectorized.log((1 + jnp.exp(odds)) * root * lax.rsqrt(total) / mixture)
    log_weight = log_weight - jnp.maximum(tilt, 0) - squared * omega / total / 2
    return Proposal(log_weight + _prior_slope(shape, omega), scale / total * score, scale / total)


@jax.custom_jvp
def _prior_slope(shape: Array, omega: Array) -> Array:
    """Zero, with the derivative of the prior's log density in its shape."""
    return jnp.zeros_like(omega)


@_prior_slope.defjvp
def _prior_slope_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    shape, omega = primals
    slope = jnp.log(shape * omega) + 1 - lax.digamma(shape) - omega
    return jnp.zeros_like(omega), slope * tangents[0]
