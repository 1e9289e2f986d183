"""Reading one record of a feed, once its layout is known."""

import datetime as dt
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ssjax.io.phrases import describe_column, describe_lines
from ssjax.io.stream.head import FeedHead
from ssjax.io.tables.body import NOT_A_COMMENT, fit_to_width
from ssjax.io.tables.decimal_mark import (
    ambiguity_message,
    evident_decimal,
    guess_needs_note,
    guess_note,
    is_ambiguous,
    likely_decimal,
)
from ssjax.io.tables.delimited import QUOTED_ROWS, quotes_rows
from ssjax.io.tables.dialect import Dialect
from ssjax.io.tables.json_lines import json_cells
from ssjax.io.tables.layout import Layout
from ssjax.io.tables.limits import MAX_LINE_LENGTH
from ssjax.io.tables.numbers import missing_codes, missing_words
from ssjax.io.tables.options import Options
from ssjax.io.tables.quotes import RecordText, split_line
from ssjax.io.tables.records import Record, is_comment, is_value
from ssjax.io.tables.times import Time, TimeFormat, TimeReader
from ssjax.io.tables.values import read_value

Notify: TypeAlias = Callable[[str], object]
"""Passes a message on to the user."""


class FeedRow(NamedTuple):
    """One good row of a feed."""

    time: Time | None
    values: list[float]


class RowReader:
    """Reads one record at a time. The first decimal mark that a row proves goes into `dialect`."""

    def __init__(
        self,
        *,
        head: FeedHead,
        layout: Layout,
        time_format: TimeFormat | None,
        options: Options,
        dialect: Dialect,
        note: Notify,
    ) -> None:
        self._head = head
        self._layout = layout
        self._options = options
        self._dialect = dialect
        self._note = note
        self._missing_words = missing_words(options.missing)
        self._missing_codes = missing_codes(options.missing)
        self._guess_was_noted = False
        self._time_reader = None
        if time_format:
            cells = [cell for i in layout.time for cell in head.grid.text(i)]
            decimal = options.decimal or evident_decimal(cells) or dialect.get("decimal") or "."
            self._time_reader = TimeReader(time_format, options.timezone, decimal)

    def read(self, record: RecordText) -> FeedRow | None:
        """The row, None for a record that holds none, or a `ValueError` for a bad one."""
        line = record.text
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(f"it is longer than {MAX_LINE_LENGTH:,} characters, the limit")
        if not line.strip() or (is_comment(line) and self._is_comment(record)):
            return None
        if self._head.delimiter is None:
            cells = self._cells_from_json(line)
        else:
            cells = self._cells_from_delimited(record, self._head.delimiter)
        if cells is None:
            return None
        # Values first: reading a time moves the time reader on, which a bad row must not do.
        values = self._read_values(cells)
        return FeedRow(time=self._read_time(cells), values=values)

    def _is_comment(self, record: RecordText) -> bool:
        """Whether a record that starts as a comment does is one."""
        if self._head.delimiter is None or self._head.shape is None:
            return True
        cells = split_line(record.text, self._head.delimiter, strict=False)
        if self._head.shape.is_comment(Record(line=record.line, cells=cells, comment=True)):
            return True
        self._note(NOT_A_COMMENT.format(describe_lines([record.line])))
        return False

    def _cells_from_json(self, line: str) -> list[str]:
        by_key = json_cells(line)
        keys = self._head.header or []
        if not any(keys[i] in by_key for i in self._layout.values):
            raise ValueError("it has none of the value columns")
        return [by_key.get(key, "") for key in keys]

    def _cells_from_delimited(self, record: RecordText, delimiter: str) -> list[str] | None:
        cells = split_line(record.text, delimiter)
        if "\n" in record.text and quotes_rows(cells, delimiter):
            self._note(QUOTED_ROWS.format(describe_lines([record.line])))
        width = len(self._head.grid.names)
        is_blank = width > 1 and not any(cells)
        repeats_header = cells == self._head.header and not any(map(is_value, cells))
        if is_blank or repeats_header:
            return None
        if len(cells) <= max(self._layout.time + self._layout.values):
            raise ValueError(f"it has {len(cells)} of {width} cells")
        return fit_to_width(cells, width)

    def _read_values(self, cells: list[str]) -> list[float]:
        decimal = self._decimal_mark([cells[i] for i in self._layout.values])
        values = []
        for i in self._layout.values:
            try:
                value = read_value(cells[i], decimal, self._missing_words)
            except ValueError as error:
                column = describe_column(self._head.grid.names[i])
                raise ValueError(f"in {column}, {error}") from None
            values.append(math.nan if value in self._missing_codes else value)
        return values

    def _read_time(self, cells: list[str]) -> Time | None:
        if self._time_reader is None:
            return None
        time = self._time_reader.read(" ".join(cells[i] for i in self._layout.time))
        if isinstance(time, dt.datetime) and time.tzinfo and not self._time_reader.zone:
            return time.astimezone(dt.UTC)
        return time

    def _decimal_mark(self, cells: list[str]) -> str:
        """A row's own evidence comes first, so that one stray comma cannot spoil the rest."""
        if self._options.decimal:
            return self._options.decimal
        evident = evident_decimal(cells)
        remembered = self._dialect.get("decimal")
        if evident:
            self._dialect["decimal"] = remembered or evident
            return evident

        delimiter = self._head.grid.delimiter
        with_marks = (cell for cell in cells if "." in cell or "," in cell)
        ambiguous = next(filter(is_ambiguous, with_marks), None)
        if ambiguous is None or not guess_needs_note(ambiguous, delimiter):
            return "."
        if remembered:
            return remembered
        # One cell shows nothing, so only the custom of the delimiter can decide.
        guess = likely_decimal([ambiguous], delimiter) if "," in ambiguous else None
        if guess is None:
            raise ValueError(ambiguity_message(ambiguous))
        if not self._guess_was_noted:
            self._guess_was_noted = True
            self._note(guess_note(ambiguous, guess))
        return guess
