"""Backward passes over the beliefs that a filter left."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.filters.kalman import GaussianState, Kalman
from ssjax.filters.steady_state import SteadyState
from ssjax.inference.scan import Pass, by_row, run
from ssjax.inference.series import Series
from ssjax.math import loops, smoothing
from ssjax.math.belief import Belief, Innovation, Transition
from ssjax.math.loops import take
from ssjax.models.base import LinearModel


def first_index(state: Any) -> Any:
    """The row of the whole series at which a pass that starts from `state` begins."""
    return 0 if state is None else state.clock.row


def scan_backward(
    model: LinearModel,
    series: Series,
    first: Any,
    step: Callable[[Any, Any, Transition], tuple[Any, Any]],
    carry: Any,
    last: PyTree,
) -> PyTree:
    """Stack the outputs of `step(carry, t, transition)` for t from T - 2 down to 0, and `last`.

    `transition` is the move from row t to row t + 1.
    """
    length = series.ys.shape[0]
    rows, model_at = by_row(model, first, length)
    constant = isinstance(model, LinearModel) and not model.varies_by_step

    def body(carry: Any, inputs: PyTree) -> tuple[Any, Any]:
        t, dt, row = inputs
        # A constant index, where any will do, lets the matrices be built before the loop.
        index = jnp.ones((), jnp.int32) if constant else first + t + 1
        return step(carry, t, model_at(row).transition_at(index, dt))

    inputs = jnp.arange(length - 1, dtype=jnp.int32), *take((series.gaps, rows), slice(1, None))
    _, outputs = loops.scan(body, carry, inputs, reverse=True)
    return jax.tree.map(lambda xs, x: jnp.concatenate([xs, x[None]]), outputs, last)


def rts_smooth(model: LinearModel, series: Series, filtered: Belief, first: Any = 0) -> Belief:
    """Smoothed beliefs from the filtered ones of any method that carries one Gaussian."""

    def step(later: Belief, t: Array, transition: Transition) -> tuple[Belief, Belief]:
        belief = smoothing.rts_step(take(filtered, t), transition, later)
        return belief, belief

    last = take(filtered, -1).settled()
    return scan_backward(model, series, first, step, last, last)


class RecordingKalman(Kalman):
    """The Kalman filter, reporting each update in the form that its smoother needs."""

    def _describe(self, innovation: Innovation, matrix: Float[Array, "p n"]) -> Any:
        return smoothing.Lesson.of(innovation, matrix)

    def forward(self, model: LinearModel, series: Series, state: Any) -> Pass:
        """A pass whose records are the filtered beliefs and the lessons."""
        if isinstance(state, SteadyState):
            state = GaussianState(state.belief, state.clock)

        def record(state: Any, step: Any) -> tuple[Belief, smoothing.Lesson]:
            return state.belief, step.info

        return run(model, self, series, state=state, record=record, reuse_gain=True)


def kalman_smooth(model: LinearModel, series: Series, state: Any = None) -> tuple[Belief, Pass]:
    """The exact smoothed beliefs, and the forward pass."""
    done = RecordingKalman().forward(model, series, state)
    return correct_backward(model, series, first_index(state), *done.records), done


def correct_backward(
    model: LinearModel,
    series: Series,
    first: Any,
    filtered: Belief,
    lessons: smoothing.Lesson,
    end: tuple[Belief, smoothing.Evidence] | None = None,
) -> Belief:
    """The Kalman smoother's backward pass. `end` is the last row's result, if more rows follow."""

    def step(carry: Any, t: Array, transition: Transition) -> tuple[Any, Belief]:
        later, evidence = carry
        evidence = smoothing.evidence_before(evidence, take(lessons, t + 1), transition)
        belief = smoothing.kalman_smoother_step(take(filtered, t), evidence, transition, later)
        return (belief, evidence), belief

    if end is None:
        last = take(filtered, -1).settled()
        end = last, smoothing.Evidence(jnp.zeros_like(last.mean), jnp.zeros_like(last.cov))
    return scan_backward(model, series, first, step, end, end[0])


def sample_paths(
    model: LinearModel,
    series: Series,
    filtered: Belief,
    key: PRNGKeyArray,
    draws: int,
    first: Any = 0,
) -> Float[Array, "draws time n"]:
    """State paths drawn backward through the filtered beliefs."""
    length, size = filtered.mean.shape
    normals = jax.random.normal(key, (length, draws, size), filtered.mean.dtype)

    def step(later: Array, t: Array, transition: Transition) -> tuple[Array, Array]:
        states = smoothing.draw_before(take(filtered, t), transition, later, normals[t])
        return states, states

    last = smoothing.draw(take(filtered, -1), normals[-1])
    return jnp.swapaxes(scan_backward(model, series, first, step, last, last), 0, 1)
