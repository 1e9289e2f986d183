"""From the times that a caller passes to the time deltas that a filter takes."""

from fractions import Fraction
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete
from ssjax.backend.eager import as_array
from ssjax.core.clock import TIME_PARTS, Clock
from ssjax.frames.libraries import library_of
from ssjax.frames.times import time_array
from ssjax.models.base import Model

_TICKS_IN_A_SECOND = {"ns": 10**9, "us": 10**6}


class Timing(NamedTuple):
    """When the rows of a series were observed."""

    dts: Float[Array, " time"]
    """The time from the previous row to each row."""
    end: Float[Array, "4"]
    """The last row's time, in the form that a `Clock` keeps."""


def timing_of(
    model: Model, times: Any, length: int, clock: Clock | None, dtype: DTypeLike
) -> Timing:
    """Check `times`, and take their differences before any cast, which would merge near epochs."""
    known = concrete_times(times)
    times = jnp.asarray(times) if known is None else known
    if np.shape(times) != (length,):
        raise ValueError(
            f"`times` must have shape ({length},), one for each row, but has {np.shape(times)}."
        )
    if known is None:
        # Unsigned differences wrap around, so the order is tested on the times themselves.
        dts = jnp.where(times[1:] >= times[:-1], jnp.diff(times).astype(dtype), jnp.nan)
        first = _traced_clock_time(times[0], dtype)
        end = _traced_clock_time(times[-1], dtype)
    else:
        ticks, ticks_in_a_unit = as_ticks(known)
        _require_order(ticks)
        # Nanoseconds that lie over 292 years apart have a difference that only fits unsigned.
        dts = np.diff(ticks.view(np.uint64) if ticks.dtype.kind == "i" else ticks) / ticks_in_a_unit
        model.check_time_deltas(dts)
        first = _clock_time(Fraction(ticks[0].item()) / ticks_in_a_unit, dtype)
        end = _clock_time(Fraction(ticks[-1].item()) / ticks_in_a_unit, dtype)
    first_dt = _first_time_delta(model, first, clock)
    xp = np if isinstance(dts, np.ndarray) and concrete(first_dt) is not None else jnp
    dts = xp.concatenate([xp.asarray(first_dt)[None], dts])
    return Timing(dts=as_array(dts, dtype), end=as_array(end, dtype))


def concrete_times(times: Any, name: str = "times") -> np.ndarray | None:
    """Times from any library as finite numbers, dates or durations; None if they are traced."""
    if library_of(times) is None and concrete(times) is None:
        return None
    return time_array(times, name)


def as_ticks(times: np.ndarray) -> tuple[np.ndarray, int]:
    """Times as int64 or float64, and how many of these make one unit: a second, for dates."""
    if times.dtype.kind not in "mM":
        return times.astype(np.float64 if times.dtype.kind == "f" else np.int64), 1
    resolution = "ns" if np.datetime_data(times.dtype)[0] == "ns" else "us"
    kind = "datetime64" if times.dtype.kind == "M" else "timedelta64"
    return times.astype(f"{kind}[{resolution}]").astype(np.int64), _TICKS_IN_A_SECOND[resolution]


def _require_order(ticks: np.ndarray) -> None:
    backwards = np.flatnonzero(ticks[1:] < ticks[:-1])
    if backwards.size:
        raise ValueError(
            f"`times` must not decrease, but row {backwards[0] + 1} is earlier than the row "
            "before it. Sort the rows by time."
        )


def _clock_time(time: Fraction, dtype: DTypeLike) -> np.ndarray:
    """Floats that add up to `time`, each holding what the earlier ones rounded off."""
    parts = np.zeros(TIME_PARTS, dtype)
    for i in range(TIME_PARTS - 1):
        parts[i] = float(time)
        time -= Fraction(float(parts[i]))
    return parts


def _traced_clock_time(time: Array, dtype: DTypeLike) -> Array:
    parts = []
    for _ in range(TIME_PARTS - 1):
        part = time.astype(dtype)
        time = time - part.astype(time.dtype)
        parts.append(part)
    parts.append(jnp.zeros((), dtype))
    return jnp.stack(parts)


def _first_time_delta(model: Model, first: Array | np.ndarray, clock: Clock | None) -> ArrayLike:
    """The time delta into the first row. A fresh series has none, and 1 suits every model."""
    if clock is None:
        return 1.0
    row = concrete(clock.row)
    previous = concrete(clock.time)
    now = concrete(first)
    if row is None or previous is None or now is None:
        dt = jnp.sum(first - clock.time)
        return jnp.where(clock.row == 0, 1, jnp.where(dt >= 0, dt, jnp.nan))
    if row == 0:
        return 1.0
    if np.isnan(previous).any():
        raise ValueError(
            "This state was made without `times`, so the time until the first new row is unknown. "
            "Pass `times` in every call, or in none."
        )
    dt = float(_exact_sum(now) - _exact_sum(previous))
    if dt < 0:
        raise ValueError(f"`times` starts {-dt:g} before the last time that `state` has seen.")
    model.check_time_deltas(np.array([dt]))
    return dt


def _exact_sum(parts: np.ndarray) -> Fraction:
    return sum(map(Fraction, parts.tolist()), Fraction(0))
