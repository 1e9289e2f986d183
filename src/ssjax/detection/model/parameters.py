"""The parameters of one channel's structural model."""

from typing import NamedTuple

import numpy as np

from ssjax.detection.arrays import Vector

_QUADRATURE_POINTS = 512


def difference_gain(frequencies: Vector) -> Vector:
    """`|1 - exp(-i w)|^2`, the factor by which differencing multiplies a spectrum."""
    return 2 - 2 * np.cos(frequencies)


class StructuralParameters(NamedTuple):
    """A local linear trend, an AR(1) term and white noise (Harvey 1989).

    Each variance is that of a component's shock, and a component with none is absent or constant.
    Several sets of parameters may be stacked, so that each field is an array.
    """

    noise_variance: float = 0.0
    level_variance: float = 0.0
    slope_variance: float = 0.0
    ar_variance: float = 0.0
    ar_coefficient: float = 0.0
    trending: bool = False
    """Whether there is a slope at all."""
    shortest_step: float = 1.0
    """Shocks gather over at least this many steps of the timeline between two rows, and over one
    step between rows that share a time: those are still separate readings."""

    def spectrum(self, frequencies: Vector) -> Vector:
        """The variance of the cosine coefficient at each frequency.

        It is `noise + level / g + slope / g^2 + ar / |1 - phi exp(-i w)|^2`, where g is the
        `difference_gain` and phi the AR(1) coefficient.
        """
        gain = difference_gain(frequencies)
        ar_gain = (1 - self.ar_coefficient) ** 2 + self.ar_coefficient * gain
        trend = (self.level_variance + self.slope_variance / gain) / gain
        return self.noise_variance + trend + self.ar_variance / ar_gain

    @property
    def innovation_sd(self) -> float:
        """The standard deviation of a one-step forecast's error.

        Its square is the geometric mean of the spectrum (Kolmogorov 1941).
        """
        frequencies = np.pi * (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
        return float(np.exp(np.mean(np.log(self.spectrum(frequencies))) / 2))

    @property
    def drifts(self) -> bool:
        """Whether the level or the slope is a random walk."""
        return self.level_variance > 0 or self.slope_variance > 0

    def scaled(self, factor: float) -> "StructuralParameters":
        """The parameters with every variance multiplied by `factor`."""
        return self._replace(
            noise_variance=factor * self.noise_variance,
            level_variance=factor * self.level_variance,
            slope_variance=factor * self.slope_variance,
            ar_variance=factor * self.ar_variance,
        )

    @property
    def stationary_part(self) -> "StructuralParameters":
        """The AR(1) term and the noise, without the trend."""
        return self._replace(level_variance=0.0, slope_variance=0.0, trending=False)
