"""Many series and their models, kept on the host and read a chunk at a time."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ssjax.backend.checks import is_traced
from ssjax.backend.trees import take
from ssjax.core.clock import TIME_PARTS, clock_of, first_row
from ssjax.core.series import PADDING_INPUT, Series, check_rows, require_model, working_dtype
from ssjax.core.times import timing_of
from ssjax.frames.labels import warn_of_unused_dates
from ssjax.frames.libraries import Column, is_table, library_of, with_time_on_axis
from ssjax.frames.precision import warn_of_lost_variation
from ssjax.frames.read import LabelledValues, read_concrete
from ssjax.frames.times import as_labels
from ssjax.inference.batch.inputs import inputs_of_each
from ssjax.inference.batch.results import is_key_array
from ssjax.inference.batch.stacking import (
    PADDING_DT,
    require_some_series,
    stack_padded,
    times_are_shared,
    times_of_each,
)
from ssjax.inference.future_inputs import check_future_rows
from ssjax.models.base import Model
from ssjax.models.components.covariates import check_alignment, labelled_covariates, without_labels
from ssjax.models.input_data import CheckedInputs, check_input_rows
from ssjax.models.inputs import input_layout
from ssjax.models.parameters import is_per_step
from ssjax.models.parametric import built

# The series of one array are judged for rounding this many at a time, which bounds the memory.
_SERIES_JUDGED_AT_ONCE = 1024


class _HostTiming(NamedTuple):
    """One series' `Timing`, in NumPy arrays."""

    dts: np.ndarray
    end: np.ndarray
    valid: bool = True
    """False if the series' times were refused, so that it must fail."""


class _HostSeries(NamedTuple):
    """The data of a batch, in NumPy."""

    values: np.ndarray | list[np.ndarray]
    """One array with series on its first axis, or a list of arrays."""
    labels: "list[Column | None]"
    """The index or the dates of each series."""


