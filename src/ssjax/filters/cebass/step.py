"""One step of CE-BASS: propose candidates, resample them, and report.

This is algorithm 2 of Fisch et al. (2020), or their algorithm 1 if the only horizon is 1. The
candidates are resampled as one flat array: the descendants with no anomaly, then the anomalous
descendants, then any joint anomalies, then those that were back-sampled.
In each part the last axis is the particles.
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
from ssjax.filters.cebass.joint import (
    JointCandidates,
    joint_kinds,
    joint_log_probabilities,
    propose_joint,
)
from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.filters.cebass.state import CEBASSInfo, CEBASSState, WeightedParticles, WindowBuffer
from ssjax.filters.cebass.survivors import Survivor, apply_anomaly
from ssjax.math.linalg import safe_reciprocal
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

    joint = None
    if state.joint_sizes is not None:
        prior, joint = _with_joint_anomalies(state, system, prior, randomness.variates)
    descendants = propose_descendants(state, system, prior, randomness.variates)
    if state.buffer is None:
        buffer = None
        selection = _select_descendants(state, descendants, joint, randomness.resampling_uniform)
    else:
        buffer = backsampling.add_row(state.buffer, state, system, prior, descendants.updates)
        selection, buffer = _select_with_back_sampling(
            state, buffer, descendants, joint, system, prior, horizons, randomness
        )

    inherited = take(descendants.updates.latest, selection.indices % particles)
    ages = (state.ages + 1) % state.ages.size
    apply_anomalies = jax.vmap(apply_anomaly, (0, 0, None))
    beliefs, latest, history = apply_anomalies(selection.survivors, inherited, ages)
    log_weights, _ = resampling.normalize(selection.log_weights)
    joint_sizes = state.joint_sizes
    if joint is not None and joint_sizes is not None:
        joint_sizes = jnp.where(ages[:, None, None] == 0, joint.sizes, joint_sizes)
    new_state = state._replace(
        joint_sizes=joint_sizes,
        beliefs=beliefs,
        log_weights=log_weights,
        latest=latest,
        history=history,
        ages=ages,
        buffer=buffer,
        key=key,
    )
    # Merging adds Monte Carlo error, so the row is reported first.
    step = _report_row(state, descendants, joint, new_state, selection.log_density)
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


def _with_joint_anomalies(
    state: CEBASSState, system: ObservedSystem, prior: AnomalyPrior, variates: InflationVariates
) -> tuple[AnomalyPrior, JointCandidates]:
    """The joint candidates, and the prior with their share taken from that of no anomaly."""
    kinds = joint_kinds(system.y.size, system.shock_directions.shape[1])
    log_shares = joint_log_probabilities(prior, kinds)
    # Sharing variates with another candidate leaves each one's weight unbiased.
    joint = propose_joint(state, system, prior, variates.logistic[0, 0])
    log_weights = joint.log_weights + prior.log_no_anomaly + log_shares[:, None]
    log_no_anomaly = prior.log_no_anomaly + jnp.log1p(-jnp.sum(jnp.exp(log_shares)))
    return prior._replace(log_no_anomaly=log_no_anomaly), joint._replace(log_weights=log_weights)


def _current_log_weights(
    descendants: Descendants, joint: JointCandidates | None
) -> Float[Array, " candidates"]:
    """Of the candidates that descend from the current particles."""
    parts = [descendants.typical_log_weights, descendants.anomalous.log_weight.ravel()]
    if joint is not None:
        parts.append(joint.log_weights.ravel())
    return jnp.concatenate(parts)


def _joint_survivors(
    state: CEBASSState, joint: JointCandidates, indices: Int[Array, " particles"]
) -> Survivor:
    """The joint candidates at flat `indices`, whose beliefs already hold their anomalies."""
    kind, parent = jnp.unravel_index(indices, joint.log_weights.shape)
    beliefs = take(joint.beliefs, (kind, parent))
    zeros = jnp.zeros_like(state.log_weights)
    return Survivor(
        belief=beliefs,
        effect=jnp.zeros_like(beliefs.mean),
        component=(joint.sizes.shape[1] + kind).astype(jnp.int32),
        horizon=jnp.ones(zeros.shape, jnp.int32),
        size=zeros,
        variance=zeros,
        history=take(state.history, parent),
    )


def _select_descendants(
    state: CEBASSState,
    descendants: Descendants,
    joint: JointCandidates | None,
    uniform: Float[Array, ""],
    back_sampled_log_weights: Float[Array, "..."] | None = None,
) -> _Selection:
    """Resample the candidates, by Fearnhead and Clifford (2003).

    Where a back-sampled candidate is chosen, its entry in `survivors` is only a placeholder.
    """
    parts = [_current_log_weights(descendants, joint)]
    if back_sampled_log_weights is not None:
        parts.append(back_sampled_log_weights.ravel())
    log_weights, log_density = resampling.normalize(jnp.concatenate(parts))
    indices, log_weights = resampling.prune(uniform, log_weights, state.log_weights.size)
    survivors = jax.vmap(descendant_at, (None, None, 0))(descendants, state.history, indices)
    if joint is not None:
        first = descendants.typical_log_weights.size + descendants.anomalous.log_weight.size
        others = _joint_survivors(state, joint, jnp.maximum(indices - first, 0))
        survivors = jax.vmap(select)(indices < first, survivors, others)
    return _Selection(
        indices=indices,
        survivors=survivors,
        log_weights=log_weights,
        log_density=log_density,
    )


def _select_with_back_sampling(
    state: CEBASSState,
    buffer: WindowBuffer,
    descendants: Descendants,
    joint: JointCandidates | None,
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
        state, descendants, joint, randomness.resampling_uniform, candidates.draws.log_weight
    )

    first = _current_log_weights(descendants, joint).size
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
    before: CEBASSState,
    descendants: Descendants,
    joint: JointCandidates | None,
    after: CEBASSState,
    log_density: Float[Array, ""],
) -> Step:
    """The moments of the mixture, and the anomalies of this row and of the row `lag` rows back."""
    anomalous_log_weights = descendants.anomalous.log_weight
    _, predictive_log_density = resampling.normalize(_current_log_weights(descendants, joint))
    probability = jnp.sum(jnp.exp(anomalous_log_weights - log_density), axis=(1, 2))
    size = descendants.mean_size
    if joint is not None:
        by_kind = jnp.sum(jnp.exp(joint.log_weights - log_density), axis=1, keepdims=True)
        jointly = jnp.where(joint.sizes != 0, by_kind, 0)
        probability = probability + jnp.sum(jointly, axis=0)
        size = size + jnp.sum(jointly * (joint.sizes - size), axis=0) * safe_reciprocal(probability)
    oldest = jnp.argmax(after.ages)[None]
    lagged = take(after.history, np.s_[:, oldest]).estimate(
        after.log_weights, probability.size, take(after.joint_sizes, oldest)
    )
    lagged = take(lagged, 0)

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
        size=size,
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
