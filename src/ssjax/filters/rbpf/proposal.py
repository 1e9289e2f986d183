"""The guided proposal: mixing variables drawn in the light of the observation.

Each variable keeps its draw from the kernel, or, the more outlying the observation the more often,
swaps it for a draw from a guide to its posterior. The kernel stays in this defensive mixture, so
the importance weights are bounded (Hesterberg 1995). Where both noises could explain an outlier,
each particle picks one of them at random to try.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend import vectorized
from ssjax.filters.rbpf.bank import KalmanBank
from ssjax.filters.rbpf.guides import PerVariable, fit_guide
from ssjax.filters.rbpf.likelihood import MixingLikelihood
from ssjax.filters.rbpf.state import MixingValues
from ssjax.math.gaussian.belief import Belief
from ssjax.models.noise.markov import MixingKernel, MixingState
from ssjax.models.noise.mixing import Categorical

_LARGEST_SWAP_PROBABILITY = 0.9
# Shocks with variables of their own often stand in for one another, so fewer swap at once.
_LARGEST_SWAP_PROBABILITY_PER_SHOCK = 0.5
# The probability is half its largest this many standard deviations above the chi-square's mean.
_HALF_SWAP_DEVIATIONS = 4.0


class GuideUniforms(NamedTuple):
    """The uniform draws that the guided proposal uses."""

    source_choice: Float[Array, "particles 1"]
    """Picks the noise whose variables a particle may swap."""
    swap: dict[str, PerVariable]
    quantile: dict[str, PerVariable]


def guided_proposal(
    bank: KalmanBank,
    beliefs: Belief,
    y: Float[Array, " p"],
    previous: MixingValues,
    drawn: dict[str, MixingState],
    uniforms: GuideUniforms,
) -> tuple[dict[str, MixingState], Float[Array, " particles"]]:
    """New variables in place of those `drawn` from the kernels, and log(kernel / proposal)."""
    # The proposal carries no gradient: the weights do.
    bank = lax.stop_gradient(bank)
    sources = bank.sources
    baselines = {name: _baseline(sources[name].kernel, previous[name]) for name in sources}
    likelihoods = bank.mixing_likelihoods(
        lax.stop_gradient(beliefs), baselines, lax.stop_gradient(y)
    )
    chosen_source = jnp.floor(uniforms.source_choice * len(sources))

    proposed = {}
    # For each source, log(proposal / kernel) given that it is the one chosen.
    log_ratios = []
    for index, (name, source) in enumerate(sources.items()):
        kernel = source.kernel
        law = kernel.given(drawn[name].link)
        baseline_variance, _ = law.effect(baselines[name])
        likelihood = _without_uninformed(likelihoods[name], baseline_variance)
        guide = fit_guide(law, baselines[name], likelihood)
        per_shock = name == "transition" and source.count > 1
        swap_probability = _swap_probability(likelihood, per_shock)

        swapped = (chosen_source == index) & (uniforms.swap[name] < swap_probability)
        value = jnp.where(swapped, guide.quantile(uniforms.quantile[name]), drawn[name].value)
        link = jnp.where(swapped, kernel.released(drawn[name].link), drawn[name].link)
        proposed[name] = MixingState(value=value, link=link)

        log_guide_ratio = (
            guide.log_density(value) - kernel.given(link).log_density(value) - kernel.log_release()
        )
        # A value that is held over from the last row can only have come from the kernel.
        from_kernel = kernel.holds(link) | (swap_probability == 0)
        log_guide_ratio = jnp.where(from_kernel, -jnp.inf, log_guide_ratio)
        log_ratios.append(jnp.sum(_log_mixture_ratio(swap_probability, log_guide_ratio), axis=1))

    if len(sources) == 1:
        return proposed, -log_ratios[0]
    return proposed, math.log(2) - jnp.logaddexp(log_ratios[0], log_ratios[1])


def _baseline(kernel: MixingKernel, previous: PerVariable) -> PerVariable:
    """Values to expand the likelihood about: the old ones, as far as they tend to persist."""
    typical = kernel.law.typical()
    if isinstance(kernel.law, Categorical):
        return jnp.where(kernel.correlation > 0.5, previous, typical)
    return kernel.correlation * previous + (1 - kernel.correlation) * typical


def _without_uninformed(likelihood: MixingLikelihood, variance: PerVariable) -> MixingLikelihood:
    """Put ones for the terms of any variable whose effect on the forecast is lost in rounding.

    Its guide is then finite, and it never swaps, since its distance does not exceed its rank.
    """
    informed = likelihood.share * variance > jnp.finfo(variance.dtype).eps
    return jax.tree.map(lambda term: jnp.where(informed, term, 1), likelihood)


def _swap_probability(likelihood: MixingLikelihood, per_shock: bool) -> PerVariable:
    """Zero for an ordinary observation, rising as the distance outgrows its chi-square law."""
    excess = jnp.maximum(likelihood.distance - likelihood.rank, 0)
    deviation = jnp.sqrt(2 * likelihood.rank)
    largest = _LARGEST_SWAP_PROBABILITY_PER_SHOCK if per_shock else _LARGEST_SWAP_PROBABILITY
    return excess / (excess + _HALF_SWAP_DEVIATIONS * deviation) * largest


def _log_mixture_ratio(probability: PerVariable, log_ratio: PerVariable) -> PerVariable:
    """`log(1 - probability + probability exp(log_ratio))`, with one logarithm and no overflow."""
    decay = jnp.exp(-jnp.abs(log_ratio))
    scaled = jnp.where(
        log_ratio > 0,
        (1 - probability) * decay + probability,
        1 - probability + probability * decay,
    )
    return jnp.maximum(log_ratio, 0) + vectorized.log(scaled)
