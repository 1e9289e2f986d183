"""The current particles' descendants: the candidates of algorithm 1 of Fisch et al. (2020).

Each particle has one descendant with no anomaly at this row, and some with one in each component.
An anomaly is a rank-one change to the result of an ordinary Kalman step, so one step serves all.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.trees import take
from ssjax.filters.cebass.inflation import InflationDraw, InflationVariates, draw_inflation
from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.filters.cebass.state import NO_ANOMALY, AnomalyHistory, CEBASSState, LatestAnomaly
from ssjax.filters.cebass.survivors import Survivor
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import (
    Belief,
    Dynamics,
    Emission,
    Innovation,
    Transition,
    with_diffuse_phase,
)
from ssjax.math.linalg import dot, matmul, matvec, safe_reciprocal

# An anomaly's age stops here, so that an int32 does not overflow on an endless stream.
_OLDEST_AGE = 2**30


class ObservedSystem(NamedTuple):
    """The model's equations at one row, and that row's observation."""

    transition: Transition
    dynamics: Dynamics
    """The same, in the form that is fastest to predict with."""
    shock_directions: Float[Array, "n shocks"]
    emission: Emission
    y: Float[Array, " p"]


class ParticleUpdate(NamedTuple):
    """A particle's Kalman step with no anomaly, and the row's likelihood of each anomaly."""

    expected: Float[Array, " p"]
    expected_cov: Float[Array, "p p"]
    log_density: Float[Array, ""]
    profile_log_density: Float[Array, " components"]
    """The log density with each component's anomaly at its least-squares size."""
    score: Float[Array, " components"]
    """The log density's slope in each anomaly's size."""
    information: Float[Array, " components"]
    """Its negative curvature."""
    effects: Float[Array, "n components"]
    """How a unit anomaly in each component moves the updated mean."""
    scored_cells: Float[Array, ""]
    latest: LatestAnomaly
    """The particle's latest anomaly, as refined by this row."""


class Descendants(NamedTuple):
    """The candidates that descend from the current particles."""

    beliefs: Belief
    """Each particle's, after a step with no anomaly."""
    updates: ParticleUpdate
    typical_log_weights: Float[Array, " particles"]
    """Of the descendants with no anomaly."""
    anomalous: InflationDraw
    """The others, over (components, descendants, particles), with their whole log-weights."""
    mean_size: Float[Array, " components"]
    """The mean size of each component's anomaly, if there is one."""


def propose_descendants(
    state: CEBASSState, system: ObservedSystem, prior: AnomalyPrior, variates: InflationVariates
) -> Descendants:
    """Step every particle, and weigh its descendants.

    `variates` run over (components, descendants, particles).
    """

    def update_all(beliefs: Belief) -> tuple[Belief, ParticleUpdate]:
        return jax.vmap(_update_particle, (0, 0, None))(beliefs, state.latest, system)

    beliefs, updates = with_diffuse_phase(update_all, state.beliefs)
    drawn = draw_inflation(
        variates,
        shape=prior.shape,
        scale=prior.scales[:, None, None],
        score=updates.score.T[:, None],
        information=updates.information.T[:, None],
    )
    # Leaving the component's prior out keeps its mean size defined where that prior is zero.
    log_evidence = (state.log_weights + updates.profile_log_density.T)[:, None] + drawn.log_weight
    mean_size = jnp.sum(jax.nn.softmax(log_evidence, axis=(1, 2)) * drawn.size, axis=(1, 2))
    log_prior = log_prior_per_descendant(prior, variates)
    return Descendants(
        beliefs=beliefs,
        updates=updates,
        typical_log_weights=state.log_weights + prior.log_no_anomaly + updates.log_density,
        anomalous=drawn._replace(log_weight=log_evidence + log_prior[:, None, None]),
        mean_size=mean_size,
    )


def log_prior_per_descendant(
    prior: AnomalyPrior, variates: InflationVariates
) -> Float[Array, " components"]:
    """Each component's prior probability, shared among a particle's descendants in it."""
    _, descendants, _ = variates.logistic.shape
    return prior.log_probability - math.log(descendants)


