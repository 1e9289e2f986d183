"""Handing a loop the rows of a model's `PerStep` arrays, one step at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import is_traced
from ssjax.core.series import Series
from ssjax.models.base import Model
from ssjax.models.inputs import CurrentRow, RowsFrom, input_layout, with_input_values
from ssjax.models.parameters import PerStep, is_per_step

AnyModel = TypeVar("AnyModel")
Tree = TypeVar("Tree")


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
        rows = steps - node.first if isinstance(node, RowsFrom) else steps
        return jnp.take(node.values, rows, axis=0, fill_value=jnp.nan)

    def model_at(row: PyTree) -> AnyModel:
        return structure.unflatten(
            node if values is None else CurrentRow(values)
            for node, values in zip(nodes, row, strict=True)
        )

    return [rows_of(node) for node in nodes], model_at


def with_rows_looked_up(model: AnyModel) -> AnyModel:
    """`model`, such that `by_row` leaves each `PerStep` to be read at the method's own index."""

    def looked_up(node: object) -> object:
        # Inputs come with the rows of the call, so the loop knows which is next.
        if isinstance(node, PerStep) and not isinstance(node, RowsFrom):
            return _LookedUp(node.values)
        return node

    return jax.tree.map(looked_up, model, is_leaf=is_per_step)


def with_series_inputs(tree: Tree, series: Series) -> Tree:
    """A model, or a model and a method, holding the series' inputs if it has any."""
    if series.inputs is None:
        return tree
    first = 0 if series.first is None else series.first
    return _with_inputs(tree, series.inputs, lambda values: RowsFrom(values, first))


def with_step_inputs(tree: Tree, inputs: Float[Array, " k"]) -> Tree:
    """The same for the inputs of one step."""
    return _with_inputs(tree, inputs, CurrentRow)


def _with_inputs(tree: Tree, values: Array, as_rows: Callable[[Array], PerStep]) -> Tree:
    """The first model in `tree` says what the columns are. A method may hold further models."""

    def is_model(node: object) -> bool:
        return isinstance(node, Model)

    layout = input_layout(jax.tree.leaves(tree, is_leaf=is_model)[0])
    return jax.tree.map(
        lambda node: with_input_values(node, layout, values, as_rows), tree, is_leaf=is_model
    )
