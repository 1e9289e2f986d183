"""Dates and times of day as people write them."""

import datetime as dt
import functools
import re
import unicodedata
from collections.abc import Iterable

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
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6}
_ZONE_HOURS |= {"PST": -8, "PDT": -7}

_ISO = re.compile(r"\d{4}-(?:\d\d-\d\d|W\d\d)|\d{8}T")
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT:_]))(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[AaPp])\.?[Mm]\.?)?\s*(?P<zone>Z|[A-Z]{3,4}\b)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?P<rest>\s+\d{4})?$"
)
_CLOCK_AFTER_YEAR = re.compile(r"(?<=/\d{4}):(?=\d\d:\d\d:\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|t)\b|\b(?:of|de|at)\b|[-/.,_\s年月日년월일]")
_QUARTER = re.compile(r"(\d{4})[-/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})")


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
    cell = _CLOCK_AFTER_YEAR.sub(" ", unicodedata.normalize("NFKC", cell))
    clock = _CLOCK.search(cell)
    day = _parse_day(cell[: clock.start()] + (clock["rest"] or "") if clock else cell, order)
    return _at_clock(day, clock) if day and clock else day


def is_date(cell: str) -> bool:
    """Whether `cell` is a date in any order."""
    return any(_reading(cell, order) for order in DATE_ORDERS)


def is_clock(cell: str) -> bool:
    """Whether `cell` is a time of day with no date."""
    return bool(_CLOCK.match(cell))


def date_order(cells: Iterable[str]) -> str:
    """The order of day, month and year that reads the most cells. Raises if two orders tie."""
    days = dict.fromkeys(_CLOCK.sub("", cell) for cell in cells if not cell[:4].isdecimal())
    readings = {order: [_reading(day, order) for day in days] for order in DATE_ORDERS}
    best, *others = sorted(DATE_ORDERS, key=lambda order: readings[order].count(None))
    for other in others:
        if readings[other].count(None) > readings[best].count(None):
            break
        for day, first, second in zip(days, readings[best], readings[other], strict=True):
            # By custom 25/03/24 and 25.03.24 end with the year, but 25-03-24 may start with it.
            if first and second and first != second and (other != "ymd" or "-" in day):
                raise ValueError(
                    f"The dates are ambiguous: {day.strip()!r} can be {first:%d %B %Y} or "
                    f"{second:%d %B %Y}. Pass --date-order {best} or --date-order {other}."
                )
    return best


def _reading(cell: str, order: str) -> dt.datetime | None:
    try:
        return parse_date(cell, order)
    except UnknownZoneError as error:
        return error.local


@functools.lru_cache(maxsize=4096)
def _parse_day(text: str, order: str) -> dt.datetime | None:
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    text = _WEEKDAY.sub("", unicodedata.normalize("NFC", text).lower()).strip()
    if quarter := _QUARTER.fullmatch(text):
        text = f"{quarter[1] or quarter[4]}-{3 * int(quarter[2] or quarter[3]) - 2}"
    elif re.fullmatch(r"\d{8}t?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    elif re.fullmatch(r"[-+]?[\d.,]*[.,]\d*-?|[-+]\d+", text) and text.count(".") != 2:
        return None  # A number, such as 2024.5.
    text = re.sub(r"^(\d{4})m(?=\d)", r"\1-", text)
    parts = _FILLER.sub(" ", text).split()
    if len(parts) == 1:
        parts = re.findall(r"\d+|\D+", parts[0])
    fields = _assign(parts, order)
    if fields is None or len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        return None
    try:
        year = int(fields["y"])
        if len(fields["y"]) == 2:
            year += 1900 if year >= 69 else 2000  # As POSIX has it.
        return dt.datetime(year, int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None


def _assign(parts: list[str], order: str) -> dict[str, str] | None:
    """Which part is the year, the month and the day."""
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    if len(words) == 1 and len(numbers) in (1, 2) and (month := _month(words[0])):
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[-1]) != 4)
        if len(numbers) == 2 and len(numbers[0]) == len(numbers[1]) == 2 and year_first:
            return None  # Nobody means the year 2005 by 05-Mar-24.
        year, *day = numbers if year_first else numbers[::-1]
        return {"y": year, "m": str(month), "d": day[0] if day else "1"}
    if words or len(numbers) not in (2, 3):
        return None
    if len(numbers) == 2:
        year, month = sorted(numbers, key=len, reverse=True)
        return {"y": year, "m": month, "d": "1"} if len(year) == 4 and len(month) <= 2 else None
    return dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))


def _month(word: str) -> int | None:
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


def _at_clock(day: dt.datetime, clock: re.Match[str]) -> dt.datetime | None:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "Pp")
    try:
        moment = day + dt.timedelta(hours=hour, minutes=minute, seconds=second)
        if clock["sign"]:
            offset = dt.timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
            return moment.replace(tzinfo=dt.timezone(-offset if clock["sign"] == "-" else offset))
    except (OverflowError, ValueError):
        return None
    if not clock["zone"]:
        return moment
    if clock["zone"] not in _ZONE_HOURS:
        raise UnknownZoneError(clock["zone"], moment)
    return moment.replace(tzinfo=dt.timezone(dt.timedelta(hours=_ZONE_HOURS[clock["zone"]])))
