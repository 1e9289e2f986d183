"""Finding the header and the first row of data below titles, notes and units."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ssjax.io.tables.numbers import missing_words
from ssjax.io.tables.options import Options
from ssjax.io.tables.records import Record, is_comment, is_value
from ssjax.io.tables.times import is_time_name

# A row's pattern has one of these letters for each cell.
_VALUE = "v"
_WORD = "w"
_COMMENT = "c"
_MISSING = " "

_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°µ²³].*|\W+|units?|[a-zA-Z]{1,2}|yyyy.*", re.IGNORECASE)
"""A cell such as (kg), m/s or Pa."""
_BAD_VALUE = re.compile(r"^#[A-Z]|(?:^| )[-+<>~]?[\d.,]+$|^\d")
"""A line such as #DIV/0! or "about 5", which is not the name of a single column."""

_HEADER_ROWS = 3
"""The most rows that a header spans: group names, column names and units."""
_METADATA_ROWS = 20
"""How far a header is looked for below rows that pass for data."""
_ROWS_COMPARED = 8
"""How many rows below a header of numbers it must differ from."""


class RowShape(NamedTuple):
    """What the rows of data look like, to tell one labelled "# 4" from a comment."""

    width: int
    value_columns: list[int]
    labels: frozenset[str]
    """The first cells of the rows at the top of the table; none unless that column holds text."""
    missing: frozenset[str]

    def is_comment(self, record: Record) -> bool:
        """Whether a record that starts as a comment does is one.

        It is data if the first column holds text and the other cells fit the table, unless it is
        another row's label behind a comment sign.
        """
        if not record.comment:
            return False
        if len(record.cells) != self.width or not self.labels:
            return True
        # A writer of CSV would have put a label that holds a quote in quotes.
        label = record.cells[0].lstrip("#/ \t")
        if label in self.labels or '"' in label:
            return True
        cells = [record.cells[j] for j in self.value_columns]
        filled = [cell for cell in cells if cell.lower() not in self.missing]
        return not filled or not all(map(is_value, filled))


class Header(NamedTuple):
    """The top of a table."""

    names: list[str]
    """A distinct name for each column."""
    record: Record | None
    """The header as it was written, if there is one."""
    first_line: int
    """Where the data start."""
    skipped: list[int]
    """The other lines above the data that hold anything."""
    shape: RowShape


def find_header(records: Sequence[Record], options: Options) -> Header:
    """The header of the table that starts with `records`."""
    rows = [record for record in records if any(record.cells)]
    missing = missing_words(options.missing)
    patterns = [_row_pattern(row, missing) for row in rows]
    shape = _row_shape(rows, patterns, missing)
    if options.header is None:
        header, first_line = _guess_header(rows, _with_labelled_rows(rows, patterns, shape))
    else:
        header = next((row for row in rows if row.line == options.header), None)
        if options.header and header is None:
            raise ValueError(f"--header is {options.header}, but there are no names on that line.")
        first_line = options.header + 1
    if header:
        first, *others = header.cells
        if header.comment or not is_comment(first):
            # The header may be written as a comment, whose sign hides the first name's quotes.
            first = re.sub(r'^#+ ?(?=.)"?(.*?)"?$', r"\1", normalized_name(first))
        names = column_names([first, *others])
    else:
        body = [row for row in rows if row.line >= first_line and not row.comment]
        widths = Counter(len(row.cells) for row in body)
        names = default_names(max(widths, key=lambda width: widths[width], default=0))
    skipped = [row.line for row in rows if row.line < first_line and row is not header]
    return Header(names=names, record=header, first_line=first_line, skipped=skipped, shape=shape)


def column_names(cells: Sequence[str]) -> list[str]:
    """Printable, distinct names. A column with none is called by its number, from 1."""
    names: list[str] = []
    taken: set[str] = set()
    for position, cell in enumerate(cells, 1):
        cell = normalized_name(cell)
        stem = "".join(filter(str.isprintable, cell)) or f"column {position}"
        name = stem
        copy = 1
        while name in taken:
            copy += 1
            name = f"{stem} ({copy})"
        names.append(name)
        taken.add(name)
    return names


