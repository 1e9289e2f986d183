"""Reading a whole table, in whatever form it was saved."""

import contextlib
import dataclasses
import io
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.io.phrases import describe_column, describe_lines
from ssjax.io.tables import text
from ssjax.io.tables.dialect import Dialect, table_dialect
from ssjax.io.tables.excel import grid_from_excel
from ssjax.io.tables.grid import Grid, grid_from_lines
from ssjax.io.tables.layout import Layout, choose_layout
from ssjax.io.tables.limits import check_size, check_unpacked_size
from ssjax.io.tables.options import Options
from ssjax.io.tables.parquet import grid_from_parquet
from ssjax.io.tables.time_index import TimeColumn, read_index, time_column
from ssjax.io.tables.values import read_values

Source: TypeAlias = str | os.PathLike[str] | BinaryIO
ByteProgress: TypeAlias = Callable[[int], object]
"""Is told the size of each chunk that has been read."""

# A file's first four bytes tell its format.
_SIGNATURE_BYTES = 4
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zX": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"%PDF": "a PDF, and not a table",
}

_MOST_CLOCK_CHANGES = 29
"""More steps back in time than this are not put down to daylight saving."""
_LONG_TABLE_REPEATS = 1 / 3
"""If more than this share of the rows repeat a time, the table may hold several series."""


class TableSeries(NamedTuple):
    """One series of a table, oldest row first."""

    group: str | None
    frame: pd.DataFrame
    rows: Int[np.ndarray, " time"]
    """Where each row stands among the table's rows of data, from 0."""


@dataclasses.dataclass(frozen=True)
class ParsedTable:
    """What was read, and how."""

    series: list[TableSeries]
    """One, or with `Options.by` one for each group."""
    notes: list[str]
    """Everything that was chosen, guessed or skipped."""
    dialect: Dialect
    """How the file was written, for reading the rows that follow it in a feed."""


