"""Several series as one array: the rules that `batch`, `fit` and `em` share.

`times` is one array for all series, or one for each. Shorter series are padded at their ends with
missing rows.
"""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from ssjax.backend.checks import concrete, is_traced
from ssjax.core.series import PADDING_INPUT, Series, prepare, require_model
from ssjax.frames.libraries import is_table, library_of, with_time_on_axis
from ssjax.frames.read import read_concrete
from ssjax.inference.batch.inputs import inputs_of_each
from ssjax.models.base import Model
from ssjax.models.inputs import input_layout
from ssjax.models.parametric import built

AnyArray: TypeAlias = np.ndarray | Array

PADDING_DT = 1.0
"""The time delta into a row of padding. Every model accepts one unit."""


def times_are_shared(times: Any) -> bool:
    """Whether `times` is None or one array for all series, and not one array for each."""
    if isinstance(times, list | tuple):
        return not times or _rank(times[0]) == 0
    return _rank(times) < 2


def times_of_each(times: Any, count: int) -> Sequence[Any]:
    """The times of each of `count` series."""
    if times_are_shared(times):
        return [times] * count
    if len(times) != count:
        raise ValueError(f"There are {count} series in `ys` and {len(times)} in `times`.")
    return times


def require_some_series(count: int) -> None:
    """Raise if there are no series."""
    if count == 0:
        raise ValueError("`ys` holds no series.")


def require_one_column_order(ys: Any) -> None:
    """Raise if frames in a list name the same channels in different orders."""
    if not isinstance(ys, list | tuple):
        return
    first_with: dict[frozenset[Hashable], tuple[int, list[Hashable]]] = {}
    for number, series in enumerate(ys):
        if library_of(series) is None or not is_table(series):
            continue
        names = list(read_concrete(series, "ys").column_names or ())
        first, order = first_with.setdefault(frozenset(names), (number, names))
        if names != order:
            raise ValueError(
                f"Series {first} of `ys` has the columns {order}, and series {number} has {names}. "
                "Channels are paired by position, so put them in one order."
            )


def stack_padded(
    arrays: Sequence[AnyArray],
    *,
    fill: float,
    length: int | None = None,
    dtype: DTypeLike | None = None,
) -> np.ndarray:
    """Concrete arrays, each padded with `fill` to `length` rows, stacked on the host.

    By default the length is that of the longest, and the dtype is one that holds them all.
    """
    if length is None:
        length = max(len(array) for array in arrays)
    if dtype is None:
        dtype = np.result_type(*{array.dtype for array in arrays})
    stacked = np.full((len(arrays), length, *arrays[0].shape[1:]), fill, dtype)
    for rows, array in zip(stacked, arrays, strict=True):
        rows[: len(array)] = array
    return stacked


def stack_series(model: Model, ys: Any, times: Any, inputs: Any = None) -> Series:
    """One series or several, checked, with a leading axis over series.

    Several are a (B, T, p) array or a list of arrays. Anything else is one series, as in `filter`.
    """
    model = built(model)
    if not _holds_several_series(ys):
        return _stack_prepared([prepare(model, ys, times, inputs=inputs)])
    require_model(model)
    ys = with_time_on_axis(ys, 1)
    require_some_series(len(ys))
    require_one_column_order(ys)
    own_times = times_of_each(times, len(ys))
    one_traced_array = not isinstance(ys, list | tuple) and concrete(ys) is None
    inputs_are_stacked = inputs is None or getattr(inputs, "ndim", None) == 3
    if one_traced_array and times_are_shared(times) and inputs_are_stacked:
        # A Python loop would put every series into the traced program.
        inputs = None if inputs is None else jnp.asarray(inputs)
        stacked = jax.vmap(lambda one, own: prepare(model, one, times, inputs=own))(ys, inputs)
        return Series(ys=stacked.ys, dts=stacked.dts, inputs=stacked.inputs)
    own_inputs = inputs_of_each(input_layout(model), inputs, len(ys), "inputs") or [None] * len(ys)
    each = zip(ys, own_times, own_inputs, strict=True)
    return _stack_prepared([prepare(model, y, t, inputs=own) for y, t, own in each])


def _holds_several_series(ys: Any) -> bool:
    if isinstance(ys, Series):
        return False
    if not isinstance(ys, list | tuple):
        return _rank(ys) == 3
    if not len(ys):
        return False
    # A list of numbers, or of equally long lists of numbers, is the rows of one series.
    are_flat_lists = all(isinstance(item, list | tuple) for item in ys) and _rank(ys[0]) == 1
    if are_flat_lists and len(set(map(len, ys))) > 1:
        raise ValueError(
            "`ys` holds lists of different lengths. Give the rows of one series equal lengths, or "
            "make each of several series an array."
        )
    are_arrays = all(getattr(item, "shape", ()) or library_of(item) for item in ys)
    return are_arrays or _rank(next(iter(ys))) == 2


def _rank(data: Any) -> int:
    """`np.ndim`, without converting a frame or a series, which may hold what NumPy cannot."""
    if library_of(data) is None:
        return np.ndim(data)
    return 2 if is_table(data) else getattr(data, "ndim", 1)


def _stack_prepared(all_series: list[Series]) -> Series:
    ys = _stack_on_device([series.ys for series in all_series], fill=np.nan)
    each = [series.inputs for series in all_series if series.inputs is not None]
    inputs = _stack_on_device(each, fill=PADDING_INPUT) if each else None
    dts = [series.dts for series in all_series]
    if all(own is None for own in dts):
        return Series(ys=ys, inputs=inputs)
    # A series with no rows has no time deltas, even if it was given times.
    dts = [np.zeros(0, ys.dtype) if own is None else own for own in dts]
    return Series(ys=ys, dts=_stack_on_device(dts, fill=PADDING_DT), inputs=inputs)


def _stack_on_device(arrays: Sequence[AnyArray], fill: float) -> Array:
    """`stack_padded` for arrays that may be traced, as a JAX array."""
    if not any(is_traced(array) for array in arrays):
        # NumPy does this without compiling a program for each length.
        return jax.device_put(stack_padded(arrays, fill=fill))
    length = max(len(array) for array in arrays)

    def padded(array: AnyArray) -> Array:
        widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, constant_values=fill)

    return jnp.stack([padded(array) for array in arrays])
