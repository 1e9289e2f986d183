"""A stand-in for the Gaussian log density on which an outlier's influence is bounded.

It is the log density of a mixture: nine parts N(0, S), and one part Student t with the same S and
half a degree of freedom. Its derivative in the log of the scale is -1 at a residual of zero, and
about 1/2 at an outlier. A loss that simply levelled off would be best at S = 0, with every row
rejected. Beyond a hundred standard deviations the derivative rises to 1, so that the scale does not
collapse onto tied values unless they are half of the data.
"""

import functools
import math
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

# The Student t part's share of the mixture, and its degrees of freedom.
_HEAVY_SHARE = 0.1
_HEAVY_DF = 0.5
# Beyond this many standard deviations, its tail falls as if it had one degree of freedom.
_FAR_DISTANCE = 100.0
# The grid for an expectation over a chi law: its points, and how far it runs past the mode.
_GRID_POINTS = 4000
_GRID_MARGIN = 10


class _MixtureConstants(NamedTuple):
    """What the loss needs to know for a given number of scored cells."""

    cells: float | Array
    log_normal_peak: float | Array
    """The log of the normal part's share times its density at zero, for S = I."""
    log_heavy_peak: float | Array
    """The same for the Student t part."""
    consistency_factor: float | Array
    """The factor on `-log det S / 2` that makes the scale unbiased on Gaussian residuals."""


def bounded_log_density(
    residuals: Float[Array, " p"], precisions: Float[Array, " p"]
) -> Float[Array, ""]:
    """The term for one row of standardised residuals; cells of precision zero do not count.

    On Gaussian residuals its expectation is largest at the true mean and covariance.
    """
    scored = precisions > 0
    constants = _look_up_constants(jnp.sum(scored), scored.size, residuals.dtype)
    log_density = _unit_log_density(jnp, jnp.sum(residuals**2), constants)
    # This is -log det S / 2.
    log_normalizer = jnp.sum(jnp.log(jnp.where(scored, precisions, 1))) / 2
    total = log_density + constants.consistency_factor * log_normalizer
    return jnp.where(constants.cells > 0, total, 0)


def _look_up_constants(
    cells: Int[Array, ""], most_cells: int, dtype: DTypeLike
) -> _MixtureConstants:
    """The constants for a traced number of cells, by a masked sum over a table of them all."""
    table = jnp.asarray([_constants(count) for count in range(most_cells + 1)], dtype)
    chosen = jnp.arange(most_cells + 1) == cells
    return _MixtureConstants._make(jnp.sum(jnp.where(chosen[:, None], table, 0), axis=0))


def _unit_log_density(
    xp: ModuleType, squared_distance: Array | np.ndarray, constants: _MixtureConstants
) -> Array | np.ndarray:
    """The mixture's log density for S = I, computed by `xp`: NumPy or `jax.numpy`."""
    student_decay = (constants.cells + _HEAVY_DF) * xp.log1p(squared_distance / _HEAVY_DF)
    far_decay = (1 - _HEAVY_DF) * xp.log1p(squared_distance / _FAR_DISTANCE**2)
    return xp.logaddexp(
        constants.log_normal_peak - squared_distance / 2,
        constants.log_heavy_peak - (student_decay + far_decay) / 2,
    )


@functools.cache
def _constants(cells: int) -> _MixtureConstants:
    log_normal_peak = math.log1p(-_HEAVY_SHARE) - cells / 2 * math.log(2 * math.pi)
    log_heavy_peak = math.log(_HEAVY_SHARE) - cells / 2 * math.log(_HEAVY_DF * math.pi)
    log_heavy_peak += math.lgamma((cells + _HEAVY_DF) / 2) - math.lgamma(_HEAVY_DF / 2)
    uncorrected = _MixtureConstants(
        cells=cells,
        log_normal_peak=log_normal_peak,
        log_heavy_peak=log_heavy_peak,
        consistency_factor=1.0,
    )
    if cells == 0:
        return uncorrected
    return uncorrected._replace(consistency_factor=_consistency_factor(uncorrected))


def _consistency_factor(constants: _MixtureConstants) -> float:
    """The factor at which the expected derivative in the scale is zero on Gaussian residuals.

    Without it the heavy part would claim the tails of clean data, and shrink the scale. For k
    cells and the log density f, it is `E[-r f'(r)] / k` with r ~ chi(k). That equals
    `E[-f'(r) / r]` with r ~ chi(k + 2), whose density is proportional to `r^(k+1) exp(-r^2 / 2)`.
    """
    radius = np.linspace(0, math.sqrt(constants.cells) + _GRID_MARGIN, _GRID_POINTS + 1)[1:]
    slope = np.gradient(_unit_log_density(np, radius**2, constants), radius)
    log_mass = (constants.cells + 1) * np.log(radius) - radius**2 / 2
    return float(np.average(-slope / radius, weights=np.exp(log_mass - log_mass.max())))
