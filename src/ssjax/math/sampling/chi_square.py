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
    # With one or two degrees of freedom the quantile has a closed form, and is computed only once.
    quantile_of_one = ndtri(probability / 2) ** 2
    quantile_of_two = -2 * jnp.log(probability)
    return lambda distance, count: (
        distance > jnp.where(count == 2, quantile_of_two, quantile_of_one)
    )


def _tail(distance: Float[Array, ""], count: Float[Array, ""], most: int) -> Float[Array, ""]:
    """The upper tail `Q(count / 2, distance / 2)`, where Q is the incomplete gamma function.

    `gammaincc` costs more than a Kalman step: in a loop, 103 ns against 21 for the recurrence

        Q(a + 1, x) = Q(a, x) + x^a exp(-x) / Gamma(a + 1),

    which starts from `Q(1/2, x) = erfc(sqrt(x))` for an odd count, and from `Q(0, x) = 0`.
    """
    limits = jnp.finfo(distance.dtype)
    x = jnp.clip(distance / 2, limits.tiny, limits.max)
    odd = count % 2 == 1
    steps = range((most + 1) // 2)
    a = jnp.asarray(steps, x.dtype) + jnp.where(odd, 0.5, 0).astype(x.dtype)
    log_gammas = jnp.where(
        odd,
        jnp.asarray([math.lgamma(step + 1.5) for step in steps], x.dtype),
        jnp.asarray([math.lgamma(step + 1) for step in steps], x.dtype),
    )
    terms = jnp.exp(a * jnp.log(x) - x - log_gammas)
    return jnp.sum(jnp.where(2 * a < count, terms, 0)) + jnp.where(odd, erfc(jnp.sqrt(x)), 0)
