"""Value columns as numbers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ssjax.io.phrases import describe_column, quoted_cell
from ssjax.io.tables.decimal_mark import (
    ambiguity_message,
    evident_decimal,
    guess_needs_note,
    guess_note,
    is_ambiguous,
    likely_decimal,
)
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.numbers import OTHER_MARK, missing_codes, missing_words, parse_number
from ssjax.io.tables.options import Options

_CONTEXT_ROWS = 5000
"""How many rows on each side of an ambiguous cell inform the guess at its decimal mark."""
_MOST_ERRORS = 1000
"""A column's bad cells are counted up to this many."""


def read_value(cell: str, decimal: str, missing: frozenset[str]) -> float:
    """The number in `cell`, NaN if it is missing, or a `ValueError` that says what it is."""
    if cell.lower() in missing:
        return math.nan
    value = parse_number(cell, decimal)
    if value is None and parse_number(cell, OTHER_MARK[decimal]) is not None:
        raise ValueError(
            f"{quoted_cell(cell)} does not use the decimal mark {decimal!r}; see --decimal"
        )
    if value is None or math.isinf(value):
        problem = "is not a number" if value is None else "is infinite"
        raise ValueError(
            f"{quoted_cell(cell)} {problem}; if it marks a missing value, pass it as --missing"
        )
    return value


def read_values(
    grid: Grid, positions: Sequence[int], options: Options, notes: list[str]
) -> tuple[Float[np.ndarray, "rows p"], str | None]:
    """The columns at `positions` as one array, and the file's decimal mark if it shows one.

    A column's mark is the one that it proves, or else the one that the other columns agree on,
    or else a guess.
    """
    evident = {
        i: options.decimal or evident_decimal(_cells_with_marks(grid.columns[i])) for i in positions
    }
    marks = {mark for mark in evident.values() if mark}
    agreed = marks.pop() if len(marks) == 1 else None

    missing = missing_words(options.missing)
    values = np.empty((len(grid.lines), len(positions)), order="F")
    example_by_guess: dict[str, str] = {}
    for channel, i in enumerate(positions):
        decimal = evident[i] or agreed
        if decimal is None:
            ambiguous = next(filter(is_ambiguous, _cells_with_marks(grid.columns[i])), None)
            if ambiguous is not None:
                decimal = _guess_decimal(grid, i, ambiguous)
                example_by_guess.setdefault(decimal, ambiguous)
        values[:, channel] = _read_column(grid, i, decimal or ".", missing)
    values[np.isin(values, missing_codes(options.missing))] = np.nan

    for decimal, cell in example_by_guess.items():
        if guess_needs_note(cell, grid.delimiter):
            notes.append(guess_note(cell, decimal))
    first_guess = next(iter(example_by_guess), None)
    return values, agreed or first_guess


def _contains(column: np.ndarray, character: str) -> Bool[np.ndarray, " rows"]:
    return np.strings.find(column, character) >= 0


def _cells_with_marks(column: np.ndarray) -> Iterator[str]:
    return iter(column[_contains(column, ".") | _contains(column, ",")])


def _cell_location(grid: Grid, row: int, position: int) -> str:
    return f"Line {grid.lines[row]}, {describe_column(grid.names[position])}"


def _guess_decimal(grid: Grid, position: int, ambiguous: str) -> str:
    """The decimal mark of a column, from the cells around its first ambiguous one."""
    column = grid.columns[position]
    row = int(np.argmax(column == ambiguous))
    context = column[max(row - _CONTEXT_ROWS, 0) : row + _CONTEXT_ROWS]
    decimal = likely_decimal(context.tolist(), grid.delimiter)
    if decimal is None:
        raise ValueError(f"{_cell_location(grid, row, position)}: {ambiguity_message(ambiguous)}.")
    return decimal


def _read_column(
    grid: Grid, position: int, decimal: str, missing: frozenset[str]
) -> Float[np.ndarray, " rows"]:
    values = _read_plain_column(grid.columns[position]) if decimal == "." else None
    if values is None:
        values = _read_cell_by_cell(grid, position, decimal, missing)
        _check_percentages(grid, position, values)
    return values


def _read_plain_column(column: np.ndarray) -> Float[np.ndarray, " rows"] | None:
    """The column as NumPy reads it, all at once; None unless that is sure to be right."""
    if _contains(column, "_").any():
        return None  # Like Python, NumPy would accept 1_000.
    values = np.full(len(column), np.nan)
    present = column != ""
    try:
        values[present] = column[present].astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _read_cell_by_cell(
    grid: Grid, position: int, decimal: str, missing: frozenset[str]
) -> Float[np.ndarray, " rows"]:
    values = np.full(len(grid.lines), np.nan)
    errors = []
    for row, cell in enumerate(grid.columns[position]):
        try:
            values[row] = read_value(cell, decimal, missing)
        except ValueError as error:
            errors.append(f"{_cell_location(grid, row, position)}: {error}.")
            if len(errors) > _MOST_ERRORS:
                raise ValueError(f"{errors[0]} Lines like it: {_MOST_ERRORS} or more.") from None
    if len(errors) > 1:
        raise ValueError(f"{errors[0]} Lines like it: {len(errors) - 1}.")
    if errors:
        raise ValueError(errors[0])
    return values


def _check_percentages(grid: Grid, position: int, values: Float[np.ndarray, " rows"]) -> None:
    """Refuse 12% beside 0.12, whose units differ. A zero is the same in both."""
    with_sign = _contains(grid.columns[position], "%")
    without_sign = ~with_sign & (np.abs(values) > 0)
    if with_sign.any() and without_sign.any():
        minority = without_sign if without_sign.sum() < with_sign.sum() else with_sign
        location = _cell_location(grid, int(np.argmax(minority)), position)
        raise ValueError(f"{location}: only some cells are percentages.")
