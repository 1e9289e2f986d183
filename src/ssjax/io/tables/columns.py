"""A column of a table: text that is yet to be interpreted, or values that came with a type."""

import dataclasses
import datetime as dt
import enum
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ssjax.io.tables.numbers import unambiguous_text

TEXT = np.dtypes.StringDType()
"""Sixteen bytes for a short cell, where a Python string takes about sixty."""

_LARGEST_EXACT_INTEGER = 2**53


class ColumnKind(enum.StrEnum):
    """What a column holds, in the words of the notes."""

    NUMBERS = "numbers"
    DURATIONS = "durations"
    BOOLEANS = "true or false"
    DATES = "dates"
    TIMES_OF_DAY = "times of day"
    COUNTER = "a counter"
    INDEX = "an index"
    TEXT = "text"
    NESTED = "nested values"
    BINARY = "binary data"
    ERRORS = "spreadsheet errors"
    EMPTY = "empty"


NUMERIC_KINDS = (ColumnKind.NUMBERS, ColumnKind.DURATIONS)
OPAQUE_KINDS = (ColumnKind.NESTED, ColumnKind.BINARY)
"""These can be neither values, nor times, nor the names of series."""


@dataclasses.dataclass(frozen=True)
class TypedColumn:
    """A column whose type the file states, so that nothing about its spelling is guessed."""

    kind: ColumnKind
    values: np.ndarray
    """Numbers and booleans in their own dtype, durations in seconds, and dates as `datetime64`.
    Times of day are `datetime64` on 1 January 1970. Where a cell is missing they mean nothing."""
    missing: Bool[np.ndarray, " rows"]
    zone: dt.tzinfo | None = None
    """If dates have one, `values` are in UTC."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "TypedColumn":
        return dataclasses.replace(self, values=self.values[rows], missing=self.missing[rows])


Column: TypeAlias = np.ndarray | TypedColumn
"""An array has the dtype `TEXT`."""


def as_text(column: Column) -> np.ndarray:
    """The cells in a spelling that has one reading. Dates are on the clock of their zone."""
    if not isinstance(column, TypedColumn):
        return column
    text = np.zeros(len(column), TEXT)
    text[~column.missing] = _spelled(column[~column.missing])
    return text


def _spelled(column: TypedColumn) -> np.ndarray | list[str]:
    values = column.values
    if column.kind == ColumnKind.BOOLEANS:
        return np.where(values, "true", "false")
    if column.kind == ColumnKind.TIMES_OF_DAY:
        return [moment.time().isoformat() for moment in values.astype("datetime64[us]").tolist()]
    if column.kind == ColumnKind.DATES:
        if column.zone:
            zoned = pd.DatetimeIndex(values, tz="UTC").tz_convert(column.zone)
            values = zoned.tz_localize(None).to_numpy()
        days = values.astype("datetime64[D]")
        return np.datetime_as_string(days if (days == values).all() else values)
    if values.dtype.kind == "f":
        return [_float_text(value) for value in values.tolist()]
    return values.astype(TEXT)


def _float_text(value: float) -> str:
    """A whole number has no point, since it may be a year or a date such as 20240305."""
    if value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER:
        return str(int(value))
    return unambiguous_text(value)
