"""Parquet files and Excel workbooks, which need the `files` extra."""

import datetime as dt
import importlib
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ssjax.io.tables.grid import TEXT, Grid, grid_from_records
from ssjax.io.tables.header import column_names
from ssjax.io.tables.numbers import exact
from ssjax.io.tables.options import Options, check_size, check_unpacked
from ssjax.io.tables.records import Record


def grid_from_parquet(file: BinaryIO, options: Options, notes: list[str]) -> Grid:
    """The grid of a Parquet file. Its lines are its rows, from 1."""
    arrow, parquet = _require("pyarrow"), _require("pyarrow.parquet")
    try:
        source = parquet.ParquetFile(file)
        about = source.metadata
        check_size(about.num_rows, about.num_columns)
        check_unpacked(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        table = source.read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}).") from None
    columns = [_arrow_text(arrow, column) for column in table.columns]
    return Grid(column_names(table.column_names), columns, np.arange(len(table)) + 1, ",")


def grid_from_excel(file: BinaryIO, options: Options, notes: list[str]) -> Grid:
    """The grid of one sheet of a workbook. Its lines are the sheet's row numbers."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"The workbook is truncated or damaged ({error}).") from None
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("This zip archive is not an .xlsx workbook. Unpack it, or export as CSV.")
    check_unpacked(sum(member.file_size for member in members))
    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions that have no bearing on the values.
        warnings.simplefilter("ignore")
        records = _sheet_records(_require("openpyxl"), file, options.sheet, notes)
        return grid_from_records(records, "\t", options, notes)


def _require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This file needs {module}: pip install {module}.") from error


def _arrow_text(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_duration(column.type):
        column = arrow.array(column.to_numpy() / np.timedelta64(1, "s"))
    if arrow.types.is_floating(column.type):
        column = column.cast(arrow.float64())
    try:
        text = column.cast(arrow.string()).fill_null("")
    except arrow.ArrowException:
        return np.full(len(column), "(not text)", TEXT)
    return np.strings.strip(text.to_numpy(zero_copy_only=False).astype(TEXT))


def _sheet_records(
    openpyxl: Any, file: BinaryIO, name: str | None, notes: list[str]
) -> Iterator[Record]:
    try:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is None:
            name = next(
                (title for title in sheets if _has_numbers(sheets[title])), book.sheetnames[0]
            )
            if len(sheets) > 1:
                notes.append(f"Read the sheet {name!r} of {list(sheets)}; see --sheet.")
        if name in sheets:
            # The stated size is often wrong, and one that is too small would cut rows off.
            sheets[name].reset_dimensions()
            width = 1
            for number, row in enumerate(sheets[name].iter_rows(values_only=True), 1):
                cells = [_cell_text(value) for value in row]
                width = max(width, len(cells))
                yield Record(number, cells + [""] * (width - len(cells)) if any(cells) else [])
            return
    except Exception as error:  # openpyxl lets the errors of all its parsers through.
        raise ValueError(f"The workbook is damaged ({error}).") from None
    raise ValueError(f"There is no sheet {name!r}; there are {list(sheets)}.")


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=100, max_col=100, values_only=True)
    return sum(isinstance(value, int | float) for row in rows for value in row) > 3


def _cell_text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return exact(value)
    return "" if value is None else str(value).strip()
