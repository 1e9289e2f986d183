"""Polynomials and power series in the lag operator, as coefficients from the constant upward."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.math import linalg


def lag_polynomial(coefficients: Float[Array, " k"], spacing: int = 1) -> Float[Array, " n"]:
    """`1 + sum coefficients[j] L^(spacing (j + 1))`."""
    spread = jnp.pad(coefficients[:, None], ((0, 0), (spacing - 1, 0))).ravel()
    return jnp.concatenate([jnp.ones(1, coefficients.dtype), spread])


def multiplication_matrix(
    polynomial: Float[Array, " k"], rows: int, columns: int
) -> Float[Array, "rows columns"]:
    """The Toeplitz matrix that takes a polynomial to the first terms of its product with this."""
    # Rows that are read back one entry shorter than they were written move one place each.
    width = rows + columns
    padded = jnp.pad(polynomial[:rows], (0, width - min(len(polynomial), rows)))
    return jnp.tile(padded, columns)[: columns * (width - 1)].reshape(columns, -1)[:, :rows].T


def product(a: Float[Array, " i"], b: Float[Array, " j"]) -> Float[Array, " k"]:
    """The product of two polynomials."""
    if len(a) == 1 or len(b) == 1:
        return a * b
    return linalg.matvec(multiplication_matrix(a, len(a) + len(b) - 1, len(b)), b)


def reciprocal(polynomial: Float[Array, " k"], terms: int) -> Float[Array, " terms"]:
    """The first terms of the power series `1 / polynomial`, whose constant must be 1."""
    if len(polynomial) == 1:
        return jnp.asarray(np.eye(terms)[0], polynomial.dtype)

    def next_term(latest: Array, _: None) -> tuple[Array, Array]:
        term = -linalg.dot(polynomial[1:], latest)
        return jnp.concatenate([term[None], latest[:-1]]), latest[0]

    first = jnp.asarray(np.eye(len(polynomial) - 1)[0], polynomial.dtype)
    _, series = lax.scan(next_term, first, length=terms)
    return series
