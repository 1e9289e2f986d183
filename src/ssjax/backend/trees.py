"""Array operations on every leaf of a pytree."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def select(condition: ArrayLike, when_true: Tree, when_false: Tree) -> Tree:
    """`jnp.where` on every leaf of two pytrees, by one scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def take(stacked: Tree, index: Any) -> Tree:
    """Index the leading axes of every leaf of a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def concatenate(first: Tree, *others: Tree) -> Tree:
    """Join pytrees of one structure along the first axis of each leaf."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, *others)
