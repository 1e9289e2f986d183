"""Smoothing after a robust start, whose first filtered beliefs may rest on a deleted cell."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ssjax.backend.branching import all_in_batch
from ssjax.core.backward import rts_smooth
from ssjax.core.clock import first_row
from ssjax.core.method import Method, run
from ssjax.core.results import ForwardPass, Step
from ssjax.core.series import Series
from ssjax.filters.robust.state import RobustState
from ssjax.filters.start.verdicts import SlotRecord, without_cells
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel


def smooth_without_deleted_cells(
    model: LinearModel, method: Method, series: Series, state: RobustState
) -> tuple[Belief, ForwardPass]:
    """The RTS smoother, after filtering again if the start deleted any cell, with those missing."""
    first = first_row(state)

    def record(state: RobustState, step: Step) -> tuple[Belief, SlotRecord]:
        assert state.start is not None
        deleted = state.start.selected.astype(series.ys.dtype)
        return method.belief_of(state), SlotRecord(rows=state.start.rows, values=deleted)

    @jax.jit
    def filter_once(ys: Array) -> tuple[ForwardPass, Array]:
        forward = run(model, method, series._replace(ys=ys), state=state, record=record)
        beliefs, slots = forward.records
        cleaned = without_cells(series._replace(ys=ys), slots, model.channels, first)
        return forward._replace(records=beliefs), cleaned.ys

    # The two passes are turns of one loop, so that the filter is compiled once.
    def turn(carry: tuple[ForwardPass, Array], is_first: Bool[Array, ""]) -> tuple[Any, Any]:
        _, ys = carry
        is_unchanged = ~is_first & jnp.all(jnp.isnan(ys) == jnp.isnan(series.ys))
        carry = lax.cond(all_in_batch(is_unchanged), lambda: carry, lambda: filter_once(ys))
        forward, _ = carry
        return carry, forward._replace(records=None)

    shapes, _ = jax.eval_shape(filter_once, series.ys)
    empty = jax.tree.map(jnp.zeros_like, shapes)
    (last, _), totals = lax.scan(turn, (empty, series.ys), jnp.array([True, False]))
    # The likelihood and the state are those of filtering the series as it was given.
    forward = jax.tree.map(lambda leaf: leaf[0], totals)._replace(records=last.records)
    return rts_smooth(model, series, last.records, first), forward._replace(ok=forward.ok & last.ok)