def default_names(width: int) -> list[str]:
    """The names of the columns of a table that has no header."""
    return column_names([""] * width)


def joined_name(levels: Iterable[str]) -> str:
    """One name for a column under a header of several levels, as in "pump.flow"."""
    return ".".join(level for level, _ in itertools.groupby(filter(None, levels)))


def normalized_name(name: str) -> str:
    """`name` with single spaces and composed accents, so that equal names compare equal."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _row_shape(rows: list[Record], patterns: list[str], missing: frozenset[str]) -> RowShape:
    if not any(_VALUE in pattern for pattern in patterns):
        return RowShape(width=0, value_columns=[], labels=frozenset(), missing=missing)
    search = _HeaderSearch(rows, patterns)
    first_cells = Counter(pattern[0] for pattern in patterns if _VALUE in pattern)
    has_labels = first_cells[_WORD] >= first_cells[_VALUE]
    return RowShape(
        width=search.width,
        value_columns=search.value_columns,
        labels=frozenset(row.cells[0] for row in rows if has_labels and not row.comment),
        missing=missing,
    )


def _with_labelled_rows(rows: list[Record], patterns: list[str], shape: RowShape) -> list[str]:
    """`patterns`, with the rows that only start as comments do taken as data.

    Above the first row that has several cells they stay comments, as "# Station,1234" is.
    """
    revised = []
    table_has_begun = False
    for row, pattern in zip(rows, patterns, strict=True):
        if not row.comment:
            table_has_begun = table_has_begun or any(row.cells[1:])
        elif table_has_begun and not shape.is_comment(row):
            pattern = _row_pattern(Record(line=row.line, cells=row.cells), shape.missing)
        revised.append(pattern)
    return revised


def _guess_header(rows: list[Record], patterns: list[str]) -> tuple[Record | None, int]:
    """The header, and the line where the data start."""
    if not rows:
        return None, 1
    if not any(_VALUE in pattern for pattern in patterns):
        return rows[0], rows[0].line + 1
    search = _HeaderSearch(rows, patterns)
    candidates = search.candidates()
    if not candidates:
        return None, search.first_line_without_header()
    last = max(candidates)
    best = max((i for i in candidates if i > last - _HEADER_ROWS), key=search.rank)
    return rows[best], rows[last].line + 1


class _HeaderSearch:
    """Compares the rows at the top of a table with typical rows of its data.

    Throughout, `i` is a position in `rows` and `j` is a column.
    """

    def __init__(self, rows: list[Record], patterns: list[str]) -> None:
        typical = _typical_patterns(patterns)
        columns = itertools.zip_longest(*typical, fillvalue=_MISSING)
        counts = [Counter(column) for column in columns]
        self.rows = rows
        self.width = len(counts)
        self.patterns = [pattern.ljust(self.width, _MISSING) for pattern in patterns]
        self.value_columns = [j for j, count in enumerate(counts) if count[_VALUE] > count[_WORD]]

        # The first full row has a value in each column where most typical rows have one.
        usually_filled = [j for j in self.value_columns if counts[j][_VALUE] > len(typical) / 2]
        full_rows = (
            i
            for i, pattern in enumerate(self.patterns)
            if _VALUE in pattern and all(pattern[j] == _VALUE for j in usually_filled)
        )
        first_typical_row = self.patterns.index(typical[0].ljust(self.width, _MISSING))
        self.first_full_row = next(full_rows, first_typical_row)

    def candidates(self) -> list[int]:
        """The rows that may be part of the header."""
        start = self.first_full_row
        found = [i for i in range(start) if self._is_header_of_words(i)]
        for i in (start, start - 1):
            if i >= 0 and self._is_header_with_numbers(i):
                found.insert(0, i)
                break
        several_for_one_column = self.width == 1 and len(found) > 1
        if several_for_one_column and _BAD_VALUE.search(self.rows[found[-1]].cells[0]):
            found.pop()
        if found:
            return found
        # Metadata such as "Station,1234" can pass for data above the real header.
        for i in range(start, min(start + _METADATA_ROWS, len(self.rows) - 1)):
            all_words = self.patterns[i].count(_WORD) == self.width
            if self.width > 1 and all_words and self._is_header_of_words(i):
                return [i]
        return []

    def rank(self, i: int) -> tuple[bool, int, bool, int, int]:
        """A sort key, greatest for the row that is likeliest to hold the column names."""
        row = self.rows[i]
        blank_line_follows = i + 1 < len(self.rows) and self.rows[i + 1].line > row.line + 1
        is_title = self.width == 1 and blank_line_follows
        distinct_names = len({cell for cell in row.cells if cell})
        names_a_time = any(map(is_time_name, row.cells))
        units = sum(1 for cell in row.cells if _UNIT.fullmatch(cell))
        return not is_title, distinct_names, names_a_time, -units, i

    def first_line_without_header(self) -> int:
        """The line of the first row that has a value and is as wide as the table."""
        for i in range(self.first_full_row):
            if _VALUE in self.patterns[i] and len(self.rows[i].cells) >= self.width:
                return self.rows[i].line
        return self.rows[self.first_full_row].line

    def _is_header_of_words(self, i: int) -> bool:
        """Whether the row has words, and no value, where the data have values."""
        only_first_cell = not any(self.rows[i].cells[1:])
        if self.width > 1 and only_first_cell and self.value_columns != [0]:
            return False  # A title.
        letters = {self.patterns[i][j] for j in self.value_columns or range(self.width)}
        return _VALUE not in letters and (_WORD in letters or _COMMENT in letters)

    def _is_names_directly_above(self, i: int) -> bool:
        above = self.rows[i - 1]
        is_adjacent = above.line + 1 == self.rows[i].line
        return is_adjacent and not above.comment and self._is_header_of_words(i - 1)

    def _is_header_with_numbers(self, i: int) -> bool:
        """Whether the row is a header such as "date,2023,2024" or "0,1,2"."""
        cells = self.rows[i].cells
        pattern = self.patterns[i]
        numbers = [cell for j, cell in enumerate(cells) if pattern[j] == _VALUE]
        words = [cells[j] for j in self.value_columns if pattern[j] == _WORD]
        if not numbers:
            return False
        if any(map(is_time_name, words)) or len(words) > len(numbers):
            return True
        if words:
            return len(numbers) > 1 and (_counts_from(0, numbers) or _counts_from(1, numbers))
        # pandas numbers the columns that have no names, but a first row may be 0 or 0,1 too.
        if i > 0 and self._is_names_directly_above(i):
            return False
        below = self.rows[i + 1 : i + 1 + _ROWS_COMPARED]
        whole_numbers_below = all(cell.isdecimal() for row in below for cell in row.cells)
        unlike_data = len(numbers) > 2 or not whole_numbers_below
        return unlike_data and _counts_from(0, numbers) and _WORD not in pattern


def _row_pattern(row: Record, missing: frozenset[str]) -> str:
    """A letter for each cell, as "vw" for a value and then a word."""
    if row.comment:
        return _COMMENT * len(row.cells)

    def letter(cell: str) -> str:
        if cell.lower() in missing:
            return _MISSING
        return _VALUE if is_value(cell) else _WORD

    return "".join(map(letter, row.cells))


def _typical_patterns(patterns: list[str]) -> list[str]:
    """The longest run of rows with values, less its first third, where a header may still be."""
    groups = itertools.groupby(patterns, key=lambda pattern: _VALUE in pattern)
    runs = [list(run) for has_values, run in groups if has_values]
    longest = max(reversed(runs), key=len)  # The last, of runs that are equally long.
    return longest[(len(longest) + 1) // 3 :]


def _counts_from(start: int, cells: list[str]) -> bool:
    return cells == [str(start + i) for i in range(len(cells))]
