"""An error for gradients that a method cannot give, in place of a wrong or zero one."""

import functools
from typing import Any

import jax


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_gradient(method: str, value: Any) -> Any:
    """`value`, which raises if it is differentiated. `method` names who refuses."""
    return value


@refuse_gradient.defjvp
def _refuse(method: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"{method} has no gradient, so `jax.grad` and `fit` cannot go through it. It learns the "
        "parameters itself: read them from the result's `info`."
    )
