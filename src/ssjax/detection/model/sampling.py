"""When a channel was observed, and how noisy each observation is."""

from typing import NamedTuple

import numpy as np

from ssjax.detection.arrays import Indices, Mask, Vector


class Sampling(NamedTuple):
    """The observed rows of one channel, in order of time."""

    positions: Vector
    """In steps of the timeline."""
    noise_scale: Vector
    """The variance of each row's noise, relative to the model's."""

    @staticmethod
    def at(positions: Vector) -> "Sampling":
        """Rows at these positions, all equally noisy."""
        return Sampling(positions=positions, noise_scale=np.ones(positions.size))

    @staticmethod
    def even(rows: int) -> "Sampling":
        """Rows one step apart, all equally noisy."""
        return Sampling.at(np.arange(rows, dtype=float))

    def take(self, rows: slice | Indices | Mask) -> "Sampling":
        """Only these rows."""
        return Sampling(positions=self.positions[rows], noise_scale=self.noise_scale[rows])

    @property
    def has_even_noise(self) -> bool:
        """Whether every row has the model's own noise."""
        return bool(np.all(self.noise_scale == 1))

    @property
    def is_even(self) -> bool:
        """Whether the rows are equally noisy and evenly spaced, as the cosine basis needs."""
        dts = np.diff(self.positions)
        return self.has_even_noise and bool(np.all(dts == dts[:1]))

    @property
    def spacing(self) -> float:
        """The usual time between rows, which is the unit of time of a model fitted to them."""
        dts = np.diff(self.positions)
        return max(float(np.median(dts)), 1.0) if dts.size else 1.0

    @property
    def moves(self) -> Vector:
        """How far a slope of one moves the level into each row. The first row counts as one."""
        return np.append(1, np.diff(self.positions) / self.spacing)

    def shock_times(self, shortest_step: float) -> Vector:
        """The time over which shocks gather before each row: see `StructuralParameters`."""
        dts = np.diff(self.positions)
        return np.append(1, np.where(dts > 0, np.maximum(dts, shortest_step), 1) / self.spacing)

    def usual_slope(self, values: Vector) -> float:
        """The median slope between neighbouring rows, for each step of the timeline."""
        dts = np.diff(self.positions)
        later = dts > 0
        return float(np.median(np.diff(values)[later] / dts[later])) if later.any() else 0.0
