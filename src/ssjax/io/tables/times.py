"""What a time column means: dates, epochs, years or plain numbers, and in which zone."""

import dataclasses
import datetime as dt
import math
import re
import statistics
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from ssjax.io.phrases import quoted_cell
from ssjax.io.tables.dates import UnknownZoneError, find_date_order, is_date, parse_date
from ssjax.io.tables.numbers import is_number, parse_number, rough_number

Time: TypeAlias = dt.datetime | float | str
"""A date, a number or a label."""

_TIME_NAME = re.compile(
    "time|timestamp|datetime|date|epoch|unixtime|ts|ds|year|month|day|week|quarter|period"
    "|datum|zeit|zeitstempel|jahr|fecha|tiempo|temps|année|anno|ano|año"
)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_NAIVE_EPOCH = _EPOCH.replace(tzinfo=None)
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_SPREADSHEET_EPOCH_1904 = dt.datetime(1904, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_PER_SECOND = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_ORDER_DEPENDENT_DATE = re.compile(r"(?:[A-Za-z]+[., ]+)?\d\d?[-/. ]+\d\d?[-/. ]+\d\d(?!:)")
"""A date such as 03/04/24, perhaps after a weekday."""
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Numbers are dates only in these ranges. Elsewhere a counter is more likely.
_EPOCH_SECONDS_FROM = 6.3e8  # 1990
_EPOCH_SECONDS_TO = 4.1e9  # 2100
_SPREADSHEET_DAYS_FROM = 20_000  # 1954
_SPREADSHEET_DAYS_TO = 60_000  # 2064

_LONGEST_INTEGER = 19
"""Whole numbers of up to so many digits are read exactly, as epoch nanoseconds need."""
_SECONDS_PER_HOUR = 3600
_SECONDS_PER_DAY = 86_400


def is_time_name(name: str, *, exactly: bool = False) -> bool:
    """Whether `name` holds a word for time or, if `exactly`, is one apart from its unit."""
    if exactly:
        without_unit = re.sub(r"[(\[].*|[\W_]", "", name.lower())
        return bool(_TIME_NAME.fullmatch(without_unit))
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W\d_]+", camel_case_split.lower())
    return any(map(_TIME_NAME.fullmatch, words))


@dataclasses.dataclass(frozen=True)
class TimeFormat:
    """How to read a time column."""

    kind: str
    """One of "dates", "compact dates", "spreadsheet dates", "numbers" and "labels", or the unit
    of a time since 1970, such as "seconds"."""
    order: str | None = None
    """The order of day and month, if the dates do not start with the year."""
    from_1904: bool = False
    """Whether spreadsheet dates count from 1904, as in workbooks from old Macs."""

    def __str__(self) -> str:
        kind = f"epoch {self.kind}" if self.kind in _PER_SECOND else self.kind
        return f"{kind}, {_ORDER_WORDS[self.order]}" if self.order else kind


def find_time_format(
    name: str, sample: Sequence[str], cells: Iterable[str], order: str | None
) -> TimeFormat:
    """The format of a column, from a `sample` of it. All its `cells` may bear on the order."""
    numbers = [cell for cell in sample if is_number(cell)]
    if len(numbers) > len(sample) / 2:
        return TimeFormat(kind=numeric_time_kind(name, numbers))
    if sum(map(is_date, sample)) <= len(sample) / 2:
        return TimeFormat(kind="labels")
    # Only an order that the data need is worth reporting and remembering.
    if any(_ORDER_DEPENDENT_DATE.match(cell) for cell in sample):
        return TimeFormat(kind="dates", order=order or find_date_order(cells))
    return TimeFormat(kind="dates")


def numeric_time_kind(name: str, cells: Sequence[str]) -> str:
    """What a column of numbers counts, as a `TimeFormat.kind`."""
    named_as_date = bool(re.search("date|datum|month|period", name.lower()))

    def is_compact_date(cell: str) -> bool:
        if len(cell) == 6 and not named_as_date:
            return False  # 202403 is too like any other number.
        return cell.startswith(("18", "19", "20")) and _parse_compact_date(cell) is not None

    if all(map(is_compact_date, cells)):
        return "compact dates"
    median = statistics.median(map(rough_number, cells))
    for unit, per_second in _PER_SECOND.items():
        if _EPOCH_SECONDS_FROM < median / per_second < _EPOCH_SECONDS_TO:
            return unit
    if _SPREADSHEET_DAYS_FROM < median < _SPREADSHEET_DAYS_TO:
        # Under a vaguer name, it takes the long fractions of a day to tell them from seconds.
        long_fractions = any(re.search(r"[.,]\d{8}", cell) for cell in cells)
        if named_as_date or (is_time_name(name) and long_fractions):
            return "spreadsheet dates"
    return "numbers"


