"""Any array, list, series or frame as real numbers, with the labels of its rows and columns."""

import datetime
import decimal
import numbers
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssjax.frames.cells import NotNumericError, missing_cells, real_numbers
from ssjax.frames.libraries import Column, Columns, columns_of, is_table, library_of
from ssjax.frames.times import as_labels, plain_times, without_zone

if TYPE_CHECKING:
    import pandas as pd


class LabelledValues(NamedTuple):
    """Concrete data. A frame has two axes and a series one, and an array keeps its shape."""

    values: np.ndarray
    """Real numbers or booleans, with NaN for missing cells. It may share the caller's memory."""
    column_names: tuple[Hashable, ...] | None = None
    labels: "pd.Index | None" = None
    """The date column, or else the index or the coordinate; None if there is none."""
    date_column: Hashable | None = None
    """The name of the column that gave the labels, if one did."""


def read_values(
    data: Any, name: str, only: Sequence[Hashable] | None = None
) -> LabelledValues | None:
    """`data` as numbers with their labels; None if it is traced. Messages call it `name`.

    If its columns have names, `only` picks some of them, in that order.
    """
    library = library_of(data)
    if library is None or (library == "xarray" and not is_table(data) and data.ndim not in (1, 2)):
        values = real_numbers(data, name)
        return None if values is None else LabelledValues(values=values)
    if library == "pandas" and only is None and is_table(data) and _is_plain_numbers(data):
        # One block, where a thousand channels would be slow to take one by one.
        return LabelledValues(
            values=data.to_numpy(), column_names=tuple(data.columns), labels=_index(data.index)
        )

    table = columns_of(data, name)
    if only is not None:
        table = _chosen_columns(table, only, name)
    names = range(len(table.columns)) if table.names is None else table.names
    channels = []
    channel_names = []
    dates = []
    date_names = []
    for column_name, column in zip(names, table.columns, strict=True):
        if _holds_dates(column):
            dates.append(column)
            date_names.append(column_name)
        else:
            channels.append(_channel(column, None if table.names is None else column_name, name))
            channel_names.append(column_name)
    if not channels:
        found = "only dates" if dates else "no column"
        raise NotNumericError(f"`{name}` must hold real numbers, but has {found}.")
    index = None if table.labels is None else _index(table.labels)
    return LabelledValues(
        values=channels[0] if table.is_vector else np.column_stack(channels),
        column_names=None if table.names is None else tuple(channel_names),
        labels=_only_dates(dates, date_names, index, name) if dates else index,
        date_column=date_names[0] if dates else None,
    )


def read_concrete(data: Any, name: str) -> LabelledValues:
    """`read_values`, for a caller that works in NumPy."""
    read = read_values(data, name)
    if read is None:
        raise NotNumericError(
            f"`{name}` must hold real numbers, but it is traced. Make this call outside `jit` "
            "and `vmap`."
        )
    return read


def _chosen_columns(table: Columns, wanted: Sequence[Hashable], name: str) -> Columns:
    """The wanted columns, and then any of dates, which label the rows."""
    names = table.names
    if names is None:
        return table
    for column in wanted:
        if names.count(column) != 1:
            problem = "has more than one" if column in names else "has no"
            raise ValueError(f"`{name}` {problem} column {column!r}. Its columns are {names}.")
    positions = [names.index(column) for column in wanted]
    others = (i for i in range(len(names)) if i not in positions)
    positions += [i for i in others if _holds_dates(table.columns[i])]
    return table._replace(
        columns=[table.columns[i] for i in positions], names=[names[i] for i in positions]
    )


def _is_plain_numbers(frame: "pd.DataFrame") -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(frame.dtypes))


def _index(index: "pd.Index") -> "pd.Index":
    labels = as_labels(index)
    assert not isinstance(labels, np.ndarray)
    return labels


def _holds_dates(column: Column) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"

    import pandas as pd

    if isinstance(column, pd.PeriodIndex):
        return True
    cells = np.asarray(column)
    types = set(map(type, cells[~missing_cells(cells)]))
    dates = (datetime.date, np.datetime64, pd.Period)
    return bool(types) and all(issubclass(one, dates) for one in types)


def _channel(column: Column, column_name: Hashable | None, name: str) -> np.ndarray:
    """A column of numbers. One with no value at all is missing, whatever its type."""
    cells = np.asarray(column)
    if cells.dtype.kind in "biuf":
        return cells
    subject = f"`{name}`" if column_name is None else f"Column {column_name!r} of `{name}`"
    if cells.dtype.kind == "m":
        raise NotNumericError(
            f"{subject} holds durations, and is not numeric. Convert it to real numbers, such as "
            "seconds, or drop it and pass it as `times`."
        )
    cells = cells.astype(object)
    present = cells[~missing_cells(cells)]
    numeric = (numbers.Real, decimal.Decimal, np.bool_)
    odd_types = {one for one in set(map(type, present)) if not issubclass(one, numeric)}
    if odd_types:
        odd = next(cell for cell in present if type(cell) in odd_types)
        raise NotNumericError(
            f"{subject} is not numeric: it holds {odd!r}. Drop it, convert it to real numbers or, "
            "if it is the time, convert it to dates."
        )
    values = real_numbers(cells, name)
    assert values is not None
    return values


def _only_dates(
    dates: list[Column], names: list[Hashable], index: "pd.Index | None", name: str
) -> "pd.Index":
    """The date column, which must be the frame's only source of dates."""
    import pandas as pd

    if len(dates) > 1:
        raise ValueError(
            f"`{name}` has the date columns {names}, and only one can be its time. Drop the others."
        )
    times = plain_times(dates[0], name)
    if times is None:
        raise ValueError(f"Column {names[0]!r} of `{name}` mixes periods with dates.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not np.array_equal(
        without_zone(index), without_zone(times), equal_nan=True
    ):
        raise ValueError(
            f"`{name}` has dates in its index and other dates in column {names[0]!r}, and only one "
            "can be its time. Drop the other."
        )
    return pd.Index(times, name=names[0])
