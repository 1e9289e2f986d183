"""The likelihood of each mixing variable under one observation, for one particle.

Changing a variable from its baseline `(v0, s0)` to a variance v and a shift s changes the
forecast in a few directions only. Treating those alike, the log-likelihood is, up to a constant,

    -(rank log(u) + (distance - 2 cross (s - s0) + skew_distance (s - s0)^2) / u) / 2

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

# A channel counts as the most outlying if its distance is at least this share of the largest.
_NEAR_LARGEST = 0.9


class MixingLikelihood(NamedTuple):
    """The terms of that log-likelihood, for each of a source's variables."""

    share: Float[Array, " count"]
    """The share of the forecast's variance that a unit of v makes. At zero, nothing is learned."""
    rank: Float[Array, " count"]
    """The effective number of directions in which the variable acts."""
    distance: Float[Array, " count"]
    """The squared Mahalanobis length of the forecast error, in those directions."""
    cross: Float[Array, " count"]
    """The inner product of the error and the skew, in the same metric."""
    skew_distance: Float[Array, " count"]
    """The squared length of the skew."""


class BaselineError(NamedTuple):
    """The forecast error with the variables at their baseline. Unscored cells hold zeros."""

    error: Float[Array, " p"]
    precision: Float[Array, "p p"]
    """The inverse of the forecast's covariance."""
    marginal_precision: Float[Array, " p"]
    """The reciprocal of each cell's own variance."""


def process_noise_likelihood(
    source: Source, loadings: Float[Array, "p k"], baseline: BaselineError
) -> MixingLikelihood:
    """Column j of `loadings` is the effect on the observation of a shock j of one scale."""
    skew = _skew_of(source, like=loadings[0])
    if source.count == 1:
        return _for_shared_variable(loadings, matvec(loadings, skew), baseline)
    weighted = matmul(baseline.precision, loadings)
    return _for_own_variables(
        score=matvec(weighted.T, baseline.error),
        share=jnp.sum(loadings * weighted, axis=0),
        skew=skew,
    )


def observation_noise_likelihood(
    source: Source, cov: Float[Array, "p p"], baseline: BaselineError
) -> MixingLikelihood:
    """`cov` is the noise's scale matrix."""
    scales = safe_sqrt(diagonal(cov))
    skew = _skew_of(source, like=scales)
    if source.count == 1:
        return _for_shared_variable(psd_factor(cov), scales * skew, baseline)

    # Conditional on the other channels, one outlier makes them all look wrong. Marginally, it can
    # hide in a wide forecast. So only the most outlying channel is judged conditionally.
    marginal = _for_own_variables(
        score=scales * (baseline.marginal_precision * baseline.error),
        share=scales**2 * baseline.marginal_precision,
        skew=skew,
    )
    conditional = _for_own_variables(
        score=scales * matvec(baseline.precision, baseline.error),
        share=scales**2 * diagonal(baseline.precision),
        skew=skew,
    )
    threshold = jnp.maximum(_NEAR_LARGEST * jnp.max(conditional.distance), marginal.distance)
    most_outlying = conditional.distance > threshold
    return jax.tree.map(lambda a, b: jnp.where(most_outlying, a, b), conditional, marginal)


def _skew_of(source: Source, like: Float[Array, " d"]) -> Float[Array, " d"]:
    if source.offsets is None:
        return jnp.zeros_like(like)
    _, skew = source.offsets
    return skew


def _for_own_variables(
    *, score: Float[Array, " d"], share: Float[Array, " d"], skew: Float[Array, " d"]
) -> MixingLikelihood:
    """For a variable in each component.

    If a component acts along f, its score is `f' S^-1 error` and its share is `f' S^-1 f`.
    """
    return MixingLikelihood(
        share=share,
        rank=jnp.ones_like(share),
        distance=score * safe_reciprocal(share) * score,
        cross=score * skew,
        skew_distance=share * skew**2,
    )


def _for_shared_variable(
    factor: Float[Array, "p k"], skew: Float[Array, " p"], baseline: BaselineError
) -> MixingLikelihood:
    """For one variable that scales both the covariance `factor factor'` and the mean `skew`.

    The eigenvalues of `M = factor' S^-1 factor` are the shares in each direction. They are replaced
    by `rank` equal ones with the same sum and sum of squares, as in Satterthwaite's approximation.
    """
    weighted = matmul(factor.T, baseline.precision)
    shares = matmul(weighted, factor)
    trace = jnp.sum(diagonal(shares))
    share = jnp.sum(shares**2) * safe_reciprocal(trace)
    per_share = safe_reciprocal(share)
    error_score = matvec(weighted, baseline.error)
    skew_score = matvec(weighted, skew)
    return MixingLikelihood(
        share=share[None],
        rank=trace[None] * per_share,
        distance=dot(error_score, error_score)[None] * per_share,
        cross=dot(error_score, skew_score)[None] * per_share,
        skew_distance=dot(skew_score, skew_score)[None] * per_share,
    )
