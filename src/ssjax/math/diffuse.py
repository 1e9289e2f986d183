"""The exact diffuse start (Koopman and Durbin 2000), carried in factored form.

Whether an observation sees a diffuse direction is a question of rank. It is settled entry by
entry, by how much of a sum has cancelled, so the answer does not depend on any unit.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.math.belief import Belief, Emission, Start
from ssjax.math.linalg import (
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

# Weak columns join the covariance once that costs a predictive variance under two digits.
_HARMLESS_CANCELLATION = 100.0
# What is left of a sine or a cosine that should be zero, for angles up to about a hundred.
_RESIDUE = 1e-14


def exact_zeros_over_time(rows: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    """Turn the 1e-16 of sin(pi) into zero, or it would pin a diffuse state down at 1e16."""
    return flushed(rows, _RESIDUE * jnp.max(jnp.abs(rows), axis=0, initial=0))


def exact_zeros_in_rotations(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The same for the cosine of a quarter turn, and the sine of a half turn, in a transition.

    A single entry depends on the states' units. The diagonal does not, nor does the product of two
    opposite entries, so each of these is judged by the other.
    """
    size = jnp.abs(lax.stop_gradient(matrix))
    tolerance = max(_RESIDUE, 4 * float(jnp.finfo(matrix.dtype).eps))
    roots, on_diagonal = jnp.sqrt(size), jnp.eye(len(matrix), dtype=bool)
    turning, staying = roots * roots.T, outer(diagonal(roots), diagonal(roots))
    faint = (turning > 0) & (turning <= tolerance * staying)
    scales = jnp.where(on_diagonal, jnp.max(turning, axis=1, initial=0), faint * staying)
    return flushed(matrix, tolerance * scales)


def _flush(total: Array, magnitude: Array) -> Array:
    """Zero the entries of a sum that are only the rounding error of its terms."""
    tolerance = float(jnp.finfo(total.dtype).eps) ** 0.75
    return jnp.where(jnp.abs(total) <= tolerance * magnitude, 0, total)


def _less(a: Array, b: Array) -> Array:
    """`a - b`, and exactly zero where they agree to rounding."""
    return flushed(a - b, rounding_error(jnp.abs(a), a.shape[0]))


def map_diffuse(matrix: Float[Array, "k n"], diffuse: Float[Array, "n d"]) -> Float[Array, "k d"]:
    """The diffuse factor of `matrix @ x`, with exact zeros where the directions cancel."""
    return _flush(matmul(matrix, diffuse), matmul(jnp.abs(matrix), jnp.abs(diffuse)))


def map_weak(matrix: Float[Array, "k n"], weak: Float[Array, "n d"]) -> Float[Array, "k d"]:
    """The weak factor of `matrix @ x`. Left in, rounding error would pass for a tiny variance."""
    magnitude = matmul(jnp.abs(matrix), jnp.abs(weak))
    return flushed(matmul(matrix, weak), rounding_error(magnitude, matrix.shape[1]))


