"""The classes that a saved file may hold, and the names that it knows them by.

A file names a class without its module, so code can move between releases. Renaming a class or
one of its fields changes the format, and needs a migration in `saving.py`.
"""

import dataclasses
import functools
import importlib
import inspect
import pkgutil
from collections import defaultdict
from typing import Any, TypeVar

Item = TypeVar("Item")

_PREFIX = "ssjax."
_PACKAGES = ("math", "models", "filters", "inference", "learning", "detection")
_registered: dict[str, Any] = {}


def register(item: Item, *, name: str | None = None) -> Item:
    """Let `save` and `load` handle a class or a function of your own. It is also a decorator.

    Args:
        item: An Equinox module, a dataclass or a named tuple, which is rebuilt field by field
            without a call to `__init__`; or a function, such as a `Nonlinear` model holds, of
            which only the name is saved.
        name: What files call it; by default its own name. Keep it when you rename the item.
    """
    if not (_has_fields(item) if isinstance(item, type) else callable(item)):
        raise TypeError(
            f"Register an Equinox module, a dataclass, a named tuple or a function, not {item!r}."
        )
    name = name or getattr(item, "__name__", None)
    if not name or name.startswith((_PREFIX, "<")):
        raise ValueError(f"Give {item!r} a `name`, and one that does not start with {_PREFIX!r}.")
    # A notebook cell that runs again defines its class again, and that is no clash.
    if _origin(known := _registered.get(name, item)) != _origin(item):
        raise ValueError(f"The name {name!r} is taken by {known!r}. Pass another as `name`.")
    _registered[name] = item
    return item


def field_names(cls: Any) -> tuple[str, ...]:
    """The fields of a dataclass or a named tuple, static ones included."""
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return cls._fields


def name_of(item: Any) -> str | None:
    """The name under which a class or a function is saved; None if it cannot be."""
    if isinstance(item, type) and item in own_classes().get(_PREFIX + item.__name__, ()):
        return _PREFIX + item.__name__
    return next((name for name, known in reversed(_registered.items()) if known is item), None)


def function(name: str) -> Any:
    """The function that was registered as `name`."""
    if name not in _registered:
        raise LookupError(f"it needs a function named {name!r}. Call `register` on it.")
    return _registered[name]


def build(name: str, fields: dict[str, Any]) -> Any:
    """An instance of the class called `name`, which must have exactly these fields."""
    candidates = [_registered[name]] if name in _registered else own_classes().get(name)
    if not candidates:
        remedy = "Upgrade ssjax." if name.startswith(_PREFIX) else "Call `register` on it."
        raise LookupError(f"it holds a {name!r}, which is not a known class. {remedy}")
    cls: Any = next((c for c in candidates if set(field_names(c)) == set(fields)), None)
    if cls is None:
        raise LookupError(
            f"its {name!r} has the fields {sorted(fields)}, but the class has "
            f"{sorted(field_names(candidates[0]))}."
        )
    if issubclass(cls, tuple):
        return tuple.__new__(cls, [fields[field] for field in field_names(cls)])
    # As when JAX unflattens a module: `__init__` takes settings, which need not be the fields.
    instance = object.__new__(cls)
    for field, value in fields.items():
        object.__setattr__(instance, field, value)
    return instance


@functools.cache
def own_classes() -> dict[str, list[type]]:
    """ssjax's classes by saved name. Two that share a name are told apart by their fields."""
    found = defaultdict(list)
    for package in _PACKAGES:
        path = importlib.import_module(_PREFIX + package).__path__
        for module in pkgutil.walk_packages(path, f"{_PREFIX}{package}."):
            for cls in set(
                filter(_has_fields, vars(importlib.import_module(module.name)).values())
            ):
                if cls.__module__ == module.name and not inspect.isabstract(cls):
                    found[_PREFIX + cls.__name__].append(cls)
    return dict(found)


def _origin(item: Any) -> tuple[Any, Any]:
    return getattr(item, "__module__", None), getattr(item, "__qualname__", None)


def _has_fields(cls: Any) -> bool:
    return isinstance(cls, type) and (
        dataclasses.is_dataclass(cls) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))
    )
