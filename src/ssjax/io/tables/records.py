"""A row of cells as text, and what a cell looks like before it is parsed."""

import dataclasses

from ssjax.io.tables.dates import is_date, is_time_of_day
from ssjax.io.tables.numbers import is_number

COMMENT_PREFIXES = ("# ", "##", "#\t", "//", "```")
_LONGEST_VALUE = 64
"""A cell with more characters is text, and no parser is tried on it."""


@dataclasses.dataclass(slots=True)
class Record:
    """A row of cells, without their surrounding spaces."""

    line: int
    """The line of the file where it starts, from 1."""
    cells: list[str]
    comment: bool = False
    """Whether it starts as a comment does. A cell in quotes never does."""


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a time, as opposed to a word."""
    if not 0 < len(cell) <= _LONGEST_VALUE:
        return False
    return is_number(cell) or is_time_of_day(cell) or is_date(cell)


def is_comment(text: str) -> bool:
    """Whether a line, or its first cell, is a comment or a Markdown fence."""
    return text.startswith(COMMENT_PREFIXES) or text == "#"
