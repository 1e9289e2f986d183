"""Reading a live feed row by row, with no look ahead once its layout is known."""

import dataclasses
from collections.abc import Iterable, Sequence

from ssjax.io.phrases import describe_lines, listed
from ssjax.io.stream.head import feed_joiner, read_head
from ssjax.io.stream.rows import FeedRow, Notify, RowReader
from ssjax.io.tables.body import ABOVE_THE_DATA
from ssjax.io.tables.columns import ColumnKind
from ssjax.io.tables.decimal_mark import (
    ambiguity_message,
    evident_decimal,
    guess_needs_note,
    guess_note,
    is_ambiguous,
    likely_decimal,
)
from ssjax.io.tables.dialect import Dialect, table_dialect
from ssjax.io.tables.grid import HEAD_LINES, Grid
from ssjax.io.tables.header import default_names
from ssjax.io.tables.layout import Layout, choose_layout, is_counter_name
from ssjax.io.tables.options import Options
from ssjax.io.tables.quotes import LineJoiner, RecordText
from ssjax.io.tables.time_index import time_column
from ssjax.io.tables.times import TimeFormat

_ROWS_BEFORE_GUESSING = 10
"""After so many rows, a layout that is only likely is accepted."""
_ROWS_BEFORE_FAILING = 50
"""After so many rows, a feed that has no readable layout is refused."""


