"""Declaring parameters, and the wrappers that users put around their values."""

import dataclasses
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import concrete
from ssjax.models.constraints import REAL, Constraint

Tree = TypeVar("Tree")


class _Marked(eqx.Module):
    """A value with an instruction for `fit`. It converts to a float or a NumPy array."""

    value: Any

    def __init__(self, value: Any) -> None:
        self.value = as_floats(value)

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype)


class Fixed(_Marked):
    """A parameter that `fit` must return bit for bit, as in `Noise(Fixed(1.0))`."""


class Free(_Marked):
    """A parameter that `fit` must learn although it is structure, such as a transition matrix."""


class PerStep(eqx.Module):
    """A matrix or offset that changes over time, with time as its first axis.

    Row t of a transition carries the state into step t. Rows count from the start of the
    series, also when filtering resumes from a state.
    """

    values: Float[Array, "time ..."]

    def __init__(self, values: Any) -> None:
        self.values = as_floats(values)
        if not jnp.ndim(unwrap(self.values)):
            raise ValueError("PerStep needs an array with time as its first axis, not a scalar.")

    def at(self, index: Int[Array, ""]) -> Float[Array, "..."]:
        """The row for a step; NaN past the end."""
        rows = self.values.shape[0]
        row = jax.lax.dynamic_index_in_dim(self.values, index, keepdims=False)
        return jnp.where(index < rows, row, jnp.nan)


ParameterLike: TypeAlias = ArrayLike | list[Any] | tuple[Any, ...] | Fixed | Free


def at_step(value: Array | PerStep, index: Int[Array, ""]) -> Array:
    """A value that may or may not vary over time, at one step."""
    return value.at(index) if isinstance(value, PerStep) else value


def is_per_step(node: Any) -> bool:
    """The `is_leaf` test that stops at a `PerStep`."""
    return isinstance(node, PerStep)


def has_per_step(tree: PyTree) -> bool:
    """Whether `tree` holds a `PerStep` anywhere."""
    return any(map(is_per_step, jax.tree.leaves(tree, is_leaf=is_per_step)))


def parameter(constraint: Constraint, *, learned: bool = True) -> Any:
    """Declare a module's field as a parameter; `learned` says whether `fit` moves it by default.

    Assign to it with `checked(self, name, value)`.
    """
    return eqx.field(metadata={"constraint": constraint, "learned": learned})


def checked(module: eqx.Module, name: str, value: Any, *, ndim: int | None = None) -> Any:
    """`value`, verified against the field's constraint and converted to floating point."""
    label = f"{type(module).__name__}.{name}"
    if value is None:
        raise TypeError(f"`{label}` must be a number or an array, but got None.")
    _declaration(module, name)["constraint"].check(label, value)
    value = as_floats(value)
    for leaf in jax.tree.leaves(value):
        if ndim is not None and leaf.ndim != ndim:
            expected = {0: "a scalar", 1: "a vector", 2: "a matrix"}[ndim]
            raise ValueError(f"`{label}` must be {expected}, but has shape {leaf.shape}.")
    return value


def as_floats(value: Any) -> Any:
    """`value` as a floating-point array that is not weakly typed; wrappers pass through."""
    if isinstance(value, eqx.Module):
        return value
    known = None if isinstance(value, jax.Array) else concrete(value)
    array = jnp.asarray(value if known is None else known)
    return array.astype(array.dtype if eqx.is_inexact_array(array) else float)


def unwrap(tree: Tree) -> Tree:
    """`tree` without its `Fixed` and `Free` wrappers, ready to compute with."""
    return jax.tree.map(
        lambda node: unwrap(node.value) if isinstance(node, _Marked) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Marked),
    )


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with every floating-point array in `dtype`."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


def float_dtype(tree: PyTree) -> np.dtype:
    """The widest floating-point type in `tree`, at least float32; JAX's default if it has none."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return jnp.result_type(jnp.float32, *dtypes) if dtypes else jnp.result_type(float)


def learned_constraints(tree: PyTree) -> list[Constraint | None]:
    """For each leaf of `tree`, its constraint if `fit` should move it and otherwise None."""
    return [_constraint_at(tree, path) for path, _ in jax.tree.leaves_with_path(tree)]


def fixed_noises(tree: PyTree) -> list[str]:
    """The paths of the noise scales and covariances that are `Fixed` at anything but zero."""
    marked, plain = learned_constraints(tree), unwrap(tree)
    return [
        jax.tree_util.keystr(path)
        for (path, leaf), now, usually in zip(
            jax.tree.leaves_with_path(plain), marked, learned_constraints(plain), strict=True
        )
        if now is None and usually is not None and usually.is_noise and np.any(concrete(leaf))
    ]


def _declaration(module: Any, name: str) -> Any:
    fields = dataclasses.fields(module) if dataclasses.is_dataclass(module) else ()
    return next((field.metadata for field in fields if field.name == name), {})


def _constraint_at(node: Any, path: tuple[Any, ...]) -> Constraint | None:
    constraint, learned, mark = REAL, False, None
    for key in path:
        if type(node) in (Fixed, Free):
            mark = type(node)
        elif is_per_step(node):
            learned = False
        if isinstance(key, jax.tree_util.GetAttrKey):
            declared = _declaration(node, key.name)
            constraint = declared.get("constraint", constraint)
            learned = declared.get("learned", learned)
            node = getattr(node, key.name)
        elif isinstance(key, jax.tree_util.SequenceKey):
            node = node[key.idx]
        elif isinstance(key, jax.tree_util.DictKey):
            node = node[key.key]
        else:
            return None
    if not eqx.is_inexact_array(node) or mark is Fixed:
        return None
    if mark is Free:
        return constraint.released()
    return constraint if learned else None
