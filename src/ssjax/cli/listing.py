"""Events as a table for people to read."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

from ssjax.cli.console import printable
from ssjax.detection.report import Event
from ssjax.io.results import plain_time
from ssjax.io.tables.columns import listed

_NUMERIC = ("row", "probability", "size")


def event_table(events: Sequence[tuple[dict[str, str], Event]], with_channels: bool) -> str:
    """One line for each event, which comes with the labels of its series."""
    moments = [time for _, event in events for time in (event.time, event.end_time)]
    whole_days = all(t.time() == dt.time() for t in moments if isinstance(t, dt.datetime))

    def when(time: Any) -> str:
        if isinstance(time, dt.datetime):
            return str(time.date() if whole_days else time)
        return str(plain_time(time))

    rows = [
        source
        | {
            "time": when(event.time),
            "row": str(event.row),
            "kind": event.kind.replace("_", " "),
            "probability": f"{event.probability:.2f}",
            "size": f"{float(f'{event.size:.4g}'):+.10g}" + "/row" * (event.kind == "trend_change"),
            "until": when(event.end_time) if event.end_row != event.row else "",
            "channels": listed([str(name) for name in event.channels], 4) * with_channels,
        }
        for source, event in events
    ]
    columns = []
    for name in rows[0]:
        if any(row[name] for row in rows):
            cells = [name, *(printable(row[name]) for row in rows)]
            pad = str.rjust if name in _NUMERIC else str.ljust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
