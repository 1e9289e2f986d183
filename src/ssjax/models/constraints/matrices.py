"""Constraints on matrices."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require
from ssjax.math import linalg
from ssjax.math.linalg import matmul
from ssjax.math.orthogonal import nearest_orthonormal
from ssjax.models.constraints.base import Constraint, Entries, Mask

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

    def apply_to_some(
        self, unconstrained: Array, start: Array, unit: Float[Array, ""], entries: Entries
    ) -> Array:
        if start.ndim < 2:
            return self.apply(unconstrained, start, unit)
        off_diagonal = ~np.eye(start.shape[-1], dtype=bool)
        released = entries.released[..., off_diagonal]
        if not entries.learned[..., off_diagonal].all() or released.any() != released.all():
            return move_entries(unconstrained, start, entries)
        # Only variances are held, and rescaling a row and its column puts one back.
        moved = Covariance(full=bool(released.all())).apply(unconstrained, start, unit)
        ratios = _variances(start) * linalg.safe_reciprocal(_variances(moved))
        held = ~np.diagonal(entries.learned, axis1=-2, axis2=-1)
        return moved * _outer(jnp.where(held, linalg.safe_sqrt(ratios), 1))

    def tied(self, marked: Mask) -> Mask:
        return marked if marked.ndim < 2 else marked | np.swapaxes(marked, -1, -2)

    def movable(self, start: np.ndarray, learned: Mask) -> Mask:
        if start.ndim < 2:
            return (start != 0) & learned
        has_noise = start.diagonal(axis1=-2, axis2=-1) != 0
        return has_noise[..., :, None] & has_noise[..., None, :] & learned

    def degrees_of_freedom(self, value: Any, entries: Entries | None = None) -> Any:
        movable = super().degrees_of_freedom(value, entries)
        if value.ndim < 2:
            return movable
        released = self.full if entries is None else entries.released
        return movable & ((value != 0) | released) & np.tri(value.shape[-1], dtype=bool)

    @property
    def why_immovable(self) -> str:
        return "a variance of zero stays zero, as do its covariances, so start it above zero"

    def inflation(self, start: Array) -> Array:
        if start.ndim < 2:
            return jnp.ones_like(start)
        return jnp.broadcast_to(jnp.eye(start.shape[-1], dtype=start.dtype), start.shape)

    def released(self) -> Constraint:
        return Covariance(full=True)


def move_entries(unconstrained: Array, start: Array, entries: Entries) -> Array:
    """Variances on a log scale and correlations on an arctanh scale, each by itself.

    No factor of the matrix can hold a covariance in general. So the result is NaN where it is not
    positive semi-definite, which no fit accepts.
    """
    is_variance = np.eye(start.shape[-1], dtype=bool)
    variances = _variances(start) * jnp.exp(2 * _variances(unconstrained))
    below = jnp.tril(unconstrained, -1)
    change = jnp.tanh(below + jnp.swapaxes(below, -1, -2))
    change = jnp.where(entries.released | (start != 0), change, 0)
    # tanh(arctanh(r) + u), in a form that is finite at a correlation of 1.
    before = _correlations(start)
    correlations = jnp.where(is_variance, 1, (before + change) / (1 + before * change))
    moved = jnp.where(entries.learned, correlations * _outer(linalg.safe_sqrt(variances)), start)

    def least_eigenvalue(cov: Array) -> Array:
        return jnp.linalg.eigvalsh(_correlations(lax.stop_gradient(cov))).min()

    # A singular start may itself be indefinite, by rounding.
    rounding = start.shape[-1] ** 2 * jnp.finfo(start.dtype).eps
    legal = least_eigenvalue(moved) >= jnp.minimum(least_eigenvalue(start), 0) - rounding
    return moved + jnp.where(legal, 0, jnp.nan)


def _variances(cov: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    return jnp.diagonal(cov, axis1=-2, axis2=-1)


def _outer(scales: Float[Array, "... n"]) -> Float[Array, "... n n"]:
    return scales[..., :, None] * scales[..., None, :]


def _correlations(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Zero in the row and the column of a variance that is zero."""
    return cov * _outer(linalg.safe_reciprocal(linalg.safe_sqrt(_variances(cov))))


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

    def degrees_of_freedom(self, value: Any, entries: Entries | None = None) -> Any:
        return np.tri(*value.shape, k=-1, dtype=bool)

    @property
    def geometry(self) -> Literal["elementwise", "joint", "manifold"]:
        return "manifold"

    def tied(self, marked: Mask) -> Mask:
        if marked.any() and not marked.all():
            raise ValueError(
                "The entries of an orthonormal `loading` move together, so they cannot be marked "
                "one by one. Mark the whole matrix, or pass `orthogonal=False`."
            )
        return marked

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
