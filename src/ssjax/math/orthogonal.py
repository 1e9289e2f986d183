"""Orthogonal bases for a few long vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.math import linalg


class Orthogonalized(NamedTuple):
    """Rows that were `(I + weights) @ rows` before, for strictly lower triangular weights."""

    rows: Float[Array, "m d"]
    weights: Float[Array, "m k"]
    squares: Float[Array, " k"]
    """The squared lengths of the first k rows; zero for one that the earlier rows span."""


def gram_schmidt(
    rows: Float[Array, "m d"], count: int, negligible: Float[Array, " k"] | None = None
) -> Orthogonalized:
    """Remove each of the first `count` rows from all later ones, in O(count m d).

    This solves least squares without squaring its condition number (Bjorck 1967). A row whose
    squared length has fallen to `negligible` counts as zero.
    """
    index = jnp.arange(rows.shape[0])

    def remove(rows: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        products = linalg.matvec(rows, rows[j])
        square = products[j]
        if negligible is not None:
            square = jnp.where(square <= negligible[j], 0, square)
        weights = jnp.where(index > j, products * linalg.safe_reciprocal(square), 0)
        return rows - linalg.outer(weights, rows[j]), (weights, square)

    rows, (weights, squares) = lax.scan(remove, rows, index[:count])
    return Orthogonalized(rows=rows, weights=weights.T, squares=squares)


def orthonormalize(columns: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """Orthonormal columns with the same span. Those that were orthonormal stay as they are."""
    rows, _, squares = gram_schmidt(columns.T, columns.shape[1])
    return rows.T / jnp.sqrt(squares)


def nearest_orthonormal(matrix: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """The matrix with orthonormal columns that is nearest in Frobenius norm (Higham 1989)."""
    left, _, right = jnp.linalg.svd(matrix, full_matrices=False)
    return linalg.matmul(left, right)
