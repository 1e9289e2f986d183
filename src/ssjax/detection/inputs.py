"""Reading arrays and pandas objects as a checked table of numbers."""

import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssjax.core.series import real_numbers, refuse_infinite
from ssjax.detection.arrays import Indices, Matrix, Vector
from ssjax.detection.timeline import NO_TIMES, TimeStyle, ticks_of_labels

if TYPE_CHECKING:
    import pandas as pd


class InputTable(NamedTuple):
    """Checked input. Unlike a filter's, its times may repeat or be out of order."""

    values: Matrix
    column_names: tuple[Any, ...] | None
    labels: Any
    """The times or the pandas index as given, or None."""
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

    def time_at(self, row: int) -> Any:
        """The label of a row, or else its number."""
        label = row if self.labels is None else self.labels[row]
        if isinstance(label, np.datetime64 | np.timedelta64):
            return label
        return _python_scalar(label)


def read_input(data: Any, times: Any = None) -> InputTable:
    """`data` as a float64 matrix, with its times and column names."""
    # If pandas has not been imported, the data cannot be pandas objects.
    pandas = sys.modules.get("pandas")
    column_names = None
    if pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame):
        if data.ndim == 2:
            column_names = tuple(_savable_name(name) for name in data.columns)
        elif data.name is not None:
            column_names = (_savable_name(data.name),)
        frame = pandas.DataFrame(data).infer_objects()
        _require_numeric_columns(frame)
        if times is None and not frame.index.equals(pandas.RangeIndex(len(frame))):
            times = frame.index
        data = frame.to_numpy(dtype=float, na_value=np.nan)
    values = _float_matrix(data)
    if times is None:
        return InputTable(
            values=values, column_names=column_names, labels=None, ticks=None, style=NO_TIMES
        )

    if pandas is not None and isinstance(times, pandas.Series | pandas.Index):
        labels = times if isinstance(times, pandas.Index) else pandas.Index(times)
    else:
        labels = np.atleast_1d(times)
    if labels.shape != (len(values),):
        raise ValueError(
            f"`times` must have one entry for each of {len(values)} rows, but has {labels.shape}."
        )
    ticks, style = ticks_of_labels(labels)
    return InputTable(
        values=values, column_names=column_names, labels=labels, ticks=ticks, style=style
    )


def _require_numeric_columns(frame: "pd.DataFrame") -> None:
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf" and frame[name].notna().to_numpy().any():
            raise ValueError(
                f"Column {name!r} is {dtype}, not numeric. Drop it, or make it the index."
            )


def _float_matrix(data: Any) -> Matrix:
    """A copy of `data`, with a column for each channel. Every mistake is a `ValueError`."""
    problem = "The data must be an array of real numbers, but"
    try:
        values = real_numbers(data)
        if values is not None:
            values = np.array(values, dtype=float, order="C")
    except TypeError:
        raise ValueError(f"{problem} its dtype is {np.asarray(data).dtype}.") from None
    except ValueError as error:
        raise ValueError(f"{problem} {error}.") from None
    if values is None:
        raise ValueError(f"{problem} it is traced. Call the detector outside `jit` and `vmap`.")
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
