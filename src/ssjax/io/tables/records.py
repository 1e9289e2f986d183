"""From lines to records, for delimited text and JSON Lines."""

import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ssjax.io.tables.dates import is_clock, is_date
from ssjax.io.tables.numbers import exact, is_number
from ssjax.io.tables.text import check_length

_DELIMITERS = ("\t", ";", ",", "|", "", " ")
_COMMENTS = ("# ", "##", "#\t", "//", "```")
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_LONGEST_VALUE = 64


class Record(NamedTuple):
    """A row of cells, without their stray spaces."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a time, as opposed to a word."""
    return 0 < len(cell) <= _LONGEST_VALUE and (is_number(cell) or is_clock(cell) or is_date(cell))


def is_comment(text: str) -> bool:
    """Whether a line, or its first cell, is a comment or a Markdown fence."""
    return text.startswith(_COMMENTS) or text == "#"


def is_json(lines: Iterable[str]) -> bool:
    """Whether the first line that says anything starts a JSON object or array."""
    first = next((s for line in lines if (s := line.strip()) and not is_comment(s)), "")
    return bool(re.match(r'\{|\[\s*(?:$|[-\d"{[]|null|NaN)', first))


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that turns most of the text into values; empty for a single column."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        return declared[1]
    sample = [line[:2000] for line in lines[len(lines) // 3 :][-30:]]

    def unexplained(delimiter: str) -> float:
        if delimiter and not any(delimiter in line.strip(" ") for line in sample):
            return float("inf")
        rows = [split_line(line, delimiter, strict=False) for line in sample]
        words = [cell for row in rows for cell in row if not is_value(cell)]
        # Spaces also occur inside text, so they must explain clearly more than a rival does.
        return sum(map(len, words)) + (delimiter == " ") * 4 * len(words)

    costs = {delimiter: unexplained(delimiter) for delimiter in _DELIMITERS}
    if min(costs[delimiter] for delimiter in "\t;,|") < float("inf"):
        del costs[" "]
    best = min(costs, key=costs.__getitem__)
    if best in ("", ",", " "):
        # A line such as 12,5 or 1 120 is one number or two.
        for mark in (",", " "):
            split = [line.strip() for line in sample if mark in line.strip()]
            if split and all(is_number(line) for line in split):
                return mark if _has_two_columns(lines, mark) else ""
    return best


def split_line(line: str, delimiter: str, *, strict: bool = True) -> list[str]:
    """The cells of one line. If `strict`, a quote that is left open is an error."""
    if '"' not in line and delimiter != " ":
        return [cell.strip() for cell in (line.split(delimiter) if delimiter else [line])]
    try:
        cells = next(_reader([line], delimiter))
    except csv.Error as error:
        raise ValueError(str(error)) from None
    if strict and cells and cells[-1].endswith("\n"):
        raise ValueError("a quote is not closed")
    return [cell.strip() for cell in cells]


def delimited_records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The records of a whole file, in which a quoted cell may span lines."""

    def checked() -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            check_length(line, number)
            yield line.replace('"', "").strip() if line.isspace() or is_comment(line) else line

    reader, line = _reader(checked(), delimiter), 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise ValueError(f"Line {line}: a quote is not closed.")
            yield Record(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line}: a quote is not closed, or {error}.") from None


def json_cells(line: str) -> dict[str, str]:
    """One JSON object or array as cells by name. Nested names are joined with dots."""
    if re.match(r"\s*(?:\[\s*\{|[{[]\s*$)", line):
        raise ValueError(
            "JSON Lines has one row on each line, and this is a whole document. "
            "`jq -c '.[]'` converts an array of rows"
        )
    try:
        value = json.loads(line.strip().removesuffix(","), parse_int=str)
        if not isinstance(value, dict | list):
            raise ValueError("a row must be a JSON object or array")
        return dict(_flatten(value, ""))
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON ({error.msg}, at character {error.pos + 1})") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def _flatten(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for position, item in enumerate(value, 1):
            yield from _flatten(item, f"{name}.{position}" if name else f"column {position}")
    else:
        text = exact(value) if isinstance(value, float) else "" if value is None else str(value)
        # JSON can spell half of a surrogate pair, which no output could encode.
        yield name.encode(errors="replace").decode(), text.encode(errors="replace").decode().strip()


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    # No line holds a NUL, so it serves as the delimiter of a single column.
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter or "\0", skipinitialspace=True)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like rows of the table."""
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        delimiter in line and any(map(is_value, split_line(line.replace('"', ""), delimiter)))
        for line in inner
    )


def _has_two_columns(lines: list[str], mark: str) -> bool:
    rows = [line.strip().split(mark) for line in lines if is_number(line.strip())]
    if any(len(row) != len(rows[0]) for row in rows):
        return False
    firsts = [int(row[0]) for row in rows if row[0].isdecimal()]
    steps = {later - earlier for earlier, later in itertools.pairwise(firsts)}
    if len(firsts) > 2 and len(steps) == 1 and steps != {0}:
        return True
    headers = [line for line in lines if not is_number(line.strip())]
    return mark == "," and (not headers or mark in headers[-1])
