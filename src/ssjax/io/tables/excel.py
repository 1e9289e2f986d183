"""Excel workbooks, which need the `files` extra."""

import contextlib
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from ssjax.io.tables.extras import import_file_reader
from ssjax.io.tables.grid import Grid, grid_from_records
from ssjax.io.tables.limits import check_unpacked_size
from ssjax.io.tables.options import Options
from ssjax.io.tables.records import Record, is_value
from ssjax.io.tables.sheet_cells import SheetCells
from ssjax.io.tables.sheet_header import with_levels_joined
from ssjax.io.tables.sheet_xml import SheetMarkup, asks_for_recalculation, read_markup

if TYPE_CHECKING:
    from openpyxl.reader.excel import ExcelReader

# A sheet holds data, and is no cover page, if its top left corner has this many numbers.
_CORNER_SIZE = 100
_FEWEST_NUMBERS = 4
_HEADER_SEARCH_ROWS = 30
"""How many rows are searched for a header of several levels."""


def grid_from_excel(file: BinaryIO, options: Options, notes: list[str]) -> Grid:
    """The grid of one sheet of a workbook. Its lines are the sheet's row numbers."""
    _check_workbook(file)
    import_file_reader("openpyxl")
    reader = import_file_reader("openpyxl.reader.excel").ExcelReader
    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions that have no bearing on the values.
        warnings.simplefilter("ignore")
        with _reporting_damage():
            book = _Workbook(reader(file, read_only=True, data_only=True))
        name = _choose_sheet(book, options.sheet, notes)
        markup = book.markup(name)
        cells = SheetCells(markup)
        records = book.records(name, cells)
        head = list(itertools.islice(records, _HEADER_SEARCH_ROWS))
        if options.header is None:
            head = with_levels_joined(head, markup.merged)
        # A tab implies neither decimal mark, for numbers that are stored as text.
        grid = grid_from_records(itertools.chain(head, records), "\t", options, notes)
    return cells.with_types(grid)._replace(dates_from_1904=book.dates_from_1904)


class _Workbook:
    """The sheets of a workbook by name, without those that hold only a chart."""

    def __init__(self, reader: "ExcelReader") -> None:
        reader.read()
        self._archive = reader.archive
        self._sheets = {sheet.title: sheet for sheet in reader.wb.worksheets}
        self._paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        self._is_stale = asks_for_recalculation(reader.archive, reader.parser.workbook_part_name)
        self.names = list(self._sheets)
        self.hidden = [name for name in self.names if self._sheets[name].sheet_state != "visible"]
        self.dates_from_1904 = reader.wb.epoch.year == 1904

    def markup(self, name: str) -> SheetMarkup:
        with _reporting_damage():
            return read_markup(self._archive, self._paths[name], zeros_are_stale=self._is_stale)

    def records(self, name: str, cells: SheetCells) -> Iterator[Record]:
        sheet = self._sheets[name]
        with _reporting_damage():
            # The stated size is often wrong, and one that is too small would cut rows off.
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            yield from cells.records(sheet.iter_rows(values_only=True))

    def corner(self, name: str) -> list[object]:
        """The cells at the top left that are not empty."""
        sheet = self._sheets[name]
        with _reporting_damage():
            rows = sheet.iter_rows(max_row=_CORNER_SIZE, max_col=_CORNER_SIZE, values_only=True)
            return [value for row in rows for value in row if value is not None]

    def holds_data(self, name: str) -> bool:
        numbers = sum(isinstance(value, int | float) for value in self.corner(name))
        return numbers >= _FEWEST_NUMBERS or len(self.markup(name).uncalculated) >= _FEWEST_NUMBERS


def _choose_sheet(book: _Workbook, name: str | None, notes: list[str]) -> str:
    """The sheet with this name, or else the first visible one that holds data."""
    if name is not None:
        if name not in book.names:
            raise ValueError(f"There is no sheet {name!r}; there are {book.names}.")
        return name
    if not book.names:
        raise ValueError("The workbook has no sheet of cells.")
    visible = [name for name in book.names if name not in book.hidden] or book.names
    name = next(filter(book.holds_data, visible), None)
    if name is None:
        with_values = (name for name in visible if any(map(is_value, map(str, book.corner(name)))))
        name = next(with_values, None)
    if name is None and any(map(book.holds_data, book.hidden)):
        raise ValueError(
            f"No visible sheet holds numbers. To read one of the hidden sheets {book.hidden}, "
            "pass --sheet."
        )
    name = name or visible[0]
    if len(book.names) > 1:
        notes.append(f"Read the sheet {name!r} of {book.names}; see --sheet.")
    return name


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets the errors of all its parsers through.
        raise ValueError(f"The workbook is damaged ({error}).") from None


def _check_workbook(file: BinaryIO) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"The workbook is truncated or damaged ({error}).") from None
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("This zip archive is not an .xlsx workbook. Unpack it, or export as CSV.")
    check_unpacked_size(sum(member.file_size for member in members))
