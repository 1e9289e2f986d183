"""A table's time column as a pandas index."""

import dataclasses
import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Int

from ssjax.io.tables.columns import Column, ColumnKind, TypedColumn, as_text
from ssjax.io.tables.decimal_mark import evident_decimal
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.layout import Layout, sample_cells
from ssjax.io.tables.numbers import MISSING
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import Time, TimeFormat, TimeReader, epoch_microseconds, find_time_format

_DECIMAL_SAMPLE = 1000
"""How many times are searched for a decimal mark of their own."""


class TimeColumn(NamedTuple):
    """The time of each row, as typed dates or still as text."""

    name: str
    cells: Column
    lines: Int[np.ndarray, " rows"]
    format: TimeFormat
    zone: dt.tzinfo | None = None
    """That of typed dates which were joined with a time of day."""

    def is_missing(self, row: int) -> bool:
        """Whether the row has no time."""
        if isinstance(self.cells, TypedColumn):
            return bool(self.cells.missing[row])
        return self.cells[row].strip().lower() in MISSING


def time_column(grid: Grid, layout: Layout, date_order: str | None) -> TimeColumn | None:
    """The layout's time columns joined into one; None if it has none."""
    if not layout.time:
        return None
    name = " ".join(grid.names[i] for i in layout.time)
    first, *others = layout.time
    column = grid.columns[first]
    typed = column if isinstance(column, TypedColumn) else None
    kind = typed.kind if typed is not None and not others else None
    if kind == ColumnKind.DATES:
        return TimeColumn(
            name=name, cells=column, lines=grid.lines, format=TimeFormat(kind="dates")
        )

    cells = grid.text(first)
    if others:
        # A spreadsheet keeps a day as its midnight.
        cells = np.strings.replace(cells, " 00:00:00", "")
    for i in others:
        cells = cells + " " + grid.text(i)
    if kind == ColumnKind.DURATIONS:
        time_format = TimeFormat(kind="numbers")
    else:
        sample = sample_cells(cells, MISSING)
        time_format = find_time_format(grid.names[first], sample, cells, date_order)
    return TimeColumn(
        name=name,
        cells=cells,
        lines=grid.lines,
        format=dataclasses.replace(time_format, from_1904=grid.dates_from_1904),
        zone=None if typed is None else typed.zone,
    )


def read_index(
    column: TimeColumn, rows: Int[np.ndarray, " time"], options: Options, values_decimal: str | None
) -> tuple[pd.Index, Int[np.ndarray, " time"]]:
    """The times of `rows`, and those rows, both reversed if the newest came first."""
    sample = as_text(column.cells[rows[:_DECIMAL_SAMPLE]])
    decimal = options.decimal or evident_decimal(sample) or values_decimal or "."
    zone = column.zone or options.timezone

    def index_at(rows: Int[np.ndarray, " time"]) -> pd.Index:
        reader = TimeReader(column.format, zone, decimal)
        cells = column.cells[rows]
        if isinstance(cells, TypedColumn):
            return _typed_index(cells, column.lines[rows], reader).rename(column.name)
        times = []
        try:
            for cell in cells:
                times.append(reader.read(cell))
        except ValueError as error:
            line = column.lines[rows[len(times)]]
            raise ValueError(f"Line {line}: {str(error).rstrip('.')}.") from None
        return index_from_times(times).rename(column.name)

    index = index_at(rows)
    if column.format.kind == "labels" or not _is_newest_first(index):
        return index, rows
    rows = rows[::-1]
    if zone:
        # Which of two equal local times is the earlier depends on the direction of reading.
        return index_at(rows), rows
    return cast(pd.Index, index[::-1]), rows


def _typed_index(
    dates: TypedColumn, lines: Int[np.ndarray, " time"], reader: TimeReader
) -> pd.Index:
    """Dates in their own zone, or in the reader's. Nanoseconds are kept if there are any."""
    if dates.missing.any():
        raise ValueError(f"Line {lines[np.argmax(dates.missing)]}: the time is missing.")
    days = dates.values.astype("datetime64[D]")
    out_of_range = (days < np.datetime64(dt.date.min)) | (days > np.datetime64(dt.date.max))
    if out_of_range.any():
        line = lines[np.argmax(out_of_range)]
        raise ValueError(f"Line {line}: the date is not in the years 1 to 9999.")
    microseconds = dates.values.astype("datetime64[us]")
    if reader.zone and not dates.zone:
        return index_from_times([reader.in_zone(time) for time in microseconds.tolist()])
    index = pd.DatetimeIndex(microseconds if (microseconds == dates.values).all() else dates.values)
    return index.tz_localize("UTC").tz_convert(reader.zone or dates.zone) if dates.zone else index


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
