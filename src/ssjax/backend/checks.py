"""Checks on settings and parameters. Values are checked when concrete, and skipped when traced."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.errors import TracerArrayConversionError


def is_traced(value: Any) -> bool:
    """Whether `value` is a placeholder of `jit`, `vmap` or `grad`."""
    return isinstance(value, Tracer)


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while it is being traced."""
    try:
        return np.asarray(value)
    except TracerArrayConversionError:
        return None


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], expected: str) -> None:
    """Raise "`name` must be `expected`" unless `holds` is true of every entry of `value`."""
    for leaf in [value] if isinstance(value, list | tuple) else jax.tree.leaves(value):
        array = concrete(leaf)
        if array is None:
            continue
        if array.dtype.kind not in "biuf":
            raise TypeError(f"`{name}` must be numeric, but got {leaf!r}.")
        good = np.asarray(holds(array))
        if not good.all():
            found = array[~good].flat[0] if good.shape == array.shape else array.tolist()
            raise ValueError(f"`{name}` must be {expected}, but got {found}.")


def require_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python int. Counts set array shapes, so they cannot be traced."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be a whole number, at least {minimum}, but got {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {options}, but got {value!r}.")


def require_key(key: Any, user: str) -> jax.Array:
    """`key` as a typed JAX random key; old-style `PRNGKey` arrays are accepted."""
    if key is None:
        raise ValueError(f"{user} draws random numbers: pass `key=jax.random.key(0)`.")
    if not hasattr(key, "dtype"):
        raise TypeError(f"`key` must be a JAX key such as `jax.random.key(0)`, but got {key!r}.")
    if jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(key)