class Panel:
    """Checked series of any lengths, with their times, and one model or one for each.

    An array of series is never copied whole, so it may be a memory map.

    Attributes:
        count: The number of series.
        lengths: The number of rows in each.
        separate_models: Whether each series has its own model.
        model: The shared model, or the separate ones with a leading axis over series.
        state: The states to resume from, with a leading axis over series; or None.
    """

    def __init__(
        self,
        model: Model | Sequence[Model],
        ys: Any,
        *,
        times: Any,
        inputs: Any,
        future_inputs: Any,
        state: PyTree,
        stacked: bool,
    ) -> None:
        if any(is_traced(leaf) for leaf in jax.tree.leaves((model, ys, state))):
            raise TypeError("`batch` runs on the host. Under `jit` or `grad`, use `jax.vmap`.")
        is_list = isinstance(model, list | tuple)
        for one in model if is_list else [model]:
            require_model(one)

        host = _host_series(ys, has_times=times is not None)
        self._ys = host.values
        self.count = len(self._ys)
        self.lengths = _lengths_of(self._ys)
        self._unequal_lengths = bool(self.lengths.min() < self.lengths.max())

        self.separate_models = is_list or stacked
        self.model: PyTree = _stack_models(model, self.lengths) if is_list else model
        if self.separate_models:
            self.model = self._require_one_for_each("model", self.model)
        self.state = self._require_one_for_each("state", state)
        # The models differ only in their values, so the first stands for all in the checks.
        self._first_model: Model = built(
            take(self.model, 0) if self.separate_models else self.model
        )
        check_rows(self._first_model, int(self.lengths.max()), 0)

        # The series of one array all have the same shape and dtype.
        distinct = [self._ys[0]] if isinstance(self._ys, np.ndarray) else self._ys
        _check_channels(distinct, self._first_model.channels)
        self._dtype = _common_dtype(distinct, default=self._first_model.dtype)
        self._timings = None if times is None else self._checked_timings(times)
        self._check_alignment(model, host.labels, times)
        self._warn_of_lost_variation()
        self._inputs = self._checked_inputs(inputs, future_inputs, host.labels, times)

    def read_inputs(self, indices: np.ndarray, length: int) -> dict[str, np.ndarray]:
        """The `inputs` of those series, padded to `length`, and their `future_inputs`, if given."""
        return {
            name: stack_padded(
                [tables[i].values for i in indices],
                fill=PADDING_INPUT,
                length=length if name == "inputs" else None,
                dtype=self._dtype,
            )
            for name, tables in self._inputs.items()
        }

    def _checked_inputs(
        self, inputs: Any, future_inputs: Any, labels: "list[Column | None]", times: Any
    ) -> dict[str, list[CheckedInputs]]:
        layout = input_layout(self._first_model)
        given = {}
        # A function of the caller's own may find the inputs elsewhere. A driver asks for them.
        past = None if inputs is None else inputs_of_each(layout, inputs, self.count, "inputs")
        if past is not None:
            given["inputs"] = past
            for i, own_times in enumerate(times_of_each(times, self.count)):
                has_times = self._timings is not None and self._timings[i].valid
                dates = as_labels(own_times) if has_times else None
                check_input_rows(past[i], f"inputs[{i}]", self.lengths[i], labels[i], dates)
        if future_inputs is None:
            return given
        like = None if past is None else past[0]
        future = inputs_of_each(layout, future_inputs, self.count, "future_inputs", like)
        assert future is not None
        for i, table in enumerate(future):
            name = f"future_inputs[{i}]"
            check_input_rows(table, name, len(future[0].values), labels=None)
            if times is None:
                check_future_rows(table, labels[i], name)
        return given | {"future_inputs": future}

    def read(self, indices: np.ndarray, length: int) -> Series:
        """The series at `indices`, stacked, and padded with missing rows to `length`."""
        ys = self._read_observations(indices, length)
        lengths = self.lengths[indices] if self._unequal_lengths else None
        dts = None
        ends = None
        if self._timings is not None:
            timings = [self._timings[i] for i in indices]
            own_dts = [timing.dts for timing in timings]
            dts = stack_padded(own_dts, fill=PADDING_DT, length=length, dtype=self._dtype)
            ends = np.array([timing.end for timing in timings], self._dtype)
            refused = [not timing.valid for timing in timings]
            # Every method fails on an infinite observation, and says so.
            ys[refused, :1] = np.inf
        # The arrays stay on the host until a chunk runs.
        return Series(ys=ys, dts=dts, end=ends, length=lengths)  # pyright: ignore[reportArgumentType]

    def _read_observations(self, indices: np.ndarray, length: int) -> np.ndarray:
        channels = self._first_model.channels
        if isinstance(self._ys, np.ndarray):
            return np.asarray(self._ys[indices], self._dtype).reshape(
                len(indices), length, channels
            )
        chosen = [self._ys[i].reshape(-1, channels) for i in indices]
        return stack_padded(chosen, fill=np.nan, length=length, dtype=self._dtype)

    def _check_alignment(self, model: PyTree, labels: "list[Column | None]", times: Any) -> None:
        """Raise if any series is labelled otherwise than its model's covariates."""
        if not self.separate_models:
            model = self._first_model
        if not labelled_covariates(model) or (times is None and all(x is None for x in labels)):
            return
        starts = np.broadcast_to(first_row(self.state), self.count)
        for i, own_times in enumerate(times_of_each(times, self.count)):
            if isinstance(model, list | tuple):
                own_model = model[i]
            else:
                own_model = take(self.model, i) if self.separate_models else model
            # A series whose times were refused fails alone, and must not stop the others here.
            has_times = self._timings is not None and self._timings[i].valid
            try:
                check_alignment(
                    own_model, starts[i], labels[i], as_labels(own_times) if has_times else None
                )
            except ValueError as error:
                raise ValueError(f"Series {i}: {error}") from None

    def _warn_of_lost_variation(self) -> None:
        if not isinstance(self._ys, np.ndarray):
            for series in self._ys:
                warn_of_lost_variation(series, self._dtype, "ys")
            return
        for first in range(0, self.count, _SERIES_JUDGED_AT_ONCE):
            some = self._ys[first : first + _SERIES_JUDGED_AT_ONCE]
            warn_of_lost_variation(some.swapaxes(0, 1), self._dtype, "ys")

    def _require_one_for_each(self, name: str, tree: PyTree) -> PyTree:
        """`tree` on the host, after checking that each array has a leading axis over series."""
        for leaf in jax.tree.leaves(tree):
            if np.shape(leaf)[:1] != (self.count,):
                raise ValueError(
                    f"There are {self.count} series, so `{name}` must hold one for each, but it "
                    f"has an array of shape {np.shape(leaf)}."
                )
        return jax.tree.map(lambda leaf: leaf if is_key_array(leaf) else np.asarray(leaf), tree)

    def _checked_timings(self, times: Any) -> list[_HostTiming]:
        """Each series' timing. Bad times fail their own series, and raise only if all are bad."""
        own_times = times_of_each(times, self.count)
        for i, length in enumerate(self.lengths):
            if len(own_times[i]) != length:
                raise ValueError(f"Series {i} has {length} rows, but {len(own_times[i])} times.")
        if self.state is not None and clock_of(self.state) is None:
            raise ValueError(
                "Resuming with `times` needs a state that remembers the last time. Give the "
                "method's state a field named `clock` that holds an `ssjax.Clock`."
            )
        if times_are_shared(times) and self.state is None:
            return [self._timing(0, times)] * self.count

        timings = []
        problems = []
        for i in range(self.count):
            try:
                timings.append(self._timing(i, own_times[i]))
            except ValueError as error:
                timings.append(_HostTiming(dts=np.zeros(0), end=np.zeros(TIME_PARTS), valid=False))
                problems.append(f"Series {i}: {error}")
        if len(problems) == self.count:
            raise ValueError(problems[0])
        if problems:
            message = f"{len(problems)} series will fail for their times. {problems[0]}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)  # The caller of `batch`.
        return timings

    def _timing(self, index: int, times: Any) -> _HostTiming:
        clock = take(clock_of(self.state), index)
        if len(times) == 0:
            end = np.full(TIME_PARTS, np.nan) if clock is None else np.asarray(clock.time)
            return _HostTiming(dts=np.zeros(0), end=end)
        timing = timing_of(self._first_model, times, len(times), clock, self._dtype)
        return _HostTiming(dts=np.asarray(timing.dts), end=np.asarray(timing.end))


