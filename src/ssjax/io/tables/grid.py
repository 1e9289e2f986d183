"""A table's body as columns, with the line of every row."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ssjax.io.tables.body import body_records
from ssjax.io.tables.columns import TEXT, Column, as_text
from ssjax.io.tables.delimited import delimited_records, find_delimiter
from ssjax.io.tables.header import column_names, find_header
from ssjax.io.tables.json_lines import is_json, json_records
from ssjax.io.tables.limits import check_line_length, check_size
from ssjax.io.tables.options import Options
from ssjax.io.tables.records import Record

HEAD_LINES = 400
"""How many lines are searched for the delimiter and the header."""

# Cells are packed into arrays a block at a time, so that few are Python strings at once.
_BLOCK_CELLS = 200_000
_BLOCK_ROWS = 2000


class Grid(NamedTuple):
    """Columns of cells, before any is chosen as the time or as values."""

    names: list[str]
    columns: Sequence[Column]
    lines: Int[np.ndarray, " rows"]
    """The line of the file where each row starts, from 1."""
    delimiter: str
    """A hint about the decimal mark. JSON and Parquet give a comma, as their mark is the point."""
    index_columns: tuple[int, ...] = ()
    """Those that were the index of a pandas frame."""
    uncalculated: Mapping[int, int] = {}
    """For each column that has formulas with no result, the line of the first."""
    dates_from_1904: bool = False
    """Whether a workbook counts its days from 1904, and not from 1900."""

    def text(self, position: int) -> np.ndarray:
        """The cells of a column as text."""
        return as_text(self.columns[position])


def grid_from_lines(lines: Iterator[str], options: Options, notes: list[str]) -> Grid:
    """The grid of delimited text or JSON Lines."""
    head = []
    for number, line in enumerate(itertools.islice(lines, HEAD_LINES), 1):
        check_line_length(line, number)
        head.append(line)
    lines = itertools.chain(head, lines)
    if is_json(head):
        keys: list[str] = []
        grid = pack_records(json_records(lines, keys), keys, delimiter=",")
        return grid._replace(names=column_names(keys))
    delimiter = options.delimiter
    if delimiter is None:
        delimiter = find_delimiter(head)
    records = delimited_records(lines, delimiter, notes)
    return grid_from_records(records, delimiter, options, notes)


def grid_from_records(
    records: Iterator[Record], delimiter: str, options: Options, notes: list[str]
) -> Grid:
    """The grid below the header of `records`."""
    head = []
    for record in itertools.islice(records, HEAD_LINES + (options.header or 0)):
        check_size(rows=1, columns=len(record.cells))
        head.append(record)
    header = find_header(head, options)
    body = body_records(itertools.chain(head, records), header, notes)
    return pack_records(body, header.names, delimiter)


def pack_records(records: Iterator[Record], names: Sequence[str], delimiter: str) -> Grid:
    """Rows of data as a grid.

    `names` may grow while `records` is read, as JSON brings new keys. The earlier rows are then
    empty in the new columns.
    """
    column_blocks: list[list[np.ndarray]] = []
    line_blocks = [np.zeros(0, int)]
    rows = 0
    while True:
        block_rows = min(_BLOCK_ROWS, _BLOCK_CELLS // max(len(names), 1))
        block = list(itertools.islice(records, block_rows))
        while len(column_blocks) < len(names):
            column_blocks.append([np.zeros(rows, TEXT)])
        if not block:
            break
        rows += len(block)
        check_size(rows=rows, columns=len(names))
        columns = itertools.zip_longest(*[record.cells for record in block], fillvalue="")
        for blocks, cells in zip(column_blocks, columns, strict=True):
            blocks.append(np.array(cells, TEXT))
        line_blocks.append(np.array([record.line for record in block]))

    joined = []
    for blocks in column_blocks:
        joined.append(np.concatenate(blocks))
        blocks.clear()  # So that only one column is held twice at a time.
    return Grid(
        names=list(names), columns=joined, lines=np.concatenate(line_blocks), delimiter=delimiter
    )
