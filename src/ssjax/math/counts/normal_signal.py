"""One count whose signal is normal: its probability, its quantiles, and the signal's posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ssjax.math import log_concave
from ssjax.math.counts.laws import CountLaw
from ssjax.math.gaussian import LOG_TWO_PI

# A normal distribution function is 0 or 1, to nine digits, this many deviations from its mean.
_NORMAL_REACH = 6.0


class PseudoObservation(NamedTuple):
    """A Gaussian observation of the signal that stands in for a count."""

    value: Float[Array, "..."]
    variance: Float[Array, "..."]


def tangent_observation(law: CountLaw, count: Array, signal: Array) -> PseudoObservation:
    """The one whose log density has the count's slope and curvature at `signal`."""
    variance = 1 / law.curvature(count, signal)
    return PseudoObservation(value=signal + variance * law.score(count, signal), variance=variance)


def matched_observation(
    law: CountLaw,
    count: Float[Array, ""],
    mean: Float[Array, ""],
    variance: Float[Array, ""],
    diffuse: Bool[Array, ""],
) -> tuple[PseudoObservation, Float[Array, ""]]:
    """The one that gives the signal its exact posterior mean and variance, and the log probability.

    Its log density's slope is the regression of the count's score on the signal, under that
    posterior. A `diffuse` signal has a flat prior. An extreme count, such as zero, would then leave
    it without a posterior, so half a count is taken in its place.
    """
    eps = float(jnp.finfo(mean.dtype).eps)
    count = jnp.where(diffuse, law.interior(count), count)
    likeliest = law.likeliest_signal(law.interior(count))
    mean = jnp.where(diffuse, lax.stop_gradient(likeliest), mean)
    # A signal is a logarithm, and has no units. Below this it is known to within its rounding.
    variance = jnp.where(diffuse, 1, jnp.maximum(variance, eps))
    precision = jnp.where(diffuse, 0, 1 / variance)

    fixed = lax.stop_gradient((law, mean, variance, precision, likeliest))
    offsets, weights, follows = _posterior_nodes(count, *fixed)
    # The nodes move with the mean as far as the posterior does, which keeps the gradient accurate.
    offsets = offsets - (1 - follows) * (mean - lax.stop_gradient(mean))
    signals = mean + offsets

    log_terms = law.log_kernel(count, signals) - precision * offsets**2 / 2
    peak = lax.stop_gradient(jnp.max(log_terms))
    masses = weights * jnp.exp(log_terms - peak)
    total = jnp.sum(masses)
    log_probability = law.log_constant(count) + peak + jnp.log(total)
    log_probability = log_probability - (LOG_TWO_PI + jnp.log(variance)) / 2

    shares = masses / total
    shift = jnp.sum(shares * offsets)
    scores = law.score(count, signals)
    mean_score = jnp.sum(shares * scores)
    centred = offsets - shift
    slope = -jnp.sum(shares * centred * (scores - mean_score)) / jnp.sum(shares * centred**2)
    # Where the score is constant, the count moves the mean and leaves the variance as it is.
    noise = 1 / jnp.maximum(slope, eps * precision)
    observation = PseudoObservation(value=mean + shift + noise * mean_score, variance=noise)
    return observation, jnp.where(diffuse, 0, log_probability)


def _posterior_nodes(
    count: Array, law: CountLaw, mean: Array, variance: Array, precision: Array, likeliest: Array
) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, ""]]:
    """Offsets from the mean and their weights, and the prior's share of the posterior precision."""
    count = lax.stop_gradient(count)
    # The mode lies between the prior's and the count's, or for an extreme count this far beyond.
    margin = 1 + jnp.log1p(variance)
    peak = log_concave.mode(
        lambda offset: law.score(count, mean + offset) - precision * offset,
        low=jnp.minimum(likeliest - mean, 0) - margin,
        high=jnp.maximum(likeliest - mean, 0) + margin,
    )
    low, high = log_concave.edges(
        lambda offset: law.log_kernel(count, mean + offset) - precision * offset**2 / 2, peak
    )
    offsets, weights = log_concave.nodes_and_weights(jnp.stack([low, peak, high]))
    return offsets, weights, precision / (precision + law.curvature(count, mean + peak))


def quantile(
    law: CountLaw, mean: Float[Array, ""], variance: Float[Array, ""], probability: Float[Array, ""]
) -> Float[Array, ""]:
    """The least count k with `P(count <= k) >= probability`. It has no gradient."""
    law, mean, variance, probability = lax.stop_gradient((law, mean, variance, probability))
    eps = float(jnp.finfo(mean.dtype).eps)
    deviation = jnp.sqrt(jnp.maximum(variance, eps))

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """The answer is in the bracket, which is cut at its geometric mean."""
        low, high = bracket
        middle = jnp.clip(jnp.floor(jnp.sqrt(low + 1) * jnp.sqrt(high + 1)) - 1, low, high - 1)
        reached = _distribution_function(law, middle, mean, deviation) >= probability
        is_open = low < high
        return jnp.where(is_open & ~reached, middle + 1, low), jnp.where(
            is_open & reached, middle, high
        )

    ceiling = jnp.minimum(law.largest, eps**-2)
    # Six cuts find the order of magnitude, and the others one bit each.
    cuts = jnp.finfo(mean.dtype).nmant + 8
    _, count = lax.fori_loop(0, cuts, narrow, (jnp.zeros_like(ceiling), ceiling))
    return jnp.where(count < ceiling, count, law.largest)


def _distribution_function(law: CountLaw, count: Array, mean: Array, deviation: Array) -> Array:
    """`P(count <= k)`, as the chance that the signal is below the one at which a count passes k.

    Either of the two may be far the narrower, so the rule has breaks at the edges of both.
    """
    threshold = law.of_threshold()

    def log_density(signal: Array) -> Array:
        return threshold.log_kernel(count + 1, signal)

    peak = threshold.likeliest_signal(count + 1)
    low, high = log_concave.edges(log_density, peak)
    of_signal = mean + deviation * jnp.array([-_NORMAL_REACH, 0, _NORMAL_REACH], mean.dtype)
    breaks = jnp.concatenate([jnp.stack([low, peak, high]), jnp.clip(of_signal, low, high)])
    nodes, weights = log_concave.nodes_and_weights(jnp.sort(breaks))
    masses = weights * jnp.exp(log_density(nodes))
    return jnp.sum(masses * ndtr((nodes - mean) / deviation)) / jnp.sum(masses)


def quantiles(
    law: CountLaw,
    means: Float[Array, " p"],
    variances: Float[Array, " p"],
    probabilities: Float[Array, " q"],
) -> Float[Array, "q p"]:
    """Each channel's. Where the signal is unknown, they are the ends of the count's range."""
    unknown = jnp.isinf(variances)
    of_channels = jax.vmap(quantile, in_axes=(0, 0, 0, None))
    known = jnp.where(unknown, 1, variances)
    found = jax.vmap(lambda share: of_channels(law, means, known, share))(probabilities)
    found = jnp.where(unknown, jnp.where(probabilities[:, None] < 0.5, 0, law.largest), found)
    return jnp.where(law.is_legal & ~jnp.isnan(means + variances), found, jnp.nan)
