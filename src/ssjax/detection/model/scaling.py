"""Putting every channel on a scale that does not depend on its units."""

from typing import NamedTuple

import numpy as np

from ssjax.detection.arrays import Matrix, Vector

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
    """Each channel's median, and its usual move from one row to the next.

    A channel that has been constant has no scale, and one never observed has no centre either.
    They are NaN until the first value and the first move supply them.
    """

    centre: Vector
    scale: Vector

    @staticmethod
    def of(values: Matrix) -> "Scaling":
        """The scaling of these rows."""
        observed = [column[np.isfinite(column)] for column in values.T]
        return Scaling(
            centre=np.array([_low_median(column) for column in observed]),
            scale=np.array([_usual_move(column) for column in observed]),
        )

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
        return Scaling(centre=centre, scale=scale)

    def standardize(self, values: Matrix) -> Matrix:
        """`(values - centre) / scale`, with enormous values compressed."""
        centred = values - self.centre
        centred[np.abs(centred) <= _ROUNDING * np.abs(self.centre)] = 0
        with np.errstate(over="ignore"):
            scaled = centred / np.where(np.isnan(self.scale), 1, self.scale)
        log_ratio = np.log(np.clip(np.abs(scaled) / _LINEAR_LIMIT, 1, _LARGEST_RATIO))
        compressed = np.clip(scaled, -_LINEAR_LIMIT, _LINEAR_LIMIT) * (1 + log_ratio)
        return np.round(compressed, _DECIMALS)

    def values_in_units(self, standardized: Matrix) -> Matrix:
        """Standardised values in the data's units."""
        return self.centre + self.differences_in_units(standardized)

    def differences_in_units(self, differences: Matrix) -> Matrix:
        """Standardised differences in the data's units."""
        return _decompressed(differences) * np.nan_to_num(self.scale)

    def size_in_units(self, size: float, channel: int) -> float:
        """One standardised difference in a channel's units."""
        return float(_decompressed(size) * np.nan_to_num(self.scale[channel]))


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
