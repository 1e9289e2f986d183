"""Comparing a stream's latest windows with the shapes that training showed."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.shapes import ShapeLibrary

ShapeSurprises: TypeAlias = list[Float[np.ndarray, "n lengths"]]
"""For each library, the result of `ShapeLibrary.surprises`."""


class ShapeWatch(NamedTuple):
    """A library, and as many of its channel's latest rows as a window can reach."""

    library: ShapeLibrary
    latest: Vector

    @staticmethod
    def start(library: ShapeLibrary) -> "ShapeWatch":
        """Before any row."""
        return ShapeWatch(library=library, latest=np.full(library.reach, np.nan))

    def surprises(self, values: Matrix, first_row: int) -> Float[np.ndarray, "n lengths"]:
        """Those of the next rows."""
        known = self.latest.size
        return self.library.surprises(self._joined(values), first_row - known, skipped=known)

    def after(self, values: Matrix) -> "ShapeWatch":
        """The watch that has seen these rows too."""
        return self._replace(latest=self._joined(values)[-self.latest.size :].copy())

    def _joined(self, values: Matrix) -> Vector:
        return np.append(self.latest, values[:, self.library.channel])


def latest_surprise(
    watches: tuple[ShapeWatch, ...], surprises: ShapeSurprises, shape: tuple[int, ...]
) -> Matrix:
    """Each channel's surprise in the windows that end at each row; zero if it has no shapes."""
    by_channel = np.zeros(shape)
    for watch, rows in zip(watches, surprises, strict=True):
        by_channel[:, watch.library.channel] = np.nan_to_num(rows).mean(axis=1)
    return by_channel
