"""Finding the header and the first row of data below titles, notes and units."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ssjax.io.tables.numbers import missing_words
from ssjax.io.tables.options import Options
from ssjax.io.tables.records import Record, is_comment, is_value
from ssjax.io.tables.times import is_time_name

_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°µ²³].*|\W+|units?|[a-zA-Z]{1,2}|yyyy.*", re.IGNORECASE)
_SPOILED = re.compile(r"^#[A-Z]|(?:^| )[-+<>~]?[\d.,]+$|^\d")
"""A line that is a bad value, and not the name of a single column."""


class Header(NamedTuple):
    """The top of a table."""

    names: list[str]
    """A distinct name for each column."""
    record: Record | None
    """The header as it was written, if there is one."""
    first_line: int
    """Where the data start."""
    skipped: list[int]
    """The other lines above the data that hold anything."""


def find_header(records: Sequence[Record], options: Options) -> Header:
    """The header of the table that starts with `records`."""
    rows = [record for record in records if any(record.cells)]
    if options.header is None:
        header, start = _guess(rows, missing_words(options.missing))
    else:
        header = next((row for row in rows if row.line == options.header), None)
        if options.header and header is None:
            raise ValueError(f"--header is {options.header}, but there are no names on that line.")
        start = options.header + 1
    body = [row for row in rows if row.line >= start and not is_comment(row.cells[0])]
    widths = Counter(len(row.cells) for row in body)
    cells = header.cells if header else [""] * max(widths, key=widths.__getitem__, default=0)
    skipped = [row.line for row in rows if row.line < start and row is not header]
    return Header(column_names(cells), header, start, skipped)


def column_names(cells: Sequence[str]) -> list[str]:
    """Printable, distinct names. A column with none is called by its number, from 1."""
    names: dict[str, None] = {}
    for position, cell in enumerate(cells, 1):
        cell = " ".join(unicodedata.normalize("NFC", cell).split())
        cell = re.sub(r"^#+ ?(?=.)", "", cell) if position == 1 else cell
        name = stem = "".join(filter(str.isprintable, cell)) or f"column {position}"
        copy = 1
        while name in names:
            name = f"{stem} ({(copy := copy + 1)})"
        names[name] = None
    return list(names)


def _guess(rows: list[Record], missing: frozenset[str]) -> tuple[Record | None, int]:
    """The header, and the line where the data start."""
    shapes = [_shape(row.cells, missing) for row in rows]
    runs = [list(run) for data, run in itertools.groupby(shapes, lambda s: "v" in s) if data]
    if not runs:
        return (rows[0], rows[0].line + 1) if rows else (None, 1)
    body = max(reversed(runs), key=len)
    body = body[(len(body) + 1) // 3 :]
    columns = [Counter(column) for column in itertools.zip_longest(*body, fillvalue=" ")]
    typed = [i for i, column in enumerate(columns) if column["v"] > column["w"]]
    filled = [i for i in typed if columns[i]["v"] > len(body) / 2]
    shapes = [shape.ljust(len(columns)) for shape in shapes]
    full = (i for i, s in enumerate(shapes) if "v" in s and all(s[j] == "v" for j in filled))
    anchor = next(full, shapes.index(body[0].ljust(len(columns))))

    def names_only(i: int) -> bool:
        title = len(columns) > 1 and not any(rows[i].cells[1:]) and typed != [0]
        marks = {shapes[i][j] for j in typed or range(len(columns))}
        return not title and "v" not in marks and bool(marks & {"w", "c"})

    def names_with_numbers(i: int) -> bool:
        cells, below = rows[i].cells, [cell for row in rows[i + 1 : i + 9] for cell in row.cells]
        numbers = [cell for cell, mark in zip(cells, shapes[i], strict=False) if mark == "v"]
        words = [cells[j] for j in typed if shapes[i][j] == "w"]
        if not numbers:
            return False
        if any(map(is_time_name, words)) or len(words) > len(numbers):
            return True
        if words:
            return len(numbers) > 1 and (_counts_from(0, numbers) or _counts_from(1, numbers))
        # pandas numbers the columns that have no names, but a first row may be 0 or 0,1 too.
        unlike = len(numbers) > 2 or not all(cell.isdecimal() for cell in below)
        return unlike and _counts_from(0, numbers) and "w" not in shapes[i]

    found = [i for i in range(anchor) if names_only(i)]
    found = [i for i in (anchor, anchor - 1) if i >= 0 and names_with_numbers(i)][:1] + found
    if len(columns) == 1 and len(found) > 1 and _SPOILED.search(rows[found[-1]].cells[0]):
        found.pop()
    if not found:
        # Details such as "Station,1234" can pass for data above the real header.
        later = range(anchor, min(anchor + 20, len(rows) - 1))
        found = [i for i in later if names_only(i) and shapes[i].count("w") == len(columns) > 1][:1]
    if not found:
        data = (i for i in range(anchor) if "v" in shapes[i] and len(rows[i].cells) >= len(columns))
        return None, rows[next(data, anchor)].line

    def merit(i: int) -> tuple[bool, int, bool, int, int]:
        cells = rows[i].cells
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        named = len({cell for cell in cells if cell})
        alone = len(columns) == 1 and i + 1 < len(rows) and rows[i + 1].line > rows[i].line + 1
        return not alone, named, any(map(is_time_name, cells)), -units, i

    # Of the last three: group names, column names and units.
    last = max(found)
    return rows[max((i for i in found if i > last - 3), key=merit)], rows[last].line + 1


def _counts_from(start: int, cells: list[str]) -> bool:
    return cells == [str(start + i) for i in range(len(cells))]


def _shape(cells: list[str], missing: frozenset[str]) -> str:
    """A letter for each cell: v for a value, w for a word, c in a comment, a space if missing."""
    if is_comment(cells[0]):
        return "c" * len(cells)
    return "".join(" " if c.lower() in missing else "v" if is_value(c) else "w" for c in cells)
