"""Handing a loop the rows of a model's `PerStep` arrays, one step at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import is_traced
from ssjax.models.parameters import PerStep, is_per_step

AnyModel = TypeVar("AnyModel")


class _CurrentRow(PerStep):
    """The one row of a `PerStep` that a loop hands to the step it is taking."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def at(self, index: Int[Array, ""]) -> Float[Array, "..."]:
        return self.values


class _LookedUp(PerStep):
    """A `PerStep` that a loop leaves whole, because only the method knows which row is next."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def at(self, index: Int[Array, ""]) -> Float[Array, "..."]:
        if not is_traced(index):
            raise ValueError(
                f"The method reads a `PerStep` array or covariate at the constant row {index}, so "
                "it cannot resume. Give its state a field named `clock` that holds an "
                "`ssjax.Clock`, and read the model at `clock.row`."
            )
        return super().at(index)


def by_row(
    model: AnyModel, first: Int[Array, ""] | int, length: int
) -> tuple[PyTree, Callable[[PyTree], AnyModel]]:
    """The model's `PerStep` rows from `first` on, and a function from one row to a model.

    Scanning over the rows, in place of indexing them, keeps their gradient linear in T.
    """
    nodes, structure = jax.tree.flatten(model, is_leaf=is_per_step)
    steps = first + jnp.arange(length, dtype=jnp.int32)

    def rows_of(node: object) -> Array | None:
        if not isinstance(node, PerStep) or isinstance(node, _LookedUp):
            return None
        return jnp.take(node.values, steps, axis=0, fill_value=jnp.nan)

    def model_at(row: PyTree) -> AnyModel:
        return structure.unflatten(
            node if values is None else _CurrentRow(values)
            for node, values in zip(nodes, row, strict=True)
        )

    return [rows_of(node) for node in nodes], model_at


def with_rows_looked_up(model: AnyModel) -> AnyModel:
    """`model`, such that `by_row` leaves each `PerStep` to be read at the method's own index."""
    return jax.tree.map(
        lambda node: _LookedUp(node.values) if is_per_step(node) else node,
        model,
        is_leaf=is_per_step,
    )
