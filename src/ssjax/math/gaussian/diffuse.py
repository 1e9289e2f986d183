"""The exact diffuse start (Koopman and Durbin 2000), carried in factored form.

Whether an observation loads on a diffuse direction is a question of rank. It is decided entry by
entry, by how much of a sum has cancelled, so the answer does not depend on any unit.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.branching import branch_on_cpu
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Emission
from ssjax.math.linalg import (
    Support,
    combine_rows,
    diagonal,
    dot,
    flushed,
    matmul,
    matvec,
    outer,
    rounding_error,
    safe_reciprocal,
    safe_sqrt,
)
from ssjax.math.structured import StructuredMatrix, product

# Weak columns join the covariance once that costs a predictive variance under two digits.
_HARMLESS_CANCELLATION = 100.0
# What is left of a sine or a cosine that should be zero, for angles up to about a hundred.
_RESIDUE = 1e-14
# While no other weak column is wide, a new one may be this many times its natural width.
_FIRST_WIDE_COLUMN_MARGIN = 10
# From this many columns on, `weak weak'` costs more than a branch that avoids it.
_FEWEST_COLUMNS_TO_BRANCH = 64


def exact_zeros_over_time(
    rows: Float[Array | np.ndarray, "time ..."],
) -> Float[Array | np.ndarray, "time ..."]:
    """Turn the 1e-16 of sin(pi) into zero, or it would pin a diffuse state down at 1e16."""
    if isinstance(rows, np.ndarray):
        # In NumPy nothing is compiled for each length.
        return rows * (np.abs(rows) > _RESIDUE * np.abs(rows).max(axis=0, initial=0))
    return flushed(rows, _RESIDUE * jnp.max(jnp.abs(rows), axis=0, initial=0, keepdims=True))


def exact_zeros_in_rotations(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The same for the cosine of a quarter turn, and the sine of a half turn, in a transition.

    A single entry depends on the states' units. The diagonal does not, nor does the product of two
    opposite entries, so each of these is judged by the other.
    """
    size = jnp.abs(lax.stop_gradient(matrix))
    tolerance = max(_RESIDUE, 4 * float(jnp.finfo(matrix.dtype).eps))
    roots = jnp.sqrt(size)
    # The geometric means of |A_ij| and |A_ji|, and of |A_ii| and |A_jj|.
    opposite = roots * roots.T
    on_diagonal = outer(diagonal(roots), diagonal(roots))
    tiny = (opposite > 0) & (opposite <= tolerance * on_diagonal)
    scales = jnp.where(
        jnp.eye(len(matrix), dtype=bool),
        jnp.max(opposite, axis=1, initial=0),
        jnp.where(tiny, on_diagonal, 0),
    )
    return flushed(matrix, tolerance * scales)


def _flush(total: Array, magnitude: Array) -> Array:
    """Zero the entries of a sum that are only the rounding error of its terms."""
    tolerance = float(jnp.finfo(total.dtype).eps) ** 0.75
    return jnp.where(jnp.abs(total) <= tolerance * magnitude, 0, total)


def _difference(a: Array, b: Array) -> Array:
    """`a - b`, and exactly zero where they agree to rounding."""
    return flushed(a - b, rounding_error(jnp.abs(a), a.shape[0]))


def map_diffuse(
    matrix: Float[Array, "k n"] | StructuredMatrix, diffuse: Float[Array, "n d"]
) -> Float[Array, "k d"]:
    """The diffuse factor of `matrix @ x`, with exact zeros where the directions cancel."""
    return _flush(product(matrix, diffuse), product(abs(matrix), jnp.abs(diffuse)))


def map_weak(
    matrix: Float[Array, "k n"] | StructuredMatrix, weak: Float[Array, "n d"]
) -> Float[Array, "k d"]:
    """The weak factor of `matrix @ x`. Left in, rounding error would pass for a tiny variance."""
    magnitude = product(abs(matrix), jnp.abs(weak))
    return flushed(product(matrix, weak), rounding_error(magnitude, len(weak)))


