"""Reading a whole table, in whatever form it was saved."""

import contextlib
import dataclasses
import io
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ssjax.io.tables import binary, text
from ssjax.io.tables.columns import Layout, choose_layout
from ssjax.io.tables.dialect import Habits, habits_of
from ssjax.io.tables.grid import Grid, describe_lines, grid_from_lines
from ssjax.io.tables.index import read_index, time_column
from ssjax.io.tables.numbers import MISSING
from ssjax.io.tables.options import Options, check_size, check_unpacked
from ssjax.io.tables.times import TimeFormat
from ssjax.io.tables.values import read_values

Source: TypeAlias = str | os.PathLike[str] | BinaryIO

_BINARY = {b"PAR1": binary.grid_from_parquet, b"PK\x03\x04": binary.grid_from_excel}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zX": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"%PDF": "a PDF, and not a table",
}


class TableSeries(NamedTuple):
    """One series of a table, oldest row first."""

    group: str | None
    frame: pd.DataFrame
    rows: np.ndarray
    """Where each row stands among the table's rows of data, from 0."""


@dataclasses.dataclass(frozen=True)
class Table:
    """What was read, and how."""

    series: list[TableSeries]
    """One, or with `Options.by` one for each group."""
    notes: list[str]
    """Everything that was chosen, guessed or skipped."""
    habits: Habits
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

    The result has the value columns as floats, indexed by time, and is turned round if the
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
    table = read(source, options)
    frame = table.series[0].frame
    frame.attrs["notes"] = table.notes
    return frame


def read(source: Source, options: Options, progress: Callable[[int], Any] = int) -> Table:
    """The table in `source`. `progress` is told the size of each piece that has been read."""
    notes: list[str] = []
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            source = stack.enter_context(open(source, "rb"))
        grid = _grid(source, options, notes, progress)
    if not len(grid.lines):
        raise ValueError("There are no rows of numbers." if grid.names else "It is empty.")
    layout = choose_layout(grid, options)
    cells, form = time_column(grid, layout, options.date_order)
    notes.insert(0, layout.describe(grid.names, form))
    values, decimal = read_values(grid, layout.values, options, notes)
    names = pd.Index([grid.names[i] for i in layout.values])
    kept = np.arange(len(values))
    if form and (void := _void_rows(cells, values)):
        notes.append(f"Skipped {describe_lines(grid.lines[void].tolist())}: no time and no value.")
        kept = np.delete(kept, void)
    series = []
    for group, rows in _groups(grid, layout, kept):
        index = pd.RangeIndex(len(rows))
        if form:
            index, rows = read_index(cells, rows, grid.lines, form, options, decimal)
            index.name = " ".join(grid.names[i] for i in layout.time)
        series.append(TableSeries(group, pd.DataFrame(values[rows], index, names), rows))
    notes += _remarks(series, grid, layout, form)
    series = [one._replace(rows=np.searchsorted(kept, one.rows)) for one in series]
    return Table(series, notes, habits_of(grid, layout, form, decimal, options))


def _grid(
    file: BinaryIO, options: Options, notes: list[str], progress: Callable[[int], Any]
) -> Grid:
    if isinstance(file, io.TextIOBase):
        raise TypeError("Open the file in binary mode, so that its encoding can be found.")
    if file.seekable():
        # Measuring is many times as fast as parsing, so a file past the limit is refused early.
        origin = file.tell()
        check_unpacked(file.seek(0, os.SEEK_END) - origin)
        file.seek(origin)
        for _ in _counted(text.chunks_of(file), int):
            pass
        file.seek(origin)
    start, chunks = text.peek(_counted(text.chunks_of(file), progress), 4)
    if start[:4] in _BINARY:
        return _BINARY[start[:4]](io.BytesIO(b"".join(chunks)), options, notes)
    if start[:4] in _REFUSED:
        raise ValueError(f"This is {_REFUSED[start[:4]]}.")
    lines = itertools.chain.from_iterable(text.line_batches(chunks, options.encoding, notes))
    return grid_from_lines(lines, options, notes)


def _counted(chunks: Iterator[bytes], progress: Callable[[int], Any]) -> Iterator[bytes]:
    total = lines = 0
    for chunk in chunks:
        check_unpacked(total := total + len(chunk))
        check_size(lines := lines + chunk.count(b"\n"), 1)
        progress(len(chunk))
        yield chunk


def _void_rows(cells: np.ndarray, values: np.ndarray) -> list[int]:
    gaps = np.flatnonzero(np.isnan(values).all(axis=1)).tolist()
    return [row for row in gaps if cells[row].strip().lower() in MISSING]


def _groups(grid: Grid, layout: Layout, rows: np.ndarray) -> list[tuple[str | None, np.ndarray]]:
    if not len(rows):
        raise ValueError("There are no rows of numbers.")
    if layout.group is None:
        return [(None, rows)]
    codes, labels = pd.factorize(grid.columns[layout.group][rows].astype(object))
    groups = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    return list(zip(labels.tolist(), groups, strict=True))


def _remarks(
    series: list[TableSeries], grid: Grid, layout: Layout, form: TimeFormat | None
) -> list[str]:
    """Notes on gaps and on the order of the rows."""
    remarks = []
    if gaps := sum(int(one.frame.isna().to_numpy().sum()) for one in series):
        remarks.append(f"{gaps:,} value{'s are' if gaps > 1 else ' is'} missing.")
    if form is None or form.kind == "labels":
        return remarks
    if any(one.rows[0] > one.rows[-1] for one in series):
        remarks.append("The newest row comes first.")
    back, repeats = [], 0
    for _, frame, rows in series:
        back += grid.lines[rows[1:][frame.index[1:] < frame.index[:-1]]].tolist()
        repeats += int(frame.index.duplicated().sum())
    if back:
        local = form.kind.endswith("dates") and getattr(series[0].frame.index, "tz", 0) is None
        hint = " If the clocks changed there, pass --timezone." * (local and len(back) < 30)
        remarks.append(f"Time steps back on {describe_lines(sorted(back))}.{hint}")
    if repeats:
        long = repeats > len(grid.lines) / 3 and layout.group is None
        hint = " If this is several series in one table, pass --by." * long
        remarks.append(f"{repeats:,} row{'s repeat' if repeats > 1 else ' repeats'} a time.{hint}")
    return remarks
