"""JAX's own random bits (Threefry; Salmon et al. 2011), written out so that XLA can fuse them.

On the CPU, JAX computes them in a loop that costs microseconds however few are needed. These
functions give the same numbers as their namesakes in `jax.random`, and defer to those for any
other kind of key.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_NAME = "threefry2x32"


def fold_in(key: PRNGKeyArray, data: UInt32[Array, "*shape"]) -> PRNGKeyArray:
    """A key for each entry of `data`."""
    if not _is_threefry(key):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, data.reshape(-1))
        return keys.reshape(data.shape + key.shape)
    return jax.random.wrap_key_data(jnp.stack(_encrypt(key, data), axis=-1), impl=_NAME)


def split(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """`count` independent keys."""
    return fold_in(key, jnp.arange(count, dtype=jnp.uint32))


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform draws from [0, 1)."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not _is_threefry(key) or dtype.itemsize < 4:
        return jax.random.uniform(key, shape, dtype)
    high, low = _encrypt(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))
    if dtype == jnp.float32:
        return ((high ^ low) >> 9).astype(dtype) * 2.0**-23
    return high.astype(dtype) * 2.0**-32 + (low >> 12).astype(dtype) * 2.0**-52


def _is_threefry(key: PRNGKeyArray) -> bool:
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return typed and str(jax.random.key_impl(key)) == _NAME


@jax.jit
def _encrypt(key: PRNGKeyArray, counters: Array) -> tuple[Array, Array]:
    first, second = jax.random.key_data(key)
    schedule = first, second, first ^ second ^ _PARITY
    x, y = jnp.broadcast_to(first, counters.shape), counters + second
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            x = lax.add(x, y)
            left, right = np.uint32(bits), np.uint32(32 - bits)
            y = lax.bitwise_or(lax.shift_left(y, left), lax.shift_right_logical(y, right))
            y = lax.bitwise_xor(x, y)
        x, y = x + schedule[block % 3], y + (schedule[(block + 1) % 3] + block)
    return x, y
