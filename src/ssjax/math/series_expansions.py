"""Power series for quantities whose closed forms cancel near zero."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.fusion import materialize

FORGOTTEN = 800.0
"""`exp(-x)` is zero from here on in any precision. Clipping to it keeps powers of x finite."""


def polynomial(coefficients: Sequence[Any], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The sum of `coefficients[k] x^k`, by Horner's rule and in the precision of `x`."""
    total = jnp.asarray(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        total = total * x + jnp.asarray(coefficient, x.dtype)
    return total


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def poisson_tails(count: int, mean: Float[Array, "..."], none: Float[Array, "..."]) -> list[Array]:
    """The chances that a Poisson variable is at least 1, 2, ..., `count`.

    These are the regularised incomplete gamma functions P(k, mean), accurate relative to their
    own size however small the mean. `none` is `exp(-mean)`, which callers already have.
    """
    masses = _poisson_masses(count, mean, none)

    # For a small mean, 1 - sum(masses) cancels. There the tail from `count` on is that count's
    # mass times the series of mean^k count! / (count + k)!, cut where it falls below rounding.
    limit = count / 4
    coefficients = []
    for k in itertools.count():
        coefficient = 1 / math.perm(count + k, k)
        if coefficient * limit**k <= float(jnp.finfo(mean.dtype).eps):
            break
        coefficients.append(coefficient)
    series = polynomial(coefficients, jnp.minimum(mean, limit))
    tails = [materialize(jnp.where(mean < limit, masses[count] * series, 1 - sum(masses[:count])))]

    for k in range(count - 1, 0, -1):
        tails.insert(0, tails[0] + masses[k])
    return tails


@poisson_tails.defjvp
def _poisson_tails_jvp(
    count: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[list[Array], list[Array]]:
    # The slope of P(k, mean) is the mass at k - 1, which takes in the change of `none` too.
    mean, none = primals
    mean_change, _ = tangents
    slopes = _poisson_masses(count - 1, mean, none)
    return poisson_tails(count, mean, none), [slope * mean_change for slope in slopes]


def _poisson_masses(most: int, mean: Array, none: Array) -> list[Array]:
    """The chances of exactly 0, 1, ..., `most`."""
    masses = [none]
    for k in range(1, most + 1):
        masses.append(masses[-1] * mean / k)
    return masses
