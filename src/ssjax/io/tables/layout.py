"""Which column is the time, and which are the values."""

import enum
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssjax.io.phrases import listed
from ssjax.io.tables.dates import is_date, is_time_of_day
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.header import normalized_name
from ssjax.io.tables.limits import MAX_CHANNELS
from ssjax.io.tables.numbers import is_number, missing_words, rough_number
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import TimeFormat, is_time_name, numeric_time_kind

_SAMPLE_SIZE = 300
"""About how many cells decide what a column holds."""
_SMALLEST_SAMPLE = 10
"""With fewer cells in its sample, a sparse column is searched in full."""
_LONG_TEXT = 100
"""A cell of so many characters is text, and no parser is tried on it."""
_COUNTER_NAME = re.compile(r"column \d+|unnamed.*|__index.*|index|id|row|no\.?|nr\.?|n|#|step|t")

# The share of its steps that must go one way, for a column of numbers to be taken as the time.
_ORDERED_SHARE_IF_NAMED = 0.8
_ORDERED_SHARE_IF_CALENDAR = 0.95


class ColumnKind(enum.StrEnum):
    """What a column holds, in the words of the notes."""

    NUMBERS = "numbers"
    DATES = "dates"
    TIMES_OF_DAY = "times of day"
    COUNTER = "a counter"
    TEXT = "text"
    EMPTY = "empty"


class Layout(NamedTuple):
    """Positions of columns."""

    time: list[int]
    """None, one, or several to be joined, such as a date and a time of day."""
    values: list[int]
    group: int | None
    """The column that says which series a row belongs to."""
    left_out: dict[int, ColumnKind]
    """The columns that were found unfit to be values."""

    def describe(self, names: Sequence[str], time_format: TimeFormat | None) -> str:
        """One line that says which columns were taken."""
        time_names = " + ".join(names[i] for i in self.time)
        time = f"{time_names} ({time_format})" if time_names else "none, so row numbers"
        description = f"Time: {time}. Values: {listed([names[i] for i in self.values])}."
        # A column with no name and no cells is only a trailing delimiter.
        left_out = [
            f"{names[i]} ({kind})"
            for i, kind in self.left_out.items()
            if kind != ColumnKind.EMPTY or names[i] != f"column {i + 1}"
        ]
        if left_out:
            description += f" Left out: {listed(left_out)}."
        return description


def choose_layout(grid: Grid, options: Options) -> Layout:
    """The columns that `options` names, and for the rest the likely ones."""
    names = grid.names
    group = None if options.by is None else _find_column(options.by, names, "--by")
    values = None if options.columns is None else _find_columns(options.columns, names, "--columns")
    time = None if options.time is None else _find_columns(options.time, names, "--time")

    named = (values or []) + (time or [])
    missing = missing_words(options.missing)
    kinds = {
        i: _column_kind(sample_cells(column, missing))
        for i, column in enumerate(grid.columns)
        if i != group and i not in named
    }
    leading_numbers = {
        i: _leading_numbers(grid, i, group) for i in kinds if kinds[i] == ColumnKind.NUMBERS
    }
    if time is None:
        needed_as_values = 1 if values is None else 0
        can_spare_numbers = len(leading_numbers) > needed_as_values
        time = _find_time(names, kinds, leading_numbers, can_spare_numbers)

    left_out = {}
    if values is None:
        numeric = [i for i in leading_numbers if i not in time]
        values = [i for i in numeric if not _is_counter(names[i], leading_numbers[i])] or numeric
        for i, kind in kinds.items():
            if i not in time and i not in values:
                left_out[i] = ColumnKind.COUNTER if kind == ColumnKind.NUMBERS else kind
    layout = Layout(time=time, values=values, group=group, left_out=left_out)
    _check_value_columns(layout, names)
    return layout


