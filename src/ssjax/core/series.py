"""Turning what a caller passes as data into arrays that a loop can take."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssjax.backend.checks import concrete, is_traced
from ssjax.backend.eager import as_array, on_cpu
from ssjax.backend.semantics import with_standard_promotion
from ssjax.core.clock import clock_of, first_row
from ssjax.core.plan import Plan
from ssjax.core.times import concrete_times, timing_of
from ssjax.frames.cells import refuse_infinite
from ssjax.frames.labels import warn_of_unused_dates
from ssjax.frames.libraries import Column, library_of
from ssjax.frames.precision import warn_of_lost_variation, warn_of_offset_regressors
from ssjax.frames.read import read_values
from ssjax.math.gaussian.diffuse import exact_zeros_over_time
from ssjax.models.base import Model
from ssjax.models.components.covariates import check_alignment
from ssjax.models.components.regression import known_regressors
from ssjax.models.input_data import check_input_rows, read_inputs, require_inputs_if_read
from ssjax.models.inputs import input_layout
from ssjax.models.parameters import is_per_step
from ssjax.models.parametric import built

PADDING_INPUT = 1.0
"""Every input of a row of padding. Unlike zero, it has a logarithm and a reciprocal."""


class Series(NamedTuple):
    """One checked series, in the dtype that the computation will use.

    The drivers take one in place of `ys`, so a method's hooks can pass it on to `filter`.
    """

    ys: Float[Array, "time p"]
    dts: Float[Array, " time"] | None = None
    """The time from the previous row to each row; None if no times were given."""
    end: Float[Array, "4"] | None = None
    """The last row's time, in the form that a `Clock` keeps."""
    length: Int[Array, ""] | None = None
    """How many rows are real, if not all are. The rest are padding, and missing."""
    plan: Plan = Plan()
    inputs: Float[Array, "time k"] | None = None
    """What the model reads at each row. A method finds them in the model, and need not look."""
    first: Int[Array, ""] | None = None
    """The step that the first row of `inputs` belongs to, if the series is resumed."""

    @property
    def real_rows(self) -> Bool[Array, " time"] | None:
        """Which rows are not padding; None if the series has none."""
        if self.length is None:
            return None
        return jnp.arange(len(self.ys)) < self.length

    @property
    def rows_to_visit(self) -> Int[Array, ""] | None:
        """How many rows a loop must take, if the plan lets it skip the padding."""
        return self.length if self.plan.skips_padding else None

    @property
    def last_row(self) -> Int[Array, ""] | int:
        """The last row that is not padding."""
        return len(self.ys) - 1 if self.length is None else jnp.maximum(self.length - 1, 0)

    def all_finite(self, stacked: Float[Array, "time ..."]) -> Bool[Array, ""]:
        """Whether an output is finite in every row that is not padding."""
        finite = jnp.all(jnp.isfinite(stacked), axis=range(1, stacked.ndim))
        real = self.real_rows
        return jnp.all(finite if real is None else finite | ~real)

    def blank_padding(self, stacked: PyTree) -> PyTree:
        """Outputs that are stacked over time, with NaN in the rows of padding, or else zero."""
        real = self.real_rows
        if real is None:
            return stacked

        def blank(x: Array) -> Array:
            nothing = jnp.nan if eqx.is_inexact_array(x) else jnp.zeros((), x.dtype)
            return jnp.where(jnp.expand_dims(real, range(1, x.ndim)), x, nothing)

        return jax.tree.map(blank, stacked)

    def rows(self, start: int, stop: int) -> "Series":
        """A stretch of the series, with no end time. Its inputs are in the model by now."""
        dts = None if self.dts is None else self.dts[start:stop]
        length = None if self.length is None else jnp.clip(self.length, start, stop) - start
        return Series(ys=self.ys[start:stop], dts=dts, length=length, plan=self.plan)


class Prepared(eqx.Module):
    """A checked series with its times, which `batch` passes to a function in place of `ys`."""

    series: Series
    ndim: ClassVar[int] = 2


