"""A `lax.scan` that does invariant work once and keeps its gradient's memory small."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ssjax.backend.jaxprs import Body, Carry, hoist_invariants, with_derivative_of
from ssjax.backend.trees import concatenate, take

# Past this many bytes of stored carries, a gradient recomputes instead of storing.
_LARGEST_TAPE = 2**24
# A shorter loop has too few rows to cut into chunks.
_SHORTEST_TO_CHUNK = 16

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
    body = tuned(body, carry, xs)
    if tape_is_small(carry, length) or length < _SHORTEST_TO_CHUNK or reverse:
        return lax.scan(body, carry, xs, reverse=reverse)
    return with_derivative_of(
        quick=lambda: lax.scan(body, carry, xs),
        full=lambda: _scan_in_chunks(body, carry, xs, length),
    )


def tuned(body: Body[Carry], carry: Carry, xs: PyTree) -> Body[Carry]:
    """`body`, with its invariant work done now, and nothing but its carry stored for a gradient."""
    # Recomputing a step is faster than storing and reloading each of its intermediate values.
    body, _ = hoist_invariants(body, carry, xs)
    return recomputed(body)


def tape_is_small(carry: PyTree, length: int) -> bool:
    """Whether a gradient can afford to store the carry at each of `length` steps."""
    carry_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    return length * carry_bytes <= _LARGEST_TAPE


def scan_first(
    count: Int[Array, ""] | None,
    body: Body[Carry],
    carry: Carry,
    xs: PyTree,
    *,
    reverse: bool = False,
    goes_on: Callable[[Carry], Bool[Array, ""]] | None = None,
) -> tuple[Carry, PyTree]:
    """`scan` over the first `count` inputs, and only while `goes_on`. Other outputs are zeros.

    It has no gradient, unless `count` is None, which takes every input.
    """
    if count is None:
        return scan(body, carry, xs, reverse=reverse)
    length = jax.tree.leaves(xs)[0].shape[0]
    body, (_, shapes) = hoist_invariants(body, carry, xs)
    # Unsigned rows spare each read the test for a negative index.
    stop = count.astype(np.uint32)

    def unfinished(progress: tuple[Array, Carry, PyTree]) -> Bool[Array, ""]:
        taken, carry, _ = progress
        return taken < stop if goes_on is None else (taken < stop) & goes_on(carry)

    def step(progress: tuple[Array, Carry, PyTree]) -> tuple[Array, Carry, PyTree]:
        taken, carry, ys = progress
        row = stop - 1 - taken if reverse else taken
        x = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), xs)
        carry, y = body(carry, x)
        ys = jax.tree.map(lambda ys, y: lax.dynamic_update_index_in_dim(ys, y, row, 0), ys, y)
        return taken + 1, carry, ys

    blank = jax.tree.map(lambda y: lax.full((length, *y.shape), 0, y.dtype), shapes)
    _, carry, ys = lax.while_loop(unfinished, step, (jnp.zeros_like(stop), carry, blank))
    return carry, ys


def _scan_in_chunks(
    body: Body[Carry], carry: Carry, xs: PyTree, length: int
) -> tuple[Carry, PyTree]:
    size = _chunk_size(length)
    count = length // size
    chunked_rows = count * size

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def scan_chunk(carry: Carry, xs: PyTree) -> tuple[Carry, PyTree]:
        return lax.scan(body, carry, xs)

    chunks = jax.tree.map(lambda x: x[:chunked_rows].reshape(count, size, *x.shape[1:]), xs)
    carry, ys = lax.scan(scan_chunk, carry, chunks)
    ys = jax.tree.map(lambda y: y.reshape(chunked_rows, *y.shape[2:]), ys)
    if chunked_rows < length:
        carry, remainder = scan_chunk(carry, take(xs, slice(chunked_rows, None)))
        ys = concatenate(ys, remainder)
    return carry, ys


def _chunk_size(length: int) -> int:
    """About sqrt(length). A divisor of the length saves compiling a loop for the remainder."""
    root = math.isqrt(length)
    for size in range(root, root // 4, -1):
        if length % size == 0:
            return size
    return root
