"""Knowing which rows of a replayed feed have been taken already."""

import copy
import datetime as dt
import zlib
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

from ssjax.io.stream.rows import Row
from ssjax.io.tables.times import ticks

_MOST_STARTS = 8
_MOST_TIES = 1000


class _Start(TypedDict):
    """A row at which a feed has started, and a count and a checksum of the rows from there on."""

    first: int
    rows: int
    checksum: int


class Place(TypedDict):
    """A bookmark as it is saved. Its size is bounded, and its keys are part of the save format."""

    starts: list[_Start]
    latest: float | None
    """The greatest time taken."""
    last: float | None
    """The time of the last row taken, which is less if time has stepped back."""
    ties: list[int]
    """The digests of the rows taken at the time `last`."""


class Bookmark:
    """Passes on the rows that are new.

    A feed that starts with the row that an earlier one started with is a replay, and is skipped
    by count, which is exact whatever its times do. Any other feed is skipped up to the last time
    taken or, if it has no times, taken whole.
    """

    def __init__(self, place: Place | None, report: Callable[[str], Any], *, replay: bool) -> None:
        self._place = copy.deepcopy(place) or Place(starts=[], latest=None, last=None, ties=[])
        self._report = report
        self._skipping = replay and bool(self._place["starts"])
        self._ties = list(self._place["ties"])
        self._own: _Start | None = None
        self._replayed: _Start | None = None

    @property
    def place(self) -> Place:
        """A copy of where the bookmark stands."""
        return copy.deepcopy(self._place)

    def new_rows(self, rows: Iterable[Row]) -> list[Row]:
        """Those of `rows` that have not been taken, which now count as taken."""
        new = []
        for row in rows:
            time = ticks(row.time) if isinstance(row.time, dt.datetime) else row.time
            digest = zlib.crc32(repr((time, row.values)).encode())
            time = None if isinstance(time, str) else time
            if self._own is None:
                self._own = _Start(first=digest, rows=0, checksum=0)
                known = [start for start in self._place["starts"] if start["first"] == digest]
                self._replayed = known[-1] if known else None
            if self._skipping and self._is_old(time, digest, self._own):
                if not self._own["rows"]:
                    self._report("Skipping rows already taken. If these are new, pass --no-replay.")
                _extend(self._own, digest)
                continue
            if self._skipping:
                self.close()
            self._take(time, digest, self._own)
            new.append(row)
        return new

    def close(self) -> None:
        """Stop skipping, and say how many rows were skipped."""
        if self._skipping and self._own and (count := self._own["rows"]):
            self._report(f"Skipped {count:,} row{'s' * (count > 1)} already taken.")
        self._skipping = False

    def _is_old(self, time: float | None, digest: int, own: _Start) -> bool:
        latest, last, replayed = self._place["latest"], self._place["last"], self._replayed
        if time is not None and latest is not None and time > latest:
            return False
        if replayed and own["rows"] < replayed["rows"]:
            return True
        if replayed and own["checksum"] == replayed["checksum"]:
            return False
        if time is not None and last is not None:
            if time == last and digest in self._ties:
                self._ties.remove(digest)
                return True
            return time < last
        if replayed:
            raise ValueError(
                f"The feed starts as it did before, but its first {own['rows']:,} rows are not "
                "those already taken. If they are new, pass --no-replay."
            )
        return False

    def _take(self, time: float | None, digest: int, own: _Start) -> None:
        place = self._place
        if not place["starts"] or place["starts"][-1] is not own:
            place["starts"] = [*(start for start in place["starts"] if start != own), own]
            del place["starts"][1 : 1 - _MOST_STARTS]
        for start in place["starts"]:
            _extend(start, digest)
        if time is not None:
            if time != place["last"]:
                place["ties"].clear()
            place["ties"].append(digest)
            del place["ties"][:-_MOST_TIES]
            place["latest"] = time if place["latest"] is None else max(time, place["latest"])
            place["last"] = time


def _extend(start: _Start, digest: int) -> None:
    start["rows"] += 1
    start["checksum"] = zlib.crc32(digest.to_bytes(4), start["checksum"])
