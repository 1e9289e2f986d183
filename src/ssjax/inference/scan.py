"""The one loop over a method's `step`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssjax.filters.base import Method, Step
from ssjax.inference.series import Series
from ssjax.math import loops
from ssjax.models.base import Model
from ssjax.models.parameters import CurrentRow, cast, float_dtype, is_per_step, unwrap


class Total(NamedTuple):
    """A running sum. In float32 it is compensated (Kahan 1965), or long series lose digits."""

    value: Float[Array, ""]
    lost: Float[Array, ""]

    def add(self, term: Float[Array, ""]) -> "Total":
        """The sum with one more term."""
        if self.value.dtype == jnp.float64:
            return Total(self.value + term, self.lost)
        term = term + self.lost
        value = self.value + term
        lost = jnp.where(jnp.isfinite(value), term - (value - self.value), 0)
        return Total(value, jax.lax.stop_gradient(lost))


class Pass(NamedTuple):
    """What one pass over a series leaves behind."""

    state: Any
    records: PyTree
    log_likelihood: Float[Array, ""]
    objective: Float[Array, ""]
    ok: Bool[Array, ""]


def ready(model: Model, method: Method, series: Series) -> tuple[Any, Method]:
    """The model and the method as plain arrays of the series' dtype."""
    if not all(hasattr(method, name) for name in ("init", "step")) or isinstance(method, type):
        raise TypeError(f"`method` must be a method such as `ssjax.Kalman()`, but got {method!r}.")
    return cast(unwrap((model, method)), series.ys.dtype)


def by_row(model: Model, first: Any, length: int) -> tuple[PyTree, Callable[[PyTree], Any]]:
    """The model's `PerStep` rows from `first` on, and a function from one row to a model.

    Scanning over the rows, in place of indexing them, keeps their gradient linear in T.
    """
    nodes, structure = jax.tree.flatten(model, is_leaf=is_per_step)
    steps = first + jnp.arange(length, dtype=jnp.int32)
    rows = [
        jnp.take(node.values, steps, axis=0, fill_value=jnp.nan) if is_per_step(node) else None
        for node in nodes
    ]

    def model_at(row: PyTree) -> Any:
        pairs = zip(nodes, row, strict=True)
        return structure.unflatten(n if r is None else CurrentRow(r) for n, r in pairs)

    return rows, model_at


def run(
    model: Model,
    method: Method,
    series: Series,
    *,
    key: PRNGKeyArray | None = None,
    state: Any = None,
    record: Callable[[Any, Step], PyTree] = lambda state, step: None,
) -> Pass:
    """Take `method` over `series`, stacking `record(state, step)` after each observation."""
    model, method = ready(model, method, series)
    dtype = series.ys.dtype
    if state is None:
        state = method.init(model, key=key)
    elif float_dtype(state) != dtype:
        raise TypeError(
            f"`state` is {float_dtype(state)} but `ys` is {dtype}. Resume in the precision "
            "that you started in."
        )
    first = state.clock.row if hasattr(state, "clock") else 0
    rows, model_at = by_row(model, first, series.ys.shape[0])
    objective = getattr(method, "objective", lambda step: step.log_density)

    def advance(carry: tuple[Any, Total, Total, Array], inputs: PyTree) -> tuple[Any, PyTree]:
        state, likelihood, score, ok = carry
        y, dt, row = inputs
        state, step = method.step(model_at(row), state, y, dt=dt)
        ok = ok & jnp.all(jnp.isfinite(step.mean))
        carry = state, likelihood.add(step.log_density), score.add(objective(step)), ok
        return carry, record(state, step)

    zero = Total(jnp.zeros((), dtype), jnp.zeros((), dtype))
    (state, likelihood, score, ok), records = loops.scan(
        advance, (state, zero, zero, jnp.asarray(True)), (series.ys, series.gaps, rows)
    )
    if series.end is not None and hasattr(state, "clock"):
        state = _with_time(state, series.end)
    return Pass(state, records, likelihood.value, score.value, ok & jnp.isfinite(likelihood.value))


def _with_time(state: Any, time: Float[Array, "4"]) -> Any:
    clock = state.clock
    return jax.tree.map(
        lambda node: clock._replace(time=time) if node is clock else node,
        state,
        is_leaf=lambda node: node is clock,
    )
