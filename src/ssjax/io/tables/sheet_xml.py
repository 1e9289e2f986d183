"""What openpyxl's streaming reader does not tell of a sheet: merged cells and stale formulas."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from ssjax.io.tables.extras import import_file_reader

_CHUNK_BYTES = 2**20
_OVERLAP_BYTES = 256
"""More than any of the patterns below spans, so that none is lost between two chunks."""
_MERGED = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_FORMULA = re.compile(rb"</(?:\w+:)?f>")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class MergedRange(NamedTuple):
    """Rows count from 1, as lines do, and columns from 0."""

    rows: range
    columns: range


class SheetMarkup(NamedTuple):
    """The cells whose stored value is not what a spreadsheet would show."""

    merged: list[MergedRange]
    uncalculated: dict[int, list[int]]
    """For each row that has any, the columns of the formulas with no result."""


def asks_for_recalculation(archive: zipfile.ZipFile, workbook_path: str) -> bool:
    """Whether the workbook's writer says that the stored results are not to be trusted."""
    return bool(_RECALCULATE.search(archive.read(workbook_path)))


def read_markup(archive: zipfile.ZipFile, path: str, *, zeros_are_stale: bool) -> SheetMarkup:
    """The markup of the sheet at `path`. It is parsed as XML only if it has formulas."""
    references: set[bytes] = set()
    has_formulas = False
    for chunk in _overlapping_chunks(archive, path):
        references.update(_MERGED.findall(chunk))
        has_formulas = has_formulas or (b"f>" in chunk and bool(_FORMULA.search(chunk)))
    return SheetMarkup(
        merged=[_merged_range(reference.decode()) for reference in sorted(references)],
        uncalculated=_uncalculated(archive, path, zeros_are_stale) if has_formulas else {},
    )


def _overlapping_chunks(archive: zipfile.ZipFile, path: str) -> Iterator[bytes]:
    overlap = b""
    with archive.open(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            yield overlap + chunk
            overlap = chunk[-_OVERLAP_BYTES:]


def _merged_range(reference: str) -> MergedRange:
    left, top, right, bottom = import_file_reader("openpyxl.utils").range_boundaries(reference)
    return MergedRange(rows=range(top, bottom + 1), columns=range(left - 1, right))


def _uncalculated(
    archive: zipfile.ZipFile, path: str, zeros_are_stale: bool
) -> dict[int, list[int]]:
    """openpyxl stores no result for a formula. XlsxWriter stores 0, unless it is given one."""
    uncalculated: dict[int, list[int]] = defaultdict(list)
    rows_with_zero: dict[int, list[int]] = defaultdict(list)
    columns_with_results = set()
    for formula in _formulas(archive, path):
        if formula.result is None:
            uncalculated[formula.row].append(formula.column)
        elif formula.result != "0":
            columns_with_results.add(formula.column)
        elif zeros_are_stale:
            rows_with_zero[formula.column].append(formula.row)
    for column in rows_with_zero.keys() - columns_with_results:
        for row in rows_with_zero[column]:
            uncalculated[row].append(column)
    return dict(uncalculated)


class _Formula(NamedTuple):
    row: int
    column: int
    result: str | None


def _formulas(archive: zipfile.ZipFile, path: str) -> Iterator[_Formula]:
    column_number = import_file_reader("openpyxl.utils").column_index_from_string
    row = 0
    with archive.open(path) as file:
        for _, element in ElementTree.iterparse(file):
            if not element.tag.endswith("}row"):
                continue
            namespace = element.tag.removesuffix("row")
            # A row or a cell with no reference follows the one before it.
            row = int(float(element.get("r", row + 1)))
            column = -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_number(letters) - 1 if letters else column + 1
                if cell.find(namespace + "f") is not None:
                    result = cell.findtext(namespace + "v") or None
                    if result is None and cell.get("t") in ("str", "inlineStr"):
                        result = ""  # It was calculated, and gave no text.
                    yield _Formula(row=row, column=column, result=result)
            element.clear()
