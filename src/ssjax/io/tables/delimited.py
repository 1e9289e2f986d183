"""Delimited text: finding the delimiter, and splitting lines into records."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from ssjax.io.phrases import describe_lines
from ssjax.io.tables.limits import check_line_length
from ssjax.io.tables.numbers import is_number
from ssjax.io.tables.quotes import QUOTED_TEXT, LineJoiner, RecordText, looks_like_row, split_line
from ssjax.io.tables.records import COMMENT_PREFIXES, Record, is_comment, is_value

QUOTED_ROWS = "A quoted cell on {} holds what look like rows; they were read as its text."

_SINGLE_COLUMN = ""
_PUNCTUATION = ("\t", ";", ",", "|")
_DELIMITERS = (*_PUNCTUATION, _SINGLE_COLUMN, " ")
"""In order of preference, where several fit equally well."""
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
"""Excel's way to name the delimiter on the first line, as in `sep=;`."""
_COMMENT_OR_QUOTED_CELL = re.compile(
    rf"""
    (?P<comment> ^ (?:{"|".join(map(re.escape, COMMENT_PREFIXES))}) .* )
    | (?<![^\n\t;,|\ ]) " (?P<text>{QUOTED_TEXT}) (?: (?P<closed>") (?![^\n\t;,|\ ]) | \Z )
    """,
    re.MULTILINE | re.VERBOSE,
)
"""A quoted cell under any of the delimiters, which the end of the sample may cut short."""

_SAMPLE_LINES = 30
_SAMPLE_LINE_LENGTH = 2000
_SPACE_PENALTY = 4
"""Characters added to the cost of each word that splitting at spaces leaves. Spaces also occur
inside text, so they must explain clearly more than a rival does."""


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that turns most of the text into values; empty for a single column."""
    declaration = _DECLARATION.fullmatch(next(filter(_holds_cells, lines), ""))
    if declaration:
        return declaration[1]
    lines = list(filter(_holds_cells, _without_quoted_words(lines)))
    # Titles and the header come first, so the sample is from the end.
    later_lines = lines[len(lines) // 3 :]
    sample = [line[:_SAMPLE_LINE_LENGTH] for line in later_lines[-_SAMPLE_LINES:]]

    costs = {delimiter: _delimiter_cost(delimiter, sample) for delimiter in _DELIMITERS}
    if any(costs[delimiter] < math.inf for delimiter in _PUNCTUATION):
        del costs[" "]
    best = min(costs, key=lambda delimiter: costs[delimiter])
    if best in (_SINGLE_COLUMN, ",", " "):
        # A line such as 12,5 or 1 120 is one number or two.
        for mark in (",", " "):
            with_mark = [line.strip() for line in sample if mark in line.strip()]
            if with_mark and all(is_number(line) for line in with_mark):
                return mark if _has_two_columns(lines, mark) else _SINGLE_COLUMN
    return best


def split_record(line: int, text: str, delimiter: str, *, strict: bool = False) -> Record:
    """The record that starts on this line. If `strict`, a quote that is left open is an error."""
    if not text or text.isspace():
        return Record(line=line, cells=[])
    try:
        cells = split_line(text, delimiter, strict=strict)
    except ValueError as error:
        raise ValueError(f"Line {line}: {error}.") from None
    comment = is_comment(cells[0]) and not text.lstrip().startswith('"')
    return Record(line=line, cells=cells, comment=comment)


def delimited_records(lines: Iterable[str], delimiter: str, notes: list[str]) -> Iterator[Record]:
    """The records of a whole file, in which a quoted cell may span lines."""
    joiner = LineJoiner(delimiter)
    lines_holding_rows = []
    last_line = 0

    def checked_record(joined: RecordText) -> Record:
        record = split_record(joined.line, joined.text, delimiter)
        if joiner.opens_cell(joined.text) and not record.comment:
            # A remark on the last line takes in no rows, and is no number that was cut short.
            is_last_remark = joined.line == last_line and not is_value(record.cells[-1])
            if not is_last_remark:
                raise ValueError(f"Line {joined.line}: a quote is not closed.")
        if quotes_rows(record.cells, delimiter):
            lines_holding_rows.append(record.line)
        return record

    number = 0
    for number, line in enumerate(lines, 1):
        check_line_length(line, number)
        # Most lines are whole records, which are quicker to split than to test for an open quote.
        try:
            record = (
                None if joiner.open_lines else split_record(number, line, delimiter, strict=True)
            )
        except ValueError:
            record = None
        if record is None:
            yield from map(checked_record, joiner.take(number, line))
        else:
            yield record
    last_line = number
    yield from map(checked_record, joiner.finish())
    if lines_holding_rows:
        notes.append(QUOTED_ROWS.format(describe_lines(lines_holding_rows)))


def quotes_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a record takes in lines that look like rows, as two stray quotes would make it."""
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(looks_like_row(line, delimiter, len(cells)) for line in inner_lines)


def _holds_cells(line: str) -> bool:
    return bool(line.strip()) and not is_comment(line)


def _without_quoted_words(lines: Sequence[str]) -> list[str]:
    """`lines` with one letter for the text of each quoted cell, which shows no delimiter."""
    whole = "\n".join(lines)

    def replacement(match: re.Match[str]) -> str:
        if match["comment"] or is_value(match["text"].strip()):
            return match[0]
        if match["closed"]:
            return '"x"'
        # A stray quote in a title must not hide the whole table.
        table_has_begun = any(mark in whole[: match.start()] for mark in _PUNCTUATION)
        return '"x"' if table_has_begun else match[0]

    return _COMMENT_OR_QUOTED_CELL.sub(replacement, whole).split("\n")


def _delimiter_cost(delimiter: str, sample: list[str]) -> float:
    """The number of characters that are part of no value, once the sample is split."""
    if delimiter and not any(delimiter in line.strip(" ") for line in sample):
        return math.inf
    rows = [split_line(line, delimiter, strict=False) for line in sample]
    words = [cell for row in rows for cell in row if not is_value(cell)]
    penalty = _SPACE_PENALTY if delimiter == " " else 0
    return sum(len(word) + penalty for word in words)


def _has_two_columns(lines: list[str], mark: str) -> bool:
    """Whether `mark` separates columns, in lines that would each pass for one number."""
    rows = [line.strip().split(mark) for line in lines if is_number(line.strip())]
    if any(len(row) != len(rows[0]) for row in rows):
        return False
    # A first part that moves in even steps is a time or a counter.
    first_parts = [int(row[0]) for row in rows if row[0].isdecimal()]
    steps = {later - earlier for earlier, later in itertools.pairwise(first_parts)}
    if len(first_parts) > 2 and len(steps) == 1 and steps != {0}:
        return True
    headers = [line for line in lines if not is_number(line.strip())]
    return mark == "," and (not headers or mark in headers[-1])
