"""Results as JSON and CSV."""

import csv
import datetime as dt
import io
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ssjax.detection.report import Event
from ssjax.io.atomic import replacing

JSONValue: TypeAlias = "bool | int | float | str | list[JSONValue] | None"

_FORMULA_STARTS = ("=", "+", "-", "@")


def to_json(value: object) -> JSONValue:
    """`value` as JSON can hold it: dates in ISO 8601, and null for what is not finite."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.datetime):
        return value.isoformat()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return cast(JSONValue, value)


def time_to_json(time: object) -> JSONValue:
    """`to_json`, but a whole number stays whole even if it has passed through a float."""
    value = to_json(time)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def event_to_json(event: Event) -> dict[str, JSONValue]:
    """An event as a JSON object."""
    fields = {name: to_json(value) for name, value in event._asdict().items()}
    return fields | {"time": time_to_json(event.time), "end_time": time_to_json(event.end_time)}


def write_csv(path: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 table atomically, in which no text can act as a spreadsheet formula."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", errors="replace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_csv_cell, header))
        writer.writerows(map(_csv_cell, row) for row in rows)
        text.detach()  # Flushes, and leaves the file for `replacing` to close.


def _csv_cell(cell: object) -> object:
    """An apostrophe makes a spreadsheet take a cell as text. NaN is an empty cell."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return "'" + cell
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return cell
