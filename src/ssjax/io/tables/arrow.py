"""Arrow's column types as ours."""

import datetime as dt
import json
import re
import warnings
import zoneinfo
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssjax.io.tables.columns import TEXT, Column, ColumnKind, TypedColumn
from ssjax.io.tables.extras import import_file_reader

if TYPE_CHECKING:
    from pyarrow import ChunkedArray, Field

_OLD_FREQUENCY = re.compile(r"(?<![A-Za-z-])[AHTSLUN]\b")
_OLD_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
"""As pandas spelled them before 2.2, and as it does now."""


def column_from_arrow(
    array: "ChunkedArray", field: "Field", *, period_frequency: str | None, is_index: bool
) -> Column:
    """A column with its type. Only strings become text.

    Args:
        array: The cells.
        field: Its entry in the schema.
        period_frequency: That of a column of periods, if pandas' metadata give one.
        is_index: Whether it was a frame's index. An index of intervals is read as their starts.
    """
    arrow = import_file_reader("pyarrow")
    extension, settings = _extension(field)
    if isinstance(array.type, arrow.BaseExtensionType):
        storage = [chunk.storage for chunk in array.chunks]
        array = arrow.chunked_array(storage, array.type.storage_type)
    if arrow.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if extension == "pandas.interval" and is_index:
        array = array.flatten()[0]
    if extension == "arrow.bool8":
        array = array.cast(arrow.bool_())
    if extension == "pandas.period":
        period_frequency = json.loads(settings)["freq"]
    if period_frequency and arrow.types.is_integer(array.type):
        return _period_starts(array, period_frequency, field.name)
    return _plain_column(array)


def _extension(field: "Field") -> tuple[str, bytes]:
    """The name and settings of an extension type, which stay in the metadata until registered."""
    if hasattr(field.type, "extension_name"):
        serialize = getattr(field.type, "__arrow_ext_serialize__", bytes)
        return field.type.extension_name, serialize()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode(errors="replace")
    return name, metadata.get(b"ARROW:extension:metadata", b"")


def _plain_column(array: "ChunkedArray") -> Column:
    arrow = import_file_reader("pyarrow")
    types = arrow.types
    if types.is_decimal(array.type):
        # Arrow's direct cast does not always give the nearest float.
        array = array.cast(arrow.string()).cast(arrow.float64())
    missing = array.is_null().to_numpy()

    def typed(kind: ColumnKind, values: np.ndarray, zone: dt.tzinfo | None = None) -> TypedColumn:
        return TypedColumn(kind=kind, values=values, missing=missing, zone=zone)

    if types.is_floating(array.type):
        values = array.to_numpy()
        return TypedColumn(kind=ColumnKind.NUMBERS, values=values, missing=np.isnan(values))
    if types.is_integer(array.type):
        return typed(ColumnKind.NUMBERS, array.fill_null(0).to_numpy())
    if types.is_boolean(array.type):
        return typed(ColumnKind.BOOLEANS, array.fill_null(False).to_numpy())
    if types.is_duration(array.type):
        return typed(ColumnKind.DURATIONS, array.to_numpy() / np.timedelta64(1, "s"))
    if types.is_timestamp(array.type):
        return typed(ColumnKind.DATES, array.to_numpy(), _zone(array.type.tz))
    if types.is_date(array.type):
        return typed(ColumnKind.DATES, array.to_numpy().astype("datetime64[s]"))
    if types.is_time(array.type):
        since_midnight = array.cast(arrow.time64("ns")).cast(arrow.int64()).fill_null(0)
        return typed(ColumnKind.TIMES_OF_DAY, since_midnight.to_numpy().view("datetime64[ns]"))
    if types.is_nested(array.type):
        return typed(ColumnKind.NESTED, np.zeros(len(array), bool))
    try:
        # Some writers leave their strings marked as bytes.
        text = array.cast(arrow.large_string()).fill_null("")
    except (arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
        return typed(ColumnKind.BINARY, np.zeros(len(array), bool))
    return np.strings.strip(text.to_numpy().astype(TEXT))


def _period_starts(ordinals: "ChunkedArray", frequency: str, name: str) -> TypedColumn:
    frequency = _OLD_FREQUENCY.sub(lambda old: _OLD_FREQUENCIES[old[0]], frequency)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas has deprecated periods of business days.
            periods = pd.PeriodIndex.from_ordinals(ordinals.fill_null(0).to_numpy(), freq=frequency)
            starts = periods.to_timestamp().to_numpy()
    except (OverflowError, ValueError) as error:
        raise ValueError(f"The periods in column {name} cannot be read ({error}).") from None
    return TypedColumn(kind=ColumnKind.DATES, values=starts, missing=ordinals.is_null().to_numpy())


def _zone(name: str | None) -> dt.tzinfo | None:
    """Arrow stores UTC, so the instants are right even if the zone is not known here."""
    if not name:
        return None
    try:
        if name.startswith(("+", "-")):
            return dt.datetime.strptime(name, "%z").tzinfo
        return dt.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return dt.UTC
