"""All that a stream carries from one row to the next."""

import datetime as dt
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from ssjax.detection.online.detector import Detector, with_more_holidays
from ssjax.detection.report import Event
from ssjax.io.results import JSONValue, event_to_json, time_to_json
from ssjax.io.saving.archive import load_with_notes, save_with_notes
from ssjax.io.stream.replay import StreamOffset
from ssjax.io.stream.rows import FeedRow
from ssjax.io.tables.dialect import Dialect, has_times
from ssjax.io.tables.time_index import index_from_times
from ssjax.io.tables.times import Time

# The keys under which the save format has these two fields.
_DIALECT_KEY = "habits"
_OFFSET_KEY = "place"

_SavedTime: TypeAlias = tuple[str] | float | str | None
"""A date is saved as its ISO text in a tuple, which tells it from a label."""


class OutputLine(TypedDict):
    """What a stream writes for one row. A training row has no score and no alert."""

    row: int
    time: JSONValue
    score: float | None
    alert: float | None
    events: list[dict[str, JSONValue]]
    """Those that were settled at this row."""


class Checkpoint(NamedTuple):
    """A detector, or the rows gathered to fit one, and how far its feed has got.

    On disk it is the detector, which `sj.load` gives back, with the other fields as notes.
    """

    detector: Detector | None = None
    history: tuple[FeedRow, ...] = ()
    """The training rows so far, until the detector is fitted."""
    train: int = 0
    """How many training rows are needed."""
    sensitivity: float = 1.0
    dialect: Dialect = Dialect()
    offset: StreamOffset | None = None
    holidays: tuple[str, ...] = ()
    """In ISO 8601, until the detector is fitted."""

    @property
    def rows(self) -> int:
        """How many rows have been taken, history included."""
        return len(self.history) if self.detector is None else self.detector.rows_seen

    def with_holidays(self, dates: np.ndarray) -> "Checkpoint":
        """The checkpoint that knows these holidays too."""
        if self.detector is not None:
            return self._replace(detector=with_more_holidays(self.detector, dates))
        return self._replace(holidays=tuple(sorted({*self.holidays, *map(str, dates)})))

    def save(self, path: str) -> None:
        """Write it atomically."""
        notes = {
            "history": [(_time_to_saved(row.time), row.values) for row in self.history],
            "train": self.train,
            "sensitivity": self.sensitivity,
            "holidays": self.holidays,
            _DIALECT_KEY: self.dialect,
            _OFFSET_KEY: self.offset,
        }
        save_with_notes(path, self.detector, notes)

    @staticmethod
    def load(path: str) -> "Checkpoint":
        """Read a checkpoint, or any saved detector."""
        detector, notes = load_with_notes(path)
        still_training = detector is None and bool(notes)
        if not isinstance(detector, Detector) and not still_training:
            raise ValueError(f"{path} holds a {type(detector).__name__}, and not a detector.")
        notes = notes or {}
        default = Checkpoint()
        dialect = notes.get(_DIALECT_KEY)
        if dialect is None:
            dialect = default.dialect if detector is None else _detector_dialect(detector)
        history = tuple(
            FeedRow(time=_time_from_saved(time), values=values)
            for time, values in notes.get("history", [])
        )
        return Checkpoint(
            detector=detector,
            history=history,
            train=notes.get("train", default.train),
            sensitivity=notes.get("sensitivity", default.sensitivity),
            holidays=notes.get("holidays", default.holidays),
            dialect=dialect,
            offset=notes.get(_OFFSET_KEY),
        )

    def advance(self, rows: list[FeedRow]) -> "tuple[Checkpoint, list[OutputLine]]":
        """The checkpoint after `rows`, and a line of results for each of them."""
        first_row = self.rows
        lines = [_unscored_line(number, row) for number, row in enumerate(rows, first_row)]
        detector = self.detector
        history = self.history
        training_rows = 0
        if detector is None:
            training_rows = max(self.train - len(history), 0)
            history += tuple(rows[:training_rows])
            if len(history) < self.train:
                return self._replace(history=history), lines
            frame = _values_frame(history, self.dialect.get("values", []))
            detector = Detector.fit(
                frame,
                times=self._times(history),
                holidays=self.holidays,
                sensitivity=self.sensitivity,
            )
            history = ()

        rows_to_score = rows[training_rows:]
        if rows_to_score:
            frame = _values_frame(rows_to_score, detector.channels)
            detector, report = detector.update(frame, times=self._times(rows_to_score))
            for line, score, alert in zip(
                lines[training_rows:], report.score.tolist(), report.alert.tolist(), strict=True
            ):
                line["score"] = score
                line["alert"] = alert
            for event, settled_row in zip(report.events, report.settled, strict=True):
                line = lines[settled_row - first_row]
                line["events"].append(event_to_json(self._in_feed_zone(event)))
        return self._replace(detector=detector, history=history), lines

    def _times(self, rows: Sequence[FeedRow]) -> pd.Index | None:
        return index_from_times([row.time for row in rows]) if has_times(self.dialect) else None

    def _in_feed_zone(self, event: Event) -> Event:
        """The event in the zone of the feed's rows, which need not be that of the history."""
        if getattr(event.time, "tzinfo", None) is None:
            return event
        zone = self.dialect.get("timezone") or "UTC"
        return event._replace(
            time=event.time.tz_convert(zone), end_time=event.end_time.tz_convert(zone)
        )


def save_detector(path: str, detector: Detector, dialect: Dialect) -> None:
    """Save a detector with the dialect of its history, for a stream to start from."""
    save_with_notes(path, detector, {_DIALECT_KEY: dialect})


def _unscored_line(number: int, row: FeedRow) -> OutputLine:
    time = number if row.time is None else time_to_json(row.time)
    return OutputLine(row=number, time=time, score=None, alert=None, events=[])


def _values_frame(rows: Sequence[FeedRow], channels: Sequence[Hashable]) -> pd.DataFrame:
    return pd.DataFrame(np.array([row.values for row in rows]), columns=pd.Index(channels))


def _detector_dialect(detector: Detector) -> Dialect:
    """What can be told of the feed for a detector that was fitted in Python."""
    names = [
        channel if isinstance(channel, str) else f"column {number}"
        for number, channel in enumerate(detector.channels, 1)
    ]
    time_kinds = {"rows": None, "number": "numbers"}
    return Dialect(values=names, time_kind=time_kinds.get(detector.timeline.style.kind, "dates"))


def _time_to_saved(time: Time | None) -> _SavedTime:
    return (time.isoformat(),) if isinstance(time, dt.datetime) else time


def _time_from_saved(time: _SavedTime) -> Time | None:
    return dt.datetime.fromisoformat(time[0]) if isinstance(time, tuple) else time