def _host_series(ys: Any, *, has_times: bool) -> _HostSeries:
    """`ys` as one array with series on its first axis, or as a list of arrays."""
    if is_table(ys):
        raise TypeError(
            "A table could be one series or many. Pass `[table[name] for name in table]` for a "
            "series in each column, or a list of tables for series with several channels."
        )
    ys = with_time_on_axis(ys, 1)
    if isinstance(ys, list | tuple):
        each = [_read_series(series, has_times=has_times) for series in ys]
        all_series = [series.values for series in each]
        labels = [series.labels for series in each]
        has_time_axis = all(series.ndim > 0 for series in all_series)
    else:
        # The series of an xarray array share its coordinates.
        has_coordinates = library_of(ys) == "xarray" and ys.ndim > 1 and len(ys) > 0
        shared = _read_series(ys[0], has_times=has_times).labels if has_coordinates else None
        all_series = read_concrete(ys.to_numpy() if has_coordinates else ys, "ys").values
        has_time_axis = all_series.ndim > 1
        labels = [shared] * len(all_series) if has_time_axis else []
    if not has_time_axis:
        raise ValueError(
            "`ys` must hold several series: a list of them, or an array of shape (series, time) "
            "or (series, time, channels)."
        )
    require_some_series(len(all_series))
    return _HostSeries(values=all_series, labels=list(labels))


def _read_series(ys: Any, *, has_times: bool) -> LabelledValues:
    read = read_concrete(ys, "ys")
    if not has_times:
        warn_of_unused_dates(read, "ys")
    return read


def _lengths_of(all_series: np.ndarray | list[np.ndarray]) -> np.ndarray:
    if isinstance(all_series, np.ndarray):
        return np.full(len(all_series), all_series.shape[1], np.int32)
    return np.array([len(series) for series in all_series], np.int32)


def _check_channels(all_series: Sequence[np.ndarray], channels: int) -> None:
    for i, series in enumerate(all_series):
        if series.shape[1:] == (channels,) or (series.ndim == 1 and channels == 1):
            continue
        shapes = "(T, 1) or (T,)" if channels == 1 else f"(T, {channels})"
        raise ValueError(
            f"Series {i} must have shape {shapes} for this model, but has shape {series.shape}. "
            "The first axis of `ys` counts the series."
        )


def _common_dtype(all_series: Sequence[np.ndarray], default: np.dtype) -> np.dtype:
    """The widest floating-point type among the series, at least float32; `default` if none is."""
    dtypes = {series.dtype for series in all_series}
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return working_dtype(*floats) if floats else default


def _stack_models(models: Sequence[Model], lengths: np.ndarray) -> Model:
    """The models as one with a leading axis. `PerStep` rows are padded with NaN."""
    if len(models) != len(lengths):
        raise ValueError(f"There are {len(lengths)} series and {len(models)} models.")
    kinds = {tuple(rows.label_kind for rows in labelled_covariates(model)) for model in models}
    if len(kinds) > 1:
        # Models that are labelled in different ways cannot share one structure.
        models = without_labels(list(models))
    structure = jax.tree.structure(models[0], is_leaf=is_per_step)
    for i, model in enumerate(models):
        if jax.tree.structure(model, is_leaf=is_per_step) != structure:
            raise ValueError(
                f"The models of a batch may differ only in their values, but model {i} is not "
                "built like model 0. Give each kind of model a batch of its own."
            )

    def stack(*parameters: PyTree) -> PyTree:
        """The same parameter of every model, as one."""
        if not is_per_step(parameters[0]):
            return np.stack(parameters)
        for model, length in zip(models, lengths, strict=True):
            check_rows(model, int(length), 0)
        return jax.tree.map(lambda *rows: stack_padded(rows, fill=np.nan), *parameters)

    return jax.tree.map(stack, *models, is_leaf=is_per_step)
