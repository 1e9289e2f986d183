"""Constraints on matrices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require
from ssjax.math import linalg
from ssjax.math.linalg import matmul
from ssjax.math.orthogonal import nearest_orthonormal
from ssjax.models.constraints.base import Constraint

_ORTHONORMAL_TOLERANCE = 1e-3
"""Loose enough for a matrix that was printed to four decimals."""


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """A positive semi-definite matrix, a stack of them, or a vector of variances.

    With `start = F F'` and coordinates U, the value is `G G'` for
    `G = F (I + strictly lower triangle of U) diag(exp(diagonal of U))`. Unless `full`,
    correlations that start at zero are structure and stay zero.
    """

    full: bool = False

    @property
    def is_noise(self) -> bool:
        return True

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        require(name, value, _is_covariance, "symmetric and positive semi-definite")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        if start.ndim < 2:
            return start * jnp.exp(2 * unconstrained)

        def apply_to_matrix(unconstrained: Array, start: Array) -> Array:
            active = unconstrained if self.full else jnp.where(start == 0, 0, unconstrained)
            shear = jnp.tril(active, -1) + jnp.eye(start.shape[0], dtype=start.dtype)
            stretch = jnp.exp(linalg.diagonal(unconstrained))
            factor = matmul(linalg.psd_factor(start), shear * stretch)
            return matmul(factor, factor.T)

        return jnp.vectorize(apply_to_matrix, signature="(n,n),(n,n)->(n,n)")(unconstrained, start)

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
    # The test is on the correlations, so that the tolerance has no units.
    scales = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = value / scales[..., :, None] / scales[..., None, :]
    tolerance = float(np.finfo(np.result_type(value.dtype, np.float32)).eps) ** 0.5
    symmetric = np.all(np.abs(correlation - np.swapaxes(correlation, -1, -2)) <= tolerance)
    return bool(symmetric and np.linalg.eigvalsh(correlation).min() >= -tolerance)


@dataclasses.dataclass(frozen=True)
class Orthonormal(Constraint):
    """A tall loading with orthonormal columns, turned by a Cayley transform.

    Only the coordinates below the diagonal act, one for each degree of freedom. Those in the top
    square, W, turn the columns into each other, and the rest, B, turn them out of their span. With
    N an orthonormal basis of the span's complement and `M = B'B / 4 - (W - W') / 2`, the value is
    `(start (I - M) + N B) (I + M)^-1`.
    """

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        for leaf in [value] if isinstance(value, list | tuple) else jax.tree.leaves(value):
            matrix = concrete(leaf)
            if matrix is None or matrix.ndim != 2:
                continue
            error = matrix.T @ matrix - np.eye(matrix.shape[1])
            if np.any(np.abs(error) > _ORTHONORMAL_TOLERANCE):
                raise ValueError(
                    "The `loading` must have orthonormal columns. Use `np.linalg.qr(loading)[0]`, "
                    "or pass `orthogonal=False`."
                )

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        rows, k = start.shape
        within = jnp.tril(unconstrained[:k], -1)
        outward = unconstrained[k:]

        # N is never formed. The block reflection `I - 2 V (V'V)^-1 V'` takes the first k axes
        # into the span, and so the others out of it: N B is the reflection of B, padded with zeros.
        normals = start + jnp.pad(nearest_orthonormal(start[:k]), ((0, rows - k), (0, 0)))
        along = jnp.linalg.solve(matmul(normals.T, normals), matmul(normals[k:].T, outward))
        out_of_span = jnp.pad(outward, ((k, 0), (0, 0))) - 2 * matmul(normals, along)

        identity = jnp.eye(k, dtype=start.dtype)
        m = matmul(outward.T, outward) / 4 - (within - within.T) / 2
        return matmul(matmul(start, identity - m) + out_of_span, jnp.linalg.inv(identity + m))
