"""Which column is the time, and which are the values."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssjax.io.phrases import describe_column, listed
from ssjax.io.tables.columns import (
    NUMERIC_KINDS,
    OPAQUE_KINDS,
    Column,
    ColumnKind,
    TypedColumn,
    as_text,
)
from ssjax.io.tables.dates import is_date, is_time_of_day
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.header import normalized_name
from ssjax.io.tables.limits import MAX_CHANNELS
from ssjax.io.tables.numbers import (
    MISSING,
    SPREADSHEET_ERRORS,
    is_number,
    missing_words,
    rough_number,
)
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import TimeFormat, is_time_name, numeric_time_kind

_SAMPLE_SIZE = 300
"""About how many cells decide what a column holds."""
_SMALLEST_SAMPLE = 10
"""With fewer cells in its sample, a sparse column is searched in full."""
_LONG_TEXT = 100
"""A cell of so many characters is text, and no parser is tried on it."""
_COUNTER_NAME = re.compile(r"column \d+|unnamed.*|__index.*|index|id|row|no\.?|nr\.?|n|#|step|t")
_NO_NAME = re.compile(r"column \d+|unnamed: \d+")
_TIME_PAST_MIDNIGHT = re.compile(r"[ T](?!0?0:00(?::00)?(?![:.\d]))\d\d?:\d\d")

# The share of its steps that must go one way, for a column of numbers to be taken as the time.
_ORDERED_SHARE_IF_NAMED = 0.8
_ORDERED_SHARE_IF_CALENDAR = 0.95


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

    for i in time or []:
        _check_not_opaque(grid, i)
    if group is not None:
        _check_not_opaque(grid, group)

    named = (values or []) + (time or [])
    missing = missing_words(options.missing)
    kinds = {
        i: _column_kind(column, missing)
        for i, column in enumerate(grid.columns)
        if i != group and i not in named
    }
    leading_numbers = {
        i: _leading_numbers(grid, i, group) for i in kinds if kinds[i] in NUMERIC_KINDS
    }
    if time is None:
        time = _find_time(grid, kinds, leading_numbers, needs_values=values is None)

    left_out = {}
    if values is None:
        unused = [i for i in kinds if i not in time]
        numeric = [i for i in unused if i in leading_numbers and i not in grid.index_columns]
        values = [i for i in numeric if not _numbers_rows(names, i, leading_numbers[i])] or numeric
        for i in unused:
            if i in grid.index_columns:
                left_out[i] = ColumnKind.INDEX
            elif i not in values:
                left_out[i] = ColumnKind.COUNTER if i in numeric else kinds[i]
    layout = Layout(time=time, values=values, group=group, left_out=left_out)
    _check_value_columns(layout, names)
    return layout


def sample_cells(column: Column, missing: frozenset[str]) -> list[str]:
    """Some cells that are not missing, from all along a column."""
    cells = as_text(column[:: max(len(column) // _SAMPLE_SIZE, 1)]).tolist()
    sample = [cell for cell in cells if cell.lower() not in missing]
    if len(sample) < _SMALLEST_SAMPLE and len(cells) < len(column):
        text = as_text(column)
        sample = [cell for cell in text[text != ""].tolist() if cell.lower() not in missing]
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


def _check_not_opaque(grid: Grid, position: int) -> None:
    column = grid.columns[position]
    if isinstance(column, TypedColumn) and column.kind in OPAQUE_KINDS:
        raise ValueError(
            f"There are {column.kind} in {describe_column(grid.names[position])}, so it can be "
            "neither the time nor the name of a series."
        )


def _column_kind(column: Column, missing: frozenset[str]) -> ColumnKind:
    if isinstance(column, TypedColumn):
        return ColumnKind.EMPTY if column.missing.all() else column.kind
    cells = sample_cells(column, missing)
    # However many formulas failed, the others tell what the column is.
    sample = [cell for cell in cells if cell not in SPREADSHEET_ERRORS]
    if not sample:
        return ColumnKind.ERRORS if cells else ColumnKind.EMPTY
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
        labels = labels.values if isinstance(labels, TypedColumn) else labels
        column = column[labels == labels[0]]
    return [cell for cell in as_text(column[:_SAMPLE_SIZE]).tolist() if is_number(cell)]


def _find_time(
    grid: Grid,
    kinds: dict[int, ColumnKind],
    leading_numbers: dict[int, list[str]],
    *,
    needs_values: bool,
) -> list[int]:
    """The columns that hold the time: dates if there are any, else numbers, else labels."""
    names = grid.names
    dates = [i for i in kinds if kinds[i] == ColumnKind.DATES]
    times_of_day = [i for i in kinds if kinds[i] == ColumnKind.TIMES_OF_DAY]

    def rank(i: int) -> tuple[bool, bool, bool]:
        return i in grid.index_columns, is_time_name(names[i], exactly=True), is_time_name(names[i])

    if dates:
        best = max(dates, key=rank)
        if best + 1 in times_of_day and _holds_whole_days(grid.columns[best]):
            return [best, best + 1]
        return [best]

    by_name = {names[i].lower(): i for i in kinds}
    if by_name.get("year") in leading_numbers and "month" in by_name and len(leading_numbers) > 2:
        return [by_name[part] for part in ("year", "month", "day") if part in by_name]

    numeric = _find_numeric_time(grid, kinds, leading_numbers, needs_values)
    if numeric is not None:
        return [numeric]
    labels = [i for i in kinds if kinds[i] == ColumnKind.TEXT and is_time_name(names[i])]
    return (times_of_day + labels)[:1]


def _holds_whole_days(dates: Column) -> bool:
    """Whether a time of day can be added to these dates."""
    return not any(_TIME_PAST_MIDNIGHT.search(cell) for cell in sample_cells(dates, MISSING))


def _find_numeric_time(
    grid: Grid, kinds: dict[int, ColumnKind], numbers: dict[int, list[str]], needs_values: bool
) -> int | None:
    """The column of numbers that is likeliest to be the time, if any is likely."""
    names = grid.names
    index = [i for i in numbers if i in grid.index_columns]
    others = [i for i in numbers if i not in index]

    def is_year(i: int) -> bool:
        return names[i].lower() == "year"

    def is_named_time(i: int) -> bool:
        named = is_time_name(names[i], exactly=True)
        return named and _is_ordered(numbers[i], _ORDERED_SHARE_IF_NAMED)

    def mentions_time(i: int) -> bool:
        return is_time_name(names[i]) and _is_ordered(numbers[i])

    def holds_calendar_times(i: int) -> bool:
        if kinds[i] == ColumnKind.DURATIONS:
            return False
        if not numbers[i] or numeric_time_kind(names[i], numbers[i]) == "numbers":
            return False
        return _is_ordered(numbers[i], _ORDERED_SHARE_IF_CALENDAR)

    def is_named_date(i: int) -> bool:
        return names[i].lower() in ("timestamp", "date", "datetime", "epoch")

    def is_index_axis(i: int) -> bool:
        if i not in index or len(grid.index_columns) > 1:
            return False
        if kinds[i] == ColumnKind.DURATIONS:
            return True
        # Whole numbers with no name may be what a filter or a sort left of the row numbers.
        row_labels = is_counter_name(names[i]) and names[i] != "t" and _are_whole(numbers[i])
        return not row_labels and _is_ordered(numbers[i])

    def is_leading_axis(i: int) -> bool:
        if i not in others[:1]:
            return False
        like_an_axis = names[i] in ("t", "x") or _is_evenly_spaced(numbers[i])
        return like_an_axis and _is_ordered(numbers[i])

    def is_regular_index(i: int) -> bool:
        if grid.index_columns != (i,):
            return False
        return _is_evenly_spaced(numbers[i]) and bool(np.all(_differences(numbers[i]) > 0))

    def is_evenly_spaced_time(i: int) -> bool:
        return is_named_time(i) and _is_evenly_spaced(numbers[i])

    rules: list[Callable[[int], bool]] = [
        is_year,
        is_named_time,
        mentions_time,
        holds_calendar_times,
        is_named_date,
        is_index_axis,
        is_leading_axis,
        is_regular_index,
    ]
    can_spare_numbers = len(others) > (1 if needs_values else 0)
    candidates = index + others if can_spare_numbers else index
    for rule in rules:
        for i in candidates:
            if rule(i):
                return i
    # Even if that leaves no values, years in order are no measurement.
    return next(filter(is_evenly_spaced_time, others), None)


def _differences(cells: list[str]) -> np.ndarray:
    """The steps from each cell to the next, where they are finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff([rough_number(cell) for cell in cells])
    return steps[np.isfinite(steps)]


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


def _are_whole(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells)


def _numbers_rows(names: Sequence[str], position: int, cells: list[str]) -> bool:
    """Whether a column counts the rows, or did until a frame was filtered or sorted."""
    if not is_counter_name(names[position]) or len(cells) <= 2:
        return False
    # pandas writes an index that has no name ahead of the columns that have one.
    unnamed = [bool(_NO_NAME.fullmatch(name.lower())) for name in names]
    if all(unnamed[: position + 1]) and not all(unnamed) and _are_whole(cells):
        return True
    return set(_differences(cells)) in ({1}, {-1})
