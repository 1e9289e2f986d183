"""Matrix algebra that stays inside a fused loop.

A call to LAPACK or BLAS costs about a microsecond and stops XLA from compiling a loop into
one kernel, so small sizes are written as broadcasts and sums. The choice is made from static
shapes, here and nowhere else. Every function takes one matrix; `jax.vmap` batches it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.branching import branch, by_platform
from ssjax.backend.fusion import materialize

Support: TypeAlias = tuple[int, ...] | None
"""The only entries of a vector that may be other than zero; None if any may be."""

# The sizes at which the faster form changes, as timed on x86 CPUs with fast loops.
_LARGEST_BROADCAST_PRODUCT = 14**3
_LARGEST_BROADCAST_MATVEC = 32**2
_LARGEST_WRITTEN_SUM = 2
_LARGEST_UNROLLED = 4
_SHORTEST_STORED = 10
_LARGEST_WRITTEN_SUPPORT = 8
_LARGEST_WITHOUT_LAPACK = 12


def unroll(size: int) -> bool:
    """Whether a loop over `size` rows or columns is short enough to write out."""
    return size <= _LARGEST_UNROLLED


def sweep(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, size: int) -> tuple[Any, Any]:
    """Scan `step(carry, j)` over `range(size)`, written out if that is short."""
    if not (size and unroll(size)):
        return lax.scan(step, carry, jnp.arange(size))
    outputs = []
    for j in range(size):
        carry, output = step(carry, j)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)


def prefers_block_update(states: int, channels: int) -> bool:
    """Whether one factorisation beats an update for each channel in turn."""
    return states >= 16 and channels >= 4


def total(terms: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The sum along an axis. In a large batch, XLA sums a very short axis ten times too slowly."""
    if not 0 < terms.shape[axis] <= _LARGEST_WRITTEN_SUM:
        return jnp.sum(terms, axis)
    return _written_sum(terms, axis % terms.ndim)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _written_sum(terms: Array, axis: int) -> Array:
    parts = (lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis]))
    return functools.reduce(jnp.add, parts)


