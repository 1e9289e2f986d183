"""Delimited text: finding the delimiter, and splitting lines into records."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from ssjax.io.tables.limits import check_line_length
from ssjax.io.tables.numbers import is_number
from ssjax.io.tables.records import Record, is_comment, is_value

if TYPE_CHECKING:
    from _csv import Reader

_SINGLE_COLUMN = ""
_PUNCTUATION = ("\t", ";", ",", "|")
_DELIMITERS = (*_PUNCTUATION, _SINGLE_COLUMN, " ")
"""In order of preference, where several fit equally well."""
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
"""Excel's way to name the delimiter on the first line, as in `sep=;`."""

_SAMPLE_LINES = 30
_SAMPLE_LINE_LENGTH = 2000
_SPACE_PENALTY = 4
"""Characters added to the cost of each word that splitting at spaces leaves. Spaces also occur
inside text, so they must explain clearly more than a rival does."""


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that turns most of the text into values; empty for a single column."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    declaration = _DECLARATION.fullmatch(lines[0]) if lines else None
    if declaration:
        return declaration[1]
    # Titles and the header come first, so the sample is from the end.
    later_lines = lines[len(lines) // 3 :]
    sample = [line[:_SAMPLE_LINE_LENGTH] for line in later_lines[-_SAMPLE_LINES:]]

    costs = {delimiter: _delimiter_cost(delimiter, sample) for delimiter in _DELIMITERS}
    if any(costs[delimiter] < math.inf for delimiter in _PUNCTUATION):
        del costs[" "]
    best = min(costs, key=lambda delimiter: costs[delimiter])
    if best in (_SINGLE_COLUMN, ",", " "):
        # A line such as 12,5 or 1 120 is one number or two.
        for mark in (",", " "):
            with_mark = [line.strip() for line in sample if mark in line.strip()]
            if with_mark and all(is_number(line) for line in with_mark):
                return mark if _has_two_columns(lines, mark) else _SINGLE_COLUMN
    return best


def split_line(line: str, delimiter: str, *, strict: bool = True) -> list[str]:
    """The cells of one line. If `strict`, a quote that is left open is an error."""
    if '"' not in line and delimiter != " ":
        cells = line.split(delimiter) if delimiter else [line]
        return [cell.strip() for cell in cells]
    try:
        cells = next(_csv_reader([line], delimiter))
    except csv.Error as error:
        raise ValueError(str(error)) from None
    # Only an open quote takes the end of the line into a cell.
    if strict and cells and cells[-1].endswith("\n"):
        raise ValueError("a quote is not closed")
    return [cell.strip() for cell in cells]


def delimited_records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The records of a whole file, in which a quoted cell may span lines."""

    def checked_lines() -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            check_line_length(line, number)
            if line.isspace() or is_comment(line):
                # A quote in a comment must not open a cell.
                line = line.replace('"', "").strip()
            yield line

    reader = _csv_reader(checked_lines(), delimiter)
    first_line = 1
    try:
        for cells in reader:
            last_line = reader.line_num
            if last_line > first_line and _contains_rows(cells, delimiter):
                raise ValueError(f"Line {first_line}: a quote is not closed.")
            yield Record(line=first_line, cells=[cell.strip() for cell in cells])
            first_line = last_line + 1
    except csv.Error as error:
        raise ValueError(f"Line {first_line}: a quote is not closed, or {error}.") from None


def _csv_reader(lines: Iterable[str], delimiter: str) -> "Reader":
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    terminated = (line + "\n" for line in lines)
    # No line holds a NUL, so it serves as the delimiter of a single column.
    return csv.reader(terminated, delimiter=delimiter or "\0", skipinitialspace=True)


def _delimiter_cost(delimiter: str, sample: list[str]) -> float:
    """The number of characters that are part of no value, once the sample is split."""
    if delimiter and not any(delimiter in line.strip(" ") for line in sample):
        return math.inf
    rows = [split_line(line, delimiter, strict=False) for line in sample]
    words = [cell for row in rows for cell in row if not is_value(cell)]
    penalty = _SPACE_PENALTY if delimiter == " " else 0
    return sum(len(word) + penalty for word in words)


def _contains_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like rows of the table."""
    continuation_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        delimiter in line and any(map(is_value, split_line(line.replace('"', ""), delimiter)))
        for line in continuation_lines
    )


def _has_two_columns(lines: list[str], mark: str) -> bool:
    """Whether `mark` separates columns, in lines that would each pass for one number."""
    rows = [line.strip().split(mark) for line in lines if is_number(line.strip())]
    if any(len(row) != len(rows[0]) for row in rows):
        return False
    # A first part that moves in even steps is a time or a counter.
    first_parts = [int(row[0]) for row in rows if row[0].isdecimal()]
    steps = {later - earlier for earlier, later in itertools.pairwise(first_parts)}
    if len(first_parts) > 2 and len(steps) == 1 and steps != {0}:
        return True
    headers = [line for line in lines if not is_number(line.strip())]
    return mark == "," and (not headers or mark in headers[-1])
