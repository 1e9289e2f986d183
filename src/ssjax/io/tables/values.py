"""Value columns as numbers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ssjax.io.phrases import describe_column, quoted_cell
from ssjax.io.tables.columns import NUMERIC_KINDS, ColumnKind, TypedColumn
from ssjax.io.tables.decimal_mark import (
    ambiguity_message,
    evident_decimal,
    guess_needs_note,
    guess_note,
    is_ambiguous,
    likely_decimal,
)
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.numbers import (
    OTHER_MARK,
    SPREADSHEET_ERRORS,
    missing_codes,
    missing_words,
    parse_number,
)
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
        if cell in SPREADSHEET_ERRORS:
            problem = "is a spreadsheet error, and not a number"
        raise ValueError(
            f"{quoted_cell(cell)} {problem}; if it marks a missing value, pass it as --missing"
        )
    return value


def read_values(
    grid: Grid, positions: Sequence[int], options: Options, notes: list[str]
) -> tuple[Float[np.ndarray, "rows p"], str | None]:
    """The columns at `positions` as one array, and the file's decimal mark if it shows one.

    A text column's mark is the one that it proves, or else the one that the other text columns
    agree on, or else a guess. Typed columns take no part in that.
    """
    evident = {
        i: options.decimal or evident_decimal(_cells_with_marks(grid.text(i)))
        for i in positions
        if not isinstance(grid.columns[i], TypedColumn)
    }
    marks = {mark for mark in evident.values() if mark}
    agreed = marks.pop() if len(marks) == 1 else options.decimal

    missing = missing_words(options.missing)
    codes = missing_codes(options.missing)
    values = np.empty((len(grid.lines), len(positions)), order="F")
    example_by_guess: dict[str, str] = {}
    for channel, i in enumerate(positions):
        column = grid.columns[i]
        if isinstance(column, TypedColumn):
            values[:, channel] = _read_typed_column(grid, i, column, codes)
            continue
        decimal = evident[i] or agreed
        if decimal is None:
            ambiguous = next(filter(is_ambiguous, _cells_with_marks(column)), None)
            if ambiguous is not None:
                decimal = _guess_decimal(grid, i, ambiguous)
                example_by_guess.setdefault(decimal, ambiguous)
        values[:, channel] = _read_column(grid, i, decimal or ".", missing)
    values[np.isin(values, codes)] = np.nan

    for decimal, cell in example_by_guess.items():
        if guess_needs_note(cell, grid.delimiter):
            notes.append(guess_note(cell, decimal))
    first_guess = next(iter(example_by_guess), None)
    return values, agreed or first_guess


def _read_typed_column(
    grid: Grid, position: int, column: TypedColumn, codes: list[float]
) -> Float[np.ndarray, " rows"]:
    if column.kind not in (*NUMERIC_KINDS, ColumnKind.BOOLEANS):
        name = describe_column(grid.names[position])
        raise ValueError(f"--columns: {name} holds {column.kind}, and not numbers.")
    missing = column.missing
    if column.values.dtype.kind == "f":
        # The file holds each code rounded to the precision of its column.
        with np.errstate(over="ignore"):
            missing = missing | np.isin(column.values, np.array(codes).astype(column.values.dtype))
    values = np.where(missing, np.nan, column.values.astype(float))
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        row = int(infinite[0])
        raise ValueError(
            f"{_cell_location(grid, row, position)}: '{values[row]}' is infinite; "
            "if it marks a missing value, pass it as --missing."
        )
    return values


def _contains(column: np.ndarray, character: str) -> Bool[np.ndarray, " rows"]:
    return np.strings.find(column, character) >= 0


def _cells_with_marks(column: np.ndarray) -> Iterator[str]:
    return iter(column[_contains(column, ".") | _contains(column, ",")])


def _cell_location(grid: Grid, row: int, position: int) -> str:
    return f"Line {grid.lines[row]}, {describe_column(grid.names[position])}"


def _guess_decimal(grid: Grid, position: int, ambiguous: str) -> str:
    """The decimal mark of a column, from the cells around its first ambiguous one."""
    column = grid.text(position)
    row = int(np.argmax(column == ambiguous))
    context = column[max(row - _CONTEXT_ROWS, 0) : row + _CONTEXT_ROWS]
    decimal = likely_decimal(context.tolist(), grid.delimiter)
    if decimal is None:
        raise ValueError(f"{_cell_location(grid, row, position)}: {ambiguity_message(ambiguous)}.")
    return decimal


def _read_column(
    grid: Grid, position: int, decimal: str, missing: frozenset[str]
) -> Float[np.ndarray, " rows"]:
    values = _read_plain_column(grid.text(position)) if decimal == "." else None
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
    for row, cell in enumerate(grid.text(position)):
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
    with_sign = _contains(grid.text(position), "%")
    without_sign = ~with_sign & (np.abs(values) > 0)
    if with_sign.any() and without_sign.any():
        minority = without_sign if without_sign.sum() < with_sign.sum() else with_sign
        location = _cell_location(grid, int(np.argmax(minority)), position)
        raise ValueError(f"{location}: only some cells are percentages.")
