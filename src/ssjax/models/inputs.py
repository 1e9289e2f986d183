"""Known inputs that come with the data, and how they reach the parts of a model that read them.

A part holds an `InputColumns`, which says what it reads. A driver fills in the values, as a
`PerStep` array, before any method sees the model. So no method needs to know of inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import require_count
from ssjax.models.parameters import PerStep

Tree = TypeVar("Tree")

InputsLike: TypeAlias = int | str | Sequence[str]
"""How many inputs a part reads, or their names."""
InputLayout: TypeAlias = tuple[str | None, ...]
"""The name of each column of a model's inputs; None for one that has only its position."""


class CurrentRow(PerStep):
    """The one row of a `PerStep` that belongs to the step that is being taken."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def at(self, index: Int[Array, ""]) -> Float[Array, "..."]:
        return self.values


class RowsFrom(PerStep):
    """A `PerStep` whose rows begin at step `first`, as the inputs of a resumed series do."""

    first: Int[Array, ""] | int

    def __init__(self, values: Array, first: Int[Array, ""] | int) -> None:
        self.values = values
        self.first = first

    def at(self, index: Int[Array, ""]) -> Float[Array, "..."]:
        return super().at(jnp.asarray(index - self.first))


class InputColumns(eqx.Module):
    """The inputs that one part of a model reads."""

    names: InputLayout = eqx.field(static=True)
    rows: PerStep | None = None
    """Their values, once a driver has given them."""

    def __repr__(self) -> str:
        return repr(len(self.names) if None in self.names else list(self.names))

    @staticmethod
    def of(inputs: Any, name: str = "inputs") -> "InputColumns":
        """From a checked `InputsLike`."""
        if isinstance(inputs, int | np.integer):
            return InputColumns(names=(None,) * require_count(name, inputs))
        names = (inputs,) if isinstance(inputs, str) else inputs
        # A frame gives its names when it is iterated over, and its values would be lost.
        is_list = np.ndim(names) == 1 and len(names) > 0
        if not is_list or not all(isinstance(one, str) for one in names):
            raise TypeError(
                f"`{name}` must be a number of inputs or a list of their names, but got "
                f"{type(inputs).__name__}. The values go with the data: `filter(..., inputs=X)`."
            )
        if len(set(names)) < len(names):
            raise ValueError(f"`{name}` names an input twice: {list(names)}.")
        return InputColumns(names=tuple(map(str, names)))

    def at(self, index: Int[Array, ""]) -> Float[Array, " k"]:
        """The inputs of a step; NaN until they are given."""
        if self.rows is not None:
            return self.rows.at(index)
        # They are made to depend on the index, so that the model is seen to vary by step.
        return jnp.where(index < 0, 0, jnp.full(len(self.names), jnp.nan, jnp.float32))


def input_layout(model: PyTree) -> InputLayout:
    """The model's inputs, in the order of its parts. Parts that name the same input share it."""
    layout: list[str | None] = []
    for reader in _readers(model):
        layout += [name for name in reader.names if name is None or name not in layout]
    return tuple(layout)


def awaits_inputs(model: PyTree) -> bool:
    """Whether any part reads inputs that have not been given."""
    return any(reader.rows is None for reader in _readers(model))


def with_input_values(
    model: Tree,
    layout: InputLayout,
    values: Float[Array, "*time k"],
    as_rows: Callable[[Array], PerStep],
) -> Tree:
    """`model`, with each part holding `as_rows` of its own columns of `values`."""
    unnamed = iter(position for position, name in enumerate(layout) if name is None)

    def position_of(name: str | None) -> int:
        position = next(unnamed, None) if name is None else _index(layout, name)
        if position is None:
            raise ValueError("An alternative model reads an input that the model itself does not.")
        return position

    def filled(node: Any) -> Any:
        if not _is_reader(node):
            return node
        positions = [position_of(name) for name in node.names]
        own = values if positions == list(range(len(layout))) else values[..., np.array(positions)]
        return InputColumns(names=node.names, rows=as_rows(own))

    return jax.tree.map(filled, model, is_leaf=_is_reader)


def describe_inputs(layout: InputLayout) -> str:
    """Such as "2 inputs" or "the inputs ['price']", for a message."""
    if None not in layout:
        return f"the inputs {list(layout)}"
    return "1 input" if len(layout) == 1 else f"{len(layout)} inputs"


def _index(layout: InputLayout, name: str) -> int | None:
    return layout.index(name) if name in layout else None


def _readers(model: PyTree) -> list[InputColumns]:
    return list(filter(_is_reader, jax.tree.leaves(model, is_leaf=_is_reader)))


def _is_reader(node: Any) -> bool:
    return isinstance(node, InputColumns)
