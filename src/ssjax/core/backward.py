"""Backward scans over the beliefs that a filter left."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend import loops
from ssjax.backend.trees import concatenate, select, take
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief, Transition
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.nonlinear import Nonlinear


def scan_backward(
    model: LinearModel | Nonlinear,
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


def rts_smooth(
    model: LinearModel, series: Series, filtered: Belief, first: Int[Array, ""] | int = 0
) -> Belief:
    """Smoothed beliefs from the filtered ones of any method that carries one Gaussian."""

    def step(later: Belief, t: Array, transition: Transition) -> tuple[Belief, Belief]:
        belief = smoothing.rts_step(take(filtered, t), transition, later)
        return belief, belief

    last = take(filtered, series.last_row).with_weak_merged()
    return scan_backward(model, series, first, step, carry=last, last=last)


def sample_paths(
    model: LinearModel,
    series: Series,
    filtered: Belief,
    key: PRNGKeyArray,
    draws: int,
    first: Int[Array, ""] | int = 0,
) -> Float[Array, "draws time n"]:
    """State paths drawn backward through the filtered beliefs."""
    length, size = filtered.mean.shape
    normals = jax.random.normal(key, (length, draws, size), filtered.mean.dtype)

    def step(later: Array, t: Array, transition: Transition) -> tuple[Array, Array]:
        states = smoothing.draw_before(take(filtered, t), transition, later, normals[t])
        return states, states

    last = smoothing.draw(take(filtered, series.last_row), normals[series.last_row])
    paths = scan_backward(model, series, first, step, carry=last, last=last)
    return jnp.swapaxes(paths, 0, 1)
