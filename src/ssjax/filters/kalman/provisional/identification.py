"""Which cells identify the diffuse states, and with what gains. No noise variance bears on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssjax.backend import loops
from ssjax.backend.trees import take
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.math.gaussian import diffuse
from ssjax.models.base import LinearModel, TimeDelta

# The diffuse states must be identified within this many rows, or four for each of them.
_HEAD_ROWS = 256
_HEAD_ROWS_FOR_A_DIFFUSE_STATE = 4


class Row(NamedTuple):
    """What a loop reads for one row."""

    number: Int[Array, ""]
    y: Float[Array, " p"]
    dt: TimeDelta
    model_row: PyTree


def rows_of(model: LinearModel, series: Series) -> tuple[Row, Callable[[PyTree], LinearModel]]:
    """The stacked rows of a series from its start, and a function from `model_row` to the model."""
    length = len(series.ys)
    model_rows, model_at = by_row(model, 0, length)
    numbers = jnp.arange(length, dtype=jnp.int32)
    return Row(number=numbers, y=series.ys, dt=series.dts, model_row=model_rows), model_at


class DiffuseCells(NamedTuple):
    """The diffuse part of each cell's update (Koopman and Durbin 2000)."""

    gains: Float[Array, "time p n"]
    variances: Float[Array, "time p"]
    """`F_inf`, which is zero for a cell that identifies nothing."""
    identifies: Bool[Array, "time p"]
    complete: Bool[Array, ""]
    """Whether every diffuse direction was identified."""
    final: Bool[Array, ""]
    """Whether no cell beyond the rows that were searched can identify one."""


def diffuse_cells(model: LinearModel, series: Series, columns: Float[Array, "n d"]) -> DiffuseCells:
    """Follow the prior's diffuse `columns` through the first rows of a series."""
    rows, model_at = rows_of(model, series)

    def take_cell(columns: Array, loading: Array) -> tuple[Array, tuple[Array, ...]]:
        found = diffuse.identify(columns, loading, model.observed_states)
        return found.remaining, (found.gain, found.variance, found.identifies)

    def take_row(columns: Array, row: Row) -> tuple[Array, tuple[Array, ...]]:
        current = model_at(row.model_row)
        columns = diffuse.map_diffuse(current.dynamics_at(row.number, row.dt).matrix, columns)
        loadings = jnp.where(jnp.isnan(row.y)[:, None], 0, current.emission_at(row.number).matrix)
        return by_cell(take_cell, columns, loadings)

    def any_left(columns: Array) -> Bool[Array, ""]:
        return jnp.any(columns != 0)

    length = len(series.ys)
    head = min(length, max(_HEAD_ROWS, _HEAD_ROWS_FOR_A_DIFFUSE_STATE * columns.shape[1]))
    first_rows = take(rows, slice(head))
    if series.rows_to_visit is None:
        left, found = loops.scan(take_row, columns, first_rows)
    else:
        count = jnp.minimum(series.rows_to_visit, head)
        left, found = loops.scan_first(count, take_row, columns, first_rows, goes_on=any_left)
    gains, variances, identifies = (
        jnp.pad(x, [(0, length - head)] + [(0, 0)] * (x.ndim - 1)) for x in found
    )
    return DiffuseCells(
        gains=gains,
        variances=variances,
        identifies=identifies,
        complete=~any_left(left),
        final=(head == length) | ~any_left(left),
    )


def by_cell(
    update: Callable[[Any, PyTree], tuple[Any, PyTree]],
    carry: Any,
    cells: PyTree,
    *,
    reverse: bool = False,
) -> tuple[Any, PyTree]:
    """A scan over the cells of a row, with no loop if there is one."""
    if len(jax.tree.leaves(cells)[0]) > 1:
        return lax.scan(update, carry, cells, reverse=reverse)
    carry, outputs = update(carry, jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), cells))
    return carry, jax.tree.map(lambda leaf: leaf.reshape(1, *leaf.shape), outputs)
