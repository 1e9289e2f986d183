"""A stand-in for the Gaussian log density on which no outlier has more than a bounded pull.

It is the log density of a mixture: nine parts N(0, S), and one part Cauchy with the same S. A
loss that simply levels off would be won by S = 0, with every observation rejected. Here a gross
outlier still pulls the log of the scale up by about one, as hard as a residual of zero pulls it
down, so the scale survives until half of the rows are bad.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_CAUCHY_SHARE = 0.1


def bounded_log_density(
    residuals: Float[Array, " p"], precisions: Float[Array, " p"]
) -> Float[Array, ""]:
    """The term for one row of standardised residuals; cells of precision zero do not count.

    On Gaussian residuals its expectation is largest at the true mean and covariance.
    """
    scored = precisions > 0
    count = jnp.sum(scored).astype(residuals.dtype)
    normal, cauchy, balance = _constants_for(scored, residuals)
    distance = jnp.sum(residuals**2)
    shape = jnp.logaddexp(normal - distance / 2, cauchy - (count + 1) / 2 * jnp.log1p(distance))
    volume = jnp.sum(jnp.log(jnp.where(scored, precisions, 1))) / 2
    return jnp.where(count > 0, shape + balance * volume, 0)


def _constants_for(scored: Array, like: Array) -> Float[Array, "3"]:
    table = jnp.asarray([_constants(count) for count in range(scored.size + 1)], like.dtype)
    chosen = jnp.arange(scored.size + 1) == jnp.sum(scored)
    return jnp.sum(jnp.where(chosen[:, None], table, 0), axis=0)


@functools.cache
def _constants(count: int) -> tuple[float, float, float]:
    """The log heights of the two parts, and the factor on the volume term that removes the bias.

    Without that factor the Cauchy part would claim the tails of clean data, and shrink the scale.
    """
    half = (count + 1) / 2
    normal = math.log1p(-_CAUCHY_SHARE) - count / 2 * math.log(2 * math.pi)
    cauchy = math.log(_CAUCHY_SHARE) + math.lgamma(half) - half * math.log(math.pi)
    if not count:
        return normal, cauchy, 1.0
    # The balance is E[w r^2] / E[r^2] for a chi-distributed r, where w r is the loss's slope.
    radius = np.linspace(0, math.sqrt(count) + 10, 4001)[1:]
    log_mass = (count + 1) * np.log(radius) - radius**2 / 2
    parts = normal - radius**2 / 2, cauchy - half * np.log1p(radius**2)
    clean = np.exp(parts[0] - np.logaddexp(*parts))
    weight = clean + (1 - clean) * (count + 1) / (1 + radius**2)
    return normal, cauchy, float(np.average(weight, weights=np.exp(log_mass - log_mass.max())))
