"""Many series and their models, kept on the host and read a chunk at a time."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ssjax.backend.checks import is_traced
from ssjax.backend.trees import take
from ssjax.core.series import Series, check_rows, real_numbers, require_model
from ssjax.core.times import timing_of
from ssjax.models.base import Model
from ssjax.models.parameters import is_per_step


class Panel:
    """Checked series of any lengths, with their times, and one model or one for each.

    An array of series is never copied whole, so it may be a memory map.
    """

    def __init__(self, model: Any, ys: Any, times: Any, state: Any, stacked: bool) -> None:
        if any(map(is_traced, jax.tree.leaves((model, ys, state)))):
            raise TypeError("`batch` runs on the host. Under `jit` or `grad`, use `jax.vmap`.")
        listed = isinstance(model, list | tuple)
        for one in model if listed else [model]:
            require_model(one)
        self._ys = _series_of(ys)
        self.count = len(self._ys)
        whole = isinstance(self._ys, np.ndarray)
        lengths = [self._ys.shape[1]] * self.count if whole else list(map(len, self._ys))
        self.lengths = np.array(lengths, np.int32)
        self.uneven = bool(np.ptp(self.lengths))
        self.separate = listed or stacked
        self.model = _stack(model, lengths) if listed else model
        if self.separate:
            self.model = self._one_for_each("model", self.model)
        self.state = self._one_for_each("state", state)
        self._example: Any = take(self.model, 0) if self.separate else model
        check_rows(self._example, max(lengths), 0)
        self._check_channels([self._ys[0]] if whole else self._ys)
        kinds = {self._ys.dtype} if whole else {y.dtype for y in self._ys}
        floats = [kind for kind in kinds if jnp.issubdtype(kind, jnp.floating)]
        self.dtype = jnp.result_type(jnp.float32, *floats) if floats else self._example.dtype
        self._timings = None if times is None else self._timings_of(times)

    def read(self, indices: np.ndarray, length: int) -> Series:
        """Some of the series, stacked, and padded with gaps to `length` rows."""
        shape = len(indices), length, self._example.channels
        if isinstance(self._ys, np.ndarray):
            ys = np.asarray(real_numbers(self._ys[indices]), self.dtype).reshape(shape)
        else:
            ys = np.full(shape, np.nan, self.dtype)
            for rows, i in zip(ys, indices, strict=True):
                rows[: self.lengths[i]] = self._ys[i].reshape(-1, shape[2])
        lengths = self.lengths[indices] if self.uneven else None
        if self._timings is None:
            return Series(ys, None, None, lengths)  # pyright: ignore[reportArgumentType]
        gaps, ends = np.ones(shape[:2], self.dtype), np.zeros((shape[0], 4), self.dtype)
        for row, i in enumerate(indices):
            if (timing := self._timings[i]) is None:
                ys[row, 0] = np.inf  # Every method fails on this, and says so.
            else:
                gaps[row, : self.lengths[i]], ends[row] = timing
        return Series(ys, gaps, ends, lengths)  # pyright: ignore[reportArgumentType]

    def _one_for_each(self, name: str, tree: PyTree) -> PyTree:
        for leaf in jax.tree.leaves(tree):
            if np.shape(leaf)[:1] != (self.count,):
                raise ValueError(
                    f"There are {self.count} series, so `{name}` must hold one for each, but it "
                    f"has an array of shape {np.shape(leaf)}."
                )
        return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), tree)

    def _check_channels(self, series: Sequence[np.ndarray]) -> None:
        p = self._example.channels
        for i, ys in enumerate(series):
            if ys.shape[1:] != (p,) and (ys.ndim, p) != (1, 1):
                raise ValueError(
                    f"Series {i} must have shape (T, {p}){' or (T,)' * (p == 1)} for this model, "
                    f"but has shape {ys.shape}. The first axis of `ys` counts the series."
                )

    def _timings_of(self, times: Any) -> list[Any]:
        """Each series' gaps and end time, or None if its own times are illegal."""
        shared = not isinstance(times, list | tuple) and np.ndim(times) < 2
        shared = shared or not np.ndim(times[0])
        times = [times] * self.count if shared else times
        if len(times) != self.count:
            raise ValueError(f"There are {self.count} series in `ys` and {len(times)} in `times`.")
        for i, length in enumerate(self.lengths):
            if len(times[i]) != length:
                raise ValueError(f"Series {i} has {length} rows, but {len(times[i])} times.")
        if self.state is not None and not hasattr(self.state, "clock"):
            raise ValueError("Resuming with `times` needs a state that has a `clock`.")
        if shared and self.state is None:
            return [self._timing(0, times[0])] * self.count
        timings, problems = [], []
        for i in range(self.count):
            try:
                timings.append(self._timing(i, times[i]))
            except ValueError as error:
                timings.append(None)
                problems.append(f"Series {i}: {error}")
        if len(problems) == self.count:
            raise ValueError(problems[0])
        if problems:
            message = f"{len(problems)} series will fail for their times. {problems[0]}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return timings

    def _timing(self, i: int, times: Any) -> tuple[np.ndarray, ...]:
        clock = None if self.state is None else take(self.state.clock, i)
        if not len(times):
            end = np.full(4, np.nan) if clock is None else clock.time
            return np.zeros(0), end
        return tuple(
            map(np.asarray, timing_of(self._example, times, len(times), clock, self.dtype))
        )


def is_key(x: Any) -> bool:
    """Whether `x` holds typed random keys, which NumPy cannot."""
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _series_of(ys: Any) -> Any:
    """`ys` as one array with series on its first axis, or as a list of arrays."""
    if hasattr(ys, "columns"):
        raise TypeError(
            "A table could be one series or many. Pass `[table[name] for name in table]` for a "
            "series in each column, or a list of tables for series with several channels."
        )
    found: Any = list(map(real_numbers, ys)) if isinstance(ys, list | tuple) else real_numbers(ys)
    if not (all(y.ndim for y in found) if isinstance(found, list) else found.ndim > 1):
        raise ValueError(
            "`ys` must hold several series: a list of them, or an array of shape (series, time) "
            "or (series, time, channels)."
        )
    if not len(found):
        raise ValueError("`ys` holds no series.")
    return found


def _stack(models: Sequence[Model], lengths: list[int]) -> Model:
    """The models as one with a leading axis. `PerStep` rows are padded with NaN."""
    if len(models) != len(lengths):
        raise ValueError(f"There are {len(lengths)} series and {len(models)} models.")
    flattened = [jax.tree.flatten(model, is_leaf=is_per_step) for model in models]
    structure = flattened[0][1]
    for i, (_, other) in enumerate(flattened):
        if other != structure:
            raise ValueError(
                f"The models of a batch may differ only in their values, but model {i} is not "
                "built like model 0. Give each kind of model a batch of its own."
            )

    def stack(nodes: Sequence[Any]) -> Any:
        if not is_per_step(nodes[0]):
            return np.stack(nodes)
        for model, length in zip(models, lengths, strict=True):
            check_rows(model, length, 0)
        return jax.tree.map(_stack_padded, *nodes)

    return structure.unflatten(map(stack, zip(*(nodes for nodes, _ in flattened), strict=True)))


def _stack_padded(*arrays: Any) -> np.ndarray:
    shape = len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]
    stacked = np.full(shape, np.nan, arrays[0].dtype)
    for rows, array in zip(stacked, arrays, strict=True):
        rows[: len(array)] = array
    return stacked
