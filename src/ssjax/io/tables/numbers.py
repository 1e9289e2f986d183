"""Numbers as people write them: decimal commas, thousands separators, signs and missing values."""

import math
import re
import struct
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil"}
    | {"\\n", "-", "--", "\u2013", "\u2014", ".", "..", "?"}
)

SPREADSHEET_ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
)
"""What a formula gives when it fails. #N/A is not among them, since it marks a missing value."""

_FLOAT32_WHOLE_FROM = 2**23
"""From here on, a float32 has no fraction."""

OTHER_MARK = {".": ",", ",": "."}
"""For each decimal mark, the one that then separates thousands."""

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
"""A number as Python writes it."""
_INFINITE = re.compile("[+-]?(?:inf|infinity|\u221e)", re.IGNORECASE)
_UNIT_SYMBOL = re.compile(r"^([+(-]?) ?[$€£¥₹] ?| ?[$€£¥₹%](?=[)-]?$)")
"""A currency before the digits, with any sign ahead of it captured, or a symbol after them."""


def _number_pattern(decimal: str) -> re.Pattern[str]:
    separator = OTHER_MARK[decimal]
    in_thousands = rf"[1-9]\d{{0,2}}(?:[{separator} '\u2019]\d{{3}})+"
    # Groups of two before the last three digits are the Indian custom.
    in_lakhs = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    return re.compile(
        rf"(?P<sign>[+-]?)(?P<whole>\d*|{in_thousands}|{in_lakhs})"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d+)?"
    )


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}


def missing_words(extra: Iterable[str]) -> frozenset[str]:
    """The lower-case spellings of a missing value, with the user's own."""
    return MISSING | {word.strip().lower() for word in extra}


def missing_codes(words: Iterable[str]) -> list[float]:
    """The numbers among the user's marks for a missing value, so that -999 also matches -999.0.

    A code with a fraction comes in two forms, since data that were once float32 hold -999.9 as
    -999.9000244140625.
    """
    codes = []
    for word in words:
        code = parse_number(word, ".")
        if code is None:
            code = parse_number(word, ",")
        if code is None:
            continue
        codes.append(-code if math.isinf(code) and word.startswith("-") else code)
        if abs(code) < _FLOAT32_WHOLE_FROM:
            (rounded,) = struct.unpack("f", struct.pack("f", code))
            if not rounded.is_integer():
                codes.append(rounded)
    return codes


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` under a decimal mark, possibly infinite; None if it is no number."""
    # Before an exponent, a point is the decimal mark whatever `decimal` says.
    if _PLAIN.fullmatch(cell) and (decimal == "." or "." not in cell or "e" in cell.lower()):
        return float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    text = _UNIT_SYMBOL.sub(r"\1", text)
    # Accounts write a negative number as (12.5) or 12.5-.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if _INFINITE.fullmatch(text):
        return math.inf
    match = _NUMBER_PATTERNS[decimal].fullmatch(text)
    if not match:
        return None
    sign, whole, fraction, exponent = match.groups("")
    if not whole and not fraction:
        return None
    digits = "".join(filter(str.isdecimal, whole))
    return float(f"{sign}{digits}.{fraction}{exponent}")


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def rough_number(cell: str) -> float:
    """The value with either mark taken as decimal, or else 0: enough to judge a column by."""
    return parse_number(cell.replace(",", "."), ".") or 0.0


def unambiguous_text(value: float) -> str:
    """A float from a typed source, spelled so that its point cannot be a thousands separator."""
    text = repr(value)
    return text + "e0" if "." in text and "e" not in text else text
