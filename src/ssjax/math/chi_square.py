"""Whether a squared Mahalanobis distance lies in the far tail of its chi-square law."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float


def is_rarer_than(
    probability: Float[Array, ""], distance: Float[Array, ""], count: Float[Array, ""], most: int
) -> Bool[Array, ""]:
    """Whether a chi-square variable exceeds `distance` with less than this probability.

    It has `count` degrees of freedom, a whole number up to `most`. The incomplete gamma function
    would do, but it is a loop that costs more than a Kalman step.
    """
    if most <= 2:
        # These quantiles depend on the probability alone, so a loop computes them once.
        one, two = ndtri(probability / 2) ** 2, -2 * jnp.log(probability)
        return distance > jnp.where(count == 2, two, one)
    x = jnp.clip(distance / 2, jnp.finfo(distance.dtype).tiny, jnp.finfo(distance.dtype).max)
    odd = count % 2 == 1
    # Q(a + 1, x) = Q(a, x) + x^a exp(-x) / Gamma(a + 1), from a = 1/2 or a = 0.
    steps = range((most + 1) // 2)
    powers = jnp.asarray(steps, x.dtype) + jnp.where(odd, 0.5, 0).astype(x.dtype)
    log_gammas = [jnp.asarray([math.lgamma(j + a) for j in steps], x.dtype) for a in (1.5, 1)]
    terms = jnp.exp(powers * jnp.log(x) - x - jnp.where(odd, *log_gammas))
    tail = jnp.sum(jnp.where(2 * powers < count, terms, 0)) + jnp.where(odd, erfc(jnp.sqrt(x)), 0)
    return (count > 0) & (tail < probability)
