"""Adding to a named tuple without changing how it unpacks."""

from typing import Any, ClassVar, Self

import jax


class WithAttributes:
    """A base for a named tuple's subclass, which has attributes beside the tuple's fields.

    They are given by keyword, and are None by default. `_replace` keeps them and can set them.
    """

    _fields: ClassVar[tuple[str, ...]]
    extra_fields: ClassVar[tuple[str, ...]] = ()
    """Those that are part of the pytree, and that are saved."""
    label_fields: ClassVar[tuple[str, ...]] = ()
    """Those that only label the result. `jit`, `vmap` and saving drop them, so that the results
    of different models keep one pytree structure."""

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        attributes = {name: named.pop(name, None) for name in cls.extra_fields + cls.label_fields}
        self = super().__new__(cls, *fields, **named)
        vars(self).update(attributes)
        return self

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        names = cls._fields + cls.extra_fields

        def flatten(result: Any) -> tuple[list[tuple[Any, Any]], None]:
            return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], None

        def unflatten(_: None, children: Any) -> Any:
            return cls(**dict(zip(names, children, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _replace(self, **changes: Any) -> Self:
        names = self._fields + self.extra_fields + self.label_fields
        return type(self)(**{name: getattr(self, name) for name in names} | changes)