def sample_cells(column: np.ndarray, missing: frozenset[str]) -> list[str]:
    """Some cells that are not missing, from all along a column."""
    cells = column[:: max(len(column) // _SAMPLE_SIZE, 1)].tolist()
    sample = [cell for cell in cells if cell.lower() not in missing]
    if len(sample) < _SMALLEST_SAMPLE and len(cells) < len(column):
        sample = [cell for cell in column[column != ""].tolist() if cell.lower() not in missing]
    return sample[:: max(len(sample) // _SAMPLE_SIZE, 1)]


def is_counter_name(name: str) -> bool:
    """Whether a column of row numbers might have this name."""
    return bool(_COUNTER_NAME.fullmatch(name.lower()))


def _find_column(name: str, names: Sequence[str], flag: str) -> int:
    """The column with this name, in any letter case, or with this number, from 1."""
    wanted = normalized_name(name)
    if wanted in names:
        return names.index(wanted)
    alike = [i for i, other in enumerate(names) if other.casefold() == wanted.casefold()]
    if len(alike) == 1:
        return alike[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(
        f"{flag}: there is no column {name!r}. The columns are: {listed(names, most=20)}."
    )


def _find_columns(entries: Sequence[str], names: Sequence[str], flag: str) -> list[int]:
    """The distinct columns in `entries`, each of which is a name or several with commas."""
    found = []
    for entry in entries:
        wanted = [entry] if entry in names else entry.split(",")
        found += [_find_column(name, names, flag) for name in wanted]
    return list(dict.fromkeys(found))


def _check_value_columns(layout: Layout, names: Sequence[str]) -> None:
    if not layout.values:
        found = []
        for i, name in enumerate(names):
            role = "the groups" if i == layout.group else "the time"
            found.append(f"{name} ({layout.left_out.get(i, role)})")
        raise ValueError(f"There is no numeric column. The columns are: {listed(found)}.")
    if len(layout.values) > MAX_CHANNELS:
        raise ValueError(
            f"There are {len(layout.values):,} value columns, and the limit is {MAX_CHANNELS:,}. "
            "Choose some with --columns."
        )


def _column_kind(sample: list[str]) -> ColumnKind:
    if not sample:
        return ColumnKind.EMPTY
    tests = {
        ColumnKind.NUMBERS: is_number,
        ColumnKind.DATES: is_date,
        ColumnKind.TIMES_OF_DAY: is_time_of_day,
    }
    for kind, test in tests.items():
        matches = sum(len(cell) < _LONG_TEXT and test(cell) for cell in sample)
        # A tie goes to numbers, so that the words among them are reported and not dropped.
        if matches >= len(sample) / 2:
            return kind
    return ColumnKind.TEXT


def _leading_numbers(grid: Grid, position: int, group: int | None) -> list[str]:
    """A column's numbers at the start of the first series, where times would be in order."""
    column = grid.columns[position]
    if group is not None:
        labels = grid.columns[group]
        column = column[labels == labels[0]]
    return [cell for cell in column[:_SAMPLE_SIZE].tolist() if is_number(cell)]


def _find_time(
    names: Sequence[str],
    kinds: dict[int, ColumnKind],
    leading_numbers: dict[int, list[str]],
    can_spare_numbers: bool,
) -> list[int]:
    """The columns that hold the time: dates if there are any, else numbers, else labels."""
    dates = [i for i in kinds if kinds[i] == ColumnKind.DATES]
    times_of_day = [i for i in kinds if kinds[i] == ColumnKind.TIMES_OF_DAY]
    if dates:
        best = max(
            dates, key=lambda i: (is_time_name(names[i], exactly=True), is_time_name(names[i]))
        )
        return [best, best + 1] if best + 1 in times_of_day else [best]

    by_name = {names[i].lower(): i for i in kinds}
    if by_name.get("year") in leading_numbers and "month" in by_name and len(leading_numbers) > 2:
        return [by_name[part] for part in ("year", "month", "day") if part in by_name]

    numeric = _find_numeric_time(names, leading_numbers, can_spare_numbers)
    if numeric is not None:
        return [numeric]
    labels = [i for i in kinds if kinds[i] == ColumnKind.TEXT and is_time_name(names[i])]
    return (times_of_day + labels)[:1]


def _find_numeric_time(
    names: Sequence[str], numbers: dict[int, list[str]], can_spare_numbers: bool
) -> int | None:
    """The column of numbers that is likeliest to be the time, if any is likely."""

    def is_year(i: int) -> bool:
        return names[i].lower() == "year"

    def is_named_time(i: int) -> bool:
        named = is_time_name(names[i], exactly=True)
        return named and _is_ordered(numbers[i], _ORDERED_SHARE_IF_NAMED)

    def mentions_time(i: int) -> bool:
        return is_time_name(names[i]) and _is_ordered(numbers[i])

    def holds_calendar_times(i: int) -> bool:
        if not numbers[i] or numeric_time_kind(names[i], numbers[i]) == "numbers":
            return False
        return _is_ordered(numbers[i], _ORDERED_SHARE_IF_CALENDAR)

    def is_named_date(i: int) -> bool:
        return names[i].lower() in ("timestamp", "date", "datetime", "epoch")

    def is_leading_axis(i: int) -> bool:
        if i != min(numbers):
            return False
        like_an_axis = names[i] in ("t", "x") or _is_evenly_spaced(numbers[i])
        return like_an_axis and _is_ordered(numbers[i])

    def is_evenly_spaced_time(i: int) -> bool:
        return is_named_time(i) and _is_evenly_spaced(numbers[i])

    rules: list[Callable[[int], bool]]
    if can_spare_numbers:
        rules = [
            is_year,
            is_named_time,
            mentions_time,
            holds_calendar_times,
            is_named_date,
            is_leading_axis,
        ]
    else:
        # Even if that leaves no values, years in order are no measurement.
        rules = [is_evenly_spaced_time]
    for rule in rules:
        for i in numbers:
            if rule(i):
                return i
    return None


def _differences(cells: list[str]) -> np.ndarray:
    return np.diff([rough_number(cell) for cell in cells])


def _is_ordered(cells: list[str], share: float = 1.0) -> bool:
    """Whether this share of the steps that are not zero go the same way."""
    if len(cells) == 1:
        return True
    steps = _differences(cells)
    up = int(np.sum(steps > 0))
    down = int(np.sum(steps < 0))
    return up + down > 0 and max(up, down) >= share * (up + down)


def _is_evenly_spaced(cells: list[str]) -> bool:
    """Whether most steps are the same to six digits, and not zero."""
    counts = Counter(f"{step:.6g}" for step in _differences(cells))
    total = counts.total()
    return total > 1 and any(step != "0" and count > total / 2 for step, count in counts.items())


def _is_counter(name: str, cells: list[str]) -> bool:
    return is_counter_name(name) and len(cells) > 2 and set(_differences(cells)) in ({1}, {-1})