@with_standard_promotion
def prepare(
    model: Model, ys: Any, times: Any = None, state: Any = None, inputs: Any = None
) -> Series:
    """Check the data against the model, and against `state` if filtering resumes."""
    require_model(model)
    model = built(model)
    if isinstance(ys, Prepared | Series):
        if times is not None:
            raise ValueError("Inside `batch` a series carries its times: pass `times` to `batch`.")
        if isinstance(ys, Series):
            return ys
        return _with_inputs(ys.series, model, inputs, state)
    read = read_values(ys, "ys")
    ys = _observations(model, ys, None if read is None else read.values)
    known_times = None if times is None else concrete_times(times)
    start = concrete(first_row(state))
    labels = None if read is None else read.labels
    if known_times is not None and known_times.shape == (len(ys),):
        times = known_times
    else:
        known_times = None
    check_alignment(model, start, labels, known_times)
    check_rows(model, len(ys), start)
    series = _with_inputs(Series(ys=ys), model, inputs, state, labels, known_times)
    if read is not None and state is None:
        _check_regressors(model, series)
    if read is not None:
        model.check_observations(
            read.values.reshape(ys.shape),
            first=None if start is None else int(start),
            inputs=None if series.inputs is None else concrete(series.inputs),
        )
    if times is None and read is not None:
        warn_of_unused_dates(read, "ys")
    if times is None or not len(ys):
        return series
    clock = clock_of(state)
    if state is not None and clock is None:
        raise ValueError(
            "Resuming with `times` needs a state that remembers the last time. Give the method's "
            "state a field named `clock` that holds an `ssjax.Clock`."
        )
    timing = timing_of(model, times, len(ys), clock, ys.dtype)
    return series._replace(dts=timing.dts, end=timing.end)


def _check_regressors(model: Model, series: Series) -> None:
    regressors = known_regressors(model, None if series.inputs is None else concrete(series.inputs))
    # A lone coefficient has nothing to be confounded with.
    if regressors is not None and getattr(model, "state_size", 0) > 1:
        warn_of_offset_regressors(regressors, series.ys.dtype)


def _with_inputs(
    series: Series,
    model: Model,
    inputs: Any,
    state: Any,
    labels: "Column | None" = None,
    times: np.ndarray | None = None,
) -> Series:
    layout = input_layout(model)
    require_inputs_if_read(layout, inputs, "inputs")
    if inputs is None:
        return series
    table = read_inputs(layout, inputs, "inputs")
    check_input_rows(table, "inputs", len(series.ys), labels, times)
    dtype = series.ys.dtype
    values = table.values
    if isinstance(values, np.ndarray):
        warn_of_lost_variation(values, dtype, "inputs")
    clock = clock_of(state)
    return series._replace(
        inputs=as_array(exact_zeros_over_time(values.astype(dtype)), dtype),
        first=None if clock is None else clock.row,
    )


def require_model(model: Any) -> None:
    """Raise unless `model` is one."""
    if not isinstance(model, Model):
        raise TypeError(f"The first argument must be an ssjax model, but got {model!r}.")


def working_dtype(*floats: np.dtype) -> np.dtype:
    """The widest of these floating-point types that JAX allows, and at least float32."""
    is_wide = any(dtype.itemsize > np.dtype(np.float32).itemsize for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_wide else np.float32)


def _observations(model: Model, ys: Any, values: np.ndarray | None) -> Float[Array, "time p"]:
    """`ys` on the device, given its concrete values, which are None if it is traced."""
    has_dtype = hasattr(ys, "dtype") or library_of(ys) is not None
    placed_elsewhere = isinstance(ys, jax.Array) and not is_traced(ys) and not on_cpu(ys)
    if values is not None:
        refuse_infinite(values, "ys")
    # Concrete data stay in NumPy to the end, since JAX would compile each step for each length.
    ys = jnp.asarray(ys) if values is None or placed_elsewhere else values
    dtype = model.dtype
    if has_dtype and jnp.issubdtype(ys.dtype, jnp.floating):
        dtype = working_dtype(ys.dtype)

    channels = model.channels
    if ys.ndim == 1 and channels == 1:
        ys = ys[:, None]
    if ys.ndim != 2 or ys.shape[1] != channels:
        shapes = "(T, 1) or (T,)" if channels == 1 else f"(T, {channels})"
        raise ValueError(
            f"`ys` must have shape {shapes} for this model, but has shape {ys.shape}. "
            "Time is the first axis; for several series use `batch` or `jax.vmap`."
        )
    if values is not None:
        warn_of_lost_variation(values, dtype, "ys")
    return as_array(ys, dtype)


def check_rows(model: Model, length: int, start: np.ndarray | int | None) -> None:
    """Raise unless each `PerStep` has `length` rows from `start` on. None is a traced start."""
    needed = length if start is None else length + int(start)
    for node in filter(is_per_step, jax.tree.leaves(model, is_leaf=is_per_step)):
        rows = len(jax.tree.leaves(node)[0])
        if rows < needed:
            raise ValueError(
                f"A `PerStep` array or covariate has {rows} rows, but {needed} steps are asked "
                "for. Give a row for every step, the first one and any forecast steps included."
            )
