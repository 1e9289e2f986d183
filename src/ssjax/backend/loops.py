"""A `lax.scan` that does invariant work once and keeps its gradient's memory small."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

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
    return recomputed(hoist_invariants(body, carry, xs))


def tape_is_small(carry: PyTree, length: int) -> bool:
    """Whether a gradient can afford to store the carry at each of `length` steps."""
    carry_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    return length * carry_bytes <= _LARGEST_TAPE


def scan_first(
    count: Int[Array, ""], body: Body[Carry], carry: Carry, xs: PyTree
) -> tuple[Carry, PyTree]:
    """`scan` over the first `count` inputs, with zeros for later outputs. It has no gradient."""
    length = jax.tree.leaves(xs)[0].shape[0]
    body = hoist_invariants(body, carry, xs)

    def read(row: Array | int) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), xs)

    def step(row: Array, progress: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, ys = progress
        carry, y = body(carry, read(row))
        return carry, jax.tree.map(
            lambda ys, y: lax.dynamic_update_index_in_dim(ys, y, row, 0), ys, y
        )

    _, shapes = jax.eval_shape(lambda: body(carry, read(0)))
    blank = jax.tree.map(lambda y: jnp.zeros((length, *y.shape), y.dtype), shapes)
    # Unsigned rows spare each read the test for a negative index.
    return lax.fori_loop(np.uint32(0), count.astype(np.uint32), step, (carry, blank))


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
