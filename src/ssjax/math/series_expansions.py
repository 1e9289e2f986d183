"""Power series for quantities whose closed forms cancel near zero."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.vectorized import once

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
    limit, eps = count / 4, float(jnp.finfo(mean.dtype).eps)
    ratios = (1 / math.perm(count + k, k) for k in itertools.count())
    needed = itertools.takewhile(lambda pair: pair[1] * limit ** pair[0] > eps, enumerate(ratios))
    series = polynomial([ratio for _, ratio in needed], jnp.minimum(mean, limit))
    last = once(jnp.where(mean < limit, masses[count] * series, 1 - sum(masses[:count])))
    return list(itertools.accumulate(masses[count - 1 : 0 : -1], initial=last))[::-1]


@poisson_tails.defjvp
def _poisson_tails_jvp(
    count: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[list[Array], list[Array]]:
    slopes = _poisson_masses(count - 1, *primals)
    return poisson_tails(count, *primals), [slope * tangents[0] for slope in slopes]


def _poisson_masses(most: int, mean: Array, none: Array) -> list[Array]:
    """The chances of exactly 0, 1, ..., `most`."""
    return list(itertools.accumulate(range(1, most + 1), lambda p, k: p * mean / k, initial=none))
