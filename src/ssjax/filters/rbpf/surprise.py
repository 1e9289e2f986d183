"""What one observation says about each mixing variable, for one particle.

Changing a variable from its baseline `(v0, s0)` to a variance v and a shift s changes the
forecast in a few directions only. Treating those alike, the log-likelihood is, up to a constant,

    -(rank log(u) + (distance - 2 cross (s - s0) + skew (s - s0)^2) / u) / 2

with `u = 1 + share (v - v0)`. That is exact for a rank of one. It only shapes a proposal, so
elsewhere it costs efficiency and never correctness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.linalg import (
    diagonal,
    dot,
    matmul,
    matvec,
    psd_factor,
    safe_reciprocal,
    safe_sqrt,
)
from ssjax.models.noise.sources import Source

# Channels this close to the most surprising one are suspects too.
_TIE = 0.9


class Surprise(NamedTuple):
    """The terms of that log-likelihood. Where `share` is zero the observation says nothing."""

    share: Float[Array, " count"]
    rank: Float[Array, " count"]
    distance: Float[Array, " count"]
    cross: Float[Array, " count"]
    skew: Float[Array, " count"]


class Miss(NamedTuple):
    """The forecast's error at the baseline. Cells that are not scored hold zeros."""

    error: Float[Array, " p"]
    precision: Float[Array, "p p"]
    """The inverse of the forecast's covariance."""
    own_precision: Float[Array, " p"]
    """The reciprocal of each cell's own variance."""


def about_shocks(source: Source, loadings: Float[Array, "p k"], miss: Miss) -> Surprise:
    """For process noise. Column j of `loadings` is the effect of a shock j of one scale."""
    skew = _skew(source, loadings[0])
    if source.count == 1:
        return _about_all(loadings, matvec(loadings, skew), miss)
    weighted = matmul(miss.precision, loadings)
    return _about_each(matvec(weighted.T, miss.error), jnp.sum(loadings * weighted, axis=0), skew)


def about_channels(source: Source, cov: Float[Array, "p p"], miss: Miss) -> Surprise:
    """For observation noise with the scale matrix `cov`."""
    scales = safe_sqrt(diagonal(cov))
    skew = _skew(source, scales)
    if source.count == 1:
        return _about_all(psd_factor(cov), scales * skew, miss)

    def judged(score: Array, precision: Array) -> Surprise:
        return _about_each(scales * score, scales**2 * precision, skew)

    # Judged against the other channels, one outlier makes them all look wrong. Judged alone, it
    # can hide in a wide forecast. So only the chief suspect is judged against the others.
    alone = judged(miss.own_precision * miss.error, miss.own_precision)
    among = judged(matvec(miss.precision, miss.error), diagonal(miss.precision))
    suspect = among.distance > jnp.maximum(_TIE * jnp.max(among.distance), alone.distance)
    return jax.tree.map(lambda a, b: jnp.where(suspect, a, b), among, alone)


def _skew(source: Source, like: Array) -> Array:
    return jnp.zeros_like(like) if source.offsets is None else source.offsets[1]


def _about_each(score: Array, share: Array, skew: Array) -> Surprise:
    distance = score * safe_reciprocal(share) * score
    return Surprise(share, jnp.ones_like(share), distance, score * skew, share * skew**2)


def _about_all(factor: Float[Array, "p k"], shift: Float[Array, " p"], miss: Miss) -> Surprise:
    """One variable that scales the covariance `factor factor'`, and the mean `shift`."""
    weighted = matmul(factor.T, miss.precision)
    overlap = matmul(weighted, factor)
    trace = jnp.sum(diagonal(overlap))
    share = jnp.sum(overlap**2) * safe_reciprocal(trace)
    error, skew = matvec(weighted, miss.error), matvec(weighted, shift)
    terms = trace, dot(error, error), dot(error, skew), dot(skew, skew)
    return Surprise(share[None], *(term[None] * safe_reciprocal(share) for term in terms))
