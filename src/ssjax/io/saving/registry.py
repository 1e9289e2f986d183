"""From a class or a function to its saved name, and back."""

import dataclasses
import importlib
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

from ssjax.core.attributes import WithAttributes
from ssjax.io.saving.names import FIELDS_ADDED_TO_BASES, SAVED_CLASSES, SavedClass

Item = TypeVar("Item")

_PREFIX = "ssjax."
_registered: dict[str, Any] = {}


@runtime_checkable
class KeepsOwnRecord(Protocol):
    """A class of ssjax that is saved as a record of its own design, whatever its fields are."""

    def to_saved(self) -> dict[str, Any]:
        """The record, by name."""
        ...

    @classmethod
    def from_saved(cls, record: dict[str, Any]) -> Self:
        """The instance that a record describes. Raises `LookupError` if it is too new."""
        ...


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
    known = _registered.get(name, item)
    if _origin(known) != _origin(item):
        raise ValueError(f"The name {name!r} is taken by {known!r}. Pass another as `name`.")
    _registered[name] = item
    return item


def name_of(item: Any) -> str | None:
    """The name under which a class or a function is saved; None if it cannot be."""
    saved = _own_row(item)
    if saved is not None:
        return _PREFIX + saved.name
    return next((name for name, known in reversed(_registered.items()) if known is item), None)


def fields_of(value: Any) -> dict[str, Any]:
    """What is saved of an instance, by name."""
    if isinstance(value, KeepsOwnRecord) and _is_own(type(value)):
        return value.to_saved()
    return {name: getattr(value, name) for name in _field_names(type(value))}


def function(name: str) -> Any:
    """The function that was registered as `name`."""
    if name not in _registered:
        raise LookupError(f"it needs a function named {name!r}. Call `register` on it.")
    return _registered[name]


def build(name: str, fields: dict[str, Any]) -> Any:
    """An instance of the class that is or was called `name`, from what `fields_of` gave."""
    if name in _registered:
        candidates = [(_registered[name], _with_inherited_fields(fields, _registered[name]))]
    else:
        candidates = [
            (own_class(saved), _with_present_names(fields, saved)) for saved in _own_named(name)
        ]
    if not candidates:
        remedy = "Upgrade ssjax." if name.startswith(_PREFIX) else "Call `register` on it."
        raise LookupError(f"it holds a {name!r}, which is not a known class. {remedy}")
    for cls, values in candidates:
        if _is_own(cls) and issubclass(cls, KeepsOwnRecord):
            return cls.from_saved(values)
        if set(_field_names(cls)) == set(values):
            return _without_init(cls, values)
    nearest, _ = candidates[0]
    raise LookupError(
        f"its {name!r} has the fields {sorted(fields)}, but the class has "
        f"{sorted(_field_names(nearest))}."
    )


def own_class(saved: SavedClass) -> type:
    """The class that a row of the table stands for. Its module is imported on first use."""
    return getattr(importlib.import_module(_PREFIX + saved.module), saved.class_name or saved.name)


def _own_row(item: Any) -> SavedClass | None:
    origin = _origin(item)
    for saved in SAVED_CLASSES:
        if origin == (_PREFIX + saved.module, saved.class_name or saved.name):
            return saved
    return None


def _is_own(item: Any) -> bool:
    return _own_row(item) is not None


def _own_named(name: str) -> list[SavedClass]:
    if not name.startswith(_PREFIX):
        return []
    name = name.removeprefix(_PREFIX)
    return [saved for saved in SAVED_CLASSES if name == saved.name or name in saved.old_names]


def _with_present_names(fields: dict[str, Any], saved: SavedClass) -> dict[str, Any]:
    renamed = {saved.old_fields.get(name, name): value for name, value in fields.items()}
    return {**saved.added_fields, **renamed}


def _with_inherited_fields(fields: dict[str, Any], cls: type) -> dict[str, Any]:
    """The fields of a user's class, with those that its base in ssjax has gained since the save."""
    gained = {}
    for base in cls.__mro__:
        if base.__module__.startswith(_PREFIX):
            gained |= FIELDS_ADDED_TO_BASES.get(base.__name__, {})
    return gained | fields


def _without_init(cls: type, fields: dict[str, Any]) -> Any:
    """As when JAX unflattens a module: `__init__` takes settings, which need not be the fields."""
    if issubclass(cls, WithAttributes):
        return cls(**fields)
    if issubclass(cls, tuple):
        return tuple.__new__(cls, [fields[name] for name in _field_names(cls)])
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def _field_names(cls: Any) -> tuple[str, ...]:
    """The fields of a dataclass or a named tuple, static ones included."""
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return cls._fields + (cls.extra_fields if issubclass(cls, WithAttributes) else ())


def _origin(item: Any) -> tuple[Any, Any]:
    return getattr(item, "__module__", None), getattr(item, "__qualname__", None)


def _has_fields(cls: Any) -> bool:
    return isinstance(cls, type) and (
        dataclasses.is_dataclass(cls) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))
    )
