"""Steering which operations XLA's CPU back end fuses. Only speed depends on these."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float


@jax.custom_jvp
def materialize(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, computed once and stored, where XLA would repeat its arithmetic in every consumer.

    XLA never repeats a division. It learns too late that this one is by 1, and LLVM removes it.
    """
    return _divided_by_one(x)


@materialize.defjvp
def _materialize_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return materialize(primals[0]), tangents[0]


@custom_vmap
def _divided_by_one(x: Array) -> Array:
    return x / lax.optimization_barrier(jnp.ones_like(x))


@_divided_by_one.def_vmap
def _divide_whole_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    # Ones that were broadcast along the batch would turn the division into a product.
    return _divided_by_one(x), batched[0]


def fusion_barrier(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, by way of a sort, which keeps XLA from fusing any loop around this call.

    An optimizer and the filters that it calls would become one kernel, which takes up to three
    times as long to compile. Apart, a fit of 300 rows runs for 52 ms in place of 24.
    """
    return jnp.sort(jnp.stack([x, x]), axis=0)[0]
