"""The lines of a feed: the first few as a table, and each later one by itself."""

import datetime as dt
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssjax.io.tables import records
from ssjax.io.tables.columns import Layout
from ssjax.io.tables.dialect import Habits
from ssjax.io.tables.grid import TEXT, Grid, fit_to_width
from ssjax.io.tables.header import column_names, find_header
from ssjax.io.tables.numbers import evident_decimal, in_doubt, likely_decimal, missing_words
from ssjax.io.tables.options import MAX_LINE_LENGTH, Options, check_size
from ssjax.io.tables.records import Record
from ssjax.io.tables.times import Time, TimeFormat, TimeReader
from ssjax.io.tables.values import doubt_error, doubt_note, in_column, missing_codes, read_value


class Row(NamedTuple):
    """One good row of a feed."""

    time: Time | None
    values: list[float]


class Head(NamedTuple):
    """The first lines of a feed, as a table."""

    grid: Grid
    delimiter: str | None
    """None for JSON Lines."""
    header: list[str] | None
    first_line: int
    skipped: list[int]


def head_of(lines: list[str], options: Options) -> Head | None:
    """The held lines as a table, without those that are bad; None if no value has come yet."""
    usable = [(n, line) for n, line in enumerate(lines, 1) if len(line) <= MAX_LINE_LENGTH]
    if any(records.is_json([line]) for _, line in usable[:3]):
        objects = {}
        for number, line in usable:
            try:
                objects[number] = records.json_cells(line)
            except ValueError:
                continue
        names = list(dict.fromkeys(name for cells in objects.values() for name in cells))
        rows = [Record(n, [cells.get(name, "") for name in names]) for n, cells in objects.items()]
        return Head(_grid(column_names(names), rows, ","), None, names, 1, [])
    delimiter = options.delimiter
    if delimiter is None:
        delimiter = records.find_delimiter([line for _, line in usable])
    rows = [
        Record(n, records.split_line(line[:100_000], delimiter, strict=False)) for n, line in usable
    ]
    check_size(1, max((len(row.cells) for row in rows), default=0))
    valued = [row for row in rows if any(map(records.is_value, row.cells))]
    if not valued or len(lines) <= (options.header or 0):
        return None
    header = find_header(rows, options)
    width = len(header.names)
    body = [
        Record(line, cells[:width])
        for line, cells in valued
        if line >= header.first_line and len(cells) >= width and not any(cells[width:])
        if not records.is_comment(cells[0])
    ]
    written = header.record.cells if header.record else None
    return Head(
        _grid(header.names, body, delimiter), delimiter, written, header.first_line, header.skipped
    )


def _grid(names: list[str], rows: list[Record], delimiter: str) -> Grid:
    check_size(1, len(names))
    columns = [np.array([row.cells[i] for row in rows], TEXT) for i in range(len(names))]
    return Grid(names, columns, np.array([row.line for row in rows], int), delimiter)


class RowReader:
    """Reads one line under a settled layout, and adds what it learns to `habits`."""

    def __init__(
        self,
        head: Head,
        layout: Layout,
        form: TimeFormat | None,
        options: Options,
        habits: Habits,
        report: Callable[[str], Any],
    ) -> None:
        self.head, self.layout, self.options, self.habits, self.report = (
            head,
            layout,
            options,
            habits,
            report,
        )
        self.missing = missing_words(options.missing)
        self.codes = missing_codes(options)
        self.noted = False
        cells = [cell for i in layout.time for cell in head.grid.columns[i]]
        decimal = options.decimal or evident_decimal(cells) or habits.get("decimal")
        self.times = form and TimeReader(form, options.timezone, decimal or ".")

    def read(self, line: str) -> Row | None:
        """The row, None for a line that holds none, or a `ValueError` for a bad one."""
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(f"it is longer than {MAX_LINE_LENGTH:,} characters, the limit")
        cells = None if not line.strip() or records.is_comment(line) else self._cells(line)
        if cells is None:
            return None
        decimal = self._decimal([cells[i] for i in self.layout.values])
        values = []
        for i in self.layout.values:
            try:
                value = read_value(cells[i], decimal, self.missing)
            except ValueError as error:
                raise ValueError(f"in {in_column(self.head.grid.names[i])}, {error}") from None
            values.append(math.nan if value in self.codes else value)
        if not self.times:
            return Row(None, values)
        time = self.times.read(" ".join(cells[i] for i in self.layout.time))
        if isinstance(time, dt.datetime) and time.tzinfo and not self.times.zone:
            time = time.astimezone(dt.UTC)
        return Row(time, values)

    def _cells(self, line: str) -> list[str] | None:
        head, width = self.head, len(self.head.grid.names)
        if head.delimiter is None:
            named, keys = records.json_cells(line), head.header or []
            if not any(keys[i] in named for i in self.layout.values):
                raise ValueError("it has none of the value columns")
            return [named.get(key, "") for key in keys]
        cells = records.split_line(line, head.delimiter)
        if (width > 1 and not any(cells)) or (
            cells == head.header and not any(map(records.is_value, cells))
        ):
            return None
        if len(cells) <= max(self.layout.time + self.layout.values):
            raise ValueError(f"it has {len(cells)} of {width} cells")
        return fit_to_width(cells, width)

    def _decimal(self, cells: list[str]) -> str:
        """A row's own evidence comes first, so that one stray comma cannot spoil the rest."""
        delimiter = self.head.grid.delimiter
        if self.options.decimal:
            return self.options.decimal
        if evident := evident_decimal(cells):
            self.habits["decimal"] = self.habits.get("decimal") or evident
            return evident
        cell = next((c for c in cells if ("." in c or "," in c) and in_doubt(c)), None)
        if cell is None or (delimiter == "," and "," not in cell):
            return "."
        if remembered := self.habits.get("decimal"):
            return remembered
        # One cell shows nothing, so only the custom of the delimiter can decide.
        decimal = likely_decimal([cell], delimiter) if "," in cell else None
        if decimal is None:
            raise ValueError(doubt_error(cell))
        if not self.noted:
            self.noted = True
            self.report(doubt_note(cell, decimal))
        return decimal
