"""Turning what a caller passes as data and times into arrays that a loop can take."""

from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssjax.math.checks import concrete
from ssjax.models.base import Model
from ssjax.models.parameters import is_per_step

_NANOSECONDS = 10**9


class Series(NamedTuple):
    """One checked series, in the dtype that the computation will use."""

    ys: Float[Array, "time p"]
    gaps: Float[Array, " time"] | None
    """The time from the previous row to each row; None if no times were given."""
    end: Float[Array, "4"] | None
    """The last row's time, in the form that a `Clock` keeps."""
    length: Int[Array, ""] | None = None
    """In a batch of unequal lengths, how many rows are real; the others are gaps."""

    @property
    def real_rows(self) -> Bool[Array, " time"] | None:
        """Which rows are not padding; None if the series has none."""
        return None if self.length is None else jnp.arange(len(self.ys)) < self.length

    def blank_padding(self, stacked: PyTree) -> PyTree:
        """Outputs that are stacked over time, with NaN in the rows of padding, or else zero."""
        if (real := self.real_rows) is None:
            return stacked

        def blank(x: Array) -> Array:
            nothing = jnp.nan if eqx.is_inexact_array(x) else jnp.zeros((), x.dtype)
            return jnp.where(real.reshape(-1, *[1] * (x.ndim - 1)), x, nothing)

        return jax.tree.map(blank, stacked)

    def rows(self, start: int, stop: int) -> "Series":
        """A stretch of the series, with no end time."""
        gaps = None if self.gaps is None else self.gaps[start:stop]
        length = None if self.length is None else jnp.clip(self.length, start, stop) - start
        return Series(self.ys[start:stop], gaps, None, length)


class Prepared(eqx.Module):
    """A checked series with its times, which `batch` passes to a function in place of `ys`."""

    series: Series
    ndim: ClassVar[int] = 2


def prepare(model: Model, ys: Any, times: Any = None, state: Any = None) -> Series:
    """Check `ys` and `times` against the model, and against `state` if filtering resumes."""
    require_model(model)
    if isinstance(ys, Prepared):
        if times is not None:
            raise ValueError("Inside `batch` a series carries its times: pass `times` to `batch`.")
        return ys.series
    ys = _observations(model, ys)
    clock = getattr(state, "clock", None)
    check_rows(model, ys.shape[0], 0 if clock is None else concrete(clock.row))
    if times is None or not ys.shape[0]:
        return Series(ys, None, None)
    if state is not None and clock is None:
        raise ValueError("Resuming with `times` needs a state that has a `clock`.")
    return Series(ys, *gaps_between(model, times, ys.shape[0], clock, ys.dtype))


def require_model(model: Any) -> None:
    """Raise unless `model` is one."""
    if not isinstance(model, Model):
        raise TypeError(f"The first argument must be an ssjax model, but got {model!r}.")


def real_numbers(ys: Any) -> np.ndarray | None:
    """`ys` as a NumPy array with NaN for whatever is masked or missing; None if it is traced."""
    if isinstance(ys, np.ma.MaskedArray):
        ys = np.where(np.ma.getmaskarray(ys), np.nan, ys.data)
    known = concrete(ys)
    if known is not None and known.dtype.kind in "cmMSU":
        raise TypeError(f"`ys` must hold real numbers, but has dtype {known.dtype}.")
    if known is None or known.dtype != object:
        return known
    to_numpy = getattr(ys, "to_numpy", None)
    return known.astype(float) if to_numpy is None else to_numpy(dtype=float, na_value=np.nan)


def _observations(model: Model, ys: Any) -> Array:
    typed = hasattr(ys, "dtype") or hasattr(ys, "dtypes")
    known = real_numbers(ys)
    if known is not None:
        if known.ndim and np.isinf(known).any():
            row = np.argwhere(np.isinf(known))[0, 0]
            raise ValueError(f"`ys` is infinite at row {row}. Use NaN for a missing value.")
        ys = ys if isinstance(ys, jax.Array) else known
    ys = jnp.asarray(ys)
    floating = typed and jnp.issubdtype(ys.dtype, jnp.floating)
    ys = ys.astype(jnp.result_type(ys.dtype, jnp.float32) if floating else model.dtype)
    p = model.channels
    if ys.ndim == 1 and p == 1:
        return ys[:, None]
    if ys.ndim != 2 or ys.shape[1] != p:
        raise ValueError(
            f"`ys` must have shape (T, {p}){' or (T,)' * (p == 1)} for this model, but has shape "
            f"{ys.shape}. Time is the first axis; for several series use `batch` or `jax.vmap`."
        )
    return ys