class Feed:
    """Turns lines into rows. It holds lines back only while the layout is in doubt or a quote open.

    Args:
        options: The user's overrides.
        dialect: That of the rows that came before this feed, as far as it is known.
        note: Is given each note.
        warn: Is given the reason for each row that is skipped.
    """

    def __init__(self, options: Options, dialect: Dialect, note: Notify, warn: Notify) -> None:
        earlier_missing = [
            word for word in dialect.get("missing", []) if word not in options.missing
        ]
        self.options = dataclasses.replace(
            options,
            date_order=options.date_order or dialect.get("date_order"),
            timezone=options.timezone or dialect.get("timezone"),
            missing=[*options.missing, *earlier_missing],
        )
        self.dialect = dialect
        self.bad_rows = 0
        self._note = note
        self._warn = warn
        self._held_lines: list[str] = []
        self._reader: RowReader | None = None
        self._joiner: LineJoiner | None = None
        self._first_line = 1
        self._line_number = 0

    def take(self, lines: Sequence[str]) -> list[FeedRow]:
        """The good rows that `lines` complete."""
        rows = []
        for line in lines:
            if self._reader:
                rows += self._read_lines(self._reader, [line])
            else:
                self._held_lines.append(line)
                rows += self._release_held_lines(must_decide=len(self._held_lines) >= HEAD_LINES)
        return rows

    def finish(self) -> list[FeedRow]:
        """The rows that were still held back when the feed ended."""
        rows = [] if self._reader else self._release_held_lines(must_decide=True)
        if self._reader and self._joiner:
            rows += self._read_records(self._reader, self._joiner.finish())
        return rows

    def _read_lines(self, reader: RowReader, lines: Sequence[str]) -> list[FeedRow]:
        rows = []
        for line in lines:
            self._line_number += 1
            if self._joiner:
                records = self._joiner.take(self._line_number, line)
            else:
                records = [RecordText(line=self._line_number, text=line)]
            rows += self._read_records(reader, records)
        return rows

    def _read_records(self, reader: RowReader, records: Iterable[RecordText]) -> list[FeedRow]:
        rows = []
        for record in records:
            if record.line < self._first_line:
                continue
            try:
                row = reader.read(record)
            except ValueError as error:
                self.bad_rows += 1
                self._warn(f"Skipped line {record.line}: {str(error).rstrip('.')}.")
                continue
            if row is not None:
                rows.append(row)
        return rows

    def _release_held_lines(self, must_decide: bool) -> list[FeedRow]:
        """If the held lines settle the layout, set the reader up and give their rows."""
        held = self._held_lines
        head = read_head(held, self.options, final=must_decide)
        if head is None or not len(head.grid.lines):
            # A header alone is a feed with nothing new.
            if must_decide and sum(bool(line.strip()) for line in held) > 1:
                raise ValueError(f"There is no row of numbers in the first {len(held)} lines.")
            return []

        row_count = len(head.grid.lines)
        try:
            grid, layout, certain = self._choose_layout(head.grid)
            time_format = self._time_format(grid, layout)
        except ValueError:
            # Later rows may yet show the order of the dates, or that these were not the table.
            if must_decide or row_count >= _ROWS_BEFORE_FAILING:
                raise
            return []
        cells = [cell for i in layout.values for cell in grid.text(i)]
        decimal = self.options.decimal or self.dialect.get("decimal") or evident_decimal(cells)
        ambiguous = None if decimal else _first_doubtful_cell(cells, grid.delimiter)
        in_doubt = not certain or ambiguous is not None
        if in_doubt and not must_decide and row_count < _ROWS_BEFORE_GUESSING:
            return []

        self._note(layout.describe(grid.names, time_format))
        if head.skipped:
            self._note(ABOVE_THE_DATA.format(describe_lines(head.skipped)))
        if ambiguous is not None:
            decimal = likely_decimal(cells, grid.delimiter)
            if decimal is None:
                raise ValueError(f"The value {ambiguity_message(ambiguous)}.")
            self._note(guess_note(ambiguous, decimal))
        self.dialect = table_dialect(grid, layout, time_format, decimal, self.options)
        self._reader = RowReader(
            head=head._replace(grid=grid),
            layout=layout,
            time_format=time_format,
            options=self.options,
            dialect=self.dialect,
            note=self._note,
        )
        self._held_lines = []
        if head.delimiter is not None:
            self._joiner = feed_joiner(head.delimiter, len(grid.names), layout.time + layout.values)
        self._first_line = head.first_line
        return self._read_lines(self._reader, held)

    def _choose_layout(self, grid: Grid) -> tuple[Grid, Layout, bool]:
        """The grid with any remembered names, its layout, and whether that is certain."""
        has_no_header = grid.names == default_names(len(grid.names))
        earlier_names = self.dialect.get("names", [])
        if has_no_header and len(earlier_names) == len(grid.names):
            grid = grid._replace(names=earlier_names)
        options = self._options_with_earlier_columns(grid.names)
        layout = choose_layout(grid, options)

        channels = self.dialect.get("values")
        if not channels:
            return grid, layout, _is_certain(grid, layout, options)
        # Unless the user maps them, other names may well be the same channels in another order.
        order_is_known = (
            bool(options.columns)
            or has_no_header
            or len(channels) == 1
            or channels[0].startswith("column ")
        )
        names = [grid.names[i] for i in layout.values]
        if len(names) != len(channels) or not order_is_known:
            raise ValueError(
                f"The detector has the channels {listed(channels)}, but the feed has "
                f"{listed(names)}. Name {len(channels)} in the detector's order with --columns."
            )
        return grid, layout, bool(options.columns) or not layout.left_out

    def _options_with_earlier_columns(self, names: list[str]) -> Options:
        """Where the user names no columns, those of the earlier rows, if the feed has them all."""
        options = self.options
        channels = self.dialect.get("values")
        if options.columns is None and channels and set(channels) <= set(names):
            options = dataclasses.replace(options, columns=channels)
        time = self.dialect.get("time")
        if options.time is None and time is not None and set(time) <= set(names):
            options = dataclasses.replace(options, time=time)
        return options

    def _time_format(self, grid: Grid, layout: Layout) -> TimeFormat | None:
        """The format of the feed's times, which must be comparable with the earlier ones."""
        column = time_column(grid, layout, self.options.date_order)
        time_format = column.format if column else None
        if "time_kind" not in self.dialect:
            return time_format
        before = _describe_times(self.dialect["time_kind"])
        now = _describe_times(time_format.kind if time_format else None)
        if before == "no times" and time_format:
            return TimeFormat(kind="labels")
        if before != now:
            raise ValueError(f"The detector was fitted with {before}, but the feed has {now}.")
        return time_format


def _is_certain(grid: Grid, layout: Layout, options: Options) -> bool:
    """Whether more rows could not change a layout that was chosen from these rows alone."""
    if ColumnKind.EMPTY in layout.left_out.values():
        return False
    time_not_found = not layout.time and options.time is None
    # One word may be a slip in a numeric column, so a column is left out only on two.
    if layout.left_out and (time_not_found or len(grid.lines) == 1):
        return False
    if options.columns or len(layout.values) == 1:
        return True
    # Whole numbers may turn out to be the time or a counter, which takes a few rows to see.
    suspects = [
        i for i in layout.values if (time_not_found and i == 0) or is_counter_name(grid.names[i])
    ]
    return not any(grid.text(i)[0].isdecimal() for i in suspects)


def _first_doubtful_cell(cells: list[str], delimiter: str) -> str | None:
    """The first cell whose decimal mark would have to be guessed."""
    for cell in cells:
        if is_ambiguous(cell) and guess_needs_note(cell, delimiter):
            return cell
    return None


def _describe_times(kind: str | None) -> str:
    """The same words for all the kinds of time that can be compared with each other."""
    if kind in (None, "labels"):
        return "no times"
    return "numeric times" if kind == "numbers" else "dates"
