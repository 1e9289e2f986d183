"""What pandas records in a Parquet file about the frame that it saved."""

import ast
import json
import re
from collections.abc import Mapping
from typing import NamedTuple

from ssjax.io.tables.header import joined_name

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
"""The field in which pandas saves an index that has no name."""
_PERIOD_DTYPE = re.compile(r"period\[(.+)\]")


class PandasSchema(NamedTuple):
    """The parts of pandas' metadata that change what a field means."""

    names: list[str]
    """One for each field. The levels of a `MultiIndex` of columns are joined with dots."""
    index_fields: set[str]
    range_indexes: dict[str, range]
    """A `RangeIndex` is saved as its bounds, and has no field. Plain row numbers are left out."""
    period_frequencies: dict[str, str]
    """For each field that counts periods since 1970."""


def read_pandas_schema(metadata: Mapping[bytes, bytes], fields: list[str]) -> PandasSchema:
    """The schema of a file with these fields, whether or not pandas wrote it."""
    # Other tools keep the field of an unnamed index, and drop the metadata.
    index_fields = {field for field in fields if _UNNAMED_INDEX.fullmatch(field)}
    range_indexes = {}
    period_frequencies = {}
    try:
        described = json.loads(metadata.get(b"pandas", b"{}"))
        for level in described.get("index_columns", []):
            if isinstance(level, str):
                index_fields.add(level)
                continue
            numbers = range(level["start"], level["stop"], level["step"])
            if level["name"] is not None:
                range_indexes[str(level["name"])] = numbers
            elif numbers != range(len(numbers)):
                range_indexes["__index_level_0__"] = numbers
        for column in described.get("columns", []):
            period = _PERIOD_DTYPE.fullmatch(str(column.get("numpy_type")))
            if period:
                period_frequencies[column.get("field_name", column["name"])] = period[1]
        has_levels = len(described.get("column_indexes", [])) > 1
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The Parquet file's pandas metadata are damaged ({error!r}).") from None
    return PandasSchema(
        names=[_name_from_levels(field) for field in fields] if has_levels else fields,
        index_fields=index_fields,
        range_indexes=range_indexes,
        period_frequencies=period_frequencies,
    )


def _name_from_levels(field: str) -> str:
    """pandas names the field by the text of a tuple, as in "('pump', 'flow')"."""
    try:
        levels = ast.literal_eval(field) if field.startswith("(") else None
    except (RecursionError, SyntaxError, TypeError, ValueError):
        return field
    return joined_name(map(str, levels)) if isinstance(levels, tuple) else field
