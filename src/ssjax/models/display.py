"""Showing a model or a method with its values, much as it would be written."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ssjax.backend.checks import concrete

# An array with more entries than this is shown by its shape.
_MOST_ENTRIES = 36


def describe(module: eqx.Module, **instead: Any) -> str:
    """`Class(field=value, ...)`, without the fields that are empty or at their defaults.

    `instead` adds values in front, or replaces a field's. None leaves it out.
    """
    names = [field.name for field in dataclasses.fields(module) if field.repr]
    values = instead | {name: getattr(module, name, None) for name in names if name not in instead}
    defaults = inspect.signature(type(module).__init__).parameters
    shown = []
    for name, value in values.items():
        is_default = (
            isinstance(value, str | int) and name in defaults and defaults[name].default == value
        )
        is_empty = isinstance(value, tuple) and not value
        if not (value is None or is_default or is_empty or getattr(value, "shape", None) == (0,)):
            shown.append(f"{name}={show(value)}")
    return f"{type(module).__name__}({', '.join(shown)})"


def show(value: Any) -> str:
    """Any value of a field, with numbers to four digits."""
    if isinstance(value, eqx.Module):
        return describe(value) if type(value).__repr__ is eqx.Module.__repr__ else repr(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        is_small = value.size <= _MOST_ENTRIES and isinstance(value.dtype, np.dtype)
        known = concrete(value) if is_small else None
        if known is None:
            return f"{value.dtype}[{', '.join(map(str, value.shape))}]"
        return show(known.tolist())
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    if type(value) is list:
        return f"[{', '.join(map(show, value))}]"
    if type(value) is tuple:
        return f"({', '.join(map(show, value))}{',' * (len(value) == 1)})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {show(item)}" for key, item in value.items()) + "}"
    return value.__name__ if inspect.isfunction(value) else repr(value)