def swamped(
    belief: Belief, row: Float[Array, " n"], cross: Float[Array, " n"], variance: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether a noiseless cell's plain variance is best taken as zero.

    It is if rounding has made it negative, or if it lies so far below the weak variance that its
    gain, `cross / variance`, would blow the weak columns up past half of their digits.
    """
    assert belief.start is not None
    loading = matvec(belief.start.weak.T, row)
    spread = jnp.abs(diagonal(belief.cov)) + jnp.sum(belief.start.weak**2, axis=1)
    noise = float(jnp.finfo(row.dtype).eps) * dot(loading, loading)
    blown = jnp.abs(cross) * safe_sqrt(noise) > variance * safe_sqrt(spread)
    return (variance < 0) | ((variance <= noise) & jnp.any(blown))


def unknown_cells(belief: Belief, matrix: Float[Array, "p n"]) -> Bool[Array, " p"]:
    """Which entries of `matrix @ x` have infinite variance."""
    if belief.start is None:
        return jnp.zeros(matrix.shape[0], dtype=bool)
    return jnp.any(map_diffuse(matrix, belief.start.diffuse) != 0, axis=1)


def settle_if_harmless(belief: Belief, emission: Emission, variances: Float[Array, " p"]) -> Belief:
    """Add the weak columns into the covariance once they no longer cancel.

    `variances` are the predictive variances of the cells under `belief.cov` alone.
    """
    assert belief.start is not None
    diffuse, weak = belief.start
    net = jnp.sum(matmul(emission.matrix, weak) ** 2, axis=1)
    gross = jnp.sum(matmul(jnp.abs(emission.matrix), jnp.abs(weak)) ** 2, axis=1)
    # A wide weak column that does not cancel yet will do so after this update.
    floor = jnp.where(variances > 0, variances, net)
    harmless = jnp.all(gross <= _HARMLESS_CANCELLATION * floor)
    cov = jnp.where(harmless, belief.finite_cov, belief.cov)
    return Belief(belief.mean, cov, Start(diffuse, jnp.where(harmless, 0, weak)))


class StartUpdate(NamedTuple):
    """One cell's update, with the weak and diffuse columns taken in."""

    start: Start
    gain: Float[Array, " n"]
    variance: Float[Array, ""]
    """The finite part of the predictive variance."""
    spent: Bool[Array, ""]
    """Whether the cell saw a diffuse direction."""
    trust: Float[Array, ""]
    """The share of a spent cell that went to that direction: 1, unless it saw very little."""

    def correction(self, residual: Float[Array, ""]) -> Float[Array, ""]:
        """The log density that makes the likelihood that of full trust."""
        misfit = (1 - self.trust**2) * residual * safe_reciprocal(self.variance) * residual
        return jnp.log(self.trust) - misfit / 2


def update_start(
    start: Start,
    row: Float[Array, " n"],
    target: Float[Array, ""],
    gain: Float[Array, " n"],
    variance: Float[Array, ""],
) -> StartUpdate:
    """Extend a scalar update, whose `gain` and `variance` ignore `start`, to its columns."""
    # Potter's square-root update of the weak columns.
    loading = matvec(start.weak.T, row)
    total = variance + dot(loading, loading)
    weak = _less(start.weak, outer(gain, loading))
    pull = matvec(weak, loading)
    shrink = safe_reciprocal(total + safe_sqrt(total) * safe_sqrt(variance))
    weak = _less(weak, outer(pull * shrink, loading))
    gain = gain + pull * safe_reciprocal(total)

    # A Householder reflection leaves one diffuse column in view, and the cell pins it down.
    seen = map_diffuse(row[None], start.diffuse)[0]
    size = jnp.abs(lax.stop_gradient(seen))
    largest = jnp.max(size)
    spent = largest > 0
    pivot = spent & (jnp.arange(size.shape[0]) == jnp.argmax(size))
    seen = seen * safe_reciprocal(largest)
    norm_squared = dot(seen, seen)
    normal = seen + jnp.where(pivot, jnp.sign(seen) * safe_sqrt(norm_squared), 0)
    scaled = 2 * normal * safe_reciprocal(dot(normal, normal))
    reflected = _flush(
        start.diffuse - outer(matvec(start.diffuse, normal), scaled),
        jnp.abs(start.diffuse)
        + outer(matvec(jnp.abs(start.diffuse), jnp.abs(normal)), jnp.abs(scaled)),
    )
    diffuse_gain = matvec(start.diffuse, seen) * safe_reciprocal(norm_squared * largest)
    trust = _trust(start, row, target, diffuse_gain, variance, total)
    weak = jnp.where(pivot, (trust * safe_sqrt(total) * _less(diffuse_gain, gain))[:, None], weak)
    gain = jnp.where(spent, trust**2 * diffuse_gain + (1 - trust**2) * gain, gain)
    return StartUpdate(Start(jnp.where(pivot, 0, reflected), weak), gain, total, spent, trust)


def _trust(
    start: Start, row: Array, target: Array, diffuse_gain: Array, plain: Array, total: Array
) -> Float[Array, ""]:
    """The factor that keeps a new weak column narrow enough to compute with.

    The first rows of a long season barely tell its harmonics apart. Taken at its word, each would
    widen the belief a thousandfold more, until no digit was left. A factor below 1 gives the
    direction a finite prior instead, so wide that it is lost in the rounding that it prevents.
    """
    noise, spread = safe_sqrt(plain), safe_sqrt(total)
    cancellation = dot(jnp.abs(row), jnp.abs(diffuse_gain))
    widest = jnp.maximum(jnp.max(matvec(jnp.abs(start.weak.T), jnp.abs(row))), noise)
    allowances = [
        noise * float(jnp.finfo(row.dtype).eps) ** -0.5,
        _HARMLESS_CANCELLATION * jnp.maximum(spread, jnp.abs(target)),
        # One faint sight, as of a covariate with a large offset, does no harm alone.
        10 * cancellation * noise * (noise * safe_reciprocal(widest)),
    ]
    width, allowed = cancellation * spread, functools.reduce(jnp.maximum, allowances)
    return jnp.where(width > allowed, allowed * safe_reciprocal(width), 1)
