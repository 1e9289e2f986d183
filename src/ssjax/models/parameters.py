"""Declaring parameters, and the wrappers that users put around their values."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import concrete, require_choice
from ssjax.backend.semantics import with_standard_promotion
from ssjax.models.constraints import BY_NAME, REAL, Constraint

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


def parameter(
    constraint: str | Constraint, *, learned: bool = True, default: Any = dataclasses.MISSING
) -> Any:
    """Declare a field of a model, kernel or method as a parameter.

        class RandomWalk(sj.Component):
            scale: jax.Array = sj.parameter("scale", default=1.0)

    When `__init__` ends, be it yours or the generated one, the field's value is checked and made a
    floating-point array. It may be wrapped in `Fixed` or `Free`. `fit` keeps it within:

    - "real": any finite number.
    - "location": the same, in the units of the data, such as a mean.
    - "positive": above zero, such as a period or a rate.
    - "scale", "variance": the size of a noise. It may be zero, and then stays zero.
    - "fraction": strictly between 0 and 1.
    - "covariance": a symmetric positive semi-definite matrix, or a vector of variances.

    Args:
        constraint: One of those names. All but the last hold for each entry of an array.
        learned: Whether `fit` learns the value without being told to by `Free`.
        default: The value if none is given: a number or a tuple, or None to make it optional.
    """
    if isinstance(constraint, Constraint):
        # The classes of ssjax call `checked` in `__init__`, where they go on to use the value.
        return eqx.field(default=default, metadata={"constraint": constraint, "learned": learned})
    require_choice("constraint", constraint, tuple(BY_NAME))
    named = BY_NAME[constraint]

    def convert(value: ParameterLike | None) -> Any:
        if value is None and default is None:
            return None
        # By the time of a call, the class has been built and has given the field its name.
        return _as_parameter(field.name, named, value)

    metadata = {"constraint": named, "learned": learned}
    field = eqx.field(converter=convert, default=default, metadata=metadata)
    return field


def checked(module: eqx.Module, name: str, value: Any, *, ndim: int | None = None) -> Any:
    """`value`, verified against the field's constraint and converted to floating point."""
    label = f"{type(module).__name__}.{name}"
    value = _as_parameter(label, _declaration(module, name)["constraint"], value)
    for leaf in jax.tree.leaves(value):
        if ndim is not None and leaf.ndim != ndim:
            expected = {0: "a scalar", 1: "a vector", 2: "a matrix"}[ndim]
            raise ValueError(f"`{label}` must be {expected}, but has shape {leaf.shape}.")
    return value


def _as_parameter(label: str, constraint: Constraint, value: Any) -> Any:
    if value is None:
        raise TypeError(f"`{label}` must be a number or an array, but got None.")
    constraint.check(label, value)
    return as_floats(value)


def hook_result(module: eqx.Module, hook: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """What a module's hook returned, as an array of the module's dtype that must have `shape`."""
    array = jnp.asarray(value, float_dtype(module))
    if array.shape != shape:
        raise ValueError(
            f"`{type(module).__name__}.{hook}` must return shape {shape}, but returned shape "
            f"{array.shape}."
        )
    return array


def parameter_shape(value: PyTree) -> tuple[int, ...]:
    """The shape of the array in a parameter, whatever is wrapped around it."""
    return jax.tree.leaves(value)[0].shape


def step_shape(value: Any) -> tuple[int, ...]:
    """The shape that a value has at one step, whether or not it is a `PerStep`."""
    value = unwrap(as_floats(value))
    return value.values.shape[1:] if is_per_step(value) else jnp.shape(value)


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


@with_standard_promotion
def float_dtype(tree: PyTree) -> np.dtype:
    """The widest floating-point type in `tree`, at least float32; JAX's default if it has none."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return jnp.result_type(jnp.float32, *dtypes) if dtypes else jnp.result_type(float)


def learned_constraints(tree: PyTree) -> list[Constraint | None]:
    """For each leaf of `tree`, its constraint if `fit` should move it and otherwise None."""
    return [_constraint_at(tree, path) for path, _ in jax.tree.leaves_with_path(tree)]


def fixed_noises(tree: PyTree) -> list[str]:
    """The paths of the noise scales and covariances that are `Fixed` at anything but zero."""
    plain = unwrap(tree)
    paths = []
    for (path, leaf), as_marked, by_default in zip(
        jax.tree.leaves_with_path(plain),
        learned_constraints(tree),
        learned_constraints(plain),
        strict=True,
    ):
        is_noise = by_default is not None and by_default.is_noise
        if is_noise and as_marked is None and np.any(concrete(leaf)):
            paths.append(jax.tree_util.keystr(path))
    return paths


def _declaration(module: object, name: str) -> Mapping[str, Any]:
    """What `parameter` recorded for a field; empty if it is not a parameter."""
    fields = dataclasses.fields(module) if dataclasses.is_dataclass(module) else ()
    return next((field.metadata for field in fields if field.name == name), {})


def _constraint_at(node: PyTree, path: jax.tree_util.KeyPath) -> Constraint | None:
    """Walk down to a leaf. The innermost declaration and the innermost mark on the way decide."""
    constraint = REAL
    learned = False
    mark = None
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
