"""Proposing the size of an anomaly (Fisch, Eckley and Fearnhead 2020, section 3.1).

An anomaly is an extra N(0, scale / omega) along one direction, with omega ~ Gamma(shape, shape).
The data speak of it through a score u and an information d: its least-squares size is u / d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.math import draws
from ssjax.math.linalg import safe_reciprocal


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
    tiny = float(jnp.finfo(shape.dtype).eps)
    first, second = jax.random.uniform(uniform_key, (2, *size), shape.dtype, tiny)
    return Noise(prior, prior + lax.erf_inv(first) ** 2, jnp.log(second / (1 - second)))


def propose(
    noise: Noise, shape: Float[Array, ""], scale: Array, score: Array, information: Array
) -> Proposal:
    """Draw omega given the data. All arguments broadcast.

    The paper's proposal is Gamma(shape + 1/2, shape + u^2 / (2 scale d^2)). It is right for a
    clear anomaly, but for a faint one it all but misses the prior's bulk and its weights have
    infinite variance. So the prior is mixed in, by its approximate share of the evidence.
    """
    information = jnp.maximum(information, 0)
    reach = scale * information
    squared = score * safe_reciprocal(information) * score
    a, z2, k = lax.stop_gradient((shape, squared, reach))
    excess = z2 * safe_reciprocal(2 * k)
    log_ratio = (a + 0.5) * jnp.log(a + excess) - (lax.lgamma(a + 0.5) + _log_normalizer(a))
    odds = jnp.where(k > 0, z2 / (2 + 2 * k) - log_ratio, -jnp.inf)
    omega = jnp.where(noise.logistic < odds, noise.tail / (a + excess), noise.prior / a)
    log_omega = jnp.log(omega)
    tail_over_prior = log_ratio + log_omega / 2 - excess * omega
    log_weight = jax.nn.softplus(odds) - jax.nn.softplus(odds + tail_over_prior)
    # Zero, but it gives the weight its derivative in the prior's shape.
    prior = _log_normalizer(shape) + shape * (log_omega - omega)
    log_weight = log_weight + (prior - lax.stop_gradient(prior))
    total = omega + reach
    log_weight = log_weight + (log_omega - jnp.log(total) - squared * omega / total) / 2
    return Proposal(log_weight, scale / total * score, scale / total)


def _log_normalizer(shape: Array) -> Array:
    return shape * jnp.log(shape) - lax.lgamma(shape)
