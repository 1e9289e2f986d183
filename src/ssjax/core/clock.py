"""Where a state stands in its series."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

State = TypeVar("State")

TIME_PARTS = 4
"""A time is a sum of this many floats, since one float32 cannot hold an epoch. All but the last
hold a time that the caller gave, and the last adds up the time deltas since then."""

_LAST_ROW = np.iinfo(np.int32).max


class Clock(NamedTuple):
    """The row and the time that a state has reached.

    Every built-in state has one, in a field named `clock`. Give your own method's state that
    field, and it can resume with `times`: begin with `Clock.start(model.dtype)`, read the model at
    `clock.row`, and return `clock.tick(dt)` from each step.
    """

    row: Int[Array, ""]
    """The row that comes next. It stops rising at 2**31 - 1, so do not index a buffer by it."""
    time: Float[Array, "4"]
    """The latest row's time, as floats that add up to it; NaN if no times were given."""

    @staticmethod
    def start(dtype: DTypeLike) -> "Clock":
        """The clock before the first row."""
        return Clock(row=jnp.zeros((), jnp.int32), time=jnp.full(TIME_PARTS, jnp.nan, dtype))

    def tick(self, dt: ArrayLike | None = None) -> "Clock":
        """The clock after one more row, which came `dt` after the last: one unit by default."""
        return self.after(rows=1, elapsed=1 if dt is None else dt)

    def after(self, rows: ArrayLike, elapsed: ArrayLike) -> "Clock":
        """The clock after this many more rows, and this much more time."""
        rows = jnp.asarray(rows, jnp.int32)
        last_part = jnp.eye(TIME_PARTS, dtype=self.time.dtype)[-1]
        return Clock(
            row=jnp.minimum(self.row, _LAST_ROW - rows) + rows,
            time=self.time + last_part * elapsed,
        )


def clock_of(state: Any) -> Clock | None:
    """A state's `clock` field; None if it has none."""
    clock = getattr(state, "clock", None)
    return clock if isinstance(clock, Clock) else None


def first_row(state: Any) -> Int[Array, ""] | int:
    """The row at which a pass from `state` begins: 0 for None, and for a state with no clock."""
    clock = clock_of(state)
    return 0 if clock is None else clock.row


def with_time(state: State, time: Float[Array, "4"]) -> State:
    """`state` with its clock, if it has one, set to `time`."""
    clock = clock_of(state)
    if clock is None:
        return state
    return jax.tree.map(
        lambda node: clock._replace(time=time) if node is clock else node,
        state,
        is_leaf=lambda node: node is clock,
    )
