"""Reading a list of holidays from a text file."""

import csv
import re
from typing import NamedTuple

import numpy as np

from ssjax.io.phrases import quoted_cell
from ssjax.io.tables import text
from ssjax.io.tables.dates import UnknownZoneError, find_date_order, is_date, parse_date
from ssjax.io.tables.options import Options

_DELIMITERS = ",;\t|"
_PART = re.compile(r"\d+|[^\W\d_]+")
_LIKE_A_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_COMPACT_DATE = re.compile(r"\d{8}")


class _DateCell(NamedTuple):
    line: int
    text: str


def read_holiday_file(path: str, options: Options) -> np.ndarray:
    """The date in each row, as `datetime64[D]`.

    Titles and a header may come first, and a row may hold other cells, such as a name. Of the
    options, the encoding and the order of dates apply.
    """
    with open(path, "rb") as file:
        batches = text.line_batches(text.byte_chunks(file), options.encoding, [])
        lines = [line.strip() for batch in batches for line in batch]
    cells = []
    for number, line in enumerate(lines, 1):
        if line.startswith("#") or not _PART.search(line):
            continue
        dates = _dates_in(line)
        if len(dates) == 1:
            cells.append(_DateCell(line=number, text=dates[0]))
        elif dates:
            raise ValueError(
                f"Line {number} has several dates. Give each holiday a row of its own."
            )
        elif cells or _LIKE_A_DATE.match(line):
            raise ValueError(f"Line {number}: {quoted_cell(line)} has no day, month and year.")
    if not cells:
        raise ValueError("There are no dates in it. Write one in each row, as 2024-12-25.")
    order = options.date_order or find_date_order(cell.text for cell in cells)
    return np.unique([_day_of(cell, order) for cell in cells])


def _dates_in(line: str) -> list[str]:
    """The cells that are whole dates, under the first way of splitting the line that has any."""
    splits = [next(csv.reader([line], delimiter=delimiter)) for delimiter in _DELIMITERS]
    for cells in ([line], *splits, line.split()):
        dates = [cell.strip() for cell in cells if _is_whole_date(cell.strip())]
        if dates:
            return dates
    return []


def _is_whole_date(cell: str) -> bool:
    """A month alone would be read as its first day."""
    has_a_day = len(_PART.findall(cell)) >= 3 or bool(_COMPACT_DATE.fullmatch(cell))
    return has_a_day and is_date(cell)


def _day_of(cell: _DateCell, order: str) -> np.datetime64:
    try:
        moment = parse_date(cell.text, order)
    except UnknownZoneError as error:
        moment = error.local
    if moment is None:
        raise ValueError(
            f"Line {cell.line}: {quoted_cell(cell.text)} is no date in the order {order}."
        )
    return np.datetime64(moment.date())
