"""Parquet files, which need the `files` extra."""

from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from ssjax.io.tables.arrow import column_from_arrow
from ssjax.io.tables.columns import ColumnKind, TypedColumn
from ssjax.io.tables.extras import import_file_reader
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.header import column_names
from ssjax.io.tables.limits import check_size, check_unpacked_size
from ssjax.io.tables.pandas_schema import read_pandas_schema

if TYPE_CHECKING:
    from pyarrow import Table


def grid_from_parquet(file: BinaryIO) -> Grid:
    """The grid of a Parquet file. Its lines are its rows, from 1."""
    table = _read_table(file)
    schema = read_pandas_schema(table.schema.metadata or {}, table.column_names)
    names = []
    columns = []
    index = []
    for position, field in enumerate(table.schema):
        is_index = field.name in schema.index_fields
        if is_index:
            index.append(position)
        names.append(schema.names[position])
        columns.append(
            column_from_arrow(
                table.column(position),
                field,
                period_frequency=schema.period_frequencies.get(field.name),
                is_index=is_index,
            )
        )
    for name, numbers in schema.range_indexes.items():
        # A tool that filters the rows may copy the metadata, which then no longer describe them.
        if len(numbers) == len(table) and name not in names:
            index.append(len(columns))
            names.append(name)
            columns.append(
                TypedColumn(
                    kind=ColumnKind.NUMBERS,
                    values=np.arange(numbers.start, numbers.stop, numbers.step),
                    missing=np.zeros(len(table), bool),
                )
            )
    return Grid(
        names=column_names(names),
        columns=columns,
        lines=np.arange(len(table)) + 1,
        delimiter=",",
        index_columns=tuple(index),
    )


def _read_table(file: BinaryIO) -> "Table":
    arrow = import_file_reader("pyarrow")
    parquet = import_file_reader("pyarrow.parquet")
    try:
        # In nanoseconds, the default, Spark's timestamps would wrap outside 1678 to 2262.
        source = parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")
        metadata = source.metadata
        check_size(rows=metadata.num_rows, columns=metadata.num_columns)
        row_groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        check_unpacked_size(sum(group.total_byte_size for group in row_groups))
        return source.read()
    except MemoryError:
        raise  # Arrow's own is an `ArrowException` too.
    except arrow.ArrowNotImplementedError as error:
        raise ValueError(f"The Parquet file uses what pyarrow cannot read ({error}).") from None
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}).") from None
