"""Correlation matrices."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require
from ssjax.math import linalg
from ssjax.models.constraints.base import Constraint, Entries, Mask
from ssjax.models.constraints.matrices import Covariance, move_entries

_DIAGONAL_TOLERANCE = 1e-6
"""How far from 1 the given diagonal may be: `np.corrcoef` in float32 is this close."""


@dataclasses.dataclass(frozen=True)
class Correlation(Constraint):
    """A positive semi-definite matrix with a unit diagonal.

    With `start = F F'` and coordinates U, the value is `G G'`, where G is F plus the strictly lower
    triangle of U, with each row scaled to unit length.
    """

    def check(self, name: str, value: Any) -> None:
        Covariance().check(name, value)
        require(name, value, _has_unit_diagonal, "a correlation matrix, with ones on its diagonal")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        rows = linalg.psd_factor(start) + jnp.tril(unconstrained, -1)
        rows = rows / jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))
        return jnp.where(np.eye(len(start), dtype=bool), 1, linalg.matmul(rows, rows.T))

    def apply_to_some(
        self, unconstrained: Array, start: Array, unit: Float[Array, ""], entries: Entries
    ) -> Array:
        released = entries._replace(released=entries.learned)
        return move_entries(jnp.tril(unconstrained, -1), start, released)

    def has_coordinate(self, shape: tuple[int, ...]) -> Mask:
        return np.tri(shape[-1], k=-1, dtype=bool)

    def tied(self, marked: Mask) -> Mask:
        return Covariance().tied(marked)


def _has_unit_diagonal(value: np.ndarray) -> bool:
    return value.ndim == 2 and bool(np.all(np.abs(np.diagonal(value) - 1) <= _DIAGONAL_TOLERANCE))
