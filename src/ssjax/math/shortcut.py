"""A scan that takes cheaper steps wherever its carry has settled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ssjax.math import loops
from ssjax.math.loops import Body, Carry

Shortcut = Callable[[Carry, Carry, Any], tuple[Bool[Array, ""], Body[Carry]]]

# How many steps pass between two looks at the carry.
_BLOCK = 32


def scan_with_shortcut(
    body: Body[Carry],
    shortcut: Shortcut[Carry],
    carry: Carry,
    xs: PyTree,
    eligible: Bool[Array, " time"],
) -> tuple[Carry, PyTree]:
    """`loops.scan(body, carry, xs)`, with a cheaper body wherever that gives the same answer.

    Before each block of steps, `shortcut(earlier, carry, x)` gets the carry of one block ago, the
    present one, and the next input. It returns whether it applies, and a body, which then takes
    the block's steps up to the first row that is not `eligible`.

    Derivatives are those of the full steps, since a carry can settle before its derivative has.
    There must be at least one block of rows.
    """
    body = loops.hoist_invariants(body, carry, xs)
    return loops.with_derivative_of(
        lambda: _scan_in_blocks(body, shortcut, carry, xs, eligible),
        lambda: loops.scan(body, carry, xs),
    )


def _scan_in_blocks(
    body: Body[Carry], shortcut: Shortcut[Carry], carry: Carry, xs: PyTree, eligible: Array
) -> tuple[Carry, PyTree]:
    """The outer loop is a `lax.scan`, which drops the outputs that its caller does not use."""
    length = eligible.shape[0]
    eligible = loops.everywhere(eligible)
    shapes = jax.eval_shape(body, carry, _read(xs, 0))[1]
    blank = jax.tree.map(lambda y: jnp.zeros((length, *y.shape), y.dtype), shapes)

    def block(outer: Any, span: tuple[Array, Array]) -> tuple[Any, None]:
        (earlier, carry, ys), (start, count) = outer, span

        def repeat(step: Body[Carry], allowed: Callable[[Array], Any], inner: Any) -> Any:
            def once(inner: Any) -> Any:
                i, carry, rows = inner
                carry, y = step(carry, _read(xs, start + i))
                return i + 1, carry, _write(rows, y, i)

            return lax.while_loop(lambda c: (c[0] < count) & allowed(start + c[0]), once, inner)

        x = _read(xs, start)
        applies, quick = shortcut(earlier, carry, x)
        applies = loops.everywhere(applies) & (start > _BLOCK)
        quick, rows = _with_constants_filled(quick, carry, x)
        inner = jnp.zeros_like(start), carry, rows
        inner = repeat(quick, lambda row: applies & _read(eligible, row), inner)
        _, later, rows = repeat(body, lambda row: True, inner)
        return (carry, later, _write(ys, rows, start)), None

    # The first block is the short one, so that the second overwrites its unused rows.
    # Unsigned rows spare each read the test for a negative index.
    edges = np.append(0, np.arange(length, 0, -_BLOCK)[::-1]).astype(np.uint32)
    spans = jnp.asarray(edges[:-1]), jnp.asarray(np.diff(edges))
    (_, carry, ys), _ = lax.scan(block, (carry, carry, blank), spans)
    return carry, ys


def _with_constants_filled(body: Body[Carry], carry: Carry, x: PyTree) -> tuple[Body[Carry], Any]:
    """A body that gives None for its constant outputs, and a block of rows that holds them."""
    varies = loops.varying_outputs(body, carry, x)

    def fill(varies: bool, y: Array) -> Array:
        return jnp.broadcast_to(jnp.zeros_like(y) if varies else y, (_BLOCK, *y.shape))

    def lighter(carry: Carry, x: PyTree) -> tuple[Carry, PyTree]:
        carry, ys = body(carry, x)
        return carry, jax.tree.map(lambda varies, y: y if varies else None, varies, ys)

    return lighter, jax.tree.map(fill, varies, body(carry, x)[1])


def _read(stacked: PyTree, row: Any) -> PyTree:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), stacked)


def _write(stacked: PyTree, rows: PyTree, first: Array) -> PyTree:
    """`stacked` with one row, or a block of them, put in at `first`."""

    def put(x: Array, y: Array | None) -> Array:
        return x if y is None else lax.dynamic_update_index_in_dim(x, y, first, 0)

    return jax.tree.map(put, stacked, rows)
