"""Random keys whose every draw is one small kernel.

On the CPU each use of a Threefry key is a loop of its own, with several kernels to compile and
to run. A step that draws at many places can instead spend one Threefry draw on the 64 bits of a
fast key, and hash a counter with that. Fast keys work with `jax.random`. They are for use within
one step or sweep: a state keeps an ordinary key.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

# Keep a key's children, its bits and its folds apart.
_SPLIT, _FOLD, _BITS = 0x243F6A88, 0x85A308D3, 0x13198A2E


def _mix(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The finaliser of MurmurHash3 (Appleby 2011): a bijection in which each bit moves all."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _hash(key: UInt32[Array, "2"], counters: UInt32[Array, "..."], purpose: int) -> Array:
    # A reduction, which XLA computes once. It would repeat plain arithmetic in every consumer.
    first, second = key[:, None], key[::-1, None] ^ np.uint32(purpose)
    halves = _mix(_mix(counters.ravel() * np.uint32(0x9E3779B9) + first) ^ second)
    return jnp.sum(halves, axis=0, dtype=jnp.uint32).reshape(counters.shape)


def _counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _hash(key, _counters((*shape, 2)), _SPLIT)


def _fold_in(key: Array, data: Array | int) -> Array:
    return _hash(key, 2 * jnp.asarray(data, jnp.uint32) + _counters((2,)), _FOLD)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width < 64:
        return _hash(key, _counters(shape), _BITS).astype(f"uint{width}")
    # Each word is used twice: 32 bits are finer than any Monte Carlo error, at half the cost.
    return _hash(key, _counters(shape), _BITS).astype(jnp.uint64) * np.uint64(2**32 + 1)


_FAST = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _fold_in(jnp.zeros(2, jnp.uint32), seed),
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="ssjax_fast",
    tag="fast",
)


def ordinary_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Threefry keys, for a user's functions: some of `jax.random` takes no other kind."""
    return jax.random.wrap_key_data(
        jax.random.bits(key, (count, 2), jnp.uint32), impl="threefry2x32"
    )


def split_off(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """An ordinary key to go on with, and a fast key."""
    key, spent = jax.random.split(key)
    return key, jax.random.wrap_key_data(jax.random.key_data(spent)[:2], impl=_FAST)  # pyright: ignore[reportArgumentType]
