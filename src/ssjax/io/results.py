"""Results as JSON and CSV."""

import csv
import datetime as dt
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssjax.detection.report import Event
from ssjax.io.atomic import replacing


def plain(value: Any) -> Any:
    """`value` as JSON can hold it: dates in ISO 8601, and null for what is not finite."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.datetime):
        return value.isoformat()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plain_time(time: Any) -> Any:
    """`plain`, but a whole number stays whole even if it has passed through a float."""
    time = plain(time)
    return int(time) if isinstance(time, float) and time.is_integer() else time


def event_record(event: Event) -> dict[str, Any]:
    """An event as a JSON object."""
    record = {name: plain(value) for name, value in event._asdict().items()}
    return record | {"time": plain_time(event.time), "end_time": plain_time(event.end_time)}


def write_csv(path: str, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a UTF-8 table atomically, in which no text can act as a spreadsheet formula."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", errors="replace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
        text.detach()


def _inert(cell: Any) -> Any:
    if isinstance(cell, str):
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return "" if cell != cell else cell
