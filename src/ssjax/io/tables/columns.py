"""Which column is the time, and which are the values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssjax.io.tables.dates import is_clock, is_date
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.numbers import is_number, missing_words, parse_number
from ssjax.io.tables.options import MAX_CHANNELS, Options
from ssjax.io.tables.times import is_time_name, numeric_kind

_SAMPLE = 300
COUNTER_NAME = re.compile(r"column \d+|unnamed.*|__index.*|index|id|row|no\.?|nr\.?|n|#|step|t")


class Layout(NamedTuple):
    """Positions of columns."""

    time: list[int]
    """None, one, or several to be joined, such as a date and a time of day."""
    values: list[int]
    group: int | None
    left_out: dict[int, str]
    """The kind of each column that was found unfit: "text", "empty", "a counter" and so on."""

    def describe(self, names: Sequence[str], time_format: object) -> str:
        """One line that says which columns were taken."""
        time = " + ".join(names[i] for i in self.time)
        left = [
            f"{names[i]} ({kind})"
            for i, kind in self.left_out.items()
            if kind != "empty" or names[i] != f"column {i + 1}"
        ]
        return (
            f"Time: {f'{time} ({time_format})' if time else 'none, so row numbers'}. "
            f"Values: {listed([names[i] for i in self.values])}."
        ) + f" Left out: {listed(left)}." * bool(left)


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few of `names`, with commas."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def choose_layout(grid: Grid, options: Options) -> Layout:
    """The columns that `options` names, and for the rest the likely ones."""
    names, missing = grid.names, missing_words(options.missing)
    group = None if options.by is None else position(options.by, names, "--by")
    values = None if options.columns is None else positions(options.columns, names, "--columns")
    time = None if options.time is None else positions(options.time, names, "--time")
    free = [i for i in range(len(names)) if i not in {group, *(values or ()), *(time or ())}]
    kinds = {i: _kind(sample_of(grid.columns[i], missing)) for i in free}

    def head(i: int) -> list[str]:
        """The start of one series, in which a time column would be in order."""
        column = grid.columns[i]
        if group is not None:
            column = column[grid.columns[group] == grid.columns[group][0]]
        return [cell for cell in column[:_SAMPLE].tolist() if is_number(cell)]

    heads = {i: head(i) for i in free if kinds[i] == "numbers"}
    if time is None:
        time = _find_time(names, kinds, heads, spare=len(heads) > (values is None))
    left_out = {i: kind for i, kind in kinds.items() if i not in time and values is None}
    if values is None:
        numeric = [i for i in heads if i not in time]
        counters = [i for i in numeric if _is_counter(names[i], heads[i])]
        values = [i for i in numeric if i not in counters] or numeric
        left_out = {
            i: "a counter" if i in heads else k for i, k in left_out.items() if i not in values
        }
    if not values:
        found = listed(
            [
                f"{name} ({left_out.get(i, 'the groups' if i == group else 'the time')})"
                for i, name in enumerate(names)
            ]
        )
        raise ValueError(f"There is no numeric column. The columns are: {found}.")
    if len(values) > MAX_CHANNELS:
        raise ValueError(
            f"There are {len(values):,} value columns, and the limit is {MAX_CHANNELS:,}. "
            "Choose some with --columns."
        )
    return Layout(time, values, group, left_out)


def sample_of(column: np.ndarray, missing: frozenset[str]) -> list[str]:
    """Some cells that are not missing, from all along a column."""
    cells = column[:: max(len(column) // _SAMPLE, 1)].tolist()
    sample = [cell for cell in cells if cell.lower() not in missing]
    if len(sample) < 10 and len(cells) < len(column):
        sample = [cell for cell in column[column != ""].tolist() if cell.lower() not in missing]
    return sample[:: max(len(sample) // _SAMPLE, 1)]


def position(name: str, names: Sequence[str], flag: str) -> int:
    """The column with this name, in any letter case, or with this number, from 1."""
    wanted = " ".join(unicodedata.normalize("NFC", name).split())
    if wanted in names:
        return names.index(wanted)
    alike = [i for i, other in enumerate(names) if other.casefold() == wanted.casefold()]
    if len(alike) == 1:
        return alike[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(f"{flag}: there is no column {name!r}. The columns are: {listed(names, 20)}.")


def positions(wanted: Sequence[str], names: Sequence[str], flag: str) -> list[int]:
    """`position` for a list whose entries may themselves be lists with commas."""
    parts = [part for entry in wanted for part in ([entry] if entry in names else entry.split(","))]
    return list(dict.fromkeys(position(part, names, flag) for part in parts))


def _kind(sample: list[str]) -> str:
    tests = {"numbers": is_number, "dates": is_date, "times of day": is_clock}
    for kind, test in tests.items():
        # A tie goes to numbers, so that the words among them are reported and not dropped.
        if sample and sum(len(cell) < 100 and test(cell) for cell in sample) >= len(sample) / 2:
            return kind
    return "text" if sample else "empty"


def _find_time(
    names: Sequence[str], kinds: dict[int, str], heads: dict[int, list[str]], spare: bool
) -> list[int]:
    """`spare` says whether a numeric column can be the time and still leave values."""
    dates = [i for i, kind in kinds.items() if kind == "dates"]
    clocks = [i for i, kind in kinds.items() if kind == "times of day"]
    by_name = {names[i].lower(): i for i in kinds}
    if dates:
        best = max(
            dates, key=lambda i: (is_time_name(names[i], exactly=True), is_time_name(names[i]))
        )
        return [best, best + 1] if best + 1 in clocks else [best]
    if by_name.get("year") in heads and "month" in by_name and len(heads) > 2:
        return [by_name[part] for part in ("year", "month", "day") if part in by_name]
    first = min(heads, default=None)
    tests: tuple[Callable[[int], bool], ...] = (
        lambda i: names[i].lower() == "year",
        lambda i: is_time_name(names[i], exactly=True) and _in_order(heads[i], 0.8),
        lambda i: is_time_name(names[i]) and _in_order(heads[i], 1),
        lambda i: _is_calendar(names[i], heads[i]) and _in_order(heads[i], 0.95),
        lambda i: names[i].lower() in ("timestamp", "date", "datetime", "epoch"),
        lambda i: (
            i == first and (names[i] in ("t", "x") or _is_even(heads[i])) and _in_order(heads[i], 1)
        ),
    )
    # With no column to spare, years in order are still no measurement.
    last_resort = (lambda i: tests[1](i) and _is_even(heads[i]),)
    for test in tests if spare else last_resort:
        if (found := next(filter(test, heads), None)) is not None:
            return [found]
    labels = [i for i, kind in kinds.items() if kind == "text" and is_time_name(names[i])]
    return (clocks + labels)[:1]


def _steps(cells: list[str]) -> np.ndarray:
    return np.diff([parse_number(cell.replace(",", "."), ".") or 0.0 for cell in cells])


def _in_order(cells: list[str], share: float) -> bool:
    """Whether this share of the steps that move go the same way."""
    steps = _steps(cells)
    up, down = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return len(cells) == 1 or max(up, down) >= share * (up + down) > 0


def _is_even(cells: list[str]) -> bool:
    steps = Counter(f"{step:.6g}" for step in _steps(cells))
    return steps.total() > 1 and any(
        step != "0" and n > steps.total() / 2 for step, n in steps.items()
    )


def _is_calendar(name: str, cells: list[str]) -> bool:
    return bool(cells) and numeric_kind(name, cells) != "numbers"


def _is_counter(name: str, cells: list[str]) -> bool:
    named = COUNTER_NAME.fullmatch(name.lower())
    return bool(named) and len(cells) > 2 and set(_steps(cells)) in ({1}, {-1})
