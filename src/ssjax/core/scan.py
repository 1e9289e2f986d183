"""The forward scan: one step after another."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssjax.backend import loops
from ssjax.backend.jaxprs import Body
from ssjax.backend.shortcut import scan_with_shortcut
from ssjax.backend.trees import select
from ssjax.core.clock import first_row
from ssjax.core.results import ForwardPass, Step
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.models.base import Model, TimeDelta

StepFunction: TypeAlias = Callable[[Any, Any, Float[Array, " p"], TimeDelta], tuple[Any, Step]]
"""From (model, state, y, dt) to the next state and what the step reports."""
Record: TypeAlias = Callable[[Any, Step], PyTree] | None
"""From the state after a row, and its `Step`, to what a pass stores. None stores nothing."""
Objective: TypeAlias = Callable[[Step], Float[Array, ""]]


class CheaperSteps(NamedTuple):
    """Steps that may replace the full ones once part of the state has converged."""

    eligible: Bool[Array, " time"]
    """The rows that they can take."""
    offer: Callable[[Any, Any, TimeDelta], tuple[Bool[Array, ""], StepFunction]]
    """From an earlier state, the present one and the next `dt`: whether they apply, and a step."""


class _RunningSum(NamedTuple):
    """In float32 the sum is compensated (Kahan 1965), or a long series would lose digits."""

    value: Float[Array, ""]
    rounded_off: Float[Array, ""]

    def add(self, term: Float[Array, ""]) -> "_RunningSum":
        if self.value.dtype == jnp.float64:
            return self._replace(value=self.value + term)
        term = term + self.rounded_off
        value = self.value + term
        rounded_off = jnp.where(jnp.isfinite(value), term - (value - self.value), 0)
        return _RunningSum(value=value, rounded_off=jax.lax.stop_gradient(rounded_off))


class _Totals(NamedTuple):
    log_likelihood: _RunningSum
    objective: _RunningSum
    ok: Bool[Array, ""]


class _Carry(NamedTuple):
    state: Any
    totals: _Totals
    last_real_state: Any
    """In a padded series, the state after the latest row that is not padding."""


class _RowInputs(NamedTuple):
    y: Float[Array, " p"]
    dt: TimeDelta
    model_row: PyTree
    real: Bool[Array, ""] | None


def sequential_scan(
    step_function: StepFunction,
    model: Model,
    series: Series,
    state: Any,
    *,
    record: Record,
    objective: Objective,
    cheaper_steps: CheaperSteps | None = None,
) -> ForwardPass:
    """Take `step_function` over the rows in order, in one `lax.scan`."""
    model_rows, model_at = by_row(model, first_row(state), len(series.ys))

    def body_of(step_function: StepFunction) -> Body[_Carry]:
        def body(carry: _Carry, row: _RowInputs) -> tuple[_Carry, PyTree]:
            state, step = step_function(model_at(row.model_row), carry.state, row.y, row.dt)
            totals = _Totals(
                log_likelihood=carry.totals.log_likelihood.add(step.log_density),
                objective=carry.totals.objective.add(objective(step)),
                ok=carry.totals.ok & jnp.all(jnp.isfinite(step.mean)),
            )
            last_real_state = None
            if row.real is not None:
                totals = select(row.real, totals, carry.totals)
                last_real_state = select(row.real, state, carry.last_real_state)
            carry = _Carry(state=state, totals=totals, last_real_state=last_real_state)
            return carry, None if record is None else record(state, step)

        return body

    zero = jnp.zeros((), series.ys.dtype)
    empty_sum = _RunningSum(value=zero, rounded_off=zero)
    padded = series.length is not None
    carry = _Carry(
        state=state,
        totals=_Totals(log_likelihood=empty_sum, objective=empty_sum, ok=jnp.asarray(True)),
        last_real_state=state if padded else None,
    )
    rows = _RowInputs(y=series.ys, dt=series.dts, model_row=model_rows, real=series.real_rows)

    if cheaper_steps is None:
        carry, records = loops.scan(body_of(step_function), carry, rows)
    else:

        def shortcut(earlier: _Carry, carry: _Carry, row: _RowInputs) -> tuple[Array, Body[_Carry]]:
            applies, cheaper_step = cheaper_steps.offer(earlier.state, carry.state, row.dt)
            return applies, body_of(cheaper_step)

        carry, records = scan_with_shortcut(
            body_of(step_function), shortcut, carry, rows, cheaper_steps.eligible
        )
    return ForwardPass(
        state=carry.last_real_state if padded else carry.state,
        records=records,
        log_likelihood=carry.totals.log_likelihood.value,
        objective=carry.totals.objective.value,
        ok=carry.totals.ok,
    )
