"""What a time column means: dates, epochs, years or plain numbers, and in which zone."""

import dataclasses
import datetime as dt
import math
import re
import statistics
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from ssjax.io.tables.dates import UnknownZoneError, date_order, is_date, parse_date
from ssjax.io.tables.numbers import is_number, parse_number

Time: TypeAlias = dt.datetime | float | str

_TIME_NAME = re.compile(
    "time|timestamp|datetime|date|epoch|unixtime|ts|ds|year|month|day|week|quarter|period"
    "|datum|zeit|zeitstempel|jahr|fecha|tiempo|temps|année|anno|ano|año"
)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_NAIVE_EPOCH = _EPOCH.replace(tzinfo=None)
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_MICROSECOND = dt.timedelta(microseconds=1)
_PER_SECOND = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_OPEN_ORDER = re.compile(r"(?:[A-Za-z]+[., ]+)?\d\d?[-/. ]+\d\d?[-/. ]+\d\d(?!:)")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def is_time_name(name: str, *, exactly: bool = False) -> bool:
    """Whether `name` holds a word for time or, if `exactly`, is one apart from its unit."""
    if exactly:
        return bool(_TIME_NAME.fullmatch(re.sub(r"[(\[].*|[\W_]", "", name.lower())))
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return any(map(_TIME_NAME.fullmatch, words))


@dataclasses.dataclass(frozen=True)
class TimeFormat:
    """How to read a time column."""

    kind: str
    """One of "dates", "compact dates", "spreadsheet dates", "numbers", "labels" or a unit."""
    order: str | None = None
    """The order of day and month, if the dates do not start with the year."""

    def __str__(self) -> str:
        kind = f"epoch {self.kind}" if self.kind in _PER_SECOND else self.kind
        return f"{kind}, {_ORDER_WORDS[self.order]}" if self.order else kind


def time_format(
    name: str, sample: Sequence[str], cells: Iterable[str], order: str | None
) -> TimeFormat:
    """The format of a column, from a `sample` of it. All its `cells` may bear on the order."""
    numbers = [cell for cell in sample if is_number(cell)]
    if len(numbers) > len(sample) / 2:
        return TimeFormat(numeric_kind(name, numbers))
    if sum(map(is_date, sample)) <= len(sample) / 2:
        return TimeFormat("labels")
    # Only an order that the data need is worth reporting and remembering.
    needed = any(_OPEN_ORDER.match(cell) for cell in sample)
    return TimeFormat("dates", (order or date_order(cells)) if needed else None)


def numeric_kind(name: str, cells: Sequence[str]) -> str:
    """What a column of numbers counts, as a `TimeFormat.kind`."""
    calendar = bool(re.search("date|datum|month|period", name.lower()))
    lengths = (6, 8, 12, 14) if calendar else (8, 12, 14)
    if all(
        len(cell) in lengths and cell[:2] in ("18", "19", "20") and _compact(cell) for cell in cells
    ):
        return "compact dates"
    middle = statistics.median(parse_number(cell.replace(",", "."), ".") or 0 for cell in cells)
    # Only from 1990 to 2100: a counter in other ranges is more likely than a date.
    for unit, per_second in _PER_SECOND.items():
        if 6.3e8 < middle / per_second < 4.1e9:
            return unit
    # Under a vaguer name, it takes the long fractions of a day to tell them from seconds.
    fractions = is_time_name(name) and any(re.search(r"[.,]\d{8}", cell) for cell in cells)
    return (
        "spreadsheet dates" if (calendar or fractions) and 20_000 < middle < 60_000 else "numbers"
    )


def ticks(time: dt.datetime) -> int:
    """Microseconds since 1970, in UTC if the time has a zone."""
    return (time - (_EPOCH if time.tzinfo else _NAIVE_EPOCH)) // _MICROSECOND


class TimeReader:
    """Reads one series' times, oldest first: the order settles the hour that autumn repeats."""

    def __init__(self, form: TimeFormat, timezone: str | None, decimal: str) -> None:
        self.form, self.decimal = form, decimal
        self.zone = zoneinfo.ZoneInfo(timezone) if timezone else None
        self._zoned: bool | None = None
        self._latest: list[float] = [-math.inf, -math.inf]

    def read(self, cell: str) -> Time:
        """The time in `cell`, or a `ValueError` that says what is wrong with it."""
        if self.form.kind == "labels":
            return cell
        if not cell:
            raise ValueError("the time is missing")
        try:
            time = self._parse(cell)
        except OverflowError:
            time = None
        except UnknownZoneError as error:
            if self.zone is None:
                raise
            time = error.local
        if time is None:
            raise ValueError(f"{cell[:40]!r} is not a time like the others ({self.form})")
        if not isinstance(time, dt.datetime):
            return time
        if self.zone:
            return self._in_zone(time)
        if self._zoned is None:
            self._zoned = time.tzinfo is not None
        if self._zoned != (time.tzinfo is not None):
            raise ValueError("times with and without a zone are mixed; pass --timezone")
        return time

    def _parse(self, cell: str) -> dt.datetime | float | None:
        kind = self.form.kind
        if kind == "dates":
            if self.form.order is None and _OPEN_ORDER.match(cell):
                return parse_date(cell, date_order([cell]))
            return parse_date(cell, self.form.order or "dmy")
        if kind == "compact dates":
            return _compact(cell)
        number = (
            int(cell) if cell.isdecimal() and len(cell) < 20 else parse_number(cell, self.decimal)
        )
        if number is None or math.isinf(number):
            return None
        if kind == "numbers":
            return number
        if kind == "spreadsheet dates":
            return _SPREADSHEET_EPOCH + dt.timedelta(seconds=round(number * 86_400))
        return _EPOCH + dt.timedelta(microseconds=round(number * 10**6 / _PER_SECOND[kind]))

    def _in_zone(self, time: dt.datetime) -> dt.datetime:
        if time.tzinfo is None:
            time = time.replace(tzinfo=self.zone)
            before, latest = self._latest
            repeats = time.timestamp() == latest and latest - before >= 3600
            second = time.replace(fold=1)
            if (time.timestamp() < latest or repeats) and second.timestamp() > time.timestamp():
                time = second
        self._latest = [self._latest[1], time.timestamp()]
        return time.astimezone(self.zone)


def _compact(cell: str) -> dt.datetime | None:
    """A date written as 202403, 20240305, 202403051230 or 20240305123000."""
    if not cell.isdecimal() or len(cell) not in (6, 8, 12, 14):
        return None
    try:
        return dt.datetime.fromisoformat(f"{cell[:6]}{cell[6:8] or '01'}T{cell[8:] or '00'}")
    except ValueError:
        return None
