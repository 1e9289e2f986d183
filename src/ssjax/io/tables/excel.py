"""Excel workbooks, which need the `files` extra."""

import datetime as dt
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from ssjax.io.tables.extras import import_file_reader
from ssjax.io.tables.grid import Grid, grid_from_records
from ssjax.io.tables.limits import check_unpacked_size
from ssjax.io.tables.numbers import unambiguous_text
from ssjax.io.tables.options import Options
from ssjax.io.tables.records import Record

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# A sheet holds data, and is no cover page, if its top left corner has this many numbers.
_CORNER_SIZE = 100
_FEWEST_NUMBERS = 4


def grid_from_excel(file: BinaryIO, options: Options, notes: list[str]) -> Grid:
    """The grid of one sheet of a workbook. Its lines are the sheet's row numbers."""
    _check_workbook(file)
    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions that have no bearing on the values.
        warnings.simplefilter("ignore")
        records = _sheet_records(file, options.sheet, notes)
        # A tab implies neither decimal mark, for numbers that are stored as text.
        return grid_from_records(records, "\t", options, notes)


def _check_workbook(file: BinaryIO) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"The workbook is truncated or damaged ({error}).") from None
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("This zip archive is not an .xlsx workbook. Unpack it, or export as CSV.")
    check_unpacked_size(sum(member.file_size for member in members))


def _sheet_records(file: BinaryIO, name: str | None, notes: list[str]) -> Iterator[Record]:
    """The rows of the sheet with this name, or else of the first that holds data."""
    openpyxl = import_file_reader("openpyxl")
    try:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is None:
            with_data = (title for title, sheet in sheets.items() if _holds_data(sheet))
            name = next(with_data, book.sheetnames[0])
            if len(sheets) > 1:
                notes.append(f"Read the sheet {name!r} of {list(sheets)}; see --sheet.")
        if name in sheets:
            # The stated size is often wrong, and one that is too small would cut rows off.
            sheets[name].reset_dimensions()
            yield from _padded_records(sheets[name])
            return
    except Exception as error:  # openpyxl lets the errors of all its parsers through.
        raise ValueError(f"The workbook is damaged ({error}).") from None
    raise ValueError(f"There is no sheet {name!r}; there are {list(sheets)}.")


def _padded_records(sheet: "Worksheet") -> Iterator[Record]:
    """A workbook stores no empty cells at the end of a row, so they are put back."""
    width = 1
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in row]
        width = max(width, len(cells))
        cells += [""] * (width - len(cells))
        yield Record(line=number, cells=cells if any(cells) else [])


def _holds_data(sheet: "Worksheet") -> bool:
    rows = sheet.iter_rows(max_row=_CORNER_SIZE, max_col=_CORNER_SIZE, values_only=True)
    return sum(isinstance(value, int | float) for row in rows for value in row) >= _FEWEST_NUMBERS


def _cell_text(value: object) -> str:
    if isinstance(value, dt.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return unambiguous_text(value)
    return "" if value is None else str(value).strip()
