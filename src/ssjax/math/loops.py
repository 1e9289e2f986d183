"""A `lax.scan` that does invariant work once and keeps its gradient's memory small."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import PyTree

Carry = TypeVar("Carry")
Body = Callable[[Carry, Any], tuple[Carry, Any]]

# Past this many bytes of stored carries, a gradient recomputes instead of storing.
_LARGEST_TAPE = 2**24


def scan(
    body: Body[Carry], carry: Carry, xs: PyTree, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`lax.scan`, tuned for filters.

    Whatever `body` computes from closed-over values alone, such as a model's matrices, is
    computed before the loop. A long forward loop is cut into about sqrt(T) checkpointed chunks, so
    that its gradient stores O(sqrt(T)) carries for one more forward pass.
    """
    length = jax.tree.leaves(xs)[0].shape[0]
    body = _hoist_invariants(body, carry, xs)
    carry_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    if length * carry_bytes <= _LARGEST_TAPE or length < 16 or reverse:
        return lax.scan(body, carry, xs, reverse=reverse)
    return _scan_in_chunks(body, carry, xs, length)


def _hoist_invariants(body: Body[Carry], carry: Carry, xs: PyTree) -> Body[Carry]:
    """An equivalent body that closes over the results of its invariant equations.

    XLA's CPU back end does not move them out of a loop by itself.
    """
    x = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), xs)
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, x)
    jaxpr = traced.jaxpr
    varying = set(jaxpr.invars)
    inside, before = [], []
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if not isinstance(v, Literal)]
        if equation.effects or any(v in varying for v in inputs):
            varying.update(equation.outvars)
            inside.append(equation)
        else:
            before.append(equation)
    used = [v for equation in inside for v in equation.invars] + list(jaxpr.outvars)
    shared = list(dict.fromkeys(v for v in used if not (isinstance(v, Literal) or v in varying)))
    unnamed = jaxpr.debug_info.with_unknown_names()
    prelude = jaxpr.replace(invars=[], outvars=shared, eqns=before, debug_info=unnamed)
    values = jaxpr_as_fun(ClosedJaxpr(prelude, traced.consts))()
    remainder = jaxpr_as_fun(ClosedJaxpr(jaxpr.replace(constvars=shared, eqns=inside), values))
    structure = jax.tree.structure(shapes)
    return lambda carry, x: structure.unflatten(remainder(*jax.tree.leaves((carry, x))))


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


def select(condition: jax.Array, when_true: Carry, when_false: Carry) -> Carry:
    """`jnp.where` on every leaf of two pytrees, by one scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)