def variance_is_negligible(
    belief: Belief,
    row: Float[Array, " n"],
    cross: Float[Array, " n"],
    variance: Float[Array, ""],
    support: Support = None,
) -> Bool[Array, ""]:
    """Whether a noiseless cell's plain variance is best taken as zero.

    It is if rounding has made it negative, or if it lies so far below the weak variance that its
    gain, `cross / variance`, would cost the weak columns half of their digits.
    """
    assert belief.start is not None
    loading = combine_rows(row, belief.start.weak, support)
    spread = jnp.abs(diagonal(belief.cov)) + jnp.sum(belief.start.weak**2, axis=1)
    noise = float(jnp.finfo(row.dtype).eps) * dot(loading, loading)
    too_large = jnp.abs(cross) * safe_sqrt(noise) > variance * safe_sqrt(spread)
    return (variance < 0) | ((variance <= noise) & jnp.any(too_large))


def unknown_cells(belief: Belief, matrix: Float[Array, "p n"]) -> Bool[Array, " p"]:
    """Which entries of `matrix @ x` have infinite variance."""
    if belief.start is None:
        return jnp.zeros(matrix.shape[0], dtype=bool)
    return jnp.any(map_diffuse(matrix, belief.start.diffuse) != 0, axis=1)


def magnitude_along(
    row: Float[Array, " n"], columns: Float[Array, "n d"], support: Support
) -> Float[Array, " d"]:
    """The size of the terms of `row @ columns`."""
    return combine_rows(jnp.abs(row), jnp.abs(columns), support)


def merge_weak_if_harmless(belief: Belief, emission: Emission, support: Support = None) -> Belief:
    """Add the weak columns into the covariance once they no longer cancel in the forecast."""
    assert belief.start is not None
    weak = belief.start.weak

    def variances_along(row: Array) -> tuple[Array, Array, Array]:
        net = combine_rows(row, weak, support)
        gross = magnitude_along(row, weak, support)
        return dot(combine_rows(row, belief.cov, support), row), dot(net, net), dot(gross, gross)

    variances, net, gross = jax.vmap(variances_along)(emission.matrix)
    variances = variances + diagonal(emission.cov)
    # A wide weak column that does not cancel yet will do so after this update.
    reference = jnp.where(variances > 0, variances, net)
    harmless = jnp.all(gross <= _HARMLESS_CANCELLATION * reference)
    return Belief(
        mean=belief.mean,
        cov=jnp.where(harmless, belief.cov + _covariance_of(weak), belief.cov),
        start=belief.start._replace(weak=jnp.where(harmless, 0, weak)),
    )


