"""Counts and lists, as messages word them."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """As in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}s" if count > 1 else f"{count} {noun}"


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few of `names`, as in "a, b, c and 4 more"."""
    shown = ", ".join(names[:most])
    if len(names) > most:
        return f"{shown} and {len(names) - most:,} more"
    return shown


def describe_lines(lines: Sequence[int]) -> str:
    """As in "line 3" or "lines 3, 8, 9 and 4 more"."""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {listed([str(line) for line in lines], most=3)}"


def describe_column(name: str) -> str:
    """As in "column flow", or "column 2" for one that has no name of its own."""
    return name if name.startswith("column ") else f"column {name}"


def quoted_cell(cell: str) -> str:
    """The start of a cell in quotes, short enough for a message of one line."""
    return repr(cell[:40])
