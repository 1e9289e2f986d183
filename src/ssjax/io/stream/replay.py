"""Knowing which rows of a replayed feed have been taken already."""

import copy
import datetime as dt
import zlib
from collections.abc import Iterable
from typing import TypedDict

from ssjax.io.phrases import counted
from ssjax.io.stream.rows import FeedRow, Notify
from ssjax.io.tables.times import epoch_microseconds

# These bound the size of a checkpoint.
_MOST_STARTS = 8
_MOST_TIES = 1000


class _FeedStart(TypedDict):
    """A row at which a feed has started, and a summary of the rows from there on."""

    first: int
    """That row's digest."""
    rows: int
    checksum: int
    """Of the digests of those rows, in order."""


class StreamOffset(TypedDict):
    """How far a stream has got. Its size is bounded, and its keys are part of the save format."""

    starts: list[_FeedStart]
    """The first start of all, and the most recent ones."""
    latest: float | None
    """The greatest time taken."""
    last: float | None
    """The time of the last row taken, which is less if time has stepped back."""
    ties: list[int]
    """The digests of the rows taken at the time `last`."""


class ReplayFilter:
    """Passes on the rows that are new.

    A feed that starts with the row that an earlier one started with is a replay, and is skipped
    by count, which is exact whatever its times do. Any other feed is skipped up to the last time
    taken or, if it has no times, taken whole.

    Args:
        offset: Where the earlier feeds ended, if there were any.
        note: Is told when rows are skipped.
        replay: False takes every row as new.
    """

    def __init__(self, offset: StreamOffset | None, note: Notify, *, replay: bool) -> None:
        beginning = StreamOffset(starts=[], latest=None, last=None, ties=[])
        self._offset = copy.deepcopy(offset) or beginning
        self._note = note
        self._skipping = replay and bool(self._offset["starts"])
        self._unmatched_ties = list(self._offset["ties"])
        # The start of this feed, and that of an earlier feed with the same first row.
        self._start: _FeedStart | None = None
        self._earlier_start: _FeedStart | None = None

    @property
    def offset(self) -> StreamOffset:
        """A copy of the offset after the rows that have been passed on."""
        return copy.deepcopy(self._offset)

    def new_rows(self, rows: Iterable[FeedRow]) -> list[FeedRow]:
        """Those of `rows` that have not been taken, which now count as taken."""
        new = []
        for row in rows:
            time, digest = _time_and_digest(row)
            if self._start is None:
                self._start = _FeedStart(first=digest, rows=0, checksum=0)
                matches = [start for start in self._offset["starts"] if start["first"] == digest]
                self._earlier_start = matches[-1] if matches else None
            if self._skipping and self._was_taken(time, digest, self._start):
                if not self._start["rows"]:
                    self._note("Skipping rows already taken. If these are new, pass --no-replay.")
                _count_row(self._start, digest)
                continue
            self.stop_skipping()
            self._advance_offset(time, digest, self._start)
            new.append(row)
        return new

    def stop_skipping(self) -> None:
        """Take all later rows as new, and say how many were skipped."""
        if self._skipping and self._start and self._start["rows"]:
            self._note(f"Skipped {counted(self._start['rows'], 'row')} already taken.")
        self._skipping = False

    def _was_taken(self, time: float | None, digest: int, start: _FeedStart) -> bool:
        latest = self._offset["latest"]
        if time is not None and latest is not None and time > latest:
            return False

        earlier = self._earlier_start
        if earlier and start["rows"] < earlier["rows"]:
            return True
        if earlier and start["checksum"] == earlier["checksum"]:
            return False  # The replay was exact, and has just ended.

        # This is no replay, or it has departed from the original, so only the times can tell.
        last = self._offset["last"]
        if time is not None and last is not None:
            if time == last and digest in self._unmatched_ties:
                self._unmatched_ties.remove(digest)
                return True
            return time < last
        if earlier:
            raise ValueError(
                f"The feed starts as it did before, but its first {start['rows']:,} rows are not "
                "those already taken. If they are new, pass --no-replay."
            )
        return False

    def _advance_offset(self, time: float | None, digest: int, start: _FeedStart) -> None:
        offset = self._offset
        starts = offset["starts"]
        if not starts or starts[-1] is not start:
            # After an exact replay this start equals the earlier one, and replaces it.
            starts = [other for other in starts if other != start]
            starts.append(start)
            while len(starts) > _MOST_STARTS:
                del starts[1]
            offset["starts"] = starts
        for known_start in starts:
            _count_row(known_start, digest)
        if time is not None:
            if time != offset["last"]:
                offset["ties"].clear()
            offset["ties"].append(digest)
            del offset["ties"][:-_MOST_TIES]
            offset["latest"] = time if offset["latest"] is None else max(time, offset["latest"])
            offset["last"] = time


def _time_and_digest(row: FeedRow) -> tuple[float | None, int]:
    """The row's time as a number, if it has one, and a checksum of the whole row."""
    time = epoch_microseconds(row.time) if isinstance(row.time, dt.datetime) else row.time
    # Digests are saved, so the text that they are taken of must not change.
    digest = zlib.crc32(repr((time, row.values)).encode())
    if isinstance(time, str):
        return None, digest  # Labels have no order.
    return time, digest


def _count_row(start: _FeedStart, digest: int) -> None:
    start["rows"] += 1
    start["checksum"] = zlib.crc32(digest.to_bytes(4), start["checksum"])
