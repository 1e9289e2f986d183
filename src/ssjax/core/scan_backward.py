"""The backward scan: one step after another, from the last row to the first."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ssjax.backend import loops
from ssjax.backend.trees import concatenate, select, take
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.models.base import Index, LinearModel, Model, TimeDelta


def scan_backward(
    model: Model,
    series: Series,
    first: Int[Array, ""] | int,
    step: Callable[[Any, Int[Array, ""], Any], tuple[Any, PyTree]],
    carry: Any,
    last: PyTree,
    read: Callable[[Any, Index, TimeDelta], Any] = lambda model, row, dt: model.transition_at(
        row, dt
    ),
) -> PyTree:
    """Stack the outputs of `step(carry, t, transition)` for t from T - 2 down to 0, and `last`.

    `transition` is what `read` takes from the model for the move from row t to row t + 1. The
    series begins at the model's row `first`. `carry` and `last` belong to `series.last_row`.
    """
    length = len(series.ys)
    model_rows, model_at = by_row(model, first, length)
    constant = isinstance(model, LinearModel) and not model.varies_by_step

    def body(carry: Any, inputs: PyTree) -> tuple[Any, PyTree]:
        t, dt, model_row = inputs
        # A constant index, where any will do, lets the matrices be built before the loop.
        index = jnp.ones((), jnp.int32) if constant else first + t + 1
        result = step(carry, t, read(model_at(model_row), index, dt))
        if series.length is None:
            return result
        return select(t < series.last_row, result, (carry, last))

    later = slice(1, None)
    steps = jnp.arange(length - 1, dtype=jnp.int32)
    inputs = (steps, take(series.dts, later), take(model_rows, later))
    _, outputs = loops.scan(body, carry, inputs, reverse=True)
    return concatenate(outputs, take(last, jnp.newaxis))
