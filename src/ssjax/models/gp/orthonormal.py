"""The constraint that keeps a matrix's columns orthonormal."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require
from ssjax.math.linalg import matmul
from ssjax.math.orthogonal import nearest_orthonormal
from ssjax.models.constraints import Constraint
from ssjax.models.parameters import as_floats, unwrap

# Loose enough for a matrix that was printed to four decimals.
_TOLERANCE = 1e-3


@dataclasses.dataclass(frozen=True)
class Orthonormal(Constraint):
    """A tall matrix with orthonormal columns, moved by a Cayley transform.

    Only the moves below the diagonal act, one for each degree of freedom: those in the top square
    turn the columns into each other, and the rest turn them out of their span.
    """

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        matrix = concrete(unwrap(as_floats(value)))
        if matrix is None or matrix.ndim != 2:
            return
        if np.any(np.abs(matrix.T @ matrix - np.eye(matrix.shape[1])) > _TOLERANCE):
            raise ValueError(
                "The `loading` must have orthonormal columns. Use `np.linalg.qr(loading)[0]`, or "
                "pass `orthogonal=False`."
            )

    def apply(self, move: Array, start: Array, unit: Float[Array, ""]) -> Array:
        k = start.shape[1]
        identity, rest = jnp.eye(k, dtype=start.dtype), ((0, start.shape[0] - k), (0, 0))
        within, outward = jnp.tril(move[:k], -1), move[k:]
        # This reflection takes the first k axes into the span, and so the others out of it.
        mirror = start + jnp.pad(nearest_orthonormal(start[:k]), rest)
        along = jnp.linalg.solve(matmul(mirror.T, mirror), matmul(mirror[k:].T, outward))
        away = jnp.pad(outward, ((k, 0), (0, 0))) - 2 * matmul(mirror, along)
        bend = matmul(outward.T, outward) / 4 - (within - within.T) / 2
        return matmul(matmul(start, identity - bend) + away, jnp.linalg.inv(identity + bend))


ORTHONORMAL = Orthonormal()
