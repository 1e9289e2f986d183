"""The sets that parameters live in, and how an optimizer moves inside each.

A constraint maps an unconstrained `move` and the starting value to a new value, and a move of
zero gives the start. Moves have no units, so a fit behaves the same in any.
"""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require
from ssjax.math import linalg


class Constraint(abc.ABC):
    """A set of legal values. Moves have the shape of the value."""

    @abc.abstractmethod
    def check(self, name: str, value: Any) -> None:
        """Raise if a concrete `value` lies outside the set."""

    @abc.abstractmethod
    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        """The value reached from `start`. `unit` is the typical size of the data."""

    @property
    def is_noise(self) -> bool:
        """Whether the values are the sizes of noises."""
        return False

    def inflation(self, start: Array) -> Array:
        """The move that multiplies a standard deviation, or a length, by e."""
        return jnp.ones_like(start)

    def released(self) -> "Constraint":
        """The constraint that holds when the value is wrapped in `Free`."""
        return self


@dataclasses.dataclass(frozen=True)
class Real(Constraint):
    """Any finite number; `dimensional` if it is in the data's units."""

    dimensional: bool = False

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        return start + move * jnp.maximum(jnp.abs(start), unit if self.dimensional else 1)


@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    """A positive number, moved on a log scale.

    `power` is 1 for a standard deviation and 2 for a variance. Those may also be zero, and a
    zero stays zero.
    """

    power: int = 0
    length: bool = False
    """Whether it is a kernel's reach in time."""

    def check(self, name: str, value: Any) -> None:
        if self.power:
            require(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")
        else:
            require(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        return start * jnp.exp(move * max(self.power, 1))

    @property
    def is_noise(self) -> bool:
        return self.power > 0


@dataclasses.dataclass(frozen=True)
class Fraction(Constraint):
    """A number strictly between 0 and 1, moved on a logit scale."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: (x > 0) & (x < 1), "between 0 and 1, exclusive")

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        return start / (start + (1 - start) * jnp.exp(-move))


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """A positive semi-definite matrix, a stack of them, or a vector of variances.

    Unless `full`, correlations that start at zero are structure and stay zero.
    """

    full: bool = False

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        require(name, value, _is_covariance, "symmetric and positive semi-definite")

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        if start.ndim < 2:
            return start * jnp.exp(2 * move)

        def apply_to_matrix(move: Array, start: Array) -> Array:
            shear = jnp.tril(move if self.full else jnp.where(start == 0, 0, move), -1)
            shear = shear + jnp.eye(start.shape[0], dtype=start.dtype)
            factor = linalg.matmul(linalg.psd_factor(start), shear * jnp.exp(linalg.diagonal(move)))
            return linalg.matmul(factor, factor.T)

        return jnp.vectorize(apply_to_matrix, signature="(n,n),(n,n)->(n,n)")(move, start)

    @property
    def is_noise(self) -> bool:
        return True

    def inflation(self, start: Array) -> Array:
        if start.ndim < 2:
            return jnp.ones_like(start)
        return jnp.broadcast_to(jnp.eye(start.shape[-1], dtype=start.dtype), start.shape)

    def released(self) -> Constraint:
        return Covariance(full=True)


def _is_covariance(value: np.ndarray) -> bool:
    if value.ndim < 2 or value.size == 0:
        return bool(np.all(value >= 0))
    if value.shape[-1] != value.shape[-2]:
        return False
    variances = np.diagonal(value, axis1=-2, axis2=-1).astype(float)
    if np.any(variances < 0) or np.any((variances[..., None] == 0) & (value != 0)):
        return False
    scales = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = value / scales[..., :, None] / scales[..., None, :]
    tolerance = float(np.finfo(np.result_type(value.dtype, np.float32)).eps) ** 0.5
    symmetric = np.all(np.abs(correlation - np.swapaxes(correlation, -1, -2)) <= tolerance)
    return bool(symmetric and np.linalg.eigvalsh(correlation).min() >= -tolerance)


@dataclasses.dataclass(frozen=True)
class LagPolynomial(Constraint):
    """Stationary AR or invertible MA coefficients, moved by partial autocorrelation (Monahan 1984).

    MA coefficients that start out non-invertible are legal, and move freely.
    """

    moving_average: bool = False

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        if not self.moving_average:
            require(
                name,
                value,
                lambda x: np.all(np.abs(np.roots(np.append(1, -x))) < 1),
                "stationary (add a LocalLevel for a unit root)",
            )

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        if start.size == 0:
            return start
        sign = -1 if self.moving_average else 1
        coefficients, partials = sign * start, []
        while coefficients.size:
            head, last = coefficients[:-1], coefficients[-1]
            partials.insert(0, last)
            coefficients = (head + last * head[::-1]) / (1 - last**2)
        partials = jnp.stack(partials)
        inside = jnp.all(jnp.abs(partials) < 1)
        for partial in jnp.tanh(jnp.arctanh(jnp.where(inside, partials, 0)) + move):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return jnp.where(inside, sign * coefficients, start + move)


REAL = Real()
LOCATION = Real(dimensional=True)
POSITIVE = Positive()
LENGTH = Positive(length=True)
SCALE = Positive(power=1)
VARIANCE = Positive(power=2)
FRACTION = Fraction()
COVARIANCE = Covariance()


@dataclasses.dataclass(frozen=True)
class Threshold(Positive):
    """A positive number, or infinity."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x > 0, "positive")


@dataclasses.dataclass(frozen=True)
class Chance(Fraction):
    """A probability below 1, or zero."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: (x >= 0) & (x < 1), "at least 0 and less than 1")


@dataclasses.dataclass(frozen=True)
class LowerBound(Real):
    """A finite number, or minus infinity."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x < np.inf, "finite, or minus infinity")


THRESHOLD = Threshold()
CHANCE = Chance()
LOWER_BOUND = LowerBound()


@dataclasses.dataclass(frozen=True)
class Persistence(Fraction):
    """A number from 0 up to but not including 1, moved on a logit scale."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: (x >= 0) & (x < 1), "at least 0 and less than 1")


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Probabilities that sum to 1 along the last axis.

    The largest of each row has no move of its own, so that no two moves give the same point.
    """

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x >= 0, "probabilities, none of them negative")
        require(name, value, _sums_to_one, "probabilities that sum to 1 in each row")

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        anchor = jnp.arange(start.shape[-1]) == jnp.argmax(start, axis=-1, keepdims=True)
        weights = start * jnp.exp(jnp.where(anchor, 0, move))
        return weights / jnp.sum(weights, axis=-1, keepdims=True)


def _sums_to_one(value: np.ndarray) -> bool:
    return bool(np.all(np.abs(np.atleast_1d(value).sum(axis=-1) - 1) < 1e-4))


PERSISTENCE = Persistence()
SIMPLEX = Simplex()
