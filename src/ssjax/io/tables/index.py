"""A table's time column as a pandas index."""

import datetime as dt
import functools
from typing import Any

import numpy as np
import pandas as pd

from ssjax.io.tables.columns import Layout, sample_of
from ssjax.io.tables.grid import TEXT, Grid
from ssjax.io.tables.numbers import MISSING, evident_decimal
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import TimeFormat, TimeReader, ticks, time_format


def time_column(
    grid: Grid, layout: Layout, order: str | None
) -> tuple[np.ndarray, TimeFormat | None]:
    """The time of each row as text, and its format; None if there is no time column."""
    if not layout.time:
        return np.zeros(0, TEXT), None
    parts = [grid.columns[i] for i in layout.time]
    cells = functools.reduce(lambda left, right: left + " " + right, parts)
    return cells, time_format(grid.names[layout.time[0]], sample_of(cells, MISSING), cells, order)


def read_index(
    cells: np.ndarray,
    rows: np.ndarray,
    lines: np.ndarray,
    form: TimeFormat,
    options: Options,
    decimal: str | None,
) -> tuple[pd.Index, np.ndarray]:
    """The times of `rows`, and those rows, both turned round if the newest came first."""
    decimal = options.decimal or evident_decimal(cells[rows[:1000]]) or decimal or "."

    def read(rows: np.ndarray) -> pd.Index:
        reader, times = TimeReader(form, options.timezone, decimal), []
        try:
            for cell in cells[rows]:
                times.append(reader.read(cell))
        except ValueError as error:
            raise ValueError(f"Line {lines[rows[len(times)]]}: {str(error).rstrip('.')}.") from None
        return index_of(times)

    index = read(rows)
    if form.kind == "labels" or np.sum(index[1:] < index[:-1]) <= 2 * np.sum(
        index[1:] > index[:-1]
    ):
        return index, rows
    # Which of two equal local times is the earlier depends on the direction of reading.
    return read(rows[::-1]) if options.timezone else index[::-1], rows[::-1]


def index_of(times: list[Any]) -> pd.Index:
    """Times as an index. Dates with several offsets, as across a change of clocks, go to UTC."""
    if not isinstance(times[0], dt.datetime):
        return pd.Index(times)
    index = pd.DatetimeIndex(np.fromiter(map(ticks, times), np.int64).view("datetime64[us]"))
    if times[0].tzinfo is None:
        return index
    zones = {time.tzinfo for time in times}
    return index.tz_localize("UTC").tz_convert(zones.pop() if len(zones) == 1 else "UTC")
