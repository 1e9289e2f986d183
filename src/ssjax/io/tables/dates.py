"""Dates and times of day as people write them."""

import datetime as dt
import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ssjax.io.tables.options import DATE_ORDERS

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mars marzo marco maart mrz mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# Only abbreviations that mean one thing. CST and IST, for instance, each name three zones.
_ZONES_BY_OFFSET = {
    -8: "PST",
    -7: "PDT MST",
    -6: "MDT",
    -5: "EST",
    -4: "EDT",
    0: "Z UTC GMT WET",
    1: "WEST BST CET",
    2: "CEST EET",
    3: "EEST",
    9: "JST",
}
_ZONE_HOURS = {zone: hours for hours, zones in _ZONES_BY_OFFSET.items() for zone in zones.split()}
_EARLIEST_SHORT_YEAR = 69
"""Years of two digits run from 1969 to 2068, as POSIX has it."""

_ISO = re.compile(r"\d{4}-(?:\d\d-\d\d|W\d\d)|\d{8}T")
_TIME_OF_DAY = re.compile(
    r"""
    (?:^|(?<=[\sT:_]))
    (?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>\d\d(?:[.,]\d+)?) )?
    \s* (?: (?P<am_pm>[AaPp]) \.?[Mm]\.? )?
    \s* (?P<zone>Z|[A-Z]{3,4}\b)?
    \s* (?: (?P<offset_sign>[+-]) (?P<offset_hours>\d\d?) :? (?P<offset_minutes>\d\d)? )?
    (?P<year>\s+\d{4})?  # Unix's `date` puts the year last.
    $""",
    re.VERBOSE,
)
_COLON_AFTER_YEAR = re.compile(r"(?<=/\d{4}):(?=\d\d:\d\d:\d\d)")
"""As web servers log it: 05/Mar/2024:13:55:36."""
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_SEPARATOR = re.compile(r"(?<=\d)(?:st|nd|rd|th|t)\b|\b(?:of|de|at)\b|[-/.,_\s年月日년월일]")
"""All that can stand between the day, the month and the year."""
_QUARTER = re.compile(r"(\d{4})[-/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})")
_FRACTION_OR_SIGNED = re.compile(r"[-+]?[\d.,]*[.,]\d*-?|[-+]\d+")


class _DateFields(NamedTuple):
    """As digits, since their number matters."""

    year: str
    month: str
    day: str = "1"


class UnknownZoneError(ValueError):
    """A time carries an abbreviation that does not fix its offset. `local` is the rest of it."""

    def __init__(self, name: str, local: dt.datetime) -> None:
        super().__init__(f"the time zone {name} is ambiguous or unknown; pass --timezone")
        self.local = local


def parse_date(cell: str, order: str) -> dt.datetime | None:
    """The moment in `cell`, or None. `order` matters only where the spelling leaves it open."""
    if _ISO.match(cell):
        try:
            return dt.datetime.fromisoformat(cell)
        except ValueError:
            pass
    cell = _COLON_AFTER_YEAR.sub(" ", unicodedata.normalize("NFKC", cell))
    time_of_day = _TIME_OF_DAY.search(cell)
    if time_of_day is None:
        return _parse_day(cell, order)
    day = _parse_day(cell[: time_of_day.start()] + (time_of_day["year"] or ""), order)
    return None if day is None else _add_time_of_day(day, time_of_day)


def is_date(cell: str) -> bool:
    """Whether `cell` is a date in any order."""
    return any(_parse_date_in_any_zone(cell, order) for order in DATE_ORDERS)


def is_time_of_day(cell: str) -> bool:
    """Whether `cell` is a time of day with no date."""
    return bool(_TIME_OF_DAY.match(cell))


def find_date_order(cells: Iterable[str]) -> str:
    """The order of day, month and year that reads the most cells. Raises if two orders tie."""
    # A cell that starts with its year says nothing about the order.
    days = dict.fromkeys(_TIME_OF_DAY.sub("", cell) for cell in cells if not cell[:4].isdecimal())
    dates = {order: [_parse_date_in_any_zone(day, order) for day in days] for order in DATE_ORDERS}
    failures = {order: dates[order].count(None) for order in DATE_ORDERS}
    best = min(DATE_ORDERS, key=lambda order: failures[order])
    tied = [order for order in DATE_ORDERS if order != best and failures[order] == failures[best]]
    for other in tied:
        for day, first, second in zip(days, dates[best], dates[other], strict=True):
            # By custom 25/03/24 and 25.03.24 end with the year, but 25-03-24 may start with it.
            plausible = other != "ymd" or "-" in day
            if plausible and first and second and first != second:
                raise ValueError(
                    f"The dates are ambiguous: {day.strip()!r} can be {first:%d %B %Y} or "
                    f"{second:%d %B %Y}. Pass --date-order {best} or --date-order {other}."
                )
    return best


