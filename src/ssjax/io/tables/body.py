"""The rows of data below a header, without the blanks, comments and totals among them."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from ssjax.io.phrases import describe_lines
from ssjax.io.tables.dates import is_date
from ssjax.io.tables.header import Header
from ssjax.io.tables.numbers import is_number
from ssjax.io.tables.records import Record, is_value

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)
_TAIL_ROWS = 50
"""How many of the last rows are searched for a footer."""

ABOVE_THE_DATA = "Skipped {}, above the data."
NOT_A_COMMENT = "Read {} as data: the first cell is like a comment, but the others fit the table."
_COMMENT = "Skipped {}: a comment."
_REPEATED_HEADER = "Skipped {}: the header again."
_BLANK = "Skipped {}: blank."
_FOOTER = "Skipped {}: a total or a remark below the data."
_TOO_SHORT = "Too few cells on {}; the rest were taken as missing."


def body_records(records: Iterable[Record], header: Header, notes: list[str]) -> Iterator[Record]:
    """The rows of data, each as wide as the header.

    When the last has been given, `notes` gains a note on each kind of line that was left out.
    """
    lines_by_note: dict[str, list[int]] = defaultdict(list)
    lines_by_note[ABOVE_THE_DATA] = header.skipped
    rows = _filled_rows(records, header, lines_by_note)
    width = len(header.names)
    for record in _without_footer(rows, lines_by_note):
        if len(record.cells) > width:
            try:
                record = Record(line=record.line, cells=fit_to_width(record.cells, width))
            except ValueError as error:
                raise ValueError(f"Line {record.line}: {error}.") from None
        elif len(record.cells) < width:
            lines_by_note[_TOO_SHORT].append(record.line)
            record = Record(line=record.line, cells=_padded_cells(record.cells, width))
        yield record
    for note, lines in lines_by_note.items():
        if lines:
            notes.append(note.format(describe_lines(lines)))


def fit_to_width(cells: list[str], width: int) -> list[str]:
    """`cells` without empty ones past the last column."""
    if any(cells[width:]):
        noun = "columns" if width > 1 else "column"
        raise ValueError(
            f"there are {len(cells)} cells for {width} {noun}. If a number "
            "holds the delimiter, it must be quoted; otherwise see --delimiter and --header"
        )
    return cells[:width]


def _padded_cells(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _filled_rows(
    records: Iterable[Record], header: Header, lines_by_note: dict[str, list[int]]
) -> Iterator[Record]:
    """The records below the header that are not blank, a comment or the header again."""
    header_cells = header.record.cells if header.record else None
    if header_cells and all(is_value(cell) for cell in header_cells if cell):
        # A row that equals a header of numbers may well be data.
        header_cells = None
    first_line = header.first_line
    # Blank lines get a note only if there are data both above and below them.
    blank_lines: list[int] = []
    data_started = False
    for record in records:
        if record.line < first_line:
            continue
        cells = record.cells
        # A lone "" is not blank: it is how pandas writes a missing value in a single column.
        if not any(cells) and not len(cells) == len(header.names) == 1:
            if data_started:
                blank_lines.append(record.line)
        elif record.comment and header.shape.is_comment(record):
            lines_by_note[_COMMENT].append(record.line)
        elif cells == header_cells:
            lines_by_note[_REPEATED_HEADER].append(record.line)
        else:
            if blank_lines:
                lines_by_note[_BLANK] += blank_lines
                blank_lines = []
            if record.comment:
                lines_by_note[NOT_A_COMMENT].append(record.line)
            data_started = True
            yield record


def _without_footer(
    rows: Iterator[Record], lines_by_note: dict[str, list[int]]
) -> Iterator[Record]:
    """Leave out totals and source notes, where they close a table that has no such rows above."""
    tail: list[Record] = []
    while block := list(itertools.islice(rows, 2 * _TAIL_ROWS)):
        tail += block
        yield from tail[:-_TAIL_ROWS]
        del tail[:-_TAIL_ROWS]
    footer_lines = []
    while len(tail) > 1:
        last = tail[-1]
        if not (_is_total(last, above=tail[:-1]) or _is_remark(last, ordinary=tail[0])):
            break
        footer_lines.insert(0, last.line)
        tail.pop()
    lines_by_note[_FOOTER] = footer_lines
    yield from tail


def _is_total(row: Record, above: list[Record]) -> bool:
    """Whether `row` starts with a word such as "Total", as none of those above it does."""
    label = row.cells[0]
    if len(row.cells) == 1 or not _TOTAL.match(label):
        return False
    if any(is_date(cell) and not is_number(cell) for cell in row.cells[1:]):
        return False  # A total has no date, so this is a name such as "Total Energies".
    return all(other.cells[0] != label for other in above)


def _is_remark(row: Record, ordinary: Record) -> bool:
    """Whether `row` is text in its first cell alone, unlike an ordinary row."""
    if is_value(row.cells[0]) or any(row.cells[1:]) or not any(ordinary.cells[1:]):
        return False
    # Where ordinary rows start with a word too, one with all its delimiters is a missing row.
    return is_value(ordinary.cells[0]) or len(row.cells) == 1
