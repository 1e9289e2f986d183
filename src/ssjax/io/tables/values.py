"""Value columns as numbers."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ssjax.io.tables.grid import Grid
from ssjax.io.tables.numbers import (
    evident_decimal,
    in_doubt,
    likely_decimal,
    missing_words,
    parse_number,
)
from ssjax.io.tables.options import Options


def read_value(cell: str, decimal: str, missing: frozenset[str]) -> float:
    """The number in `cell`, NaN if it is missing, or a `ValueError` that says what it is."""
    if cell.lower() in missing:
        return math.nan
    value = parse_number(cell, decimal)
    if value is None and parse_number(cell, ",."[decimal == ","]) is not None:
        raise ValueError(f"{cell[:40]!r} does not use the decimal mark {decimal!r}; see --decimal")
    if value is None or math.isinf(value):
        problem = "is not a number" if value is None else "is infinite"
        raise ValueError(f"{cell[:40]!r} {problem}; if it marks a gap, pass it as --missing")
    return value


def in_column(name: str) -> str:
    """How a message refers to a column."""
    return name if name.startswith("column ") else f"column {name}"


def missing_codes(options: Options) -> list[float]:
    """The numbers that stand for a missing value, so that -999 also matches -999.0."""
    return [code for word in options.missing if (code := parse_number(word, ".")) is not None]


def read_values(
    grid: Grid, positions: Sequence[int], options: Options, notes: list[str]
) -> tuple[np.ndarray, str | None]:
    """The columns at `positions` as one array, and the file's decimal mark if it shows one."""
    evident = {i: options.decimal or evident_decimal(_marked(grid.columns[i])) for i in positions}
    shown = set(evident.values()) - {None}
    shared = shown.pop() if len(shown) == 1 else None
    values = np.empty((len(grid.lines), len(positions)), order="F")
    guessed: dict[str, str] = {}
    for column, i in enumerate(positions):
        decimal = evident[i] or shared or _guess(grid, i, guessed)
        values[:, column] = _read_column(grid, i, decimal, missing_words(options.missing))
    values[np.isin(values, missing_codes(options))] = np.nan
    notes += [
        doubt_note(cell, decimal)
        for decimal, cell in guessed.items()
        if is_notable(cell, grid.delimiter)
    ]
    return values, shared or next(iter(guessed), None)


def is_notable(cell: str, delimiter: str) -> bool:
    """Whether a guess about `cell` deserves a note: 1.250 between commas is plainly a fraction."""
    return "," in cell or delimiter != ","


def doubt_note(cell: str, decimal: str) -> str:
    """What to tell a user about a decimal mark that was guessed."""
    return f"Read {cell!r} as {parse_number(cell, decimal):g}; if that is wrong, pass --decimal."


def doubt_error(cell: str) -> str:
    """What to tell a user about a decimal mark that cannot be guessed."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return f"{cell!r} is ambiguous; pass --decimal . for {point:g} or --decimal , for {comma:g}"


def _holds(column: np.ndarray, character: str) -> np.ndarray:
    return np.strings.find(column, character) >= 0


def _marked(column: np.ndarray) -> Iterable[str]:
    return iter(column[_holds(column, ".") | _holds(column, ",")])


def _guess(grid: Grid, i: int, guessed: dict[str, str]) -> str:
    cell = next(filter(in_doubt, _marked(grid.columns[i])), None)
    if cell is None:
        return "."
    row = int(np.argmax(grid.columns[i] == cell))
    decimal = likely_decimal(
        grid.columns[i][max(row - 5000, 0) : row + 5000].tolist(), grid.delimiter
    )
    if decimal is None:
        raise ValueError(
            f"Line {grid.lines[row]}, {in_column(grid.names[i])}: {doubt_error(cell)}."
        )
    guessed.setdefault(decimal, cell)
    return decimal


def _read_column(grid: Grid, i: int, decimal: str, missing: frozenset[str]) -> np.ndarray:
    column = grid.columns[i]
    values = np.full(len(column), np.nan)
    present = column != ""
    # NumPy reads the usual spelling at once. Like Python, it would also accept 1_000.
    if decimal == "." and not _holds(column, "_").any():
        try:
            values[present] = column[present].astype(float)
            if not np.isinf(values).any():
                return values
        except ValueError:
            pass
    problems = []
    for row, cell in enumerate(column):
        try:
            values[row] = read_value(cell, decimal, missing)
        except ValueError as error:
            problems.append(f"Line {grid.lines[row]}, {in_column(grid.names[i])}: {error}.")
            if len(problems) > 1000:
                break
    if problems:
        more = f" Lines like it: {len(problems) - 1}{' or more' * (len(problems) > 1000)}."
        raise ValueError(problems[0] + more * (len(problems) > 1))
    percent = _holds(column, "%")
    if percent.any() and (odd := ~percent & (np.abs(values) > 0)).any():
        line = grid.lines[np.argmax(odd if odd.sum() < percent.sum() else percent)]
        raise ValueError(
            f"Line {line}, {in_column(grid.names[i])}: only some cells are percentages."
        )
    return values
