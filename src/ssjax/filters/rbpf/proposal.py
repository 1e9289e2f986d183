"""A proposal for the mixing variables that looks at the observation.

Each variable keeps its draw from the kernel, or, the more surprising the observation the more
often, swaps it for a draw near its conditional posterior. The kernel stays in the mixture, so the
importance weights are bounded (Hesterberg 1995). Where both noises could explain a surprise,
each particle picks one of them to try.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ssjax.backend import vectorized
from ssjax.filters.rbpf.surprise import Surprise
from ssjax.math.sampling.resampling import log_probabilities
from ssjax.models.noise import gig
from ssjax.models.noise.markov import MixingState
from ssjax.models.noise.mixing import Categorical, ContinuousLaw, pick
from ssjax.models.noise.sources import Source

UNIFORMS = 3
"""How many uniform draws `propose` needs for each variable."""

# The largest chance of a swap. Shocks often stand in for one another, so they take turns.
_MOST_SWAPS, _MOST_SWAPS_OF_RIVALS = 0.9, 0.5
# The chance is half its largest this many standard deviations of chi-square above the mean.
_HALFWAY = 4.0
_NEWTON_STEPS = 2
# A logistic's scale for each standard deviation of the posterior, which it must cover.
_WIDTH, _WIDEST = 0.65, 1.0


class _Logistic(NamedTuple):
    """A guide for the log of a continuous variable."""

    center: Array
    width: Array

    def quantile(self, uniforms: Array) -> Array:
        return self.center + self.width * vectorized.log(uniforms / (1 - uniforms))

    def log_density(self, value: Array) -> Array:
        z = jnp.abs(value - self.center) / self.width
        return -z - vectorized.log(self.width * (1 + jnp.exp(-z)) ** 2)


class _Choice(NamedTuple):
    """A guide for the index of a discrete variable."""

    log_weights: Float[Array, "... k"]

    def quantile(self, uniforms: Array) -> Array:
        size = self.log_weights.shape[-1]
        below = jnp.tri(size - 1, size, dtype=bool)
        bounds = jnp.sum(jnp.where(below, jnp.exp(self.log_weights)[..., None, :], 0), axis=-1)
        return jnp.sum(bounds <= uniforms[..., None], axis=-1).astype(uniforms.dtype)

    def log_density(self, value: Array) -> Array:
        return pick(self.log_weights, value)


def baseline(source: Source, previous: Array) -> Array:
    """Values at which to measure the surprise: the old ones, as far as they tend to persist."""
    law, correlation = source.kernel.law, source.kernel.correlation
    if isinstance(law, Categorical):
        return jnp.where(correlation > 0.5, previous, law.typical())
    return correlation * previous + (1 - correlation) * law.typical()


def propose(
    sources: dict[str, Source],
    drawn: dict[str, MixingState],
    baselines: dict[str, Array],
    surprises: dict[str, Surprise],
    uniforms: dict[str, Float[Array, "3 particles count"]],
) -> tuple[dict[str, MixingState], Float[Array, " particles"]]:
    """New variables in place of those `drawn` from the kernels, and log(kernel / proposal)."""
    turn = jnp.floor(next(iter(uniforms.values()))[0, :, :1] * len(sources))
    proposed, log_ratios = {}, []
    for index, (name, source) in enumerate(sources.items()):
        kernel, (value, link), (_, swap, quantile) = source.kernel, drawn[name], uniforms[name]
        rivals = name == "transition" and source.count > 1
        chance, guide = _guide(source, link, baselines[name], surprises[name])
        chance = chance * (_MOST_SWAPS_OF_RIVALS if rivals else _MOST_SWAPS)
        swapped = (turn == index) & (swap < chance)
        value = jnp.where(swapped, guide.quantile(quantile), value)
        link = jnp.where(swapped, kernel.released(link), link)
        gain = guide.log_density(value) - kernel.given(link).log_density(value)
        gain = jnp.where(kernel.holds(link) | (chance == 0), -jnp.inf, gain - kernel.log_release())
        proposed[name] = MixingState(value, link)
        log_ratios.append(jnp.sum(_log_blend(chance, gain), axis=1))
    if len(sources) == 1:
        return proposed, -log_ratios[0]
    return proposed, math.log(len(sources)) - jnp.logaddexp(*log_ratios)


def _log_blend(chance: Array, gain: Array) -> Array:
    """`log(1 - chance + chance exp(gain))`, with one logarithm and no overflow."""
    small = jnp.exp(-jnp.abs(gain))
    blend = jnp.where(gain > 0, (1 - chance) * small + chance, 1 - chance + chance * small)
    return jnp.maximum(gain, 0) + vectorized.log(blend)


def _guide(
    source: Source, link: Array, base: Array, surprise: Surprise
) -> tuple[Array, _Logistic | _Choice]:
    """How surprising the observation is, from 0 to 1, and a guide to the posterior."""
    law = source.kernel.given(link)
    variance, shift = law.effect(base)
    visible = surprise.share * variance > jnp.finfo(base.dtype).eps
    surprise = jax.tree.map(lambda term: jnp.where(visible, term, 1), surprise)
    excess = jnp.maximum(surprise.distance - surprise.rank, 0)
    chance = excess / (excess + _HALFWAY * jnp.sqrt(2 * surprise.rank))
    # The rest of the forecast's variance, in units of this noise's.
    rest = jnp.maximum(1 / surprise.share - variance, 0)
    if isinstance(law, Categorical):
        return chance, _choice(law, surprise, rest, shift)
    assert isinstance(law, ContinuousLaw)
    return chance, _logistic(law, surprise, rest, shift)


def _misfit(surprise: Surprise, moved: Array) -> Array:
    """The squared error in units of this noise, once the shift has moved from its baseline."""
    distance = surprise.distance - moved * (2 * surprise.cross - moved * surprise.skew)
    return jnp.maximum(distance, 0) / surprise.share


def _choice(law: Categorical, surprise: Surprise, rest: Array, shift: Array) -> _Choice:
    surprise, rest, shift = jax.tree.map(lambda x: x[..., None], (surprise, rest, shift))
    total = rest + law.variances
    cost = surprise.rank * vectorized.log(total) + _misfit(surprise, law.shifts - shift) / total
    log_weights = log_probabilities(law.weights) - cost / 2
    log_weights = log_weights - jnp.max(log_weights, axis=-1, keepdims=True)
    return _Choice(log_weights - logsumexp(log_weights, axis=-1, keepdims=True))


def _logistic(law: ContinuousLaw, surprise: Surprise, rest: Array, shift: Array) -> _Logistic:
    """Laplace's approximation to the posterior's outermost mode.

    The likelihood has the GIG form in `rest + variance`. So a large variance has a GIG posterior,
    whose mode starts Newton's method.
    """
    p, a, b = law.gig_form()
    rank, pull, push = (
        surprise.rank,
        surprise.skew / surprise.share,
        _misfit(surprise, -rest - shift),
    )
    rest = rest + law.floor
    far = gig.crest(p - rank / 2, a + pull, b + push)
    x = jnp.maximum(far - rest, gig.crest(p, a, b))
    curvature = jnp.ones_like(x)
    for _ in range(_NEWTON_STEPS):
        total = rest + x
        part, outward, inward = x / total, push / total, pull * total
        force = part * (outward - inward - rank)
        slope = p + (b / x - a * x + force) / 2
        curvature = (b / x + a * x + part**2 * (outward + inward) - (1 - part) * force) / 2
        curvature = jnp.maximum(curvature, (_WIDTH / _WIDEST) ** 2)
        step = jnp.clip(slope / curvature, -1, 1)
        x = x * (2 + step) / (2 - step)
    return _Logistic(vectorized.log(x), _WIDTH / jnp.sqrt(curvature))