def read_table(
    source: Source,
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    missing: str | Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, JSON Lines, Parquet or Excel file as the command line does.

    The result has the value columns as floats, indexed by time, and is reversed if the
    newest row came first. `attrs["notes"]` lists what was chosen, guessed or skipped.

    Args:
        source: A path or a binary file, gzipped or not. The content decides the format.
        time: The time column, or several to join, or `()` for none.
        columns: The value columns; by default every numeric one.
        header: The line of the column names, from 1, or 0 if there is none.
        delimiter: One character, "tab", "space" or "none".
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2024.
        timezone: The zone of times that have none, such as "Europe/Berlin".
        missing: More words or numbers that mark a missing value.
        encoding: The code page of text that is not Unicode.
        sheet: The sheet of a workbook.

    Raises:
        ValueError: A cell cannot be read, or the file is ambiguous. The message names the line
            and the option that settles it, spelled as on the command line.
    """

    def as_list(value: str | Sequence[str]) -> Sequence[str]:
        return [value] if isinstance(value, str) else value

    options = Options(
        time=None if time is None else as_list(time),
        columns=None if columns is None else as_list(columns),
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        timezone=timezone,
        missing=[str(word) for word in as_list(missing)],
        encoding=encoding,
        sheet=sheet,
    )
    table = parse_table(source, options)
    frame = table.series[0].frame
    frame.attrs["notes"] = table.notes
    return frame


def parse_table(
    source: Source, options: Options, progress: ByteProgress | None = None
) -> ParsedTable:
    """Every series in `source`, with the notes on how it was read."""
    notes: list[str] = []
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            source = stack.enter_context(open(source, "rb"))
        grid = _read_grid(source, options, notes, progress)
    if not len(grid.lines):
        reason = "There are no rows of numbers." if grid.names else "It is empty."
        raise ValueError(" ".join([reason, *notes]))

    layout = choose_layout(grid, options)
    _check_formulas(grid, layout, options)
    times = time_column(grid, layout, options.date_order)
    time_format = times.format if times else None
    notes.insert(0, layout.describe(grid.names, time_format))
    values, decimal = read_values(grid, layout.values, options, notes)

    data_rows = np.arange(len(values))
    empty_rows = _rows_without_time_or_value(times, values) if times else []
    if empty_rows:
        skipped = describe_lines(grid.lines[empty_rows].tolist())
        notes.append(f"Skipped {skipped}: no time and no value.")
        data_rows = np.delete(data_rows, empty_rows)
    if not len(data_rows):
        raise ValueError("There are no rows of numbers.")

    names = pd.Index([grid.names[i] for i in layout.values])
    series = []
    for group, rows in _rows_by_group(grid, layout, data_rows).items():
        if times:
            index, rows = read_index(times, rows, options, decimal)
        else:
            index = pd.RangeIndex(len(rows))
        frame = pd.DataFrame(values[rows], index=index, columns=names)
        series.append(TableSeries(group=group, frame=frame, rows=np.searchsorted(data_rows, rows)))

    notes += _notes_on_missing_values(series)
    if times and times.format.kind != "labels":
        notes += _notes_on_order(series, times, grid.lines[data_rows])
        notes += _notes_on_repeats(series, grid, layout)
    dialect = table_dialect(grid, layout, time_format, decimal, options)
    return ParsedTable(series=series, notes=notes, dialect=dialect)


def _read_grid(
    file: BinaryIO, options: Options, notes: list[str], progress: ByteProgress | None
) -> Grid:
    if isinstance(file, io.TextIOBase):
        raise TypeError("Open the file in binary mode, so that its encoding can be found.")
    if file.seekable():
        _check_file_size(file)
    start, chunks = text.peek(_chunks_within_limits(file, progress), _SIGNATURE_BYTES)
    signature = start[:_SIGNATURE_BYTES]
    if signature == _PARQUET:
        return grid_from_parquet(io.BytesIO(b"".join(chunks)))
    if signature == _ZIP:
        return grid_from_excel(io.BytesIO(b"".join(chunks)), options, notes)
    if signature in _REFUSED:
        raise ValueError(f"This is {_REFUSED[signature]}.")
    lines = itertools.chain.from_iterable(text.line_batches(chunks, options.encoding, notes))
    return grid_from_lines(lines, options, notes)


def _check_file_size(file: BinaryIO) -> None:
    """Measuring is many times as fast as parsing, so a file past the limits is refused early."""
    origin = file.tell()
    check_unpacked_size(file.seek(0, os.SEEK_END) - origin)
    file.seek(origin)
    for _ in _chunks_within_limits(file, progress=None):
        pass
    file.seek(origin)


def _chunks_within_limits(file: BinaryIO, progress: ByteProgress | None) -> Iterator[bytes]:
    size = 0
    lines = 0
    for chunk in text.byte_chunks(file):
        size += len(chunk)
        lines += chunk.count(b"\n")
        check_unpacked_size(size)
        check_size(rows=lines, columns=1)
        if progress:
            progress(len(chunk))
        yield chunk


def _check_formulas(grid: Grid, layout: Layout, options: Options) -> None:
    """Refuse formulas with no result in a column that is used, or that may have been the time."""
    time_not_found = not layout.time and options.time is None
    for i, line in grid.uncalculated.items():
        if time_not_found or i in (*layout.time, *layout.values, layout.group):
            raise ValueError(
                f"Line {line}, {describe_column(grid.names[i])}: the formula was never calculated, "
                "so the workbook holds no value for it. Recalculate and save it in a spreadsheet "
                "program, or choose other columns with --columns and --time or --no-time."
            )


def _rows_without_time_or_value(
    times: TimeColumn, values: Float[np.ndarray, "rows p"]
) -> list[int]:
    missing_rows = np.flatnonzero(np.isnan(values).all(axis=1)).tolist()
    return [row for row in missing_rows if times.is_missing(row)]


def _rows_by_group(
    grid: Grid, layout: Layout, rows: Int[np.ndarray, " rows"]
) -> dict[str | None, Int[np.ndarray, " time"]]:
    """The rows of each series, in the order in which the series first appear."""
    if layout.group is None:
        return {None: rows}
    codes, labels = pd.factorize(grid.text(layout.group)[rows].astype(object))
    sorted_rows = rows[np.argsort(codes, kind="stable")]
    ends = np.cumsum(np.bincount(codes))
    return dict(zip(labels.tolist(), np.split(sorted_rows, ends[:-1]), strict=True))


def _notes_on_missing_values(series: list[TableSeries]) -> list[str]:
    count = sum(int(one.frame.isna().to_numpy().sum()) for one in series)
    if not count:
        return []
    return ["1 value is missing." if count == 1 else f"{count:,} values are missing."]


def _notes_on_order(
    series: list[TableSeries], times: TimeColumn, lines: Int[np.ndarray, " rows"]
) -> list[str]:
    notes = []
    if any(one.rows[0] > one.rows[-1] for one in series):
        notes.append("The newest row comes first.")
    lines_stepping_back = []
    for one in series:
        steps_back = one.frame.index[1:] < one.frame.index[:-1]
        lines_stepping_back += lines[one.rows[1:][steps_back]].tolist()
    if lines_stepping_back:
        note = f"Time steps back on {describe_lines(sorted(lines_stepping_back))}."
        index = series[0].frame.index
        has_no_zone = isinstance(index, pd.DatetimeIndex) and index.tz is None
        local_dates = times.format.kind.endswith("dates") and has_no_zone
        if local_dates and len(lines_stepping_back) <= _MOST_CLOCK_CHANGES:
            note += " If the clocks changed there, pass --timezone."
        notes.append(note)
    return notes


def _notes_on_repeats(series: list[TableSeries], grid: Grid, layout: Layout) -> list[str]:
    count = sum(int(one.frame.index.duplicated().sum()) for one in series)
    if not count:
        return []
    note = "1 row repeats a time." if count == 1 else f"{count:,} rows repeat a time."
    if layout.group is None and count > _LONG_TABLE_REPEATS * len(grid.lines):
        note += " If this is several series in one table, pass --by."
    return [note]
