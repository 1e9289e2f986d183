"""Parquet files, which need the `files` extra."""

from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from ssjax.io.tables.extras import import_file_reader
from ssjax.io.tables.grid import TEXT, Grid
from ssjax.io.tables.header import column_names
from ssjax.io.tables.limits import check_size, check_unpacked_size

if TYPE_CHECKING:
    from pyarrow import ChunkedArray


def grid_from_parquet(file: BinaryIO) -> Grid:
    """The grid of a Parquet file. Its lines are its rows, from 1."""
    arrow = import_file_reader("pyarrow")
    parquet = import_file_reader("pyarrow.parquet")
    try:
        source = parquet.ParquetFile(file)
        metadata = source.metadata
        check_size(rows=metadata.num_rows, columns=metadata.num_columns)
        row_groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        check_unpacked_size(sum(group.total_byte_size for group in row_groups))
        table = source.read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}).") from None
    return Grid(
        names=column_names(table.column_names),
        columns=[_column_text(column) for column in table.columns],
        lines=np.arange(len(table)) + 1,
        delimiter=",",
    )


def _column_text(column: "ChunkedArray") -> np.ndarray:
    """A typed column as text, so that one set of rules reads every format."""
    arrow = import_file_reader("pyarrow")
    if arrow.types.is_duration(column.type):
        column = arrow.array(column.to_numpy() / np.timedelta64(1, "s"))
    if arrow.types.is_floating(column.type):
        column = column.cast(arrow.float64())
    try:
        text = column.cast(arrow.string()).fill_null("")
    except arrow.ArrowException:
        return np.full(len(column), "(not text)", TEXT)
    return np.strings.strip(text.to_numpy(zero_copy_only=False).astype(TEXT))
