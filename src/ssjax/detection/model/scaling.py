"""Putting every channel on a scale that does not depend on its units."""

from typing import Any, NamedTuple

import numpy as np

from ssjax.detection.inputs import Matrix
from ssjax.detection.model.interventions import Vector

# Differences this small, relative to the values, are rounding error.
_ROUNDING = 1e-13
# Beyond this many scales, values are compressed: an overflow code such as 9.9e37 would otherwise
# leave no digits for the rest of the series.
_FARTHEST = 1e10


class Scaling(NamedTuple):
    """Each channel's median and usual step.

    A channel that has been constant has no scale, and one never seen has no centre either. They
    are NaN until the first value and the first move supply them.
    """

    centre: Vector
    scale: Vector

    @staticmethod
    def of(values: Matrix) -> "Scaling":
        """The scaling of these rows."""
        centre, scale = np.array([_measure(column) for column in values.T]).T
        return Scaling(centre, scale)

    def completed(self, values: Matrix) -> "Scaling":
        """The scaling with what it lacked taken from these later rows."""
        centre, scale = self.centre.copy(), self.scale.copy()
        for j in np.flatnonzero(np.isnan(scale)):
            seen = values[np.isfinite(values[:, j]), j]
            if np.isnan(centre[j]) and seen.size:
                centre[j] = seen[0]
            moves = np.abs(seen - centre[j])
            moves = moves[moves > _ROUNDING * abs(centre[j])]
            scale[j] = moves[0] if moves.size else np.nan
        return Scaling(centre, scale)

    def apply(self, values: Matrix) -> Matrix:
        """Standardised values. Rounding them keeps ties tied, whatever the units."""
        moves = values - self.centre
        moves[np.abs(moves) <= _ROUNDING * np.abs(self.centre)] = 0
        with np.errstate(over="ignore"):
            scaled = moves / np.where(np.isnan(self.scale), 1, self.scale)
        excess = np.log(np.clip(np.abs(scaled) / _FARTHEST, 1, 1e290))
        return np.round(np.clip(scaled, -_FARTHEST, _FARTHEST) * (1 + excess), 8)

    def undo(self, scaled: Matrix) -> Matrix:
        """Standardised values in the data's units."""
        return self.centre + self.in_units(scaled)

    def in_units(self, sizes: Any, channel: Any = slice(None)) -> Any:
        """Standardised differences in the data's units."""
        excess = np.clip(np.abs(sizes) / _FARTHEST - 1, 0, np.log(1e290))
        expanded = np.clip(sizes, -_FARTHEST, _FARTHEST) * np.exp(excess)
        return expanded * np.nan_to_num(self.scale[channel])


def count_values(column: Vector) -> int:
    """How many distinct values a channel takes, counting no further than three."""
    seen = column[np.isfinite(column)]
    if not seen.size:
        return 0
    low, high = seen.min(), seen.max()
    return 1 + int(high > low) + int(np.any((seen > low) & (seen < high)))


def _measure(column: Vector) -> tuple[float, float]:
    seen = column[np.isfinite(column)]
    if not seen.size:
        return np.nan, np.nan
    # One of the values, so that a binary channel is zero in one of its two states.
    centre = float(np.quantile(seen, 0.5, method="lower"))
    steps = np.diff(seen)
    if not steps.size:
        return centre, np.nan
    rounding = _ROUNDING * np.maximum(np.abs(seen[1:]), np.abs(seen[:-1]))
    for moves in (np.abs(steps - np.median(steps)), np.abs(steps)):
        moving = moves > rounding
        if moving.any():
            return centre, float(np.quantile(moves[moving], 0.5, method="lower"))
    return centre, np.nan
