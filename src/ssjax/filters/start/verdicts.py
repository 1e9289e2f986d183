"""Reading the robust start's last word on each row off the record of a whole pass."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssjax.core.series import Series
from ssjax.filters.start.augmented import EMPTY


class SlotRecord(NamedTuple):
    """The start's slots after each row."""

    rows: Int[Array, "*time slots"]
    values: Float[Array, "*time slots"]
    """Whatever is to be known of each slot's intervention; zero for nothing."""


def last_values(
    record: SlotRecord, components: int, first_row: Int[Array, ""] | int = 0
) -> Float[Array, "time components"]:
    """For each row and component, the value that its slot held when it was last open."""
    length, slots = record.rows.shape
    following = jnp.concatenate([record.rows[1:], jnp.full_like(record.rows[:1], EMPTY)])
    is_last = (record.rows > first_row) & (record.rows != following)
    rows = jnp.where(is_last, record.rows - 1 - first_row, length)
    component = np.repeat(np.arange(components), slots // components)[None]
    zeros = jnp.zeros((length, components), record.values.dtype)
    return zeros.at[rows, component].add(record.values, mode="drop")


def without_cells(
    series: Series, record: SlotRecord, components: int, first_row: Int[Array, ""] | int
) -> Series:
    """`series` with those cells missing whose last value was not zero."""
    deleted = last_values(record, components, first_row)[:, : series.ys.shape[1]] != 0
    return series._replace(ys=jnp.where(deleted, jnp.nan, series.ys))
