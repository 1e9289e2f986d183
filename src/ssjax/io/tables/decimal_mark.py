"""Deciding whether the point or the comma is the decimal mark, and telling the user."""

import statistics
from collections import Counter
from collections.abc import Iterable, Sequence

from ssjax.io.tables.numbers import OTHER_MARK, parse_number

_ENOUGH_VOTES = 200
"""So many cells that prove a mark settle it, and the rest of the column is not looked at."""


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
    return max(votes, key=lambda mark: votes[mark], default=None)


def is_ambiguous(cell: str) -> bool:
    """Whether the value of `cell` depends on the decimal mark."""
    with_point = parse_number(cell, ".")
    with_comma = parse_number(cell, ",")
    return with_point is not None and with_comma is not None and with_point != with_comma


def likely_decimal(cells: Sequence[str], delimiter: str) -> str | None:
    """The decimal mark of cells such as 1,250 that prove none; None if it cannot be told."""
    if delimiter == ",":
        return "."
    ambiguous = [cell for cell in cells if is_ambiguous(cell)]
    mark = "." if "." in ambiguous[0] else ","
    unmarked = (parse_number(cell, mark) for cell in cells if mark not in cell)
    whole_numbers = [abs(number) for number in unmarked if number]
    if whole_numbers and max(whole_numbers) < 1000:
        # 963 beside 1.120: read as fractions, the marked cells would be far smaller than the
        # rest, and the mark appears just where the values pass a thousand.
        as_fractions = [abs(parse_number(cell, mark) or 0) for cell in ambiguous]
        if 10 * statistics.median(as_fractions) < statistics.median(whole_numbers):
            return OTHER_MARK[mark]
    if mark == "," and delimiter == ";":
        return mark  # Semicolons are used because the comma is the decimal mark.
    if mark == "." and not whole_numbers:
        return mark  # If this is wrong, it changes the column's unit alone.
    return None


def guess_needs_note(cell: str, delimiter: str) -> bool:
    """Whether a guess about `cell` deserves a note: 1.250 between commas is plainly a fraction."""
    return "," in cell or delimiter != ","


def guess_note(cell: str, decimal: str) -> str:
    """What to tell a user about a decimal mark that was guessed."""
    return f"Read {cell!r} as {parse_number(cell, decimal):g}; if that is wrong, pass --decimal."


def ambiguity_message(cell: str) -> str:
    """What to tell a user about a decimal mark that cannot be guessed."""
    return (
        f"{cell!r} is ambiguous; pass --decimal . for {parse_number(cell, '.'):g} "
        f"or --decimal , for {parse_number(cell, ','):g}"
    )
