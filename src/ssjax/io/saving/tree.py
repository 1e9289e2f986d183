"""A nested value as a JSON tree and a set of named arrays, and back."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssjax.io.saving import registry

_ARRAY_KINDS = "biufcmMSU"


def encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """The tree for `value`. Its arrays go into `arrays`, named by the path from `place`."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(value, place, arrays)
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        # As text, since JSON has no infinity and no NaN.
        return {"float": repr(value)}
    if kind in (tuple, list):
        return {kind.__name__: [encode(x, f"{place}.{i}", arrays) for i, x in enumerate(value)]}
    if kind in (dict, OrderedDict):
        items = [
            [encode(key, place, arrays), encode(item, f"{place}.{_path_part(key, i)}", arrays)]
            for i, (key, item) in enumerate(value.items())
        ]
        return {"dict" if kind is dict else "ordered": items}
    class_name = registry.name_of(kind)
    if class_name is not None:
        fields = {
            name: encode(item, f"{place}.{name}", arrays)
            for name, item in registry.fields_of(value).items()
        }
        return {"class": class_name, "fields": fields}
    function_name = registry.name_of(value) if callable(value) else None
    if function_name is not None:
        return {"function": function_name}
    raise TypeError(
        f"Cannot save {place}, which is a {kind.__name__}. A file holds arrays, numbers, strings, "
        "tuples, lists, dicts and ssjax's classes. For a class or a function of your own, first "
        "call `register` on it."
    )


def decode(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value that `tree` describes."""
    match tree:
        case None | bool() | int() | str():
            return tree
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(decode(item, arrays) for item in items)
        case {"list": list(items)}:
            return [decode(item, arrays) for item in items]
        case {"dict": list(items)}:
            return {decode(key, arrays): decode(item, arrays) for key, item in items}
        case {"ordered": list(items)}:
            return OrderedDict(decode({"dict": items}, arrays))
        case {"class": str(name), "fields": dict(fields)}:
            return registry.build(name, {f: decode(item, arrays) for f, item in fields.items()})
        case {"function": str(name)}:
            return registry.function(name)
        case {"numpy": str(name)}:
            return arrays[name]
        case {"scalar": str(name)}:
            return arrays[name][()]
        case {"jax": str(name)}:
            return _on_device(arrays[name], name)
        case {"key": str(name), "generator": str(generator)}:
            return jax.random.wrap_key_data(jnp.asarray(arrays[name]), impl=generator)
    raise ValueError(f"unknown entry {str(tree)[:60]}")


def _path_part(key: Any, position: int) -> str:
    return key if isinstance(key, str) and key.isascii() and key.isidentifier() else str(position)


def _encode_array(value: Any, place: str, arrays: dict[str, np.ndarray]) -> dict[str, str]:
    while place in arrays:
        place += "_"
    if not isinstance(value, jax.Array):
        tree = {"scalar" if isinstance(value, np.generic) else "numpy": place}
    elif jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        tree = {"key": place, "generator": str(jax.random.key_impl(value))}
        value = jax.random.key_data(value)
    else:
        tree = {"jax": place}
    if value.dtype.kind not in _ARRAY_KINDS or isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"Cannot save {place}, a {type(value).__name__} of dtype {value.dtype}.")
    arrays[place] = np.asarray(value)
    return tree


def _on_device(array: np.ndarray, name: str) -> jax.Array:
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise LookupError(
            f"{name} is {array.dtype}, and this process would round it to 32 bits. First call "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    return jax.device_put(array)
