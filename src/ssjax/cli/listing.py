"""Events as a table for people to read."""

import datetime as dt
from collections.abc import Sequence

from ssjax.cli.console import printable
from ssjax.detection.report import Event
from ssjax.io.phrases import listed
from ssjax.io.results import time_to_json

_RIGHT_ALIGNED = ("row", "probability", "size")
_MOST_CHANNELS = 4


def event_table(events: Sequence[tuple[dict[str, str], Event]], with_channels: bool) -> str:
    """One line for each event, which comes with the labels of its series."""
    times = [time for _, event in events for time in (event.time, event.end_time)]
    whole_days = all(time.time() == dt.time() for time in times if isinstance(time, dt.datetime))
    rows = []
    for labels, event in events:
        row = labels | _event_cells(event, whole_days)
        if with_channels:
            row["channels"] = listed([str(name) for name in event.channels], _MOST_CHANNELS)
        rows.append(row)
    return _aligned_table(rows)


def _event_cells(event: Event, whole_days: bool) -> dict[str, str]:
    # Four significant digits, written out in full: 12350 and not 1.235e+04.
    rounded_size = float(f"{event.size:.4g}")
    unit = "/row" if event.kind == "trend_change" else ""
    return {
        "time": _time_text(event.time, whole_days),
        "row": str(event.row),
        "kind": event.kind.replace("_", " "),
        "probability": f"{event.probability:.2f}",
        "size": f"{rounded_size:+.10g}{unit}",
        "until": _time_text(event.end_time, whole_days) if event.end_row != event.row else "",
    }


def _time_text(time: object, whole_days: bool) -> str:
    if isinstance(time, dt.datetime):
        return str(time.date() if whole_days else time)
    return str(time_to_json(time))


def _aligned_table(rows: list[dict[str, str]]) -> str:
    """The rows under their keys, without the columns that are empty throughout."""
    columns = []
    for name in rows[0]:
        if any(row[name] for row in rows):
            cells = [name] + [printable(row[name]) for row in rows]
            pad = str.rjust if name in _RIGHT_ALIGNED else str.ljust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