def _parse_date_in_any_zone(cell: str, order: str) -> dt.datetime | None:
    try:
        return parse_date(cell, order)
    except UnknownZoneError as error:
        return error.local


@functools.lru_cache(maxsize=4096)
def _parse_day(text: str, order: str) -> dt.datetime | None:
    """Midnight of the day in `text`. The cache serves the many rows that share a day."""
    fields = _date_fields(_date_parts(text), order)
    if fields is None or len(fields.year) not in (2, 4) or len(fields.day) > 2:
        return None
    try:
        year = int(fields.year)
        if len(fields.year) == 2:
            year += 1900 if year >= _EARLIEST_SHORT_YEAR else 2000
        return dt.datetime(year, int(fields.month), int(fields.day))
    except ValueError:
        return None


def _date_parts(text: str) -> list[str]:
    """The numbers and words of a date, in lower case and without accents or the weekday."""
    decomposed = unicodedata.normalize("NFD", text)
    text = "".join(character for character in decomposed if not unicodedata.combining(character))
    text = _WEEKDAY.sub("", unicodedata.normalize("NFC", text).lower()).strip()
    quarter_match = _QUARTER.fullmatch(text)
    if quarter_match:
        year = quarter_match[1] or quarter_match[4]
        quarter = int(quarter_match[2] or quarter_match[3])
        first_month = 3 * quarter - 2
        return [year, str(first_month)]
    if re.fullmatch(r"\d{8}t?", text):  # 20240305
        return [text[:4], text[4:6], text[6:8]]
    if _FRACTION_OR_SIGNED.fullmatch(text) and text.count(".") != 2:
        return []  # A number, such as 2024.5.
    text = re.sub(r"^(\d{4})m(?=\d)", r"\1-", text)  # 2024m3
    parts = _SEPARATOR.sub(" ", text).split()
    if len(parts) == 1:  # 05mar2024
        return re.findall(r"\d+|\D+", parts[0])
    return parts


def _date_fields(parts: list[str], order: str) -> _DateFields | None:
    """Which part is the year, the month and the day."""
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    if len(words) == 1:
        return _fields_with_month_name(words[0], numbers, order)
    if words:
        return None
    if len(numbers) == 2:
        year, month = sorted(numbers, key=len, reverse=True)
        return _DateFields(year=year, month=month) if len(year) == 4 and len(month) <= 2 else None
    if len(numbers) == 3:
        if len(numbers[0]) == 4:
            order = "ymd"
        by_letter = dict(zip(order, numbers, strict=True))
        return _DateFields(year=by_letter["y"], month=by_letter["m"], day=by_letter["d"])
    return None


def _fields_with_month_name(word: str, numbers: list[str], order: str) -> _DateFields | None:
    month = _month_number(word) if len(numbers) in (1, 2) else None
    if month is None:
        return None
    if len(numbers) == 1:
        return _DateFields(year=numbers[0], month=str(month))
    first, last = numbers
    year_first = len(first) == 4 or (order == "ymd" and len(last) != 4)
    if not year_first:
        return _DateFields(year=last, month=str(month), day=first)
    if len(first) == len(last) == 2:
        return None  # Nobody means the year 2005 by 05-Mar-24.
    return _DateFields(year=first, month=str(month), day=last)


def _month_number(word: str) -> int | None:
    """The one month that has a name starting with `word`, which needs three letters."""
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


def _add_time_of_day(day: dt.datetime, match: re.Match[str]) -> dt.datetime | None:
    hour = int(match["hour"])
    minute = int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    am_pm = match["am_pm"]
    # 24:00 is the end of the day, and second 60 is a leap second.
    if hour > (12 if am_pm else 24) or minute > 59 or second >= 61:
        return None
    if am_pm:
        hour %= 12
        if am_pm in "Pp":
            hour += 12
    try:
        moment = day + dt.timedelta(hours=hour, minutes=minute, seconds=second)
        if match["offset_sign"]:
            offset = dt.timedelta(
                hours=int(match["offset_hours"]), minutes=int(match["offset_minutes"] or 0)
            )
            if match["offset_sign"] == "-":
                offset = -offset
            return moment.replace(tzinfo=dt.timezone(offset))
    except (OverflowError, ValueError):
        return None
    zone = match["zone"]
    if not zone:
        return moment
    if zone not in _ZONE_HOURS:
        raise UnknownZoneError(zone, moment)
    return moment.replace(tzinfo=dt.timezone(dt.timedelta(hours=_ZONE_HOURS[zone])))
