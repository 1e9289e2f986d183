"""All that a stream carries from one row to the next."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssjax.detection.online.detector import Detector
from ssjax.detection.report import Event
from ssjax.io.results import event_record, plain_time
from ssjax.io.saving.archive import load_with_notes, save_with_notes
from ssjax.io.stream.replay import Place
from ssjax.io.stream.rows import Row
from ssjax.io.tables.dialect import Habits, has_times
from ssjax.io.tables.index import index_of


class Checkpoint(NamedTuple):
    """A detector, or the rows gathered to fit one, and where its feed stands.

    On disk it is the detector, which `load` gives back, with the other fields as notes.
    """

    detector: Detector | None = None
    history: tuple[Row, ...] = ()
    train: int = 0
    sensitivity: float = 1.0
    habits: Habits = Habits()
    place: Place | None = None

    @property
    def rows(self) -> int:
        """How many rows have been taken, history included."""
        return len(self.history) if self.detector is None else self.detector.rows_seen

    def save(self, path: str) -> None:
        """Write it atomically."""
        notes = {name: getattr(self, name) for name in self._fields if name != "detector"}
        notes["history"] = [(_stored(row.time), row.values) for row in self.history]
        save_with_notes(path, self.detector, notes)

    @staticmethod
    def load(path: str) -> "Checkpoint":
        """Read a checkpoint, or any saved detector."""
        detector, notes = load_with_notes(path)
        if not isinstance(detector, Detector) and not (detector is None and notes):
            raise ValueError(f"{path} holds a {type(detector).__name__}, and not a detector.")
        notes = dict(notes or {})
        if detector is not None and "habits" not in notes:
            notes["habits"] = _habits_of(detector)
        history = tuple(Row(_restored(time), values) for time, values in notes.pop("history", ()))
        return Checkpoint(detector, history, **notes)

    def advance(self, rows: list[Row]) -> "tuple[Checkpoint, list[dict[str, Any]]]":
        """The checkpoint after `rows`, and a line of results for each of them."""
        lines = [
            {
                "row": n,
                "time": n if row.time is None else plain_time(row.time),
                "score": None,
                "alert": None,
                "events": [],
            }
            for n, row in enumerate(rows, self.rows)
        ]
        detector, history, wanted = self.detector, self.history, 0
        if detector is None:
            wanted = max(self.train - len(history), 0)
            history += tuple(rows[:wanted])
            if len(history) >= self.train:
                frame, times = self._table(list(history), self.habits.get("values"))
                detector = Detector.fit(frame, times=times, sensitivity=self.sensitivity)
                history = ()
        if detector is not None and rows[wanted:]:
            frame, times = self._table(rows[wanted:], detector.channels)
            detector, report = detector.update(frame, times=times)
            for line, score, alert in zip(
                lines[wanted:], report.score.tolist(), report.alert.tolist(), strict=True
            ):
                line.update(score=score, alert=alert)
            for event, settled in zip(report.events, report.settled, strict=True):
                lines[settled - self.rows]["events"].append(event_record(self._zoned(event)))
        return self._replace(detector=detector, history=history), lines

    def _table(self, rows: list[Row], channels: Any) -> tuple[pd.DataFrame, pd.Index | None]:
        frame = pd.DataFrame(np.array([row.values for row in rows]), columns=pd.Index(channels))
        return frame, index_of([row.time for row in rows]) if has_times(self.habits) else None

    def _zoned(self, event: Event) -> Event:
        """The event in the zone of the feed's rows, which need not be that of the history."""
        if getattr(event.time, "tzinfo", None) is None:
            return event
        zone = self.habits.get("timezone") or "UTC"
        start, end = (time.tz_convert(zone) for time in (event.time, event.end_time))
        return event._replace(time=start, end_time=end)


def _habits_of(detector: Detector) -> Habits:
    """What can be told of the feed for a detector that was fitted in Python."""
    names = [c if isinstance(c, str) else f"column {i}" for i, c in enumerate(detector.channels, 1)]
    kinds = {"rows": None, "number": "numbers"}
    return Habits(values=names, time_kind=kinds.get(detector.timeline.style[0], "dates"))


def _stored(time: Any) -> Any:
    return (time.isoformat(),) if isinstance(time, dt.datetime) else time


def _restored(time: Any) -> Any:
    return dt.datetime.fromisoformat(time[0]) if isinstance(time, tuple) else time
