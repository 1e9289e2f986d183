"""Elementwise operations that the CPU computes by a trick, and other devices in the plain way."""

from collections.abc import Callable

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Elementwise = Callable[[Array], Array]


def elementwise(
    name: str,
    *,
    plain: Elementwise,
    on_cpu: Elementwise,
    tangent: Callable[[Array, Array], Array],
) -> Elementwise:
    """A function that JAX's transformations see as one operation, so they never look inside.

    A `custom_jvp` would not do. JAX drops it under `grad`, and a second derivative would then be
    that of the trick.

    Args:
        name: What a traced program calls it.
        plain: The function.
        on_cpu: The same, as the CPU is to compute it.
        tangent: From a change in the argument, and the argument, to the change in the result.
    """
    primitive = Primitive(f"ssjax_{name}")
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    ad.defjvp(primitive, tangent)
    batching.defvectorized(primitive)
    return primitive.bind
