"""The first lines of a feed as a table, from which its layout is chosen."""

from typing import NamedTuple

from ssjax.io.tables.delimited import find_delimiter, split_line
from ssjax.io.tables.grid import Grid, pack_records
from ssjax.io.tables.header import column_names, find_header
from ssjax.io.tables.json_lines import is_json, json_cells
from ssjax.io.tables.limits import MAX_LINE_LENGTH, check_size
from ssjax.io.tables.options import Options
from ssjax.io.tables.records import Record, is_comment, is_value

_JSON_TRIES = 3
"""How many lines are tried as JSON, since a feed may begin in the middle of one."""
_SPLIT_LENGTH = 100_000
"""Lines are cut to this length, which is within the `csv` module's limit for one cell."""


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


def read_head(lines: list[str], options: Options) -> FeedHead | None:
    """`lines` as a table; None if no value has come yet."""
    by_number = {n: line for n, line in enumerate(lines, 1) if len(line) <= MAX_LINE_LENGTH}
    usable = list(by_number.values())
    if any(is_json([line]) for line in usable[:_JSON_TRIES]):
        return _json_head(by_number)

    delimiter = find_delimiter(usable) if options.delimiter is None else options.delimiter
    records = [
        Record(line=number, cells=split_line(line[:_SPLIT_LENGTH], delimiter, strict=False))
        for number, line in by_number.items()
    ]
    check_size(rows=1, columns=max((len(record.cells) for record in records), default=0))
    with_values = [record for record in records if any(map(is_value, record.cells))]
    if not with_values or len(lines) <= (options.header or 0):
        return None

    header = find_header(records, options)
    width = len(header.names)
    body = []
    for record in with_values:
        fits = len(record.cells) >= width and not any(record.cells[width:])
        if fits and record.line >= header.first_line and not is_comment(record.cells[0]):
            body.append(Record(line=record.line, cells=record.cells[:width]))
    return FeedHead(
        grid=pack_records(iter(body), header.names, delimiter),
        delimiter=delimiter,
        header=header.record.cells if header.record else None,
        first_line=header.first_line,
        skipped=header.skipped,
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
