"""The detector's input, as a checked table of numbers."""

from typing import Any, NamedTuple

import numpy as np

from ssjax.detection.arrays import Indices, Matrix, Vector
from ssjax.detection.timeline import NO_TIMES, TimeStyle, ticks_of_labels
from ssjax.frames.cells import refuse_infinite
from ssjax.frames.read import read_concrete
from ssjax.frames.times import as_labels
from ssjax.models.components.covariates import check_alignment


class InputTable(NamedTuple):
    """Checked input. Unlike a filter's, its times may repeat or be out of order."""

    values: Matrix
    column_names: tuple[Any, ...] | None
    labels: Any
    """The times, the date column or the index as given, or None."""
    ticks: Vector | None
    """The times as numbers, with dates in microseconds; None if the labels are not times."""
    style: TimeStyle

    def take(self, rows: slice | Indices) -> "InputTable":
        """The same table with only these rows."""
        return self._replace(
            values=self.values[rows],
            labels=None if self.labels is None else self.labels[rows],
            ticks=None if self.ticks is None else self.ticks[rows],
        )

    @property
    def channels(self) -> tuple[Any, ...]:
        """The column names, or else their numbers."""
        return self.column_names or tuple(range(self.values.shape[1]))

    def check_covariates(self, model: Any, first_row: int, *, labels_are_times: bool) -> None:
        """Raise if the model's covariates, from `first_row` on, are labelled for other rows."""
        if labels_are_times:
            check_alignment(model, first_row, labels=None, times=self.labels)
        else:
            check_alignment(model, first_row, labels=self.labels)

    def time_at(self, row: int) -> Any:
        """The label of a row, or else its number."""
        label = row if self.labels is None else self.labels[row]
        if isinstance(label, np.datetime64 | np.timedelta64):
            return label
        return _python_scalar(label)


def read_input(data: Any, times: Any = None) -> InputTable:
    """`data` as a float64 matrix, with its times and column names."""
    read = read_concrete(data, "data")
    values = _float_matrix(read.values)
    names = read.column_names
    column_names = None if names is None else tuple(_savable_name(name) for name in names)
    if times is None and read.labels is not None and not _counts_rows(read.labels):
        times = read.labels
    if times is None:
        return InputTable(
            values=values, column_names=column_names, labels=None, ticks=None, style=NO_TIMES
        )

    labels = as_labels(times)
    if not labels.ndim:
        labels = np.atleast_1d(labels)
    if labels.shape != (len(values),):
        raise ValueError(
            f"`times` must have one entry for each of {len(values)} rows, but has {labels.shape}."
        )
    ticks, style = ticks_of_labels(labels)
    return InputTable(
        values=values, column_names=column_names, labels=labels, ticks=ticks, style=style
    )


def _counts_rows(index: Any) -> bool:
    """Whether this is the index that pandas gives to rows that have no labels."""
    import pandas as pd

    return index.equals(pd.RangeIndex(len(index)))


def _float_matrix(data: np.ndarray) -> Matrix:
    """A copy of `data`, with a column for each channel."""
    values = np.array(data, dtype=float, order="C")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"The data must have shape (T,) or (T, channels), not {values.shape}.")
    refuse_infinite(values, "data")
    return values


def _python_scalar(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _savable_name(label: Any) -> Any:
    """A column name as a string, a number or a tuple of them."""
    label = _python_scalar(label)
    if isinstance(label, tuple):
        return tuple(_savable_name(part) for part in label)
    return label if isinstance(label, str | int | float) else str(label)
