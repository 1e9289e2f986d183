"""The variance-stabilising transformation of each channel: none, a square root or a logarithm."""

from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector

IDENTITY = 1.0
SQUARE_ROOT = 0.5
LOGARITHM = 0.0

# Keeps the exponential finite.
_LARGEST_LOG = 700


class Transformation(NamedTuple):
    """`(values + offset)^power` as in Box and Cox (1964), for each channel.

    Below `floor` it goes on as a straight line, so that any later value has an image.
    """

    power: Vector
    offset: Vector
    floor: Vector

    @staticmethod
    def none(channels: int) -> "Transformation":
        """That which changes nothing."""
        zeros = np.zeros(channels)
        return Transformation(power=zeros + IDENTITY, offset=zeros, floor=zeros)

    @staticmethod
    def candidates(values: Vector) -> list["Transformation"]:
        """Those that suit one channel with these observed values, other than the identity."""
        positive = values[values > 0]
        if values.min() < 0 or not positive.size:
            return []
        # With zeros, the least positive value is the unit of a count.
        has_zeros = positive.size < values.size
        offset = tuning.COUNT_OFFSET * positive.min() if has_zeros else 0.0
        floor = offset if has_zeros else tuning.FLOOR_SHARE * positive.min()
        powers = [SQUARE_ROOT] if has_zeros else [SQUARE_ROOT, LOGARITHM]
        return [
            Transformation(
                power=np.array([power]), offset=np.array([offset]), floor=np.array([floor])
            )
            for power in powers
        ]

    def apply(self, values: Matrix) -> Matrix:
        """The transformed values."""
        result = np.array(values, float)
        for channel in np.flatnonzero(self.power != IDENTITY):
            shifted = values[:, channel] + self.offset[channel]
            above = np.maximum(shifted, self.floor[channel])
            curve = np.log(above) if self.power[channel] == LOGARITHM else 2 * np.sqrt(above)
            result[:, channel] = curve + (shifted - above) * above ** (self.power[channel] - 1)
        return result

    def invert(self, transformed: Matrix) -> Matrix:
        """The values in the data's units."""
        result = np.array(transformed, float)
        lowest = self.apply((self.floor - self.offset)[None])[0]
        for channel in np.flatnonzero(self.power != IDENTITY):
            above = np.maximum(transformed[:, channel], lowest[channel])
            is_log = self.power[channel] == LOGARITHM
            curve = np.exp(np.minimum(above, _LARGEST_LOG)) if is_log else (above / 2) ** 2
            slope = self.floor[channel] ** (1 - self.power[channel])
            below = (transformed[:, channel] - above) * slope
            result[:, channel] = curve + below - self.offset[channel]
        return result

    def log_derivative(self, values: Matrix) -> Matrix:
        """The log Jacobian of each value."""
        above = np.where(self.power == IDENTITY, 1, np.maximum(values + self.offset, self.floor))
        return (self.power - 1) * np.log(above)
