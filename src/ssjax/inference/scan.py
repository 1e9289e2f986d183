"""The one loop over a method's `step`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssjax.filters.base import CompiledMethod, Method, Step
from ssjax.filters.kalman import GaussianState, Kalman
from ssjax.filters.steady_state import converged_step
from ssjax.inference import irregular
from ssjax.inference.series import Series
from ssjax.math import loops
from ssjax.math.shortcut import scan_with_shortcut
from ssjax.models.base import LinearModel, Model
from ssjax.models.parameters import CurrentRow, cast, float_dtype, is_per_step, unwrap

Record = Callable[[Any, Step], PyTree]

_SHORTEST_TO_REUSE_GAIN = 1000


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


def check_method(model: Model, method: Method) -> None:
    """Raise unless `method` can run on `model`. Call it before `jit` hides their values."""
    _require_method(method)
    if isinstance(method, CompiledMethod):
        method._check_model(model)


def _require_method(method: Any) -> None:
    if not all(hasattr(method, name) for name in ("init", "step")) or isinstance(method, type):
        raise TypeError(f"`method` must be a method such as `ssjax.Kalman()`, but got {method!r}.")


def ready(model: Model, method: Method, series: Series) -> tuple[Any, Method]:
    """The model and the method as plain arrays of the series' dtype."""
    _require_method(method)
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


def _nothing(state: Any, step: Step) -> None:
    return None


def run(
    model: Any,
    method: Method,
    series: Series,
    *,
    key: PRNGKeyArray | None = None,
    state: Any = None,
    record: Record = _nothing,
    reuse_gain: bool = False,
) -> Pass:
    """Take `method` over `series`, stacking `record(state, step)` after each observation.

    With `reuse_gain`, a long Kalman pass stops recomputing a covariance that has converged. The
    answer is the same, and the loop takes about twice as long to compile.
    """
    model, method = ready(model, method, series)
    dtype = series.ys.dtype
    if state is None:
        state = method.init(model, key=key)
    elif float_dtype(state) != dtype:
        raise TypeError(
            f"`state` is {float_dtype(state)} but `ys` is {dtype}. Resume in the precision "
            "that you started in."
        )
    if record is _nothing and irregular.applies(method, model, series, state):
        state, total, ok = irregular.log_likelihood(model, series, state)
        done = Pass(state, None, total, total, ok)
    elif reuse_gain and _may_converge(method, model, series, state):
        done = in_turn(method, model, series, state, record, reuse_gain=True)
    else:
        done = take_steps(method, model, series, state, record)
    if series.end is not None and hasattr(state, "clock"):
        done = done._replace(state=_with_time(done.state, series.end))
    return done._replace(ok=done.ok & jnp.isfinite(done.log_likelihood))


@functools.singledispatch
def take_steps(method: Method, model: Any, series: Series, state: Any, record: Record) -> Pass:
    """The pass itself: one step after another, unless a method registers another order."""
    return in_turn(method, model, series, state, record)


class _Carry(NamedTuple):
    state: Any
    totals: tuple[Total, Total, Bool[Array, ""]]
    last: Any
    """In a padded series, the state after its latest real row."""


def in_turn(
    method: Any, model: Any, series: Series, state: Any, record: Record, *, reuse_gain: bool = False
) -> Pass:
    """Take the steps one after another."""
    first = state.clock.row if hasattr(state, "clock") else 0
    rows, model_at = by_row(model, first, series.ys.shape[0])
    objective = getattr(method, "objective", lambda step: step.log_density)

    def tally(carry: _Carry, real: Any, state: Any, step: Step) -> tuple[_Carry, PyTree]:
        likelihood, score, ok = carry.totals
        ok = ok & jnp.all(jnp.isfinite(step.mean))
        totals, last = (likelihood.add(step.log_density), score.add(objective(step)), ok), None
        if real is not None:
            totals, last = loops.select(real, (totals, state), (carry.totals, carry.last))
        return _Carry(state, totals, last), record(state, step)

    def advance(carry: _Carry, inputs: PyTree) -> tuple[_Carry, PyTree]:
        y, dt, row, real = inputs
        return tally(carry, real, *method.step(model_at(row), carry.state, y, dt=dt))

    def with_constant_gain(earlier: _Carry, carry: _Carry, inputs: PyTree) -> tuple[Array, Any]:
        converged, step = converged_step(method, model, earlier.state, carry.state, inputs[1])
        return converged, lambda carry, x: tally(carry, x[3], *step(carry.state, x[0]))

    zero = Total(*jnp.zeros(2, series.ys.dtype))
    real = series.real_rows
    carry = _Carry(state, (zero, zero, jnp.asarray(True)), None if real is None else state)
    inputs = series.ys, series.gaps, rows, real
    if reuse_gain:
        regular = _regular_rows(series)
        carry, records = scan_with_shortcut(advance, with_constant_gain, carry, inputs, regular)
    else:
        carry, records = loops.scan(advance, carry, inputs)
    state, (likelihood, score, ok), last = carry
    return Pass(state if real is None else last, records, likelihood.value, score.value, ok)


def _may_converge(method: Method, model: Model, series: Series, state: Any) -> bool:
    """Whether this is a long pass of the plain Kalman filter, with constant matrices."""
    kind = type(method)
    plain = issubclass(kind, Kalman) and (kind.step, kind._step) == (Kalman.step, Kalman._step)
    in_order = take_steps.dispatch(kind) is take_steps.dispatch(object)
    long = len(series.ys) >= _SHORTEST_TO_REUSE_GAIN
    usual = plain and in_order and long and isinstance(state, GaussianState)
    return usual and isinstance(model, LinearModel) and not model.varies_by_step


def _regular_rows(series: Series) -> Bool[Array, " time"]:
    """The rows that have every cell, and the same gap as the row before."""
    complete = ~jnp.any(jnp.isnan(series.ys), axis=1)
    return complete if series.gaps is None else complete & (series.gaps == jnp.roll(series.gaps, 1))


def _with_time(state: Any, time: Float[Array, "4"]) -> Any:
    clock = state.clock
    return jax.tree.map(
        lambda node: clock._replace(time=time) if node is clock else node,
        state,
        is_leaf=lambda node: node is clock,
    )
