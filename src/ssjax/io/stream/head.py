"""The first lines of a feed as a table, from which its layout is chosen."""

from collections.abc import Collection
from typing import NamedTuple

from ssjax.io.tables.delimited import find_delimiter, split_record
from ssjax.io.tables.grid import Grid, pack_records
from ssjax.io.tables.header import RowShape, column_names, find_header
from ssjax.io.tables.json_lines import is_json, json_cells
from ssjax.io.tables.limits import MAX_LINE_LENGTH, check_size
from ssjax.io.tables.options import Options
from ssjax.io.tables.quotes import LineJoiner, looks_like_row, split_line
from ssjax.io.tables.records import Record, is_value

_JSON_TRIES = 3
"""How many lines are tried as JSON, since a feed may begin in the middle of one."""
_SPLIT_LENGTH = 100_000
"""Lines are cut to this length, which is within the `csv` module's limit for one cell."""

# A quote that is still open after so many lines, or so many that look like rows, is stray.
_MOST_QUOTED_LINES = 1000
_MOST_QUOTED_ROWS = 50


class FeedHead(NamedTuple):
    """The first lines of a feed, without those that are bad."""

    grid: Grid
    delimiter: str | None
    """None for JSON Lines."""
    header: list[str] | None
    """The header's cells, or the JSON keys, as they were written."""
    first_line: int
    """Where the data start."""
    skipped: list[int]
    """The other lines above the data that hold anything."""
    shape: RowShape | None = None
    """None for JSON Lines."""


def feed_joiner(delimiter: str, width: int | None, parsed: Collection[int] = ()) -> LineJoiner:
    """A joiner that holds rows back only for a while, in case a quote is never closed.

    Args:
        delimiter: The feed's.
        width: How many cells a row has, if that is known yet.
        parsed: The columns of times and values. No text spans lines there, so one row below an
            open quote shows it to be stray.
    """
    rows_below = 0
    column = 0

    def gives_up(lines: list[str]) -> bool:
        nonlocal rows_below, column
        line = lines[-1][:_SPLIT_LENGTH]
        if len(lines) == 1:
            rows_below = 0
            column = len(split_line(line, delimiter, strict=False)) - 1
            return False
        rows_below += looks_like_row(line, delimiter, width or max(line.count(delimiter), 1) + 1)
        is_text = column not in parsed and (width is None or column < width)
        return rows_below > (_MOST_QUOTED_ROWS if is_text else 0) or len(lines) > _MOST_QUOTED_LINES

    return LineJoiner(delimiter, gives_up)


def read_head(lines: list[str], options: Options, *, final: bool) -> FeedHead | None:
    """`lines` as a table; None if no value has come yet.

    A record whose quote is open is left for later, unless these lines are `final`.
    """
    by_number = {n: line for n, line in enumerate(lines, 1) if len(line) <= MAX_LINE_LENGTH}
    usable = list(by_number.values())
    if any(is_json([line]) for line in usable[:_JSON_TRIES]):
        return _json_head(by_number)

    delimiter = find_delimiter(usable) if options.delimiter is None else options.delimiter
    joiner = feed_joiner(delimiter, width=None)
    texts = [
        text for n in range(1, len(lines) + 1) for text in joiner.take(n, by_number.get(n, ""))
    ]
    if final:
        texts += joiner.finish()
    records = [split_record(text.line, text.text[:_SPLIT_LENGTH], delimiter) for text in texts]
    check_size(rows=1, columns=max((len(record.cells) for record in records), default=0))
    with_values = [record for record in records if any(map(is_value, record.cells))]
    if not with_values or len(lines) <= (options.header or 0):
        return None

    header = find_header(records, options)
    width = len(header.names)
    body = []
    for record in with_values:
        fits = len(record.cells) >= width and not any(record.cells[width:])
        if fits and record.line >= header.first_line and not header.shape.is_comment(record):
            body.append(Record(line=record.line, cells=record.cells[:width]))
    return FeedHead(
        grid=pack_records(iter(body), header.names, delimiter),
        delimiter=delimiter,
        header=header.record.cells if header.record else None,
        first_line=header.first_line,
        skipped=header.skipped,
        shape=header.shape,
    )


def _json_head(lines: dict[int, str]) -> FeedHead:
    objects = {}
    for number, line in lines.items():
        try:
            objects[number] = json_cells(line)
        except ValueError:
            continue  # It is reported when the lines are read as rows.
    keys = list(dict.fromkeys(key for cells in objects.values() for key in cells))
    check_size(rows=1, columns=len(keys))
    records = (
        Record(line=number, cells=[cells.get(key, "") for key in keys])
        for number, cells in objects.items()
    )
    grid = pack_records(records, column_names(keys), delimiter=",")
    return FeedHead(grid=grid, delimiter=None, header=keys, first_line=1, skipped=[])
