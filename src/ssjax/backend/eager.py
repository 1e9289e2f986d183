"""Calls from plain Python, where the wait is for the compiler and not for the arithmetic."""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from ssjax.backend.checks import is_traced
from ssjax.backend.semantics import with_standard_promotion
from ssjax.backend.trace_cache import from_saved_trace, keeps_traces

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SMALLEST_SIZE = 128
# Up to here the sizes double, and beyond it there are eight of them to each doubling.
_LARGEST_DOUBLED_SIZE = 1024
_SIZES_IN_A_DOUBLING = 8


class Effort(enum.Enum):
    """How hard XLA's CPU back end works on a program. Other back ends ignore it."""

    LEAST = enum.auto()
    """A fifth of the usual time to compile, for code that runs about four times as long."""
    LOW = enum.auto()
    """A third of the usual time. Long sums are taken in order, which float32 cannot afford."""
    QUICK = enum.auto()
    """Half of the usual time, through XLA's older emitters, for loops that run as fast."""
    FULL = enum.auto()


_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_COMPILER_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: {"xla_backend_optimization_level": 0, **_OLDER_EMITTERS},
    # That pass cuts each sum of over 32 terms into windows, whose loops are slow to compile.
    Effort.LOW: {
        "xla_backend_optimization_level": 1,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
        **_OLDER_EMITTERS,
    },
    Effort.QUICK: _OLDER_EMITTERS,
    Effort.FULL: {},
}


def is_eager(*values: PyTree) -> bool:
    """Whether a computation on these values would run at once, outside any transformation."""
    # Under `jit` even an operation on constants is traced.
    return not any(map(is_traced, jax.tree.leaves(values))) and not is_traced(jax.device_put(0))


def array_module(*values: PyTree) -> Any:
    """NumPy for an eager computation on these values, which compiles nothing; or `jax.numpy`."""
    return np if is_eager(values) else jnp


def on_cpu(*values: PyTree) -> bool:
    """Whether an eager computation on these values would run on one CPU device."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    default_devices = jax.device_put(0).devices()
    devices = default_devices.union(*(array.devices() for array in arrays))
    return len(devices) == 1 and all(device.platform == "cpu" for device in devices)


def padded_size(length: int) -> int:
    """The least of a few sizes that holds `length` rows. Each size is compiled once."""
    power_of_two = max(1 << (length - 1).bit_length(), _SMALLEST_SIZE)
    if power_of_two <= _LARGEST_DOUBLED_SIZE:
        return power_of_two
    stride = power_of_two // (2 * _SIZES_IN_A_DOUBLING)
    return -(-length // stride) * stride


@functools.cache
def compiled(
    function: Callable[Arguments, Result], effort: Effort = Effort.FULL
) -> Callable[Arguments, Result]:
    """`eqx.filter_jit(function)`. Any effort but the full one is for eager calls on the CPU."""
    # An option that the user has set for the whole process stands.
    flags = os.environ.get("XLA_FLAGS", "")
    options = {
        name: value
        for name, value in _COMPILER_OPTIONS[effort].items()
        if f"--{name}=" not in flags and _is_known(name, value)
    }
    jit: Any = eqx.filter_jit
    standard = with_standard_promotion(function)
    traced_anew = jit(standard, compiler_options=options or None)
    replayed = jit(from_saved_trace(standard, identity=function), compiler_options=options or None)

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        replays = keeps_traces() and is_eager(args, kwargs) and on_cpu(args, kwargs)
        return (replayed if replays else traced_anew)(*args, **kwargs)

    return call


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options are not a stable interface, and it refuses one that it has dropped."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def as_array(values: jax.Array | np.ndarray, dtype: DTypeLike) -> jax.Array:
    """`jnp.asarray`, which compiles nothing if `values` is a NumPy array."""
    if isinstance(values, np.ndarray):
        # A copy, since JAX may share the memory, and the caller may go on to change it.
        return jax.device_put(np.array(values, dtype))
    return jnp.asarray(values, dtype)


def take_rows(stacked: PyTree, rows: slice) -> PyTree:
    """A stretch of each leaf. An eager slice in JAX would compile a program for each length."""

    def take(leaf: jax.Array) -> jax.Array:
        if rows.indices(len(leaf)) == (0, len(leaf), 1):
            return leaf
        if is_traced(leaf) or not on_cpu(leaf) or not isinstance(leaf.dtype, np.dtype):
            return leaf[rows]
        return jax.device_put(np.asarray(leaf)[rows], leaf.sharding if leaf.committed else None)

    return jax.tree.map(take, stacked)