def check_rows(model: Model, length: int, start: Any) -> None:
    """Raise unless each `PerStep` has `length` rows from `start` on."""
    needed = length + (0 if start is None else int(start))
    for node in jax.tree.leaves(model, is_leaf=is_per_step):
        if is_per_step(node) and (rows := jax.tree.leaves(node)[0].shape[0]) < needed:
            raise ValueError(
                f"A `PerStep` array or covariate has {rows} rows, but {needed} steps are asked "
                "for. Give a row for every step, the first one and any forecast steps included."
            )


def gaps_between(
    model: Model, times: Any, length: int, clock: Any, dtype: DTypeLike
) -> tuple[Array, Array]:
    """The gaps and the end time. Differences come first: a cast would merge nearby epochs."""
    if np.shape(times) != (length,):
        raise ValueError(
            f"`times` must have shape ({length},), one for each row, but has {np.shape(times)}."
        )
    ticks = concrete(times)
    if ticks is None:
        times = jnp.asarray(times)
        # Unsigned differences wrap around, so the order is tested on the times themselves.
        gaps = jnp.where(times[1:] >= times[:-1], jnp.diff(times).astype(dtype), jnp.nan)
        first, end = _split_traced(times[0], dtype), _split_traced(times[-1], dtype)
    else:
        ticks, per_unit = _ticks(times, ticks)
        gaps = np.diff(ticks) / per_unit
        model.check_gaps(gaps)
        first, end = (_split(Fraction(t.item()) / per_unit, dtype) for t in ticks[[0, -1]])
    lead = _lead(model, first, clock)
    xp = np if isinstance(gaps, np.ndarray) and concrete(lead) is not None else jnp
    return jnp.asarray(xp.concatenate([xp.asarray(lead)[None], gaps]), dtype), jnp.asarray(end)


def _ticks(times: Any, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Sorted, finite times as int64 or float64, and how many of them make one unit."""
    per_unit = 1
    if values.dtype.kind in "OSU":
        try:
            values = np.asarray(times, dtype="datetime64[ns]")
        except (TypeError, ValueError) as error:
            raise TypeError(f"`times` must hold numbers or dates: {error}") from None
    bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(f"`times` is missing or infinite at row {np.flatnonzero(bad)[0]}.")
    if values.dtype.kind in "mM":
        fine = np.datetime_data(values.dtype)[0] == "ns"
        kind = "datetime64" if values.dtype.kind == "M" else "timedelta64"
        values = values.astype(f"{kind}[{'ns' if fine else 'us'}]")
        per_unit = _NANOSECONDS if fine else _NANOSECONDS // 1000
    values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    backwards = np.flatnonzero(values[1:] < values[:-1])
    if backwards.size:
        raise ValueError(
            f"`times` must not decrease, but row {backwards[0] + 1} is earlier than the row "
            "before it. Sort the rows by time."
        )
    return values, per_unit


def _split(time: Fraction, dtype: DTypeLike) -> np.ndarray:
    """Three floats that add up to `time`, and a zero for the clock to count in."""
    parts = np.zeros(4, dtype)
    for i in range(3):
        parts[i] = float(time)
        time -= Fraction(float(parts[i]))
    return parts


def _split_traced(time: Array, dtype: DTypeLike) -> Array:
    parts = []
    for _ in range(3):
        parts.append(time.astype(dtype))
        time = time - parts[-1].astype(time.dtype)
    return jnp.stack([*parts, jnp.zeros((), dtype)])


def _lead(model: Model, first: Any, clock: Any) -> Any:
    """The gap into the first row. A fresh series has none, and 1 suits every model."""
    if clock is None:
        return 1.0
    index, last, now = concrete(clock.row), concrete(clock.time), concrete(first)
    if index is None or last is None or now is None:
        gap = jnp.sum(first - clock.time)
        return jnp.where(clock.row == 0, 1, jnp.where(gap >= 0, gap, jnp.nan))
    if index == 0:
        return 1.0
    if np.isnan(last).any():
        raise ValueError(
            "This state was made without `times`, so the gap to the first new row is unknown. "
            "Pass `times` in every call, or in none."
        )
    gap = float(sum(map(Fraction, now.tolist())) - sum(map(Fraction, last.tolist())))
    if gap < 0:
        raise ValueError(f"`times` starts {-gap:g} before the last time that `state` has seen.")
    model.check_gaps(np.array([gap]))
    return gap
