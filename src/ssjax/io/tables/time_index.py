"""A table's time column as a pandas index."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Int

from ssjax.io.tables.decimal_mark import evident_decimal
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.layout import Layout, sample_cells
from ssjax.io.tables.numbers import MISSING
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import Time, TimeFormat, TimeReader, epoch_microseconds, find_time_format

_DECIMAL_SAMPLE = 1000
"""How many times are searched for a decimal mark of their own."""


class TimeColumn(NamedTuple):
    """The time of each row, still as text."""

    name: str
    cells: np.ndarray
    lines: Int[np.ndarray, " rows"]
    format: TimeFormat


def time_column(grid: Grid, layout: Layout, date_order: str | None) -> TimeColumn | None:
    """The layout's time columns joined into one; None if it has none."""
    if not layout.time:
        return None
    first, *others = layout.time
    cells = grid.columns[first]
    for i in others:
        cells = cells + " " + grid.columns[i]
    return TimeColumn(
        name=" ".join(grid.names[i] for i in layout.time),
        cells=cells,
        lines=grid.lines,
        format=find_time_format(grid.names[first], sample_cells(cells, MISSING), cells, date_order),
    )


def read_index(
    column: TimeColumn, rows: Int[np.ndarray, " time"], options: Options, values_decimal: str | None
) -> tuple[pd.Index, Int[np.ndarray, " time"]]:
    """The times of `rows`, and those rows, both reversed if the newest came first."""
    sample = column.cells[rows[:_DECIMAL_SAMPLE]]
    decimal = options.decimal or evident_decimal(sample) or values_decimal or "."

    def index_at(rows: Int[np.ndarray, " time"]) -> pd.Index:
        reader = TimeReader(column.format, options.timezone, decimal)
        times = []
        try:
            for cell in column.cells[rows]:
                times.append(reader.read(cell))
        except ValueError as error:
            line = column.lines[rows[len(times)]]
            raise ValueError(f"Line {line}: {str(error).rstrip('.')}.") from None
        return index_from_times(times).rename(column.name)

    index = index_at(rows)
    if column.format.kind == "labels" or not _is_newest_first(index):
        return index, rows
    rows = rows[::-1]
    if options.timezone:
        # Which of two equal local times is the earlier depends on the direction of reading.
        return index_at(rows), rows
    return cast(pd.Index, index[::-1]), rows


def index_from_times(times: Sequence[Time | None]) -> pd.Index:
    """Times as an index. Dates with several offsets, as across a change of clocks, go to UTC."""
    if not isinstance(times[0], dt.datetime):
        return pd.Index(times)
    dates = cast(Sequence[dt.datetime], times)
    microseconds = np.fromiter(map(epoch_microseconds, dates), np.int64)
    index = pd.DatetimeIndex(microseconds.view("datetime64[us]"))
    if dates[0].tzinfo is None:
        return index
    zones = {date.tzinfo for date in dates}
    return index.tz_localize("UTC").tz_convert(zones.pop() if len(zones) == 1 else "UTC")


def _is_newest_first(index: pd.Index) -> bool:
    """Whether more than two thirds of the steps in time go back."""
    steps_back = np.sum(index[1:] < index[:-1])
    steps_forward = np.sum(index[1:] > index[:-1])
    return bool(steps_back > 2 * steps_forward)
