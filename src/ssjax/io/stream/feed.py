"""Reading a live feed row by row, with no look ahead once its layout is known."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from ssjax.io.stream.rows import Head, Row, RowReader, head_of
from ssjax.io.tables.columns import COUNTER_NAME, Layout, choose_layout, listed
from ssjax.io.tables.dialect import Habits, habits_of
from ssjax.io.tables.grid import Grid, describe_lines
from ssjax.io.tables.header import column_names
from ssjax.io.tables.index import time_column
from ssjax.io.tables.numbers import evident_decimal, in_doubt, likely_decimal
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import TimeFormat
from ssjax.io.tables.values import doubt_error, doubt_note, is_notable

_ENOUGH_ROWS = 10
_MOST_ROWS = 50
_MOST_LINES = 400


class Feed:
    """Turns lines into rows. It holds lines back only while they leave the layout in doubt.

    Args:
        options: The user's overrides.
        habits: Those of the rows that came before this feed, as far as they are known.
        report: Is given each note.
        warn: Is given the reason for each row that is skipped.
    """

    def __init__(
        self,
        options: Options,
        habits: Habits,
        report: Callable[[str], Any],
        warn: Callable[[str], Any],
    ) -> None:
        self.options = dataclasses.replace(
            options,
            date_order=options.date_order or habits.get("date_order"),
            timezone=options.timezone or habits.get("timezone"),
            missing=[
                *options.missing,
                *(m for m in habits.get("missing", ()) if m not in options.missing),
            ],
        )
        self.habits, self.report, self.warn, self.bad_rows = habits, report, warn, 0
        self._held: list[str] = []
        self._reader: RowReader | None = None
        self._line = 0

    def take(self, lines: Sequence[str]) -> list[Row]:
        """The good rows that `lines` complete."""
        rows = []
        for line in lines:
            if self._reader:
                rows += self._read([line])
            else:
                self._held.append(line)
                rows += self._settle(final=len(self._held) >= _MOST_LINES)
        return rows

    def finish(self) -> list[Row]:
        """The rows that were still held back when the feed ended."""
        return [] if self._reader else self._settle(final=True)

    def _read(self, lines: Sequence[str]) -> list[Row]:
        assert self._reader
        rows = []
        for line in lines:
            self._line += 1
            try:
                if row := self._reader.read(line):
                    rows.append(row)
            except ValueError as error:
                self.bad_rows += 1
                self.warn(f"Skipped line {self._line}: {str(error).rstrip('.')}.")
        return rows

    def _settle(self, final: bool) -> list[Row]:
        head = head_of(self._held, self.options)
        count = len(head.grid.lines) if head else 0
        if not head or not count:
            # A header alone is a feed with nothing new.
            if final and sum(bool(line.strip()) for line in self._held) > 1:
                raise ValueError(
                    f"There is no row of numbers in the first {len(self._held)} lines."
                )
            return []
        try:
            grid, layout, certain = self._choose(head)
            form = self._time_format(grid, layout)
        except ValueError:
            # Later rows may yet show the order of the dates, or that these were not the table.
            if final or count >= _MOST_ROWS:
                raise
            return []
        cells = [cell for i in layout.values for cell in grid.columns[i]]
        decimal = self.options.decimal or self.habits.get("decimal") or evident_decimal(cells)
        doubts = (
            [] if decimal else [c for c in cells if in_doubt(c) and is_notable(c, grid.delimiter)]
        )
        if not ((certain and not doubts) or final or count >= _ENOUGH_ROWS):
            return []
        self.report(layout.describe(grid.names, form))
        if head.skipped:
            self.report(f"Skipped {describe_lines(head.skipped)}, above the data.")
        if doubts:
            if not (decimal := likely_decimal(cells, grid.delimiter)):
                raise ValueError(f"The value {doubt_error(doubts[0])}.")
            self.report(doubt_note(doubts[0], decimal))
        self.habits = habits_of(grid, layout, form, decimal, self.options)
        self._reader = RowReader(
            head._replace(grid=grid), layout, form, self.options, self.habits, self.report
        )
        self._line, held, self._held = head.first_line - 1, self._held, []
        return self._read(held[self._line :])

    def _choose(self, head: Head) -> tuple[Grid, Layout, bool]:
        """The layout, and whether more rows could not change it."""
        grid, options, known = head.grid, self.options, self.habits.get("values")
        unnamed = grid.names == column_names([""] * len(grid.names))
        if unnamed and len(self.habits.get("names", ())) == len(grid.names):
            grid = grid._replace(names=self.habits.get("names", []))
        if options.columns is None and known and set(known) <= set(grid.names):
            options = dataclasses.replace(options, columns=known)
        time = self.habits.get("time")
        if options.time is None and time is not None and set(time) <= set(grid.names):
            options = dataclasses.replace(options, time=time)
        layout = choose_layout(grid, options)
        names = [grid.names[i] for i in layout.values]
        if known:
            # Unless the user maps them, other names may well be the same channels in another order.
            by_position = (
                options.columns or unnamed or len(known) == 1 or known[0].startswith("column ")
            )
            if len(names) != len(known) or not by_position:
                raise ValueError(
                    f"The detector has the channels {listed(known)}, but the feed has "
                    f"{listed(names)}. Name {len(known)} in the detector's order with --columns."
                )
            return grid, layout, bool(options.columns) or not layout.left_out
        if any(kind == "empty" for kind in layout.left_out.values()):
            return grid, layout, False
        # Whole numbers may turn out to be the time or a counter, which takes a few rows to see.
        untimed = not layout.time and options.time is None
        suspects = [
            i
            for i in layout.values
            if (untimed and not i) or COUNTER_NAME.fullmatch(grid.names[i].lower())
        ]
        counting = len(layout.values) > 1 and any(grid.columns[i][0].isdecimal() for i in suspects)
        # One word may be a slip in a numeric column, so a column is left out only on two.
        plain = not layout.left_out or (not untimed and len(grid.lines) > 1)
        return grid, layout, plain and (bool(options.columns) or not counting)

    def _time_format(self, grid: Grid, layout: Layout) -> TimeFormat | None:
        form = time_column(grid, layout, self.options.date_order)[1]
        if "time_kind" not in self.habits:
            return form
        before, now = _scale(self.habits["time_kind"]), _scale(form.kind if form else None)
        if before == "no times" and form:
            return TimeFormat("labels")
        if before != now:
            raise ValueError(f"The detector was fitted with {before}, but the feed has {now}.")
        return form


def _scale(kind: str | None) -> str:
    return (
        "no times"
        if kind in (None, "labels")
        else "numeric times"
        if kind == "numbers"
        else "dates"
    )
