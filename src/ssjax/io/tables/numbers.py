"""Numbers as people write them: decimal commas, thousands separators, signs and missing values."""

import math
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil"}
    | {"\\n", "-", "--", "\u2013", "\u2014", ".", "..", "?"}
)

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_INFINITE = re.compile("[+-]?(?:inf|infinity|\u221e)", re.IGNORECASE)
_SYMBOL = re.compile(r"^([+(-]?) ?[$€£¥₹] ?| ?[$€£¥₹%](?=[)-]?$)")
_SPELLINGS = {
    mark: re.compile(
        # Groups of two before the last three digits are the Indian custom.
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})"
        rf"(?:[{mark}](\d*))?([eE][+-]?\d+)?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_OTHER = {".": ",", ",": "."}
_ENOUGH_VOTES = 200


def missing_words(extra: Iterable[str]) -> frozenset[str]:
    """The lower-case spellings of a missing value, with the user's own."""
    return MISSING | {word.strip().lower() for word in extra}


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` under a decimal mark, possibly infinite; None if it is no number."""
    if _PLAIN.fullmatch(cell) and (decimal == "." or "." not in cell or "e" in cell.lower()):
        return float(cell)
    text = _SYMBOL.sub(r"\1", unicodedata.normalize("NFKC", cell).replace("\u2212", "-"))
    if text[:1] + text[-1:] == "()":
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if _INFINITE.fullmatch(text):
        return math.inf
    match = _SPELLINGS[decimal].fullmatch(text)
    if not match or not (match[2] or match[3]):
        return None
    sign, whole, fraction, exponent = match.groups("")
    return float(f"{sign}{''.join(filter(str.isdecimal, whole))}.{fraction}{exponent}")


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def exact(value: float) -> str:
    """A float from a typed source, spelled so that its point cannot be a thousands separator."""
    text = repr(value)
    return text + "e0" if "." in text and "e" not in text else text


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that the cells prove, as 12,5 does and 1,250 does not."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
            if votes.total() == _ENOUGH_VOTES:
                break
    return votes.most_common(1)[0][0] if votes else None


def in_doubt(cell: str) -> bool:
    """Whether the value of `cell` depends on the decimal mark."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def likely_decimal(cells: Sequence[str], delimiter: str) -> str | None:
    """The decimal mark of cells such as 1,250 that prove none; None if it cannot be told."""
    doubtful = [cell for cell in cells if in_doubt(cell)]
    mark = "." if "." in doubtful[0] else ","
    if delimiter == ",":
        return "."
    whole = [abs(x) for c in cells if mark not in c and (x := parse_number(c, mark))]
    fractional = statistics.median(abs(parse_number(cell, mark) or 0) for cell in doubtful)
    if whole and 10 * fractional < statistics.median(whole) and max(whole) < 1000:
        # 963 beside 1.120: the separator appears just where the values pass a thousand.
        return _OTHER[mark]
    # Semicolons are used because the comma is the decimal mark. A wrong guess about a column
    # with no whole numbers in it changes its unit alone.
    return mark if (mark, delimiter) == (",", ";") or (mark == "." and not whole) else None
