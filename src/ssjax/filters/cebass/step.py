"""One step of CE-BASS: propose candidates, resample them, and report.

This is algorithm 2 of Fisch et al. (2020), or their algorithm 1 if the only horizon is 1. The
candidates are resampled as one flat array: the descendants with no anomaly, then the anomalous
descendants, then those that were back-sampled. In each part the last axis is the particles.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.trees import select, take
from ssjax.core.results import Step
from ssjax.filters.cebass import backsampling, inflation
from ssjax.filters.cebass.descendants import (
    Descendants,
    ObservedSystem,
    descendant_at,
    propose_descendants,
)
from ssjax.filters.cebass.duplicates import merge_duplicates
from ssjax.filters.cebass.horizons import HorizonTable
from ssjax.filters.cebass.inflation import InflationVariates
from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.filters.cebass.state import CEBASSInfo, CEBASSState, WeightedParticles, WindowBuffer
from ssjax.filters.cebass.survivors import Survivor, apply_anomaly
from ssjax.math.sampling import draws, resampling
from ssjax.math.sampling.mixtures import moments_if_known


class _StepRandomness(NamedTuple):
    """All the random numbers of one step."""

    variates: InflationVariates
    resampling_uniform: Float[Array, ""]
    merging_uniform: Float[Array, ""]


class _Selection(NamedTuple):
    """The candidates that survive resampling."""

    indices: Int[Array, " particles"]
    """Into the flat array of candidates."""
    survivors: Survivor
    log_weights: Float[Array, " particles"]
    log_density: Float[Array, ""]
    """The log of the total weight of all the candidates."""


def cebass_step(
    state: CEBASSState,
    system: ObservedSystem,
    prior: AnomalyPrior,
    horizons: HorizonTable,
    descendant_count: int,
) -> tuple[CEBASSState, Step]:
    """Take in one row. The caller moves the state's clock."""
    particles = state.log_weights.size
    draws_shape = (prior.scales.size, descendant_count, particles)
    key, randomness = _draw_randomness(state.key, prior.shape, draws_shape)

    descendants = propose_descendants(state, system, prior, randomness.variates)
    if state.buffer is None:
        buffer = None
        selection = _select_descendants(state, descendants, randomness.resampling_uniform)
    else:
        buffer = backsampling.add_row(state.buffer, state, system, prior, descendants.updates)
        selection, buffer = _select_with_back_sampling(
            state, buffer, descendants, system, prior, horizons, randomness
        )

    inherited = take(descendants.updates.latest, selection.indices % particles)
    ages = (state.ages + 1) % state.ages.size
    apply_anomalies = jax.vmap(apply_anomaly, (0, 0, None))
    beliefs, latest, history = apply_anomalies(selection.survivors, inherited, ages)
    log_weights, _ = resampling.normalize(selection.log_weights)
    new_state = state._replace(
        beliefs=beliefs,
        log_weights=log_weights,
        latest=latest,
        history=history,
        ages=ages,
        buffer=buffer,
        key=key,
    )
    # Merging adds Monte Carlo error, so the row is reported first.
    step = _report_row(state, descendants, new_state, selection.log_density)
    merged_log_weights = merge_duplicates(new_state, randomness.merging_uniform)
    return new_state._replace(log_weights=merged_log_weights), step


def _draw_randomness(
    key: PRNGKeyArray, shape: Float[Array, ""], draws_shape: tuple[int, ...]
) -> tuple[PRNGKeyArray, _StepRandomness]:
    """The next step's key, and this step's random numbers.

    On the CPU each use of a key is a loop of its own to compile and run, so one call draws all the
    uniforms.
    """
    next_key, gamma_key, uniform_key = jax.random.split(key, 3)
    block_shape = (inflation.UNIFORMS_PER_DRAW, *draws_shape)
    block_size = math.prod(block_shape)
    uniforms = draws.uniform(uniform_key, block_size + 2, shape.dtype)
    block = uniforms[:block_size].reshape(block_shape)
    return next_key, _StepRandomness(
        variates=inflation.draw_variates(gamma_key, block, shape),
        resampling_uniform=uniforms[block_size],
        merging_uniform=uniforms[block_size + 1],
    )