@_written_sum.defjvp
def _written_sum_jvp(
    axis: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # In reverse mode the slices would become paddings, which are slower than a sum's broadcast.
    return _written_sum(primals[0], axis), jnp.sum(tangents[0], axis)


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """The product `a @ b`, at full precision on every device."""
    if a.size * b.shape[1] <= _LARGEST_BROADCAST_PRODUCT:
        return total(a[:, None, :] * b.T[None, :, :], 2)
    return library_product(a, b)


def library_product(a: Float[Array, "i j"], b: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """`a @ b` by a library call. In a loop that cannot fuse anyway, it is faster at any size."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(a: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    """The product `a @ x`, at full precision on every device."""
    if a.size <= _LARGEST_BROADCAST_MATVEC:
        return total(a * x, 1)
    return library_product(a, x)


def is_sparse(support: Support, size: int) -> TypeGuard[tuple[int, ...]]:
    """Whether so few of `size` entries are in the support that it pays to read them one by one."""
    return support is not None and 0 < len(support) <= min(_LARGEST_WRITTEN_SUPPORT, size // 3)


def combine_rows(
    weights: Float[Array, " i"], a: Float[Array, "i j"], support: Support = None
) -> Float[Array, " j"]:
    """The product `weights @ a`, which reads only the rows in the `support` of the weights."""
    if not is_sparse(support, len(weights)):
        return matvec(a.T, weights)
    return functools.reduce(jnp.add, (weights[i] * a[i] for i in support))


def dot(x: Float[Array, " n"], y: Float[Array, " n"]) -> Float[Array, ""]:
    """The inner product of two vectors."""
    return total(x * y, 0)


def stored(x: Float[Array, "n *m"]) -> Float[Array, "n *m"]:
    """`x`, computed once if it is large. XLA would repeat it wherever an entry is read."""
    return materialize(x) if len(x) >= _SHORTEST_STORED else x


def outer(x: Float[Array, " i"], y: Float[Array, " j"]) -> Float[Array, "i j"]:
    """The outer product of two vectors."""
    return x[:, None] * y[None, :]


def diagonal(a: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """The diagonal, as a strided slice: the gradient of `jnp.diagonal` is a scatter."""
    n = a.shape[-1]
    return lax.slice_in_dim(a.reshape(*a.shape[:-2], n * n), 0, n * n, n + 1, axis=a.ndim - 2)


def diagonal_matrix(x: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with `x` on its diagonal."""
    return jnp.where(jnp.eye(x.shape[0], dtype=bool), x, 0)


def symmetrize(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Remove the asymmetry of rounding, which an unstable transition would amplify."""
    return (a + a.T) / 2


def covariance_matrix(cov: Float[Array, "n n"] | Float[Array, " n"]) -> Float[Array, "n n"]:
    """A covariance that may have been given as variances. Its gradient is symmetric too."""
    return diagonal_matrix(cov) if cov.ndim == 1 else symmetrize(cov)


def sandwich(a: Float[Array, "i j"], cov: Float[Array, "j j"]) -> Float[Array, "i i"]:
    """The covariance `a @ cov @ a.T` of a linear map."""
    return symmetrize(matmul(matmul(a, cov), a.T))


def sum_after(terms: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """For each entry of the last axis, the sum of those that follow it."""
    size = terms.shape[-1]
    if terms.size * size <= _LARGEST_BROADCAST_PRODUCT:
        follows = jnp.tri(size, k=-1, dtype=bool).T
        return jnp.sum(jnp.where(follows, terms[..., None, :], 0), axis=-1)
    shifted = jnp.concatenate([terms[..., 1:], jnp.zeros_like(terms[..., :1])], axis=-1)
    return lax.cumsum(shifted, terms.ndim - 1, reverse=True)


def block_diagonal(blocks: Sequence[Float[Array, "_ _"]]) -> Float[Array, "i j"]:
    """Join matrices, which may be empty or oblong, along the diagonal."""
    width = sum(block.shape[1] for block in blocks)
    rows = []
    left = 0
    for block in blocks:
        right = width - left - block.shape[1]
        rows.append(jnp.pad(block, ((0, 0), (left, right))))
        left += block.shape[1]
    return jnp.concatenate(rows)


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with value and gradient zero at and below zero."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def safe_reciprocal(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`1 / x`, with value and gradient zero at zero."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def rounding_error(magnitude: Float[Array, "..."], terms: int) -> Float[Array, "..."]:
    """What rounding can leave of a sum of `terms` values of this size that should be zero."""
    return 4 * (terms + 1) * float(jnp.finfo(magnitude.dtype).eps) * magnitude


def flushed(x: Float[Array, "..."], noise: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zero where `x` is within `noise` of it. The derivative stays: a zero variance can grow."""
    return x - lax.stop_gradient(jnp.where(jnp.abs(x) <= noise, x, 0))


def ldl(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Factor a covariance, singular or not, as `L diag(d) L'` with unit lower triangular L.

    A pivot that is within rounding of zero, relative to its own diagonal entry, becomes zero.
    """
    if cov.shape[0] <= 1:
        return jnp.ones_like(cov), cov.reshape(-1)
    if cov.shape[0] <= _LARGEST_WITHOUT_LAPACK:
        return _eliminate(cov)
    return _large_ldl(cov)


def _eliminate(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    n = cov.shape[0]
    index = jnp.arange(n)
    noise = rounding_error(diagonal(cov), n)

    def pivot_on(rest: Array, j: Array | int) -> tuple[Array, tuple[Array, Array]]:
        row = rest[j]
        pivot = flushed(row[j], noise[j])
        if isinstance(j, int) and j == n - 1:
            return rest, (jnp.zeros_like(row), pivot)
        column = jnp.where(index > j, row * safe_reciprocal(pivot), 0)
        return rest - outer(column, row), (column, pivot)

    _, (columns, pivots) = sweep(pivot_on, cov, n)
    return columns.T + jnp.eye(n, dtype=cov.dtype), pivots


@jax.custom_jvp
def _large_ldl(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    def by_cholesky() -> tuple[Array, Array]:
        # The zero rows of missing cells are common, and need not cost the slower route.
        empty = diagonal(cov) == 0
        filled = cov + diagonal_matrix(empty.astype(cov.dtype))
        factor = lax.linalg.cholesky(filled, symmetrize_input=False)
        roots = diagonal(factor)
        regular = jnp.all(roots**2 > rounding_error(diagonal(cov), cov.shape[0]))
        factors = (factor / roots, jnp.where(empty, 0, roots**2))
        return branch(regular, lambda: factors, lambda: _eliminate(cov))

    # On an accelerator the test for a singular matrix would stall every row.
    return by_platform(cpu=by_cholesky, other=lambda: _eliminate(cov))


@_large_ldl.defjvp
def _large_ldl_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Written out so that the NaN of a failed Cholesky factorisation reaches no gradient.
    lower, pivots = _large_ldl(primals[0])
    change = sandwich(unit_lower_inverse(lower), tangents[0])
    lower_change = matmul(lower, jnp.tril(change, -1) * safe_reciprocal(pivots))
    return (lower, pivots), (lower_change, diagonal(change))


def unit_lower_solve(lower: Float[Array, "n n"], b: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Solve `L x = b`, reading only what lies below the diagonal of `lower`."""
    n = lower.shape[0]
    if n > _LARGEST_WITHOUT_LAPACK:
        return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True, unit_diagonal=True)
    return _substitute_forward(lower, b)


def _substitute_forward(lower: Float[Array, "n n"], b: Float[Array, "n k"]) -> Float[Array, "n k"]:
    n = lower.shape[0]
    columns = jnp.tril(lower, -1).T

    def substitute(j: Array | int, x: Array) -> Array:
        return x - outer(columns[j], x[j])

    if not unroll(n):
        return lax.fori_loop(0, n - 1, substitute, b)
    for j in range(n - 1):
        b = substitute(j, b)
    return b


def unit_lower_inverse(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a unit lower triangular matrix."""
    return unit_lower_solve(lower, jnp.eye(lower.shape[0], dtype=lower.dtype))


def psd_factor(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular F with `F F' = cov`: Cholesky's factor, for singular matrices too."""
    lower, pivots = ldl(cov)
    return lower * safe_sqrt(pivots)


def psd_solve(cov: Float[Array, "n n"], b: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Solve `cov x = b`, by a generalised inverse where `cov` is singular."""
    lower, pivots = ldl(cov)
    inverse_lower = unit_lower_inverse(lower)
    return matmul(inverse_lower.T, safe_reciprocal(pivots)[:, None] * matmul(inverse_lower, b))


def inverse_and_pivots(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A generalised inverse, and the pivots of `ldl`, for a matrix that no loop inverts.

    It does without LAPACK at any size, whose first use costs a process a third of a second.
    """
    lower, pivots = _eliminate(cov)
    inverse_lower = _substitute_forward(lower, jnp.eye(len(cov), dtype=cov.dtype))
    return matmul(inverse_lower.T * safe_reciprocal(pivots), inverse_lower), pivots


def stationary_cov(matrix: Float[Array, "n n"], cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of `P = A P A' + Q`, by doubling; not finite if A is unstable."""

    def double(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = pair
        return (matmul(power, power), total + sandwich(power, total)), None

    # A root within one rounding error of 1 has decayed after this many squarings.
    doublings = jnp.finfo(cov.dtype).nmant + 8
    (power, total), _ = lax.scan(double, (matrix, cov), length=doublings)
    return jnp.where(jnp.all(jnp.abs(power) < 0.5), total, jnp.nan)
