"""Declaring parameters, and the wrappers that users put around their values."""

import dataclasses
import functools
import typing
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import concrete, require_choice
from ssjax.backend.semantics import with_standard_promotion
from ssjax.models.constraints import BY_NAME, REAL, Constraint, Partial
from ssjax.models.display import show
from ssjax.models.durations import Duration, in_seconds, is_duration
from ssjax.models.marks import Flags, Marks, flags_of

Tree = TypeVar("Tree")


class _Marked(eqx.Module):
    """A value with an instruction for `fit`. It converts to a float or a NumPy array."""

    value: Any

    def __init__(self, value: Any) -> None:
        if isinstance(value, dict):
            self.value = as_array_tree(value)
        else:
            # Whether a duration is legal is for the field that receives it to say.
            self.value = value if is_duration(value) else as_floats(value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({show(self.value)})"

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.value[index]

    def __iter__(self) -> Iterator[Any]:
        # Python's default would index on for ever, since JAX clips an index that is too large.
        return iter(self.value)

    def marks_within(self, outer: Marks) -> Marks:
        """The marks on the value, given those that are around this wrapper."""
        raise NotImplementedError


class Fixed(_Marked):
    """A parameter that `fit` must return bit for bit, as in `Noise(Fixed(1.0))`.

    In a list it holds one entry, as in `ARMA(ar=[0.5, Fixed(0.0), 0.1])`.
    """

    def marks_within(self, outer: Marks) -> Marks:
        return Marks(rest="fixed")


class Free(_Marked):
    """A parameter that `fit` must learn although it is structure, such as a transition matrix.

    In a list it frees one entry, as in `observation=[[1.0], [Free(0.5)]]`.

    Args:
        value: The starting value.
        where: Flags that broadcast to its shape. Those entries are learned, and the others held.
    """

    where: Flags | None = eqx.field(static=True)

    def __init__(self, value: Any, where: ArrayLike | list[Any] | None = None) -> None:
        super().__init__(value)
        if where is None:
            self.where = None
            return
        leaves = jax.tree.leaves(self.value)
        if len(leaves) != 1:
            raise ValueError("`where` picks entries of one array: mark each array by itself.")
        self.where = flags_of(where, np.shape(leaves[0]))

    def marks_within(self, outer: Marks) -> Marks:
        return Marks(rest="free") if self.where is None else Marks(rest="fixed", free=self.where)


class MarkedEntries(_Marked):
    """The array that stands for a list in which some entries are `Fixed` or `Free`."""

    fixed: Flags = eqx.field(static=True)
    free: Flags = eqx.field(static=True)

    def __init__(self, entries: list[Any] | tuple[Any, ...]) -> None:
        self.value = as_floats(unwrap(entries))
        fixed: list[bool] = []
        free: list[bool] = []
        # The leaves of nested lists come in the order of the flattened array.
        for leaf, place in _leaves_with_places(entries):
            entry = place.marks.by_entry(np.shape(leaf))
            fixed += entry.fixed.ravel().tolist()
            free += entry.free.ravel().tolist()
        self.fixed = tuple(fixed)
        self.free = tuple(free)

    def __repr__(self) -> str:
        values = concrete(self.value)
        if values is None or values.size != len(self.fixed):
            return super().__repr__()
        marks = [
            Fixed if fixed else Free if free else float
            for fixed, free in zip(self.fixed, self.free, strict=True)
        ]
        entries = np.empty(values.size, object)
        for i, (mark, value) in enumerate(zip(marks, values.flat, strict=True)):
            entries[i] = mark(value)
        return show(entries.reshape(values.shape).tolist())

    def marks_within(self, outer: Marks) -> Marks:
        return outer.overridden(fixed=self.fixed, free=self.free)


class StaticLeaf(eqx.Module):
    """A function, string or flag among a user's arrays, kept out of the sight of `jax.jit`."""

    value: Any = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the function, so that a fitted network can be used as it is."""
        return self.value(*args, **kwargs)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __repr__(self) -> str:
        return getattr(self.value, "__name__", None) or repr(self.value)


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

    def __repr__(self) -> str:
        return f"PerStep({show(self.values)})"

    def at(self, index: Int[Array, ""]) -> Float[Array, "..."]:
        """The row for a step; NaN past the end."""
        rows = self.values.shape[0]
        row = jax.lax.dynamic_index_in_dim(self.values, index, keepdims=False)
        return jnp.where(index < rows, row, jnp.nan)


ParameterLike: TypeAlias = ArrayLike | list[Any] | tuple[Any, ...] | Fixed | Free
TimeLike: TypeAlias = ParameterLike | Duration
"""A period or a lengthscale."""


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


def array_parameter(constraint: Constraint, *, ndim: int, learned: bool = True) -> Any:
    """`parameter`, for a vector or a matrix. A number put in later stands for one of size 1."""
    return eqx.field(metadata={"constraint": constraint, "learned": learned, "ndim": ndim})


def optional_parameter(constraint: Constraint, *, learned: bool = True) -> Any:
    """`parameter`, for a field that is None unless it is set, and that a subclass can ignore."""
    metadata = {"constraint": constraint, "learned": learned}
    return eqx.field(default=None, kw_only=True, metadata=metadata)


def checked(module: eqx.Module, name: str, value: Any, *, ndim: int | None = None) -> Any:
    """`value`, verified against the field's constraint and converted to floating point.

    It may be a `PerStep` only if the field's annotation says so.
    """
    label = f"{type(module).__name__}.{name}"
    field = _fields(type(module))[name]
    value = _as_parameter(label, field.metadata["constraint"], value)
    if has_per_step(value) and PerStep not in (field.type, *typing.get_args(field.type)):
        raise ValueError(
            f"`{label}` cannot vary by step, so it takes no `PerStep`. `Noise` and the matrices "
            "of `LinearGaussian` do."
        )
    for leaf in jax.tree.leaves(value):
        if ndim is not None and leaf.ndim != ndim:
            expected = {0: "a scalar", 1: "a vector", 2: "a matrix"}[ndim]
            raise ValueError(f"`{label}` must be {expected}, but has shape {leaf.shape}.")
    return value


def _as_parameter(label: str, constraint: Constraint, value: Any) -> Any:
    if value is None:
        raise TypeError(f"`{label}` must be a number or an array, but got None.")
    if is_duration(unwrap(value) if isinstance(value, _Marked) else value):
        if not constraint.is_time:
            raise TypeError(f"`{label}` is not in units of time, so it cannot be a duration.")
        value = jax.tree.map(lambda duration: as_floats(in_seconds(duration)), value)
    value = _gathered(value)
    constraint.check(label, value)
    value = as_floats(value)
    if isinstance(value, eqx.Module):
        for leaf, place in _leaves_with_places(value):
            place.marks.check(label, constraint, np.shape(leaf), concrete(leaf))
    return value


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
    return np.shape(jax.tree.leaves(value)[0])


def axis_size(value: PyTree, axis: int) -> int:
    """The length of a parameter's axis, counted from the last; 1 if it has no such axis."""
    shape = parameter_shape(value)
    return shape[axis] if len(shape) >= -axis else 1


def step_shape(value: Any) -> tuple[int, ...]:
    """The shape that a value has at one step, whether or not it is a `PerStep`."""
    value = unwrap(as_floats(value))
    return value.values.shape[1:] if is_per_step(value) else jnp.shape(value)


def as_floats(value: Any) -> Any:
    """`value` as a floating-point array that is not weakly typed; wrappers pass through.

    Whatever is masked becomes NaN, and a list with marked entries becomes `MarkedEntries`.
    """
    value = _gathered(value)
    if isinstance(value, eqx.Module):
        return value
    known = None if isinstance(value, jax.Array) else concrete(value)
    array = jnp.asarray(value if known is None else known)
    return array.astype(array.dtype if eqx.is_inexact_array(array) else float)


def _gathered(value: Any) -> Any:
    """`value` without the masks and the marks on entries that NumPy would silently drop."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if not isinstance(value, list | tuple):
        return value
    entries = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, eqx.Module))
    kinds = set(map(type, entries))
    if any(issubclass(kind, PerStep) for kind in kinds):
        raise ValueError("`PerStep` goes around a whole array, and not around an entry of a list.")
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        value = jax.tree.map(_gathered, value)
    return MarkedEntries(value) if any(issubclass(kind, _Marked) for kind in kinds) else value


def as_array_tree(tree: PyTree) -> PyTree:
    """A user's pytree with its numbers as floating-point arrays, and no other leaves but keys."""

    def convert(leaf: Any) -> Any:
        if _is_static(leaf):
            return StaticLeaf(value=leaf)
        return leaf if _is_key(leaf) else as_floats(leaf)

    return jax.tree.map(convert, tree)


def with_static_leaves(tree: PyTree) -> PyTree:
    """`tree` with the leaves back that `as_array_tree` put out of sight."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, StaticLeaf) else node,
        tree,
        is_leaf=lambda node: isinstance(node, StaticLeaf),
    )


def _is_static(leaf: Any) -> bool:
    return isinstance(leaf, str | bool) or callable(leaf)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def unwrap(tree: Tree) -> Tree:
    """`tree` without its `Fixed` and `Free` wrappers, ready to compute with."""
    return jax.tree.map(
        lambda node: unwrap(node.value) if isinstance(node, _Marked) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Marked),
    )


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with every parameter and every floating-point array as an array of `dtype`."""
    tree = with_array_parameters(tree, dtype)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


@with_standard_promotion
def float_dtype(tree: PyTree) -> np.dtype:
    """The widest floating-point type in `tree`, at least float32; JAX's default if it has none."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return jnp.result_type(jnp.float32, *dtypes) if dtypes else jnp.result_type(float)


def with_array_parameters(tree: Tree, dtype: DTypeLike | None = None) -> Tree:
    """`tree` with each parameter as a floating-point array, as `__init__` would have left it.

    `equinox.tree_at` can put in a plain number. That takes `dtype`, by default the tree's own.
    """
    leaves, structure = jax.tree.flatten(tree)

    def convert(leaf: Any, place: _Place) -> Any:
        if place.label is None:
            return leaf
        if _is_static(leaf):
            return StaticLeaf(value=leaf)
        if is_duration(leaf) and place.constraint.is_time:
            leaf = in_seconds(leaf)
        if not _is_number(leaf):
            return leaf
        if not eqx.is_inexact_array(leaf):
            xp = jnp if isinstance(leaf, jax.Array) else np
            leaf = xp.asarray(leaf, float_dtype(tree) if dtype is None else dtype)
        return leaf.reshape((1,) * place.ndim) if place.ndim and not leaf.ndim else leaf

    converted = list(map(convert, leaves, _places(structure)))
    if all(new is old for new, old in zip(converted, leaves, strict=True)):
        return tree
    return structure.unflatten(converted)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float) or (eqx.is_array(leaf) and not _is_key(leaf))


def declared_values(tree: PyTree) -> Iterator[tuple[str, Constraint, Any]]:
    """The label, the constraint and the value of each array among the parameters of `tree`."""
    for leaf, place in _leaves_with_places(with_array_parameters(tree)):
        if place.label is not None:
            yield place.label, place.constraint, leaf


def learned_constraints(tree: PyTree) -> list[Constraint | None]:
    """For each leaf of `tree`, its constraint if `fit` should move it and otherwise None.

    That of a leaf whose entries are not all treated alike is a `Partial`.
    """
    constraints = []
    for leaf, place in _leaves_with_places(tree):
        is_parameter = place.label is not None and _is_number(leaf)
        constraint = None
        if is_parameter or eqx.is_inexact_array(leaf):
            constraint = place.marks.learned_constraint(
                place.constraint, np.shape(leaf), by_default=place.learned
            )
        constraints.append(constraint)
    return constraints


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
        values = concrete(leaf) if by_default is not None and by_default.is_noise else None
        held = ~as_marked.entries.learned if isinstance(as_marked, Partial) else as_marked is None
        if values is not None and np.any(held & (values != 0)):
            paths.append(jax.tree_util.keystr(path))
    return paths


class _Place(NamedTuple):
    """What the way down to a leaf says of it. The innermost declaration and mark decide."""

    label: str | None = None
    """The class and the field that declare it; None if it is not in a parameter."""
    constraint: Constraint = REAL
    learned: bool = False
    """Whether it is learned if it has no mark."""
    ndim: int = 0
    """The number of axes that a plain number is given."""
    marks: Marks = Marks()


def _leaves_with_places(tree: PyTree) -> Iterator[tuple[Any, _Place]]:
    leaves, structure = jax.tree.flatten(tree)
    return zip(leaves, _places(structure), strict=True)


# Tracing one model casts it many times.
@functools.lru_cache(maxsize=256)
def _places(structure: Any) -> tuple[_Place, ...]:
    """The place of each leaf in a tree of this structure."""
    outline = structure.unflatten(object() for _ in range(structure.num_leaves))
    return tuple(_places_within(outline, _Place()))


def _places_within(node: PyTree, place: _Place) -> Iterator[_Place]:
    if isinstance(node, _Marked):
        place = place._replace(marks=node.marks_within(place.marks))
    elif is_per_step(node):
        place = place._replace(learned=False)
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        if not path:
            yield place
            continue
        field = _fields(type(node)).get(path[0].name) if isinstance(path[0], GetAttrKey) else None
        if field is None or "constraint" not in field.metadata:
            yield from _places_within(child, place)
            continue
        declared = _Place(
            label=f"{type(node).__name__}.{field.name}",
            constraint=field.metadata["constraint"],
            learned=field.metadata["learned"],
            ndim=field.metadata.get("ndim", 0),
            marks=place.marks,
        )
        yield from _places_within(child, declared)


def _fields(cls: type) -> Mapping[str, dataclasses.Field]:
    return getattr(cls, "__dataclass_fields__", {})
