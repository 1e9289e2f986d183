"""Whether a squared Mahalanobis distance lies in the far tail of its chi-square law."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float


def tail_test(
    probability: Float[Array, ""], most: int
) -> Callable[[Array, Array], Bool[Array, ""]]:
    """A function of (distance, count): whether chi-square exceeds it with less than `probability`.

    The count is the degrees of freedom, a whole number up to `most`.
    """
    if most > 2:
        return lambda distance, count: (count > 0) & (_tail(distance, count, most) < probability)
    one, two = ndtri(probability / 2) ** 2, -2 * jnp.log(probability)
    return lambda distance, count: distance > jnp.where(count == 2, two, one)


def _tail(distance: Float[Array, ""], count: Float[Array, ""], most: int) -> Float[Array, ""]:
    """In closed form, since the incomplete gamma function costs more than a Kalman step."""
    x = jnp.clip(distance / 2, jnp.finfo(distance.dtype).tiny, jnp.finfo(distance.dtype).max)
    odd = count % 2 == 1
    # Q(a + 1, x) = Q(a, x) + x^a exp(-x) / Gamma(a + 1), from a = 1/2 or a = 0.
    steps = range((most + 1) // 2)
    powers = jnp.asarray(steps, x.dtype) + jnp.where(odd, 0.5, 0).astype(x.dtype)
    log_gammas = [jnp.asarray([math.lgamma(j + a) for j in steps], x.dtype) for a in (1.5, 1)]
    terms = jnp.exp(powers * jnp.log(x) - x - jnp.where(odd, *log_gammas))
    return jnp.sum(jnp.where(2 * powers < count, terms, 0)) + jnp.where(odd, erfc(jnp.sqrt(x)), 0)
