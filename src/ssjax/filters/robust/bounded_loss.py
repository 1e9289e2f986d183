"""A stand-in for the Gaussian log density on which no outlier has more than a bounded pull.

It is the log density of a mixture: nine parts N(0, S), and one part Student t with the same S and
half a degree of freedom. A residual of zero pulls the log of the scale down by 1, and an outlier
pulls it up by about 1/2. A loss that simply levelled off would be won by S = 0, with every row
rejected. Beyond a hundred standard deviations the pull rises to 1, so that the scale does not
collapse onto tied values unless they are half of the data.
"""

import functools
import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_HEAVY_SHARE = 0.1
_DF = 0.5
_FAR = 100.0


def bounded_log_density(
    residuals: Float[Array, " p"], precisions: Float[Array, " p"]
) -> Float[Array, ""]:
    """The term for one row of standardised residuals; cells of precision zero do not count.

    On Gaussian residuals its expectation is largest at the true mean and covariance.
    """
    scored = precisions > 0
    table = jnp.asarray([_constants(count) for count in range(scored.size + 1)], residuals.dtype)
    chosen = jnp.arange(scored.size + 1) == jnp.sum(scored)
    count, normal, heavy, balance = jnp.sum(jnp.where(chosen[:, None], table, 0), axis=0)
    shape = _shape(jnp, jnp.sum(residuals**2), count, normal, heavy)
    volume = jnp.sum(jnp.log(jnp.where(scored, precisions, 1))) / 2
    return jnp.where(count > 0, shape + balance * volume, 0)


def _shape(xp: ModuleType, distance: Any, count: Any, normal: Any, heavy: Any) -> Any:
    """The log density at a squared distance, for S = I."""
    tail = (count + _DF) * xp.log1p(distance / _DF) + (1 - _DF) * xp.log1p(distance / _FAR**2)
    return xp.logaddexp(normal - distance / 2, heavy - tail / 2)


@functools.cache
def _constants(count: int) -> tuple[float, float, float, float]:
    """The count, the log heights of the two parts, and a factor on the volume term.

    Without that factor the heavy part would claim the tails of clean data, and shrink the scale.
    """
    normal = math.log1p(-_HEAVY_SHARE) - count / 2 * math.log(2 * math.pi)
    heavy = math.log(_HEAVY_SHARE) - count / 2 * math.log(_DF * math.pi)
    heavy += math.lgamma((count + _DF) / 2) - math.lgamma(_DF / 2)
    if not count:
        return count, normal, heavy, 1.0
    # The factor that zeroes the expected gradient is E[-r shape'(r)] / count, for r ~ chi(count).
    radius = np.linspace(0, math.sqrt(count) + 10, 4001)[1:]
    slope = np.gradient(_shape(np, radius**2, count, normal, heavy), radius)
    log_mass = (count + 1) * np.log(radius) - radius**2 / 2
    balance = np.average(-slope / radius, weights=np.exp(log_mass - log_mass.max()))
    return count, normal, heavy, float(balance)
