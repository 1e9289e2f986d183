"""Constraints on probabilities that may be zero. A zero is structure, and `fit` keeps it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.math.checks import require
from ssjax.models.constraints import Constraint, Fraction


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
