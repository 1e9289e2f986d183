"""A sheet's cells, each of which has a type of its own, as records and then as columns."""

import datetime as dt
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ssjax.io.tables.columns import Column, ColumnKind, TypedColumn
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.numbers import unambiguous_text
from ssjax.io.tables.records import Record, is_comment
from ssjax.io.tables.sheet_xml import MergedRange, SheetMarkup


class _Uncalculated:
    """Stands for a formula with no result. To the search for the header it is a number."""

    def __str__(self) -> str:
        return "0"


# The type of each cell is kept as one letter. Text and empty cells have a space.
_UNTYPED = " "
_LETTERS: dict[type, str] = {
    int: "n",
    float: "n",
    bool: "b",
    dt.datetime: "d",
    dt.date: "d",
    dt.time: "t",
    dt.timedelta: "s",
    _Uncalculated: "f",
}


class SheetCells:
    """Spells a sheet's cells as text to find the table among them, then restores their types.

    The spelling is exact, and reads the same under either decimal mark and any order of dates. So
    a typed cell keeps its value in a column that also holds text.
    """

    def __init__(self, markup: SheetMarkup) -> None:
        self._uncalculated = markup.uncalculated
        self._merged_by_first_row: dict[int, list[MergedRange]] = defaultdict(list)
        for merged in markup.merged:
            self._merged_by_first_row[merged.rows.start].append(merged)
        self._values_to_repeat: dict[MergedRange, object] = {}
        self._letters_by_row: list[str] = []

    def records(self, rows: Iterable[Sequence[object]]) -> Iterator[Record]:
        """A workbook stores no empty cells at the end of a row, so they are put back."""
        width = 1
        for number, row in enumerate(rows, 1):
            width = max(width, len(row))
            values = list(row) + [None] * (width - len(row))
            for column in self._uncalculated.get(number, ()):
                values[column] = _Uncalculated()
            if self._values_to_repeat or number in self._merged_by_first_row:
                self._fill_merged_cells(values, number)
            letters = "".join([_LETTERS.get(type(value), _UNTYPED) for value in values])
            self._letters_by_row.append(sys.intern(letters))
            cells = [_cell_text(value) for value in values]
            yield Record(
                line=number,
                cells=cells if any(cells) else [],
                comment=letters.isspace() and is_comment(cells[0]),
            )

    def with_types(self, grid: Grid) -> Grid:
        """`grid`, which was made from `records`, with each column of one type as that type."""
        width = len(grid.names)
        rows = [self._letters_by_row[line - 1][:width].ljust(width) for line in grid.lines.tolist()]
        letters = np.frombuffer("".join(rows).encode(), "S1").reshape(len(rows), width)
        columns = []
        uncalculated = {}
        for i, cells in enumerate(grid.columns):
            assert isinstance(cells, np.ndarray)
            columns.append(_typed_column(cells, letters[:, i]))
            lines = grid.lines[letters[:, i] == b"f"]
            if len(lines):
                uncalculated[i] = int(lines[0])
        return grid._replace(columns=columns, uncalculated=uncalculated)

    def _fill_merged_cells(self, values: list[object], number: int) -> None:
        """Repeat a merged value down its rows, and a number across its columns too.

        Text across columns is a title, a remark or the name of a group, and stays in one cell.
        """
        for merged in self._merged_by_first_row.get(number, ()):
            if merged.columns.start < len(values):
                self._values_to_repeat[merged] = values[merged.columns.start]
        for merged, value in list(self._values_to_repeat.items()):
            is_number = type(value) in (int, float) and merged.columns.start > 0
            for column in merged.columns if is_number else merged.columns[:1]:
                if column < len(values):
                    values[column] = value
            if number >= merged.rows[-1]:
                del self._values_to_repeat[merged]


def _cell_text(value: object) -> str:
    if isinstance(value, dt.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return unambiguous_text(value)
    return "" if value is None else str(value).strip()


def _typed_column(cells: np.ndarray, letters: np.ndarray) -> Column:
    """The column with its type, if all the cells that are filled have the same one."""
    missing = cells == ""
    filled = cells[~missing]
    found = letters[~missing]
    if not len(found) or (found != found[0]).any():
        return cells
    match found[0]:
        case b"n":
            kind = ColumnKind.NUMBERS
            present = filled.astype(float)
        case b"s":
            kind = ColumnKind.DURATIONS
            present = filled.astype(float)
        case b"b":
            kind = ColumnKind.BOOLEANS
            present = filled == "True"
        case b"d":
            kind = ColumnKind.DATES
            present = np.array(filled.tolist(), "datetime64[us]")
        case b"t":
            kind = ColumnKind.TIMES_OF_DAY
            present = np.array(["1970-01-01T" + cell for cell in filled], "datetime64[us]")
        case _:
            return cells
    values = np.zeros(len(cells), present.dtype)
    values[~missing] = present
    return TypedColumn(kind=kind, values=values, missing=missing)
