"""The learned numbers of a model and a method, one by one and by name."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey
from jaxtyping import PyTree

from ssjax.models.parameters import learned_constraints, unwrap, with_array_parameters
from ssjax.models.parametric import Parametric


def count_learned(tree: PyTree) -> Any:
    """The degrees of freedom among the parameters of `tree`, whose values may be traced."""
    tree = with_array_parameters(tree)
    pairs = zip(jax.tree.leaves(tree), learned_constraints(tree), strict=True)
    return sum(
        constraint.degrees_of_freedom(leaf).sum()
        for leaf, constraint in pairs
        if constraint is not None
    )


def learned_entries(
    model: Any, method: Any, values: tuple[Any, Any] | None = None, batch_axes: int = 0
) -> dict[str, Any]:
    """Each degree of freedom by name, such as "level.scale" or "arima.ma[0]".

    Args:
        model: A model, whose marks say what is learned.
        method: The same for a method, whose names begin with "method".
        values: A pair of the same structure to read instead, such as their standard errors.
        batch_axes: How many leading axes of each array count series. An entry is listed if the
            first series learns it.
    """
    entries = {}
    parts = _named_parts(model, method)
    others = parts if values is None else _named_parts(*values)
    for (prefix, part), (_, other) in zip(parts, others, strict=True):
        first = (
            jax.tree.map(lambda leaf: np.asarray(leaf)[(0,) * batch_axes], part)
            if batch_axes
            else part
        )
        first = with_array_parameters(first)
        leaves = jax.tree.leaves_with_path(unwrap(first))
        shown = jax.tree.leaves(other)
        for (path, leaf), constraint, array in zip(
            leaves, learned_constraints(first), shown, strict=True
        ):
            if constraint is None:
                continue
            name = (prefix + "".join(_path_parts(path))).removeprefix(".") or "parameters"
            for index in np.argwhere(constraint.degrees_of_freedom(np.asarray(leaf))).tolist():
                value = np.asarray(array)[(..., *index)]
                entries[f"{name}{index or ''}"] = value if batch_axes else float(value)
    return entries


def _named_parts(model: Any, method: Any) -> list[tuple[str, Any]]:
    if isinstance(model, Parametric):
        parts = [("", model)]
    else:
        parts = list(getattr(model, "components", {"": model}).items())
    return [*parts, ("method", method)]


def _path_parts(path: tuple[Any, ...]) -> Iterator[str]:
    # A model that has a pytree of the user's own calls it `parameters`, which need not be said.
    if (
        len(path) > 1
        and path[0] == GetAttrKey("parameters")
        and not isinstance(path[1], SequenceKey)
    ):
        path = path[1:]
    for key in path:
        if isinstance(key, DictKey):
            yield f".{key.key}"
        else:
            yield str(key)
