"""Collecting the outputs of a batch's chunks on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def is_key_array(leaf: Any) -> bool:
    """Whether `leaf` holds typed random keys, which NumPy cannot."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class StackedResults:
    """The outputs of `count` series, which chunks fill in.

    `shapes` are those of a chunk of the longest series. Random keys are stored as their raw data.
    """

    def __init__(self, shapes: PyTree, count: int) -> None:
        leaves, self._structure = jax.tree.flatten(shapes)
        self._arrays: list[np.ndarray] = []
        for leaf in leaves:
            stored = jax.eval_shape(jax.random.key_data, leaf) if is_key_array(leaf) else leaf
            self._arrays.append(np.empty((count, *stored.shape[1:]), stored.dtype))
        # The kind of generator of each leaf that holds keys, by the leaf's position.
        self._key_impls: dict[int, Any] = {}

    def write(self, indices: np.ndarray, outputs: PyTree) -> None:
        """Store the outputs of the series at `indices`. Any further ones only filled the chunk."""
        for position, output in enumerate(jax.tree.leaves(outputs)):
            if is_key_array(output):
                self._key_impls[position] = jax.random.key_impl(output)
                output = jax.random.key_data(output)
            array = self._arrays[position]
            values = np.asarray(output)[: len(indices)]
            if values.shape[1:] != array.shape[1:]:
                # These series are shorter than the longest, and leave some rows unwritten.
                array[indices] = np.nan if jnp.issubdtype(array.dtype, jnp.floating) else 0
            written = tuple(slice(size) for size in values.shape[1:])
            array[indices, *written] = values

    def tree(self) -> PyTree:
        """The outputs as the function's own kind of result."""
        leaves: list[np.ndarray | jax.Array] = list(self._arrays)
        for position, impl in self._key_impls.items():
            key_data = jnp.asarray(self._arrays[position])
            leaves[position] = jax.random.wrap_key_data(key_data, impl=impl)
        return self._structure.unflatten(leaves)
