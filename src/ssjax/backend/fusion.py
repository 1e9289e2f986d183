"""Steering which operations XLA's CPU back end fuses. Only speed depends on these."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.primitives import elementwise

_materialize = elementwise(
    "materialize",
    plain=lambda x: x,
    # XLA never repeats a division. It learns too late that this one is by 1, and LLVM removes it.
    on_cpu=lambda x: x / lax.optimization_barrier(jnp.ones_like(x)),
    tangent=lambda change, x: change,
)


def materialize(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, computed once and stored, where XLA would repeat its arithmetic in every consumer.

    Without it the RBPF takes 1.2 times as long at 2,000 particles, and a Matérn likelihood 1.1.
    """
    return _materialize(jnp.asarray(x))


def fusion_barrier(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, by way of a sort, which keeps XLA from fusing any loop around this call.

    An optimizer and the filters that it calls would become one kernel, which takes up to three
    times as long to compile. Apart, a fit of 300 rows runs for 52 ms in place of 24.
    """
    return jnp.sort(jnp.stack([x, x]), axis=0)[0]
