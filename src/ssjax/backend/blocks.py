"""A scan that chooses, for each block of rows, the cheapest loop that is right for it.

An accelerator must hand every data-dependent branch back to the host. Choosing once for a block,
and not at every row, makes that cost small, and keeps each inner loop free of the others' algebra.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ssjax.backend import loops
from ssjax.backend.branching import all_in_batch
from ssjax.backend.jaxprs import Carry

BlockScan = Callable[[Carry, PyTree], tuple[Carry, PyTree]]
"""From a carry and a block of inputs to the next carry and a block of outputs."""

_USUAL_SIZE = 32
# The sizes to try, nearest to the usual one first.
_SIZES = sorted(range(_USUAL_SIZE // 2, 2 * _USUAL_SIZE + 1), key=lambda n: abs(n - _USUAL_SIZE))


class Alternative(NamedTuple):
    """A cheaper way through one block, and whether it gives the same answer there."""

    applies: Bool[Array, ""]
    scan: BlockScan[Any]


def block_size(length: int) -> int:
    """A size near 32 that divides `length`, if there is one."""
    return next((size for size in _SIZES if length % size == 0), _USUAL_SIZE)


def scan_in_blocks(
    general: BlockScan[Carry],
    alternatives: Callable[[Carry, PyTree], Sequence[Alternative]],
    carry: Carry,
    xs: PyTree,
    size: int,
) -> tuple[Carry, PyTree]:
    """Take each block of `size` rows by the last of its `alternatives` that applies, or `general`.

    Under `vmap` an alternative must apply to the whole batch. `size` must divide the length.
    """
    length = len(jax.tree.leaves(xs)[0])

    def take_block(carry: Carry, block: PyTree) -> tuple[Carry, PyTree]:
        scans = [general]
        chosen = jnp.zeros((), jnp.int32)
        for alternative in alternatives(carry, block):
            chosen = jnp.where(all_in_batch(alternative.applies), len(scans), chosen)
            scans.append(alternative.scan)
        return lax.switch(chosen, scans, carry, block)

    blocks = jax.tree.map(lambda x: x.reshape(length // size, size, *x.shape[1:]), xs)
    if loops.tape_is_small(carry, length):
        carry, ys = lax.scan(take_block, carry, blocks)
    else:
        carry, ys = loops.scan(take_block, carry, blocks)
    return carry, jax.tree.map(lambda y: y.reshape(length, *y.shape[2:]), ys)
