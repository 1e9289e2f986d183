"""Constraints that tie the entries of a vector together."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.checks import require
from ssjax.models.constraints.base import Constraint, Entries, Mask

_SUM_TOLERANCE = 1e-4
"""How far from 1 the sum of given probabilities may be."""
COEFFICIENT_UNIT = 0.25
"""The change in a lag's coefficient for a unit coordinate, so that a first step seldom leaves the
stationary set."""


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Probabilities that sum to 1 along the last axis, as a softmax.

    The coordinate of the largest in each row is ignored, so that no two of the rest's values give
    the same probabilities.
    """

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x >= 0, "probabilities, none of them negative")
        require(name, value, _sums_to_one, "probabilities that sum to 1 in each row")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        is_largest = jnp.arange(start.shape[-1]) == jnp.argmax(start, axis=-1, keepdims=True)
        weights = start * jnp.exp(jnp.where(is_largest, 0, unconstrained))
        return weights / jnp.sum(weights, axis=-1, keepdims=True)

    def apply_to_some(
        self, unconstrained: Array, start: Array, unit: Float[Array, ""], entries: Entries
    ) -> Array:
        """The learned probabilities of each row share what the held ones leave."""
        own = jnp.where(entries.learned, start, 0)
        total = jnp.sum(own, axis=-1, keepdims=True)
        return total * self.apply(unconstrained, jnp.where(total > 0, own, 1), unit)

    def movable(self, start: np.ndarray, learned: Mask) -> Mask:
        positive = ((start > 0) & learned).reshape(start.shape or 1)
        return positive & (positive.sum(axis=-1, keepdims=True) > 1)

    def degrees_of_freedom(self, value: Any, entries: Entries | None = None) -> Any:
        movable = super().degrees_of_freedom(value, entries)
        largest = (value * movable).argmax(axis=-1, keepdims=True)
        return movable & (largest != np.arange(value.shape[-1]))

    @property
    def why_immovable(self) -> str:
        return (
            "probabilities sum to 1 and a zero stays zero, so mark at least two in a row, and "
            "start them above zero"
        )


def _sums_to_one(value: np.ndarray) -> bool:
    sums = np.atleast_1d(value).sum(axis=-1)
    return bool(np.all(np.abs(sums - 1) < _SUM_TOLERANCE))


@dataclasses.dataclass(frozen=True)
class LagPolynomial(Constraint):
    """Stationary AR or invertible MA coefficients (Monahan 1984).

    They are so exactly if every partial autocorrelation lies in (-1, 1), so the coordinates add to
    the arctanh of those. MA coefficients that start out non-invertible are legal, and move freely.
    """

    moving_average: bool = False

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        if not self.moving_average:
            require(name, value, _is_stationary, "stationary (add a LocalLevel for a unit root)")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        if start.size == 0:
            return start
        # 1 + sum ma[j] L^j is invertible if 1 - sum (-ma[j]) L^j is stationary.
        sign = -1 if self.moving_average else 1
        partials = _partial_autocorrelations(sign * start)
        starts_inside = jnp.all(jnp.abs(partials) < 1)
        partials = jnp.tanh(jnp.arctanh(jnp.where(starts_inside, partials, 0)) + unconstrained)
        return jnp.where(starts_inside, sign * _ar_coefficients(partials), start + unconstrained)

    def apply_to_some(
        self, unconstrained: Array, start: Array, unit: Float[Array, ""], entries: Entries
    ) -> Array:
        """The coefficients move freely, and are NaN outside the set, which no fit accepts.

        A partial autocorrelation would not do as a coordinate: it moves every coefficient.
        """
        moved = start + COEFFICIENT_UNIT * unconstrained
        return moved + jnp.where(self._contains(start) & ~self._contains(moved), jnp.nan, 0)

    def _contains(self, coefficients: Float[Array, " lags"]) -> Bool[Array, ""]:
        sign = -1 if self.moving_average else 1
        partials = _partial_autocorrelations(sign * lax.stop_gradient(coefficients))
        return jnp.all(jnp.abs(partials) < 1)


def _is_stationary(coefficients: np.ndarray) -> bool:
    return bool(np.all(np.abs(np.roots(np.append(1, -coefficients))) < 1))


def _ar_coefficients(partials: Float[Array, " lags"]) -> Float[Array, " lags"]:
    """The Durbin-Levinson recursion."""
    coefficients = jnp.zeros(0, partials.dtype)
    for partial in partials:
        coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def _partial_autocorrelations(coefficients: Float[Array, " lags"]) -> Float[Array, " lags"]:
    """The Durbin-Levinson recursion, backwards."""
    partials = []
    while coefficients.size:
        earlier = coefficients[:-1]
        last = coefficients[-1]
        partials.insert(0, last)
        coefficients = (earlier + last * earlier[::-1]) / (1 - last**2)
    return jnp.stack(partials)