def descendant_at(
    descendants: Descendants, history: AnomalyHistory, index: Int[Array, ""]
) -> Survivor:
    """The candidate at a flat `index`, counting those with no anomaly first."""
    particles = descendants.typical_log_weights.size
    draws = descendants.anomalous
    parent = index % particles
    is_anomalous = index >= particles
    position = jnp.unravel_index(jnp.maximum(index - particles, 0), draws.size.shape)
    component, _, _ = position
    return Survivor(
        belief=take(descendants.beliefs, parent),
        effect=descendants.updates.effects[parent, :, component],
        component=jnp.where(is_anomalous, component, NO_ANOMALY).astype(jnp.int32),
        horizon=jnp.ones((), jnp.int32),
        size=jnp.where(is_anomalous, draws.size[position], 0),
        variance=jnp.where(is_anomalous, draws.variance[position], 0),
        history=take(history, parent),
    )


def _update_particle(
    belief: Belief, latest: LatestAnomaly, system: ObservedSystem
) -> tuple[Belief, ParticleUpdate]:
    """One Kalman step.

    An anomaly of unit size adds a vector s to the innovation e: a unit vector for a channel, and
    C times its direction for a shock. Its score is `s' S^-1 e`, and its information `s' S^-1 s`.
    Below, all of these are in terms of the innovation's uncorrelated residuals.
    """
    predicted = gaussian.predict(belief, system.dynamics)
    expected = gaussian.observe(predicted, system.emission)
    filtered, innovation = gaussian.update(predicted, system.emission, system.y)

    loadings = matmul(innovation.inverse_ldl_factor, system.emission.matrix)
    signatures = jnp.hstack(
        [innovation.inverse_ldl_factor, matmul(loadings, system.shock_directions)]
    )
    score = matvec(signatures.T, innovation.precisions * innovation.residuals)
    information = matvec(signatures.T**2, innovation.precisions)

    # Built from what is left over, since the distance less the part explained would cancel.
    least_squares_size = score * safe_reciprocal(information)
    remainders = innovation.residuals[:, None] - signatures * least_squares_size
    log_peak = _log_peak_density(innovation.precisions)
    profile_log_density = log_peak - matvec(remainders.T**2, innovation.precisions) / 2
    if predicted.start is not None:
        # A cell that identifies a weak diffuse direction has a term of its own in the density.
        diffuse_term = innovation.log_density - (log_peak - innovation.distance / 2)
        any_unscored = innovation.scored < jnp.sum(~jnp.isnan(system.y))
        profile_log_density += jnp.where(any_unscored, diffuse_term, 0)

    # Only a shock moves the state. The update has already made part of that move, or a false one.
    state_changes = jnp.hstack([jnp.zeros_like(innovation.gains.T), system.shock_directions])
    return filtered, ParticleUpdate(
        expected=expected.mean,
        expected_cov=expected.reported_cov,
        log_density=innovation.log_density,
        profile_log_density=profile_log_density,
        score=score,
        information=information,
        effects=state_changes - matmul(innovation.gains.T, signatures),
        scored_cells=innovation.scored,
        latest=_refine_size(latest, system.transition, loadings, innovation),
    )


def _log_peak_density(precisions: Float[Array, " p"]) -> Float[Array, ""]:
    """The log density of the scored cells, were their residuals all zero."""
    scored = precisions > 0
    log_precisions = jnp.log(jnp.where(scored, precisions, 1))
    return jnp.sum(jnp.where(scored, log_precisions - gaussian.LOG_TWO_PI, 0)) / 2


def _refine_size(
    latest: LatestAnomaly,
    transition: Transition,
    loadings: Float[Array, "p n"],
    innovation: Innovation,
) -> LatestAnomaly:
    """One step of a fixed-point smoother for the size of an earlier anomaly."""
    cross_cov = matvec(transition.matrix, latest.cross_cov)
    cov_with_residuals = matvec(loadings, cross_cov)
    return LatestAnomaly(
        component=latest.component,
        age=jnp.minimum(latest.age, _OLDEST_AGE) + 1,
        size=latest.size + dot(cov_with_residuals, innovation.precisions * innovation.residuals),
        cross_cov=cross_cov - matvec(innovation.gains.T, cov_with_residuals),
    )