def _select_descendants(
    state: CEBASSState,
    descendants: Descendants,
    uniform: Float[Array, ""],
    back_sampled_log_weights: Float[Array, "..."] | None = None,
) -> _Selection:
    """Resample the candidates, by Fearnhead and Clifford (2003).

    Where a back-sampled candidate is chosen, its entry in `survivors` is only a placeholder.
    """
    parts = [descendants.typical_log_weights, descendants.anomalous.log_weight.ravel()]
    if back_sampled_log_weights is not None:
        parts.append(back_sampled_log_weights.ravel())
    log_weights, log_density = resampling.normalize(jnp.concatenate(parts))
    indices, log_weights = resampling.prune(uniform, log_weights, state.log_weights.size)
    return _Selection(
        indices=indices,
        survivors=jax.vmap(descendant_at, (None, None, 0))(descendants, state.history, indices),
        log_weights=log_weights,
        log_density=log_density,
    )


def _select_with_back_sampling(
    state: CEBASSState,
    buffer: WindowBuffer,
    descendants: Descendants,
    system: ObservedSystem,
    prior: AnomalyPrior,
    horizons: HorizonTable,
    randomness: _StepRandomness,
) -> tuple[_Selection, WindowBuffer]:
    """Resample the descendants together with candidates for anomalies at earlier rows."""
    channels = system.y.size
    row_observed = jnp.any(~jnp.isnan(system.y))
    candidates = backsampling.back_sample(
        buffer, horizons.back_sampled(), prior, randomness.variates, row_observed
    )
    taken = backsampling.share_taken(candidates, descendants.updates.latest, channels)
    descendants = descendants._replace(
        typical_log_weights=descendants.typical_log_weights + jnp.log1p(-taken)
    )
    selection = _select_descendants(
        state, descendants, randomness.resampling_uniform, candidates.draws.log_weight
    )

    first = descendants.typical_log_weights.size + descendants.anomalous.log_weight.size
    back_sampled = backsampling.back_sampled_at(
        buffer, candidates, channels, jnp.maximum(selection.indices - first, 0)
    )
    # What is diffuse does not depend on the anomalies, so every particle has the same.
    beliefs = back_sampled.belief._replace(start=selection.survivors.belief.start)
    survivors = jax.vmap(select)(
        selection.indices < first, selection.survivors, back_sampled._replace(belief=beliefs)
    )
    log_rescaling = prior.log_no_anomaly - selection.log_density
    buffer = backsampling.finish_row(buffer, candidates, log_rescaling)
    return selection._replace(survivors=survivors), buffer


def _report_row(
    before: CEBASSState, descendants: Descendants, after: CEBASSState, log_density: Float[Array, ""]
) -> Step:
    """The moments of the mixture, and the anomalies of this row and of the row `lag` rows back."""
    anomalous_log_weights = descendants.anomalous.log_weight
    _, predictive_log_density = resampling.normalize(
        jnp.concatenate([descendants.typical_log_weights, anomalous_log_weights.ravel()])
    )
    probability = jnp.sum(jnp.exp(anomalous_log_weights - log_density), axis=(1, 2))
    oldest_slot = take(after.history, np.s_[:, jnp.argmax(after.ages)[None]])
    lagged = take(oldest_slot.estimate(after.log_weights, probability.size), 0)

    mixture = WeightedParticles(
        weights=jnp.exp(after.log_weights),
        means=after.beliefs.mean,
        covs=jax.vmap(lambda belief: belief.reported_cov)(after.beliefs),
    )
    mean, cov = moments_if_known(mixture.weights, mixture.means, mixture.covs)
    expected, expected_cov = moments_if_known(
        jnp.exp(before.log_weights), descendants.updates.expected, descendants.updates.expected_cov
    )
    info = CEBASSInfo(
        probability=jnp.minimum(probability, 1),
        size=descendants.mean_size,
        lagged_probability=lagged.probability,
        lagged_size=lagged.size,
        predictive_log_density=predictive_log_density,
        particles=mixture,
    )
    return Step(
        mean=mean,
        cov=cov,
        expected=expected,
        expected_cov=expected_cov,
        log_density=log_density,
        info=info,
    )
