"""What a constraint provides."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


class Constraint(abc.ABC):
    """A set of legal values, with unconstrained coordinates around any starting value in it.

    The coordinates have the shape of the value, and are zero at the start. They have no units,
    so a fit behaves the same whatever the units of the data.
    """

    @abc.abstractmethod
    def check(self, name: str, value: Any) -> None:
        """Raise if a concrete `value` lies outside the set."""

    @abc.abstractmethod
    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        """The value at these coordinates around `start`. `unit` is the typical size of the data."""

    @property
    def is_noise(self) -> bool:
        """Whether the values are the sizes of noises."""
        return False

    def inflation(self, start: Array) -> Array:
        """The coordinates at which a standard deviation, or a lengthscale, is e times as large."""
        return jnp.ones_like(start)

    def released(self) -> "Constraint":
        """The constraint that holds when the value is wrapped in `Free`."""
        return self
