"""Calling compiled code from a program that keeps its data in NumPy, on the host."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Tree = TypeVar("Tree")


class KeyData(NamedTuple):
    """A random key as plain numbers, since NumPy cannot hold a typed key."""

    words: UInt32[Array | np.ndarray, "..."]


def unwrap_keys(tree: Tree) -> Tree:
    """`tree` with each random key replaced by its `KeyData`."""

    def unwrap_leaf(leaf: Any) -> Any:
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return KeyData(words=jax.random.key_data(leaf))
        return leaf

    return jax.tree.map(unwrap_leaf, tree)


def wrap_keys(tree: Tree) -> Tree:
    """The inverse of `unwrap_keys`."""

    def wrap_node(node: Any) -> Any:
        if isinstance(node, KeyData):
            return jax.random.wrap_key_data(jnp.asarray(node.words))
        return node

    return jax.tree.map(wrap_node, tree, is_leaf=lambda node: isinstance(node, KeyData))


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Compute in float64 on the CPU, whatever JAX's settings and its default device.

    A long loop of small steps is slow on an accelerator, and a TPU has no float64.
    """
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # The user has left the CPU out of `JAX_PLATFORMS`.
        cpu = None
    with jax.enable_x64(True), jax.default_device(cpu):
        yield


def to_host(tree: Tree) -> Tree:
    """`tree` with NumPy leaves, which keep float64 whatever JAX's setting."""
    return jax.tree.map(np.asarray, tree)