def epoch_microseconds(time: dt.datetime) -> int:
    """Microseconds since 1970, in UTC if the time has a zone."""
    return (time - (_EPOCH if time.tzinfo else _NAIVE_EPOCH)) // _MICROSECOND


class TimeReader:
    """Reads one series' times, oldest first: the order settles the hour that autumn repeats."""

    def __init__(
        self, time_format: TimeFormat, timezone: str | dt.tzinfo | None, decimal: str
    ) -> None:
        self.format = time_format
        self.decimal = decimal
        self.zone = zoneinfo.ZoneInfo(timezone) if isinstance(timezone, str) else timezone
        self._times_have_zones: bool | None = None
        # The last time that was read, and the step that led to it, in seconds.
        self._last_timestamp = -math.inf
        self._last_step = math.inf

    def read(self, cell: str) -> Time:
        """The time in `cell`, or a `ValueError` that says what is wrong with it."""
        if self.format.kind == "labels":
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
            raise ValueError(f"{quoted_cell(cell)} is not a time like the others ({self.format})")
        if not isinstance(time, dt.datetime):
            return time
        if self.zone:
            return self.in_zone(time)
        if self._times_have_zones is None:
            self._times_have_zones = time.tzinfo is not None
        if self._times_have_zones != (time.tzinfo is not None):
            raise ValueError("times with and without a zone are mixed; pass --timezone")
        return time

    def _parse(self, cell: str) -> dt.datetime | float | None:
        kind = self.format.kind
        if kind == "dates":
            if self.format.order is None and _ORDER_DEPENDENT_DATE.match(cell):
                return parse_date(cell, find_date_order([cell]))
            return parse_date(cell, self.format.order or "dmy")
        if kind == "compact dates":
            return _parse_compact_date(cell)
        if cell.isdecimal() and len(cell) <= _LONGEST_INTEGER:
            number = int(cell)
        else:
            number = parse_number(cell, self.decimal)
        if number is None or math.isinf(number):
            return None
        if kind == "numbers":
            return number
        if kind == "spreadsheet dates":
            epoch = _SPREADSHEET_EPOCH_1904 if self.format.from_1904 else _SPREADSHEET_EPOCH
            return epoch + dt.timedelta(seconds=round(number * _SECONDS_PER_DAY))
        return _EPOCH + dt.timedelta(microseconds=round(number * 10**6 / _PER_SECOND[kind]))

    def in_zone(self, time: dt.datetime) -> dt.datetime:
        """The next time of the series in the reader's zone, which is its own if it has none."""
        if time.tzinfo is None:
            time = self._resolve_repeated_hour(time.replace(tzinfo=self.zone))
        timestamp = time.timestamp()
        self._last_step = timestamp - self._last_timestamp
        self._last_timestamp = timestamp
        return time.astimezone(self.zone)

    def _resolve_repeated_hour(self, time: dt.datetime) -> dt.datetime:
        """Of a local time that occurs twice, the second, if the first would not move time on."""
        timestamp = time.timestamp()
        steps_back = timestamp < self._last_timestamp
        # Rows an hour or more apart show the change of clocks as a repeat, and not a step back.
        repeats = timestamp == self._last_timestamp and self._last_step >= _SECONDS_PER_HOUR
        if steps_back or repeats:
            second_occurrence = time.replace(fold=1)
            if second_occurrence.timestamp() > timestamp:
                return second_occurrence
        return time


def _parse_compact_date(cell: str) -> dt.datetime | None:
    """A date written as 202403, 20240305, 202403051230 or 20240305123000."""
    if not cell.isdecimal() or len(cell) not in (6, 8, 12, 14):
        return None
    year_and_month = cell[:6]
    day = cell[6:8] or "01"
    time_of_day = cell[8:] or "00"
    try:
        return dt.datetime.fromisoformat(f"{year_and_month}{day}T{time_of_day}")
    except ValueError:
        return None
