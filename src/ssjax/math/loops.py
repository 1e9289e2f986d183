"""A `lax.scan` that does invariant work once and keeps its gradient's memory small."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Bool, Float, PyTree

Carry = TypeVar("Carry")
Body = Callable[[Carry, Any], tuple[Carry, Any]]

# Past this many bytes of stored carries, a gradient recomputes instead of storing.
_LARGEST_TAPE = 2**24

recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def scan(
    body: Body[Carry], carry: Carry, xs: PyTree, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`lax.scan`, tuned for filters.

    Whatever `body` computes from closed-over values alone, such as a model's matrices, is
    computed before the loop. A gradient stores only the carries. It cuts a long forward loop into
    about sqrt(T) chunks, and so stores O(sqrt(T)) of them for one more forward pass.
    """
    length = jax.tree.leaves(xs)[0].shape[0]
    # Recomputing a step is faster than storing and reloading each of its intermediate values.
    body = recomputed(hoist_invariants(body, carry, xs))
    carry_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    if length * carry_bytes <= _LARGEST_TAPE or length < 16 or reverse:
        return lax.scan(body, carry, xs, reverse=reverse)
    return with_derivative_of(
        lambda: lax.scan(body, carry, xs), lambda: _scan_in_chunks(body, carry, xs, length)
    )


def hoist_invariants(body: Body[Carry], carry: Carry, xs: PyTree) -> Body[Carry]:
    """An equivalent body that closes over the results of its invariant equations.

    XLA's CPU back end does not move them out of a loop by itself.
    """
    x = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), xs)
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, x)
    jaxpr = traced.jaxpr
    varying, inside, before = _dependence(jaxpr)
    used = [v for equation in inside for v in equation.invars] + list(jaxpr.outvars)
    shared = list(dict.fromkeys(v for v in used if not (isinstance(v, Literal) or v in varying)))
    unnamed = jaxpr.debug_info.with_unknown_names()
    prelude = jaxpr.replace(invars=[], outvars=shared, eqns=before, debug_info=unnamed)
    values = jaxpr_as_fun(ClosedJaxpr(prelude, traced.consts))()
    remainder = jaxpr_as_fun(ClosedJaxpr(jaxpr.replace(constvars=shared, eqns=inside), values))
    structure = jax.tree.structure(shapes)
    return lambda carry, x: structure.unflatten(remainder(*jax.tree.leaves((carry, x))))


def varying_outputs(body: Body[Carry], carry: Carry, x: PyTree) -> PyTree:
    """For each leaf of the output of `body`, whether it depends on the carry or the input."""
    traced, shapes = jax.make_jaxpr(lambda *args: body(*args)[1], return_shape=True)(carry, x)
    varying = _dependence(traced.jaxpr)[0]
    flags = (not isinstance(v, Literal) and v in varying for v in traced.jaxpr.outvars)
    return jax.tree.structure(shapes).unflatten(flags)


def _dependence(jaxpr: Jaxpr) -> tuple[set[Any], list[Any], list[Any]]:
    """The variables that depend on the arguments, their equations, and the other equations."""
    varying, dependent, invariant = set(jaxpr.invars), [], []
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if not isinstance(v, Literal)]
        if equation.effects or any(v in varying for v in inputs):
            varying.update(equation.outvars)
            dependent.append(equation)
        else:
            invariant.append(equation)
    return varying, dependent, invariant


def _scan_in_chunks(body: Body[Carry], carry: Carry, xs: PyTree, length: int) -> tuple[Carry, Any]:
    root = math.isqrt(length)
    # A size that divides the length saves compiling a second loop for the remainder.
    size = next((size for size in range(root, root // 4, -1) if length % size == 0), root)
    whole = length - length % size

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def chunk(carry: Carry, xs: PyTree) -> tuple[Carry, PyTree]:
        return lax.scan(body, carry, xs)

    chunks = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, *x.shape[1:]), xs)
    carry, ys = lax.scan(chunk, carry, chunks)
    ys = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), ys)
    if whole < length:
        carry, tail = chunk(carry, jax.tree.map(lambda x: x[whole:], xs))
        ys = jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, tail)
    return carry, ys


def with_derivative_of(quick: Callable[[], Carry], full: Callable[[], Carry]) -> Carry:
    """`quick()`, except under differentiation, where it is `full()`."""
    # A custom derivative cannot see what a function closes over, so tracing makes it explicit.
    (value, shapes), derived = jax.make_jaxpr(quick, return_shape=True)(), jax.make_jaxpr(full)()

    @jax.custom_jvp
    def call(inputs: list[Any], _: list[Any]) -> list[Any]:
        return eval_jaxpr(value.jaxpr, inputs)

    def differentiate(primals: Any, tangents: Any) -> Any:
        inputs = dict(enumerate(primals[1]))
        changes = {i: t for i, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}
        return jax.jvp(
            lambda moving: eval_jaxpr(derived.jaxpr, list((inputs | moving).values())),
            ({i: inputs[i] for i in changes},),
            (changes,),
        )

    call.defjvp(differentiate, symbolic_zeros=True)
    return jax.tree.structure(shapes).unflatten(call(value.consts, derived.consts))


@custom_vmap
def everywhere(flags: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`flags`; under `vmap`, whether they hold in every member of the batch.

    A `lax.cond` on the result runs one branch, where a batched condition would run both.
    """
    return flags


@everywhere.def_vmap
def _everywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return everywhere(jnp.all(flags, axis=0) if batched[0] else flags), False


def branch(
    condition: Bool[Array, ""], usual: Callable[[], Carry], rare: Callable[[], Carry]
) -> Carry:
    """`lax.cond`, which under `vmap` skips `rare` unless some member of the batch needs it."""
    return lax.cond(everywhere(condition), usual, lambda: lax.cond(condition, usual, rare))


def keep_apart(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, by way of a sort, which keeps XLA from fusing any loop around this call.

    An optimizer and the filters that it calls would become one kernel, which takes up to three
    times as long to compile. Apart, a fit of a few hundred rows runs tens of milliseconds longer.
    """
    return jnp.sort(jnp.stack([x, x]), axis=0)[0]


def select(condition: Array, when_true: Carry, when_false: Carry) -> Carry:
    """`jnp.where` on every leaf of two pytrees, by one scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def take(stacked: Carry, index: Any) -> Carry:
    """Index the leading axes of every leaf of a pytree."""
    return jax.tree.map(lambda x: x[index], stacked)
