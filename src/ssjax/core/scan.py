"""The forward scan: one step after another."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from ssjax.backend import loops
from ssjax.backend.blocks import Alternative, BlockScan, block_size, scan_in_blocks
from ssjax.backend.branching import by_platform
from ssjax.backend.jaxprs import Body, with_derivative_of
from ssjax.backend.trees import select, take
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

# Up to this many rows would make so few blocks that choosing between loops gains nothing.
_LONGEST_WITHOUT_BLOCKS = 64


class SteadySteps(NamedTuple):
    """Steps without the algebra that only some rows need, such as those of a diffuse start."""

    apply: Callable[[Any, Series], Bool[Array, ""]]
    """From a state and the rows that follow it, whether these steps are right for all of them."""
    step: StepFunction
    reduce: Callable[[Any], Any] = lambda state: state
    """The state without the parts that these steps never touch."""
    restore: Callable[[Any], Any] = lambda state: state


class ConvergedSteps(NamedTuple):
    """Steps that reuse what has stopped changing. Derivatives are always those of full steps."""

    eligible: Bool[Array, " time"]
    """The rows that they can take."""
    find: Callable[[Any, Any, TimeDelta], tuple[Bool[Array, ""], PyTree]]
    """From an earlier state, the present one and the next `dt`: if they apply, and what to keep."""
    step: Callable[[PyTree, TimeDelta], StepFunction]
    """The step that reuses that, at this `dt`."""


class _RunningSum(NamedTuple):
    """In float32 the sum is compensated (Kahan 1965), or a long series would lose digits."""

    parts: Float[Array, " parts"]
    """The sum, and in float32 what it has rounded off. As one array they take one kernel."""

    @staticmethod
    def empty(dtype: DTypeLike) -> "_RunningSum":
        return _RunningSum(parts=jnp.zeros(1 if dtype == jnp.float64 else 2, dtype))

    @property
    def value(self) -> Float[Array, ""]:
        return self.parts[0]

    def add(self, term: Float[Array, ""]) -> "_RunningSum":
        if len(self.parts) == 1:
            return _RunningSum(parts=self.parts + term)
        term = term + self.parts[1]
        value = self.value + term
        rounded_off = jnp.where(jnp.isfinite(value), term - (value - self.value), 0)
        return _RunningSum(parts=jnp.stack([value, lax.stop_gradient(rounded_off)]))


class _Totals(NamedTuple):
    log_likelihood: _RunningSum
    objective: _RunningSum
    ok: Bool[Array, ""]


class _Carry(NamedTuple):
    state: Any
    totals: _Totals
    last_real_state: Any
    """In a padded series, the state after the latest row that is not padding."""
    earlier_state: Any = None
    """For `ConvergedSteps`, the state at the start of the previous block."""


class _RowInputs(NamedTuple):
    y: Float[Array, " p"]
    dt: TimeDelta
    model_row: PyTree
    real: Bool[Array, ""] | None
    eligible: Bool[Array, ""] | None


class _Bodies(NamedTuple):
    """Turns step functions into the bodies of loops, which add up the totals and record."""

    model_at: Callable[[PyTree], Model]
    record: Record
    objective: Objective

    def of(
        self, step_function: StepFunction, restore: Callable[[Any], Any] = lambda state: state
    ) -> Body[_Carry]:
        def body(carry: _Carry, row: _RowInputs) -> tuple[_Carry, PyTree]:
            state, step = step_function(self.model_at(row.model_row), carry.state, row.y, row.dt)
            totals = _Totals(
                log_likelihood=carry.totals.log_likelihood.add(step.log_density),
                objective=carry.totals.objective.add(self.objective(step)),
                ok=carry.totals.ok & jnp.all(jnp.isfinite(step.mean)),
            )
            last_real_state = None
            if row.real is not None:
                totals = select(row.real, totals, carry.totals)
                last_real_state = select(row.real, state, carry.last_real_state)
            carry = _Carry(state=state, totals=totals, last_real_state=last_real_state)
            return carry, None if self.record is None else self.record(restore(state), step)

        return body


def sequential_scan(
    step_function: StepFunction,
    model: Model,
    series: Series,
    state: Any,
    *,
    record: Record,
    objective: Objective,
    steady: SteadySteps | None = None,
    converged: ConvergedSteps | None = None,
) -> ForwardPass:
    """Take `step_function` over the rows in order.

    It is one `lax.scan`, unless there are `steady` or `converged` steps. These replace the
    general ones for each block of rows where they apply.
    """
    model_rows, model_at = by_row(model, first_row(state), len(series.ys))
    bodies = _Bodies(model_at=model_at, record=record, objective=objective)
    rows = _RowInputs(
        y=series.ys,
        dt=series.dts,
        model_row=model_rows,
        real=series.real_rows,
        eligible=None if converged is None else converged.eligible,
    )
    short = series.plan.brief or len(series.ys) <= _LONGEST_WITHOUT_BLOCKS
    if not short and (steady is not None or converged is not None):
        carry, records = _scan_by_blocks(
            bodies, step_function, steady, converged, state, rows, series.plan.skips_padding
        )
    elif series.rows_to_visit is not None:
        rows = rows._replace(real=None)
        body = bodies.of(step_function)
        first = _first_carry(state, rows)
        carry, records = loops.scan_first(series.rows_to_visit, body, first, rows)
    else:
        carry, records = loops.scan(bodies.of(step_function), _first_carry(state, rows), rows)
    return ForwardPass(
        state=carry.state if carry.last_real_state is None else carry.last_real_state,
        records=records,
        log_likelihood=carry.totals.log_likelihood.value,
        objective=carry.totals.objective.value,
        ok=carry.totals.ok,
    )


def _first_carry(state: Any, rows: _RowInputs) -> _Carry:
    empty_sum = _RunningSum.empty(rows.y.dtype)
    return _Carry(
        state=state,
        totals=_Totals(log_likelihood=empty_sum, objective=empty_sum, ok=jnp.asarray(True)),
        last_real_state=None if rows.real is None else state,
    )


def _scan_by_blocks(
    bodies: _Bodies,
    step_function: StepFunction,
    steady: SteadySteps | None,
    converged: ConvergedSteps | None,
    state: Any,
    rows: _RowInputs,
    skips_padding: bool,
) -> tuple[_Carry, PyTree]:
    length = len(rows.y)
    size = block_size(length)
    rows = _in_whole_blocks(rows, size)
    first = _first_carry(state, rows)
    general = _block_scan(loops.tuned(bodies.of(step_function), first, rows))
    steady_scan = None
    if steady is not None:
        reduced = _map_states(steady.reduce, first)
        steady_body = loops.tuned(bodies.of(steady.step, steady.restore), reduced, rows)
        steady_scan = _block_scan(steady_body, steady)

    def skip(carry: _Carry, block: _RowInputs) -> tuple[_Carry, PyTree]:
        _, records = jax.eval_shape(general, carry, block)
        return carry, jax.tree.map(jnp.zeros_like, records)

    def alternatives(carry: _Carry, block: _RowInputs) -> list[Alternative]:
        offered = []
        if steady is not None and steady_scan is not None:
            applies = steady.apply(carry.state, Series(ys=block.y, dts=block.dt))
            offered.append(Alternative(applies=applies, scan=steady_scan))
        if converged is not None and carry.earlier_state is not None:
            applies, step = _offer(converged, carry, block)
            body = bodies.of(step) if steady is None else bodies.of(step, steady.restore)
            offered.append(Alternative(applies=applies, scan=_block_scan(body, steady)))
        if skips_padding and block.real is not None:
            offered.append(Alternative(applies=~jnp.any(block.real), scan=skip))
        return offered

    def scan(earlier_state: Any) -> tuple[_Carry, PyTree]:
        start = first._replace(earlier_state=earlier_state)
        end, records = scan_in_blocks(general, alternatives, start, rows, size)
        return end._replace(earlier_state=None), take(records, slice(length))

    def with_full_steps() -> tuple[_Carry, PyTree]:
        if steady is not None:
            return scan(earlier_state=None)
        end, records = loops.scan(bodies.of(step_function), first, rows)
        return end, take(records, slice(length))

    if converged is None:
        return with_full_steps()
    return with_derivative_of(
        quick=lambda: by_platform(cpu=lambda: scan(earlier_state=state), other=with_full_steps),
        full=with_full_steps,
    )


def _offer(
    converged: ConvergedSteps, carry: _Carry, block: _RowInputs
) -> tuple[Bool[Array, ""], StepFunction]:
    """Whether converged steps can take the block, and such a step."""
    dt = take(block.dt, 0)
    # The test costs several full steps, so a block with a gap is spared it.
    find = jax.jit(lambda: converged.find(carry.earlier_state, carry.state, dt), inline=True)
    applies, kept = lax.cond(
        jnp.all(jnp.asarray(block.eligible)),
        find,
        lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(find)),
    )
    return applies, converged.step(kept, dt)


def _block_scan(body: Body[_Carry], steady: SteadySteps | None = None) -> BlockScan[_Carry]:
    """A loop of `body` over one block, on the reduced state of `steady` if that is given."""

    def scan(before: _Carry, block: _RowInputs) -> tuple[_Carry, PyTree]:
        carry = before._replace(earlier_state=None)
        if steady is None:
            carry, records = lax.scan(body, carry, block)
        else:
            carry, records = lax.scan(body, _map_states(steady.reduce, carry), block)
            carry = _map_states(steady.restore, carry)
            if block.real is not None:
                # A series that ended before this block may have ended inside its start.
                last = select(block.real[0], carry.last_real_state, before.last_real_state)
                carry = carry._replace(last_real_state=last)
        if before.earlier_state is not None:
            carry = carry._replace(earlier_state=before.state)
        return carry, records

    return scan


def _map_states(function: Callable[[Any], Any], carry: _Carry) -> _Carry:
    last = None if carry.last_real_state is None else function(carry.last_real_state)
    return carry._replace(state=function(carry.state), last_real_state=last)


def _in_whole_blocks(rows: _RowInputs, size: int) -> _RowInputs:
    """The rows, and enough padding to fill the last block: copies of the last row, all missing."""
    length = len(rows.y)
    if length % size == 0:
        return rows

    def pad(x: Array) -> Array:
        return jnp.pad(x, [(0, -length % size)] + [(0, 0)] * (x.ndim - 1), mode="edge")

    rows = jax.tree.map(pad, rows)
    given = jnp.arange(len(rows.y)) < length
    return rows._replace(
        y=jnp.where(given[:, None], rows.y, jnp.nan),
        real=given if rows.real is None else rows.real & given,
        eligible=None if rows.eligible is None else rows.eligible & given,
    )
