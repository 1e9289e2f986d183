"""Conditionals that still skip a branch under `vmap`, where `lax.cond` would run both."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from ssjax.backend.trees import select

Result = TypeVar("Result")


@custom_vmap
def all_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`flags`; under `vmap`, whether they hold in every member of the batch.

    A `lax.cond` on the result runs one branch, where a batched condition would run both.
    """
    return flags


@all_in_batch.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    if batched[0]:
        flags = jnp.all(flags, axis=0)
    return all_in_batch(flags), False


def branch(
    condition: Bool[Array, ""], usual: Callable[[], Result], rare: Callable[[], Result]
) -> Result:
    """`lax.cond`, which under `vmap` skips `rare` unless some member of the batch needs it."""
    return lax.cond(all_in_batch(condition), usual, lambda: lax.cond(condition, usual, rare))


def by_platform(*, cpu: Callable[[], Result], other: Callable[[], Result]) -> Result:
    """One of two equivalent computations, chosen when the program is lowered for a device."""
    return lax.platform_dependent(cpu=cpu, default=other)


def branch_on_cpu(
    condition: Bool[Array, ""], when_true: Callable[[], Result], when_false: Callable[[], Result]
) -> Result:
    """`lax.cond` on the CPU. An accelerator computes both, which costs it less than a branch."""
    # As compiled units, each is traced once for its two uses.
    when_true = jax.jit(when_true, inline=True)
    when_false = jax.jit(when_false, inline=True)
    return by_platform(
        cpu=lambda: lax.cond(condition, when_true, when_false),
        other=lambda: select(condition, when_true(), when_false()),
    )
