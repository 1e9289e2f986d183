"""A sheet's header of several levels, as merged cells make and as pandas writes a `MultiIndex`."""

from collections.abc import Sequence

from ssjax.io.tables.header import joined_name
from ssjax.io.tables.records import Record, is_value
from ssjax.io.tables.sheet_xml import MergedRange


def with_levels_joined(head: list[Record], merged: Sequence[MergedRange]) -> list[Record]:
    """The first rows of a sheet, with any header of several levels made into one row.

    The levels are joined with dots if the lowest does not tell the columns apart, or if pandas
    has put the names of the index in a row of their own below them.
    """
    width = max((len(record.cells) for record in head), default=0)
    spans = [span for span in merged if len(span.columns) > 1 and span.rows.start <= len(head)]
    rows = [record.cells + [""] * (width - len(record.cells)) for record in head]
    data = next((i for i, row in enumerate(rows) if any(map(is_value, row))), len(rows))
    groups = [i for i in range(min(data + 1, len(rows))) if _names_groups(rows, i, spans)]
    if groups:
        # Below merged cells, labels such as years are a level too, if pandas' row for the names of
        # the index follows. That row is blank if the index has no name.
        below = groups[-1] + 2
        if data < below < len(rows) and (_index_width(rows, below) or not any(rows[below])):
            data = below + 1
    _spread_merged_names(rows[:data], spans)

    index_width = _index_width(rows, data - 1) if 2 < data < len(rows) else 0
    if index_width:
        first = data - 1
        while first > 0 and rows[first - 1][index_width] and not _is_title(head[first - 1]):
            first -= 1
        levels = range(first, data - 1)
        if len(levels) < 2:
            return head
        names = rows[data - 1][:index_width] + _joined(rows, levels)[index_width:]
        return _with_header(head, range(first, data), names)
    if groups and groups[-1] + 1 < data:
        levels = range(groups[0], groups[-1] + 2)
        names = _joined(rows, levels)
        lowest = [cell for cell, name in zip(rows[levels[-1]], names, strict=True) if name]
        if not all(lowest) or len(set(lowest)) < len(lowest):
            return _with_header(head, levels, names)
    return head


def _names_groups(rows: list[list[str]], i: int, spans: Sequence[MergedRange]) -> bool:
    """Whether row `i` has a cell merged across columns, and is more than a title."""
    starts = [span.columns.start for span in spans if span.rows.start == i + 1]
    filled = [j for j, cell in enumerate(rows[i]) if cell]
    return bool(starts) and len(filled) > 1


def _is_title(record: Record) -> bool:
    return not any(record.cells[1:])


def _spread_merged_names(rows: list[list[str]], spans: Sequence[MergedRange]) -> None:
    for span in spans:
        for row in rows[span.rows.start - 1 : span.rows.stop - 1]:
            for j in range(span.columns.start + 1, min(span.columns.stop, len(row))):
                row[j] = row[span.columns.start]


def _index_width(rows: list[list[str]], i: int) -> int:
    """How many columns the index takes, if row `i` holds its names and nothing else; or 0."""
    filled = [j for j, cell in enumerate(rows[i]) if cell]
    if not filled or any(map(is_value, rows[i])):
        return 0
    width = filled[-1] + 1
    labels_above = _joined(rows, range(i - 2, i))[width:]
    return width if labels_above and all(labels_above) and any(rows[i - 1][width:]) else 0


def _joined(rows: list[list[str]], levels: range) -> list[str]:
    return [joined_name(column) for column in zip(*(rows[i] for i in levels), strict=True)]


def _with_header(head: list[Record], replaced: range, names: list[str]) -> list[Record]:
    header = Record(line=head[replaced[-1]].line, cells=names)
    return [*head[: replaced.start], header, *head[replaced.stop :]]