def _covariance_of(weak: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """`weak weak'`. While each column is merged as soon as it arises, there is only ever one."""
    if weak.shape[1] < _FEWEST_COLUMNS_TO_BRANCH:
        return matmul(weak, weak.T)
    return _large_covariance_of(weak)


@jax.custom_jvp
def _large_covariance_of(weak: Float[Array, "n d"]) -> Float[Array, "n n"]:
    def of_one_column() -> Array:
        column = jnp.sum(weak, axis=1)
        return outer(column, column)

    at_most_one = jnp.sum(jnp.any(weak != 0, axis=0)) <= 1
    return branch_on_cpu(at_most_one, of_one_column, lambda: matmul(weak, weak.T))


@_large_covariance_of.defjvp
def _large_covariance_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A column of zeros may still have a slope.
    change = matmul(tangents[0], primals[0].T)
    return _large_covariance_of(primals[0]), change + change.T


class DiffuseUpdate(NamedTuple):
    """One cell's update, with the weak and diffuse columns taken in."""

    start: DiffuseFactors
    gain: Float[Array, " n"]
    variance: Float[Array, ""]
    """The finite part of the predictive variance."""
    identifies: Bool[Array, ""]
    """Whether the cell loads on a diffuse direction, and so goes to identify it."""
    share: Float[Array, ""]
    """How much of such a cell went to that direction: 1, unless its loading is very small."""

    def correction(self, residual: Float[Array, ""]) -> Float[Array, ""]:
        """The log density that makes the likelihood that of a share of 1."""
        misfit = (1 - self.share**2) * residual * safe_reciprocal(self.variance) * residual
        return jnp.log(self.share) - misfit / 2


def update_start(
    start: DiffuseFactors,
    row: Float[Array, " n"],
    target: Float[Array, ""],
    gain: Float[Array, " n"],
    variance: Float[Array, ""],
    support: Support = None,
) -> DiffuseUpdate:
    """Extend a scalar update, whose `gain` and `variance` ignore `start`, to its columns."""
    # Potter's square-root update of the weak columns.
    weak_loading = combine_rows(row, start.weak, support)
    total = variance + dot(weak_loading, weak_loading)
    weak = _difference(start.weak, outer(gain, weak_loading))
    cross = matvec(weak, weak_loading)
    shrink = safe_reciprocal(total + safe_sqrt(total) * safe_sqrt(variance))
    weak = _difference(weak, outer(cross * shrink, weak_loading))
    gain = gain + cross * safe_reciprocal(total)

    # The diffuse column that the cell identifies becomes a weak one.
    found = identify(start.diffuse, row, support)
    widest = jnp.max(magnitude_along(row, start.weak, support))
    share = _usable_share(widest, row, target, found.gain, variance, total)
    new_weak = share * safe_sqrt(total) * _difference(found.gain, gain)
    return DiffuseUpdate(
        start=DiffuseFactors(
            diffuse=found.remaining, weak=jnp.where(found.pivot, new_weak[:, None], weak)
        ),
        gain=jnp.where(found.identifies, share**2 * found.gain + (1 - share**2) * gain, gain),
        variance=total,
        identifies=found.identifies,
        share=share,
    )


class Identification(NamedTuple):
    """What one cell does to the diffuse directions, which depends on no noise variance."""

    identifies: Bool[Array, ""]
    """Whether the cell loads on any of them."""
    gain: Float[Array, " n"]
    """`P_inf c' / F_inf`, or zero if it does not."""
    variance: Float[Array, ""]
    """`F_inf`."""
    pivot: Bool[Array, " d"]
    """The column that it identifies."""
    remaining: Float[Array, "n d"]
    """The diffuse factor afterwards, with zeros in that column."""


def identify(
    diffuse: Float[Array, "n d"], row: Float[Array, " n"], support: Support = None
) -> Identification:
    """Reflect the columns (Householder) so that `row` loads on one alone, and remove that one."""
    loading = _flush(combine_rows(row, diffuse, support), magnitude_along(row, diffuse, support))
    size = jnp.abs(lax.stop_gradient(loading))
    largest = jnp.max(size)
    identifies = largest > 0
    pivot = identifies & (jnp.arange(len(size)) == jnp.argmax(size))
    loading = loading * safe_reciprocal(largest)
    norm_squared = dot(loading, loading)
    normal = loading + jnp.where(pivot, jnp.sign(loading) * safe_sqrt(norm_squared), 0)
    return Identification(
        identifies=identifies,
        gain=matvec(diffuse, loading) * safe_reciprocal(norm_squared * largest),
        variance=norm_squared * largest**2,
        pivot=pivot,
        remaining=jnp.where(pivot, 0, _reflect(diffuse, normal)),
    )


def _reflect(columns: Float[Array, "n d"], normal: Float[Array, " d"]) -> Float[Array, "n d"]:
    """`columns (I - 2 v v' / v'v)` for the normal v, with exact zeros where entries cancel."""
    scaled = 2 * normal * safe_reciprocal(dot(normal, normal))
    reflected = columns - outer(matvec(columns, normal), scaled)
    terms = jnp.abs(columns) + outer(matvec(jnp.abs(columns), jnp.abs(normal)), jnp.abs(scaled))
    return _flush(reflected, terms)


def _usable_share(
    widest_weak: Float[Array, ""],
    row: Float[Array, " n"],
    target: Float[Array, ""],
    diffuse_gain: Float[Array, " n"],
    variance: Float[Array, ""],
    variance_with_weak: Float[Array, ""],
) -> Float[Array, ""]:
    """The factor that keeps a new weak column narrow enough to compute with.

    The first rows of a long season barely tell its harmonics apart. Treated exactly, each would
    widen the belief a thousandfold more, until no digit was left. A factor below 1 gives the
    direction a finite prior instead, so wide that it is lost in the rounding that it prevents.
    """
    noise = safe_sqrt(variance)
    spread = safe_sqrt(variance_with_weak)
    cancellation = dot(jnp.abs(row), jnp.abs(diffuse_gain))
    widest = jnp.maximum(widest_weak, noise)
    allowances = [
        noise * float(jnp.finfo(row.dtype).eps) ** -0.5,
        _HARMLESS_CANCELLATION * jnp.maximum(spread, jnp.abs(target)),
        # One tiny loading, as of a covariate with a large offset, does no harm alone.
        _FIRST_WIDE_COLUMN_MARGIN * cancellation * noise * (noise * safe_reciprocal(widest)),
    ]
    width = cancellation * spread
    allowed = functools.reduce(jnp.maximum, allowances)
    return jnp.where(width > allowed, allowed * safe_reciprocal(width), 1)
