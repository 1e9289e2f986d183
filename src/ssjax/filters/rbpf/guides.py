"""Guides: approximations to a mixing variable's posterior that are cheap to draw from.

A guide is over the variable's *value*, which is its log if it is continuous and its index if it is
discrete. The likelihood is that of `likelihood.py`, rewritten in terms of `rest + v`, where `rest`
is the remainder of the forecast's variance in units of this noise's:

    -(rank log(rest + v) + squared_error(s - s0) / (rest + v)) / 2
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ssjax.backend import vectorized
from ssjax.filters.rbpf.likelihood import MixingLikelihood
from ssjax.math.sampling.resampling import log_probabilities
from ssjax.models.noise import gig
from ssjax.models.noise.mixing import Categorical, ContinuousLaw, MixingLaw, pick

PerVariable: TypeAlias = Float[Array, "particles count"]

_NEWTON_STEPS = 2
# A logistic's scale for each standard deviation of the posterior. At sqrt(3) / pi = 0.55 their
# variances would be equal, and the guide must cover the posterior.
_SCALE_PER_DEVIATION = 0.65
_LARGEST_SCALE = 1.0


class LogisticGuide(NamedTuple):
    """A logistic distribution for the log of a continuous variable."""

    location: PerVariable
    scale: PerVariable

    def quantile(self, uniforms: PerVariable) -> PerVariable:
        return self.location + self.scale * vectorized.log(uniforms / (1 - uniforms))

    def log_density(self, value: PerVariable) -> PerVariable:
        z = jnp.abs(value - self.location) / self.scale
        return -z - vectorized.log(self.scale * (1 + jnp.exp(-z)) ** 2)


class CategoricalGuide(NamedTuple):
    """A distribution for the index of a discrete variable."""

    log_weights: Float[Array, "particles count k"]

    def quantile(self, uniforms: PerVariable) -> PerVariable:
        size = self.log_weights.shape[-1]
        # The cumulative weights but the last, which is 1, as masked sums.
        up_to = jnp.tri(size - 1, size, dtype=bool)
        cumulative = jnp.sum(jnp.where(up_to, jnp.exp(self.log_weights)[..., None, :], 0), axis=-1)
        return jnp.sum(cumulative <= uniforms[..., None], axis=-1).astype(uniforms.dtype)

    def log_density(self, value: PerVariable) -> PerVariable:
        return pick(self.log_weights, value)


def fit_guide(
    law: MixingLaw, baseline: PerVariable, likelihood: MixingLikelihood
) -> LogisticGuide | CategoricalGuide:
    """A guide to the posterior under the prior `law`. The likelihood's share must be positive."""
    variance, shift = law.effect(baseline)
    rest = jnp.maximum(1 / likelihood.share - variance, 0)
    if isinstance(law, Categorical):
        return _categorical_guide(law, likelihood, rest, shift)
    assert isinstance(law, ContinuousLaw)
    return _logistic_guide(law, likelihood, rest, shift)


def _squared_error(likelihood: MixingLikelihood, shift_change: Array) -> Array:
    """The squared error in units of this noise, once the shift has moved from its baseline."""
    explained = shift_change * (2 * likelihood.cross - shift_change * likelihood.skew_distance)
    return jnp.maximum(likelihood.distance - explained, 0) / likelihood.share


def _categorical_guide(
    law: Categorical, likelihood: MixingLikelihood, rest: PerVariable, baseline_shift: PerVariable
) -> CategoricalGuide:
    """Prior times likelihood, for each category."""
    likelihood = jax.tree.map(lambda term: term[..., None], likelihood)
    total = rest[..., None] + law.variances
    squared_error = _squared_error(likelihood, law.shifts - baseline_shift[..., None])
    deviance = likelihood.rank * vectorized.log(total) + squared_error / total
    log_weights = log_probabilities(law.weights) - deviance / 2
    # Without this, the log of the sum could be lost in the rounding of a huge deviance.
    log_weights = log_weights - jnp.max(log_weights, axis=-1, keepdims=True)
    return CategoricalGuide(
        log_weights=log_weights - logsumexp(log_weights, axis=-1, keepdims=True)
    )


def _logistic_guide(
    law: ContinuousLaw, likelihood: MixingLikelihood, rest: PerVariable, baseline_shift: PerVariable
) -> LogisticGuide:
    """Laplace's approximation at the posterior's outermost mode.

    The prior of the variance x is generalised inverse Gaussian (GIG), and the likelihood has the
    same form in `total = rest + x`. So the log posterior density of log(x) is

        p log(x) - (a x + b / x) / 2 - (rank log(total) + data_a total + data_b / total) / 2

    Where x is far above `rest` that is GIG too, and its mode starts Newton's method in log(x).
    """
    p, a, b = law.gig_form()
    rank = likelihood.rank
    data_a = likelihood.skew_distance / likelihood.share
    data_b = _squared_error(likelihood, -rest - baseline_shift)
    rest = rest + law.floor

    outer_mode = gig.mode(p - rank / 2, a + data_a, b + data_b)
    prior_mode = gig.mode(p, a, b)
    x = jnp.maximum(outer_mode - rest, prior_mode)
    curvature = jnp.ones_like(x)
    for _ in range(_NEWTON_STEPS):
        total = rest + x
        fraction = x / total
        a_term = data_a * total
        b_term = data_b / total
        # The slope and the negative curvature of twice the log-likelihood.
        data_slope = fraction * (b_term - a_term - rank)
        data_curvature = fraction**2 * (b_term + a_term) - (1 - fraction) * data_slope
        slope = p + (b / x - a * x + data_slope) / 2
        curvature = (b / x + a * x + data_curvature) / 2
        curvature = jnp.maximum(curvature, (_SCALE_PER_DEVIATION / _LARGEST_SCALE) ** 2)
        step = jnp.clip(slope / curvature, -1, 1)
        # A Pade approximant in place of exp(step).
        x = x * (2 + step) / (2 - step)
    return LogisticGuide(
        location=vectorized.log(x), scale=_SCALE_PER_DEVIATION / jnp.sqrt(curvature)
    )
