"""A table's body as text, with the line of every row and a note of every line left out."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssjax.io.tables import records as text_records
from ssjax.io.tables.header import Header, column_names, find_header
from ssjax.io.tables.options import Options, check_size
from ssjax.io.tables.records import Record, is_comment, is_value
from ssjax.io.tables.text import check_length

TEXT = np.dtypes.StringDType()
"""Sixteen bytes for a short cell, where a Python string takes about sixty."""

_HEAD_LINES = 400
_BLOCK_CELLS = 200_000
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)


class Grid(NamedTuple):
    """Columns of cells, none of them interpreted yet."""

    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    delimiter: str
    """A hint about the decimal mark. Typed sources give a comma, as their mark is the point."""


def describe_lines(lines: Sequence[int]) -> str:
    """As in "line 3" or "lines 3, 8, 9 and 4 more"."""
    more = f" and {len(lines) - 3:,} more" * (len(lines) > 3)
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


def grid_from_lines(lines: Iterator[str], options: Options, notes: list[str]) -> Grid:
    """The grid of delimited text or JSON Lines."""
    head = []
    for number, line in enumerate(itertools.islice(lines, _HEAD_LINES), 1):
        check_length(line, number)
        head.append(line)
    lines = itertools.chain(head, lines)
    if text_records.is_json(head):
        return _grid_from_json(lines)
    delimiter = options.delimiter
    if delimiter is None:
        delimiter = text_records.find_delimiter(head)
    return grid_from_records(
        text_records.delimited_records(lines, delimiter), delimiter, options, notes
    )


def grid_from_records(
    records: Iterator[Record], delimiter: str, options: Options, notes: list[str]
) -> Grid:
    """The grid below the header of `records`."""
    head = []
    for record in itertools.islice(records, _HEAD_LINES + (options.header or 0)):
        check_size(1, len(record.cells))
        head.append(record)
    header = find_header(head, options)
    left: dict[str, list[int]] = defaultdict(list)
    left["Skipped {}, above the data."] = header.skipped
    body = _without_footer(_body(itertools.chain(head, records), header, left), left)
    columns, lines = _columns(_padded(body, len(header.names), left), header.names)
    notes += [note.format(describe_lines(found)) for note, found in left.items() if found]
    return Grid(header.names, columns, lines, delimiter)


def fit_to_width(cells: list[str], width: int) -> list[str]:
    """`cells` without empty ones past the last column."""
    if any(cells[width:]):
        raise ValueError(
            f"there are {len(cells)} cells for {width} column{'s' * (width > 1)}. If a number "
            "holds the delimiter, it must be quoted; otherwise see --delimiter and --header"
        )
    return cells[:width]


def _body(
    records: Iterable[Record], header: Header, left: dict[str, list[int]]
) -> Iterator[Record]:
    blanks: list[int] = []
    repeated = header.record.cells if header.record else None
    if repeated and all(map(is_value, filter(None, repeated))):
        repeated = None
    started = False
    for record in records:
        line, cells = record
        if line < header.first_line:
            continue
        # A lone "" is how pandas writes a missing value in a single column.
        if not any(cells) and not len(cells) == len(header.names) == 1:
            blanks += [line] * started
        elif is_comment(cells[0]):
            left["Skipped {}: a comment."].append(line)
        elif cells == repeated:
            left["Skipped {}: the header again."].append(line)
        else:
            if blanks:
                left["Skipped {}: blank."] += blanks
            blanks, started = [], True
            yield record


def _without_footer(body: Iterator[Record], left: dict[str, list[int]]) -> Iterator[Record]:
    """Leave out totals and source notes, where they close a table that has no such rows above."""
    tail: list[Record] = []
    for block in iter(lambda: list(itertools.islice(body, 100)), []):
        tail += block
        yield from tail[:-50]
        del tail[:-50]
    footer = []
    while len(tail) > 1:
        first, *rest = tail[-1].cells
        remark = (
            len(tail[0].cells) > 1
            and not any(rest)
            and not is_value(first)
            and any(tail[0].cells[1:])
        )
        total = rest and _SUMMARY.match(first) and all(row.cells[0] != first for row in tail[:-1])
        if not (total or (remark and (is_value(tail[0].cells[0]) or not rest))):
            break
        footer.insert(0, tail.pop().line)
    left["Skipped {}: a total or a remark below the data."] = footer
    yield from tail


def _padded(body: Iterator[Record], width: int, left: dict[str, list[int]]) -> Iterator[Record]:
    for record in body:
        line, cells = record
        if len(cells) > width:
            try:
                record = Record(line, fit_to_width(cells, width))
            except ValueError as error:
                raise ValueError(f"Line {line}: {error}.") from None
        elif len(cells) < width:
            left["Too few cells on {}; the rest were taken as missing."].append(line)
        yield record


def _columns(body: Iterator[Record], names: Sequence[str]) -> tuple[list[np.ndarray], np.ndarray]:
    """Short rows are padded. `names` may grow while `body` is read, as JSON brings new keys."""
    blocks, lines, rows = [], [np.zeros(0, int)], 0
    while block := list(itertools.islice(body, _BLOCK_CELLS // max(len(names), 100))):
        rows, width = rows + len(block), len(names)
        check_size(rows, width)
        padded = [cells + [""] * (width - len(cells)) for _, cells in block]
        blocks.append([np.array(column, TEXT) for column in zip(*padded, strict=True)])
        lines.append(np.array([line for line, _ in block]))
    columns = []
    for _ in names:
        parts = [
            b.pop(0) if b else np.zeros(len(n), TEXT)
            for b, n in zip(blocks, lines[1:], strict=True)
        ]
        columns.append(np.concatenate([np.zeros(0, TEXT), *parts]))
    return columns, np.concatenate(lines)


def _grid_from_json(lines: Iterator[str]) -> Grid:
    names: list[str] = []
    known: set[str] = set()

    def body() -> Iterator[Record]:
        for number, line in enumerate(lines, 1):
            check_length(line, number)
            if not line.strip() or is_comment(line.strip()):
                continue
            try:
                cells = text_records.json_cells(line)
            except ValueError as error:
                raise ValueError(f"Line {number}: {error}.") from None
            if not known.issuperset(cells):
                names.extend(name for name in cells if name not in known)
                known.update(cells)
                check_size(1, len(names))
            yield Record(number, [cells.get(name, "") for name in names])

    columns, numbers = _columns(body(), names)
    return Grid(column_names(names), columns, numbers, ",")
