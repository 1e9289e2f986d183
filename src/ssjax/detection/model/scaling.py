"""Putting every channel on a scale that does not depend on its units."""

from typing import NamedTuple

import numpy as np

from ssjax.backend.trees import take
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.transformation import IDENTITY, Transformation

# Differences this small, relative to the values, are rounding error.
_ROUNDING = 1e-13
# Rounding the standardised values keeps ties tied, whatever the units.
_DECIMALS = 8
# Beyond this many scales, L, a value x is compressed to `L (1 + log(x / L))`. An overflow code such
# as 9.9e37 would otherwise leave no digits for the rest of the series.
_LINEAR_LIMIT = 1e10
# The largest `x / L`, which keeps x finite.
_LARGEST_RATIO = 1e290


class Scaling(NamedTuple):
    """Each channel's transformation, and after it its median and its usual move between rows.

    A channel that has been constant has no scale, and one never observed has no centre either.
    They are NaN until the first value and the first move supply them.
    """

    centre: Vector
    scale: Vector
    transformation: Transformation

    @staticmethod
    def of(values: Matrix, transformation: Transformation | None = None) -> "Scaling":
        """The scaling of these rows."""
        transformation = transformation or Transformation.none(values.shape[1])
        observed = [column[np.isfinite(column)] for column in transformation.apply(values).T]
        return Scaling(
            centre=np.array([_low_median(column) for column in observed]),
            scale=np.array([_usual_move(column) for column in observed]),
            transformation=transformation,
        )

    def of_channel(self, channel: int) -> "Scaling":
        """The scaling of one channel alone."""
        return take(self, slice(channel, channel + 1))

    def completed(self, values: Matrix) -> "Scaling":
        """The scaling with what it lacked taken from these later rows."""
        centre = self.centre.copy()
        scale = self.scale.copy()
        for channel in np.flatnonzero(np.isnan(scale)):
            observed = values[np.isfinite(values[:, channel]), channel]
            if np.isnan(centre[channel]) and observed.size:
                centre[channel] = observed[0]
            moves = np.abs(observed - centre[channel])
            moves = moves[moves > _ROUNDING * abs(centre[channel])]
            if moves.size:
                scale[channel] = moves[0]
        return self._replace(centre=centre, scale=scale)

    def standardize(self, values: Matrix) -> Matrix:
        """`(values - centre) / scale`, with enormous values compressed."""
        centred = self.transformation.apply(values) - self.centre
        centred[np.abs(centred) <= _ROUNDING * np.abs(self.centre)] = 0
        with np.errstate(over="ignore"):
            scaled = centred / np.where(np.isnan(self.scale), 1, self.scale)
        log_ratio = np.log(np.clip(np.abs(scaled) / _LINEAR_LIMIT, 1, _LARGEST_RATIO))
        compressed = np.clip(scaled, -_LINEAR_LIMIT, _LINEAR_LIMIT) * (1 + log_ratio)
        return np.round(compressed, _DECIMALS)

    def linear(self, values: Matrix) -> Matrix:
        """`standardize` without the transformation, at the same centre and local scale."""
        standardized = self.standardize(values)
        centre = self.values_in_units(np.zeros((1, self.scale.size)))[0]
        for channel in np.flatnonzero(self.transformation.power != IDENTITY):
            scaled = (values[:, channel] - centre[channel]) / self.slope_at(0.0, int(channel))
            standardized[:, channel] = np.clip(scaled, -_LINEAR_LIMIT, _LINEAR_LIMIT)
        return standardized

    def values_in_units(self, standardized: Matrix) -> Matrix:
        """Standardised values in the data's units."""
        transformed = self.centre + _decompressed(standardized) * np.nan_to_num(self.scale)
        return self.transformation.invert(transformed)

    def size_in_units(self, size: float, channel: int, reached: float) -> float:
        """In a channel's units, a standardised move of this size that ends at `reached`."""
        if self.transformation.power[channel] == IDENTITY:
            return float(_decompressed(size) * np.nan_to_num(self.scale[channel]))
        ends = np.zeros((2, self.scale.size))
        ends[:, channel] = reached - size, reached
        return float(np.diff(self.values_in_units(ends)[:, channel])[0])

    def slope_at(self, standardized: float, channel: int) -> float:
        """The channel's units in one standardised unit, at this value; 1 if it has no scale yet."""
        if np.isnan(self.scale[channel]):
            return 1.0
        value = self.values_in_units(np.full((1, self.scale.size), standardized))
        return float(
            self.scale[channel] / np.exp(self.transformation.log_derivative(value)[0, channel])
        )


def _decompressed(values: np.ndarray | float) -> np.ndarray:
    log_ratio = np.clip(np.abs(values) / _LINEAR_LIMIT - 1, 0, np.log(_LARGEST_RATIO))
    return np.clip(values, -_LINEAR_LIMIT, _LINEAR_LIMIT) * np.exp(log_ratio)


def _low_median(values: Vector) -> float:
    """A median that is one of the values, so that a binary channel is zero in one of its states."""
    return float(np.quantile(values, 0.5, method="lower")) if values.size else np.nan


def _usual_move(values: Vector) -> float:
    """The median size of the moves that are not zero: about the trend, unless that is exact."""
    moves = np.diff(values)
    if not moves.size:
        return np.nan
    rounding = _ROUNDING * np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
    for sizes in (np.abs(moves - np.median(moves)), np.abs(moves)):
        moving = sizes > rounding
        if moving.any():
            return _low_median(sizes[moving])
    return np.nan
