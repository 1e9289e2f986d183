"""Constraints that hold for each entry of an array by itself."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require
from ssjax.models.constraints.base import Constraint, Mask


class _Elementwise(Constraint):
    @property
    def geometry(self) -> Literal["elementwise", "joint", "manifold"]:
        return "elementwise"


@dataclasses.dataclass(frozen=True)
class Real(_Elementwise):
    """Any finite number. A unit of its coordinate is its starting size, or at least 1.

    For a number `in_data_units`, the typical size of the data takes the place of 1.
    """

    in_data_units: bool = False

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        least_step = unit if self.in_data_units else 1
        return start + unconstrained * jnp.maximum(jnp.abs(start), least_step)


@dataclasses.dataclass(frozen=True)
class Offset(Real):
    """A location whose coordinate has the data's spread as its unit, however far from 0 it lies."""

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        return start + unconstrained * unit


@dataclasses.dataclass(frozen=True)
class Mean(Offset):
    """The mean of each channel, whose coordinate has that channel's spread as its unit."""

    by_channel = True


@dataclasses.dataclass(frozen=True)
class LowerBound(Real):
    """A finite number, or minus infinity."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x < np.inf, "finite, or minus infinity")


@dataclasses.dataclass(frozen=True)
class Positive(_Elementwise):
    """A positive number, on a log scale."""

    power: int = 0
    """1 for a standard deviation and 2 for a variance. Those may be zero, and then stay zero."""
    time_scale: Literal["period", "lengthscale"] | None = None
    """What it is, if it is in units of time."""

    @property
    def is_time(self) -> bool:
        return self.time_scale is not None

    @property
    def is_noise(self) -> bool:
        return self.power > 0

    def check(self, name: str, value: Any) -> None:
        if self.is_noise:
            require(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")
        else:
            require(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        return start * jnp.exp(unconstrained * max(self.power, 1))

    def movable(self, start: np.ndarray, learned: Mask) -> Mask:
        return (start > 0) & (start < np.inf) & learned

    @property
    def why_immovable(self) -> str:
        return "it is learned on a log scale, so start it at a finite value above zero"


@dataclasses.dataclass(frozen=True)
class Threshold(Positive):
    """A positive number, or infinity."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x > 0, "positive")


@dataclasses.dataclass(frozen=True)
class Fraction(_Elementwise):
    """A number strictly between 0 and 1, on a logit scale."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: (x > 0) & (x < 1), "between 0 and 1, exclusive")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        # sigmoid(logit(start) + unconstrained), in a form that is finite at a start of zero.
        return start / (start + (1 - start) * jnp.exp(-unconstrained))


@dataclasses.dataclass(frozen=True)
class FractionOrZero(Fraction):
    """A number from 0 up to but not including 1. A zero stays zero."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: (x >= 0) & (x < 1), "at least 0 and less than 1")

    def movable(self, start: np.ndarray, learned: Mask) -> Mask:
        return (start != 0) & learned

    @property
    def why_immovable(self) -> str:
        return "it is learned on a logit scale, so start it above zero"
