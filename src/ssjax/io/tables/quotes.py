"""Quoted cells of delimited text, which may hold delimiters and line ends (RFC 4180)."""

import csv
import functools
import re
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

from ssjax.io.tables.limits import MAX_LINE_LENGTH
from ssjax.io.tables.records import is_comment, is_value

QUOTED_TEXT = r'(?:[^"]++|"")*+'
"""A pattern for what stands between a cell's quotes, where a quote is written twice."""


class RecordText(NamedTuple):
    """One line, or several that a quoted cell joins."""

    line: int
    """Where it starts, from 1."""
    text: str


class LineJoiner:
    """Joins the lines that a quoted cell spans.

    A cell that is closed as RFC 4180 says is always one cell, whatever it holds. Any other quote
    is stray if it is in a comment or would take in rows of the table. Its line is then given alone,
    with the quote open, and the lines below it are read afresh.

    Args:
        delimiter: One character, or none for a single column.
        gives_up: Is asked, with the lines of a cell that is still open, whether to take its quote
            as stray. A live feed cannot wait for the end of the file to find out.
    """

    def __init__(self, delimiter: str, gives_up: Callable[[list[str]], bool] | None = None) -> None:
        self.open_lines: list[str] = []
        self._delimiter = delimiter
        self._gives_up = gives_up
        self._patterns = _line_patterns(delimiter)
        self._first_line = 0
        self._length = 0

    def take(self, number: int, line: str) -> list[RecordText]:
        """The records that this line completes."""
        if not self.open_lines and not self.opens_cell(line):
            return [RecordText(line=number, text=line)]
        return list(self._join(deque([RecordText(line=number, text=line)])))

    def finish(self) -> Iterator[RecordText]:
        """The lines that were still held when the text ended."""
        while self.open_lines:
            waiting: deque[RecordText] = deque()
            yield self._release_first_line(waiting)
            yield from self._join(waiting)

    def opens_cell(self, line: str) -> bool:
        """Whether a record that starts with `line` ends it inside quotes."""
        return '"' in line and self._patterns.ends_open.fullmatch(line) is not None

    def _join(self, waiting: deque[RecordText]) -> Iterator[RecordText]:
        while waiting:
            next_line = waiting.popleft()
            if not self.open_lines:
                if not self.opens_cell(next_line.text):
                    yield next_line
                    continue
                self._first_line = next_line.line
                self._length = 0
            self.open_lines.append(next_line.text)
            self._length += len(next_line.text) + 1
            if self._length > MAX_LINE_LENGTH:
                yield self._release_first_line(waiting)
            elif len(self.open_lines) == 1 or self.opens_cell('"' + next_line.text):
                if self._gives_up and self._gives_up(self.open_lines):
                    yield self._release_first_line(waiting)
            elif self._is_one_record():
                text = "\n".join(self.open_lines)
                self.open_lines = []
                yield RecordText(line=self._first_line, text=text)
            else:
                yield self._release_first_line(waiting)

    def _is_one_record(self) -> bool:
        first, *others = self.open_lines
        if self._patterns.well_formed.fullmatch("\n".join(self.open_lines)):
            return True
        return not is_comment(first) and not any(map(self._holds_values, others))

    def _holds_values(self, line: str) -> bool:
        cells = split_line(line.replace('"', ""), self._delimiter)
        return self._delimiter in line and any(map(is_value, cells))

    def _release_first_line(self, waiting: deque[RecordText]) -> RecordText:
        """The line with the stray quote. Those below it go back to the front of `waiting`."""
        first, *others = [
            RecordText(line=number, text=line)
            for number, line in enumerate(self.open_lines, self._first_line)
        ]
        waiting.extendleft(reversed(others))
        self.open_lines = []
        return first


def split_line(line: str, delimiter: str, *, strict: bool = True) -> list[str]:
    """The cells of one record. If `strict`, a quote that is left open is an error."""
    if '"' not in line and delimiter != " ":
        cells = line.split(delimiter) if delimiter else [line]
        return [cell.strip() for cell in cells]
    if delimiter == " ":
        line = line.strip()
    try:
        cells = next(csv.reader([line + "\n"], _csv_dialect(delimiter)))
    except csv.Error as error:
        raise ValueError(f"a quote is not closed, or {error}") from None
    # Only an open quote takes the end of a single line into a cell.
    may_be_open = strict and cells and cells[-1].endswith("\n")
    if may_be_open and _line_patterns(delimiter).ends_open.fullmatch(line):
        raise ValueError("a quote is not closed")
    return [cell.strip() for cell in cells]


def looks_like_row(line: str, delimiter: str, width: int) -> bool:
    """Whether a line inside a quoted cell would pass for a row of so many cells."""
    cells = split_line(line.replace('"', ""), delimiter)
    return len(cells) == width and any(map(is_value, cells))


class _LinePatterns(NamedTuple):
    ends_open: re.Pattern[str]
    """Text that the `csv` module leaves inside quotes."""
    well_formed: re.Pattern[str]
    """A record in which nothing but spaces follows a closing quote in its cell."""


@functools.cache
def _line_patterns(delimiter: str) -> _LinePatterns:
    mark = re.escape(delimiter or "\0")
    unquoted = rf'(?!")[^{mark}]*+'
    any_cell = rf' *+(?:"{QUOTED_TEXT}"[^{mark}]*+|{unquoted})'
    sound_cell = rf' *+(?:"{QUOTED_TEXT}" *|{unquoted})'
    return _LinePatterns(
        ends_open=re.compile(rf'(?:{any_cell}{mark})*+ *+"{QUOTED_TEXT}'),
        well_formed=re.compile(rf"(?:{sound_cell}{mark})*+{sound_cell}"),
    )


@functools.cache
def _csv_dialect(delimiter: str) -> csv.Dialect:
    # No line holds a NUL, so it serves as the delimiter of a single column.
    reader = csv.reader((), delimiter=delimiter or "\0", skipinitialspace=True)
    return cast(csv.Dialect, reader.dialect)
