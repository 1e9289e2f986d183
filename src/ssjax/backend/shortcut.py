"""A scan that takes cheaper steps wherever its carry has converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PyTree, UInt

from ssjax.backend import loops
from ssjax.backend.branching import all_in_batch
from ssjax.backend.jaxprs import Body, Carry, hoist_invariants, varying_outputs, with_derivative_of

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

    Derivatives are those of the full steps, since a carry can converge before its derivative has.
    There must be at least one block of rows.
    """
    body = hoist_invariants(body, carry, xs)
    return with_derivative_of(
        quick=lambda: _scan_in_blocks(body, shortcut, carry, xs, eligible),
        full=lambda: loops.scan(body, carry, xs),
    )


class _BetweenBlocks(NamedTuple):
    earlier: Any
    """The carry of one block ago."""
    carry: Any
    outputs: PyTree
    """The outputs of the whole scan, filled in block by block."""


class _WithinBlock(NamedTuple):
    steps_taken: UInt[Array, ""]
    carry: Any
    outputs: PyTree
    """The outputs of this block."""


def _scan_in_blocks(
    body: Body[Carry], shortcut: Shortcut[Carry], carry: Carry, xs: PyTree, eligible: Array
) -> tuple[Carry, PyTree]:
    """The outer loop is a `lax.scan`, which drops the outputs that its caller does not use."""
    length = eligible.shape[0]
    eligible = all_in_batch(eligible)
    _, output_shapes = jax.eval_shape(body, carry, _read(xs, 0))
    blank = jax.tree.map(lambda y: jnp.zeros((length, *y.shape), y.dtype), output_shapes)

    def take_block(outer: _BetweenBlocks, rows: tuple[Array, Array]) -> tuple[_BetweenBlocks, None]:
        first_row, row_count = rows

        def step_while(
            allowed: Callable[[Array], ArrayLike], step: Body[Carry], inner: _WithinBlock
        ) -> _WithinBlock:
            def goes_on(inner: _WithinBlock) -> Array:
                return (inner.steps_taken < row_count) & allowed(first_row + inner.steps_taken)

            def take_step(inner: _WithinBlock) -> _WithinBlock:
                carry, output = step(inner.carry, _read(xs, first_row + inner.steps_taken))
                return _WithinBlock(
                    steps_taken=inner.steps_taken + 1,
                    carry=carry,
                    outputs=_write(inner.outputs, output, inner.steps_taken),
                )

            return lax.while_loop(goes_on, take_step, inner)

        x = _read(xs, first_row)
        applies, cheap_body = shortcut(outer.earlier, outer.carry, x)
        # Only from the third block on does `earlier` lie a whole block back.
        applies = all_in_batch(applies) & (first_row > _BLOCK)
        cheap_body, outputs = _with_constants_filled(cheap_body, outer.carry, x)
        inner = _WithinBlock(
            steps_taken=jnp.zeros_like(first_row), carry=outer.carry, outputs=outputs
        )
        inner = step_while(lambda row: applies & _read(eligible, row), cheap_body, inner)
        inner = step_while(lambda row: True, body, inner)
        outputs = _write(outer.outputs, inner.outputs, first_row)
        return _BetweenBlocks(earlier=outer.carry, carry=inner.carry, outputs=outputs), None

    # The first block is the short one, so that the second overwrites its unused rows.
    # Unsigned rows spare each read the test for a negative index.
    edges = np.append(0, np.arange(length, 0, -_BLOCK)[::-1]).astype(np.uint32)
    blocks = (jnp.asarray(edges[:-1]), jnp.asarray(np.diff(edges)))
    start = _BetweenBlocks(earlier=carry, carry=carry, outputs=blank)
    end, _ = lax.scan(take_block, start, blocks)
    return end.carry, end.outputs


def _with_constants_filled(body: Body[Carry], carry: Carry, x: PyTree) -> tuple[Body[Carry], Any]:
    """A body that gives None for its constant outputs, and a block of rows that holds them."""
    _, varies = varying_outputs(body, carry, x)

    def fill(varies: bool, y: Array) -> Array:
        return jnp.broadcast_to(jnp.zeros_like(y) if varies else y, (_BLOCK, *y.shape))

    def without_constants(carry: Carry, x: PyTree) -> tuple[Carry, PyTree]:
        carry, ys = body(carry, x)
        return carry, jax.tree.map(lambda varies, y: y if varies else None, varies, ys)

    _, outputs = body(carry, x)
    return without_constants, jax.tree.map(fill, varies, outputs)


def _read(stacked: PyTree, row: Array | int) -> PyTree:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), stacked)


def _write(stacked: PyTree, rows: PyTree, first: Array) -> PyTree:
    """`stacked` with one row, or a block of them, put in at `first`."""

    def put(x: Array, y: Array | None) -> Array:
        return x if y is None else lax.dynamic_update_index_in_dim(x, y, first, 0)

    return jax.tree.map(put, stacked, rows)
