"""Loops and branches that run either in Python on NumPy arrays, or inside a traced program.

An algorithm that is written against `ControlFlow` needs no compiling when it is called eagerly,
and still works under `jit` and `vmap`.
"""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ssjax.backend.eager import Effort, compiled, on_cpu
from ssjax.backend.trees import select, take

Value = TypeVar("Value")


class ControlFlow(enum.Enum):
    """Where an algorithm's own steps are taken."""

    HOST = enum.auto()
    TRACED = enum.auto()

    @property
    def xp(self) -> Any:
        """The module of array functions."""
        return np if self is ControlFlow.HOST else jnp

    def matmul(self, a: Any, b: Any) -> Any:
        """The matrix product, at full precision on every device."""
        if self is ControlFlow.TRACED:
            return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
        return a @ b

    def while_loop(
        self, goes_on: Callable[[Value], Any], step: Callable[[Value], Value], value: Value
    ) -> Value:
        """`lax.while_loop`."""
        if self is ControlFlow.TRACED:
            return lax.while_loop(goes_on, step, value)
        # As in JAX, infinities and NaN are values like any other.
        with np.errstate(all="ignore"):
            while goes_on(value):
                value = step(value)
        return value

    def when(self, condition: Any, change: Callable[[Value], Value], value: Value) -> Value:
        """`change(value)` if the condition holds, and otherwise `value`."""
        if self is ControlFlow.TRACED:
            return lax.cond(condition, change, lambda value: value, value)
        return change(value) if condition else value

    def select(self, condition: Any, when_true: Value, when_false: Value) -> Value:
        """One of two pytrees."""
        if self is ControlFlow.TRACED:
            return select(condition, when_true, when_false)
        return when_true if condition else when_false

    def map(self, function: Callable[[Any], Any], rows: Any) -> Any:
        """`lax.map`, for a function that returns one array."""
        if self is ControlFlow.TRACED:
            return lax.map(function, rows)
        return np.stack([function(take(rows, i)) for i in range(len(rows))])

    def call(self, function: Callable[..., Value], *arguments: Any, small: bool = True) -> Value:
        """A JAX function. On the host it is compiled as one program, hastily if it is `small`."""
        if self is ControlFlow.TRACED:
            return function(*arguments)
        effort = Effort.LEAST if small and on_cpu(arguments) else Effort.FULL
        return jax.device_get(compiled(function, effort)(*arguments))
