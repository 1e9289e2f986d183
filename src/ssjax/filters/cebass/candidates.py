"""The current particles' descendants, and the particles that the survivors become."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.trees import select, take
from ssjax.filters.cebass import inflation
from ssjax.filters.cebass.state import NO_ANOMALY, AnomalyTrail, CEBASSState, LatestAnomaly
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Transition, with_diffuse_phase
from ssjax.math.linalg import dot, matmul, matvec, outer, safe_reciprocal


class Row(NamedTuple):
    """One observation, and the model at that step."""

    transition: Transition
    directions: Float[Array, "n shocks"]
    emission: Emission
    y: Float[Array, " p"]


class AnomalyPrior(NamedTuple):
    """The prior on one row's anomaly."""

    log_typical: Float[Array, ""]
    """The log probability that there is none."""
    log_probability: Float[Array, " components"]
    """For each of a component's descendants."""
    scales: Float[Array, " components"]
    """As variances."""
    shape: Float[Array, ""]


class Fresh(NamedTuple):
    """Each particle's descendants: one with no anomaly at this row, and some with each kind."""

    beliefs: Belief
    now: "Continuation"
    typical: Float[Array, " particles"]
    """The log-weights of those with no anomaly."""
    anomalous: inflation.Proposal
    """The others, over components, descendants and particles."""
    size: Float[Array, " components"]
    """The mean size of each component's anomaly, if there is one."""


class Continuation(NamedTuple):
    """A particle after an ordinary Kalman step, and what the row says of each anomaly."""

    expected: Float[Array, " p"]
    expected_cov: Float[Array, "p p"]
    log_density: Float[Array, ""]
    explained: Float[Array, " components"]
    """The log density once each component's least-squares anomaly is taken out."""
    score: Float[Array, " components"]
    information: Float[Array, " components"]
    effects: Float[Array, "n components"]
    """How a unit anomaly in each component moves the updated mean."""
    scored: Float[Array, ""]
    latest: LatestAnomaly


class Choice(NamedTuple):
    """A survivor, before its anomaly (if any) is applied to its belief."""

    belief: Belief
    effect: Float[Array, " n"]
    component: Int[Array, ""]
    horizon: Int[Array, ""]
    size: Float[Array, ""]
    variance: Float[Array, ""]
    trail: AnomalyTrail
    """The ancestor's, as it stood `horizon` rows ago."""


def propose(state: CEBASSState, row: Row, prior: AnomalyPrior, noise: inflation.Noise) -> Fresh:
    """The candidates of algorithm 1 of Fisch et al. (2020)."""
    advance = jax.vmap(_continue_particle, (0, 0, None))
    beliefs, now = with_diffuse_phase(
        lambda beliefs: advance(beliefs, state.latest, row), state.beliefs
    )
    scales, score, information = (
        x[:, None] for x in (prior.scales[:, None], now.score.T, now.information.T)
    )
    drawn = inflation.propose(noise, prior.shape, scales, score, information)
    evidence = (state.log_weights + now.explained.T)[:, None] + drawn.log_weight
    size = jnp.sum(jax.nn.softmax(evidence, axis=(1, 2)) * drawn.size, axis=(1, 2))
    anomalous = drawn._replace(log_weight=evidence + prior.log_probability[:, None, None])
    typical = state.log_weights + prior.log_typical + now.log_density
    return Fresh(beliefs, now, typical, anomalous, size)


def choose(fresh: Fresh, trail: AnomalyTrail, index: Int[Array, ""]) -> Choice:
    """The candidate at `index`, counting the typical ones first."""
    count = fresh.typical.shape[0]
    parent, anomalous = index % count, index >= count
    where = jnp.unravel_index(jnp.maximum(index - count, 0), fresh.anomalous.size.shape)
    return Choice(
        take(fresh.beliefs, parent),
        fresh.now.effects[parent, :, where[0]],
        jnp.where(anomalous, where[0], NO_ANOMALY).astype(jnp.int32),
        jnp.ones((), jnp.int32),
        jnp.where(anomalous, fresh.anomalous.size[where], 0),
        jnp.where(anomalous, fresh.anomalous.variance[where], 0),
        take(trail, parent),
    )


def _continue_particle(
    belief: Belief, latest: LatestAnomaly, row: Row
) -> tuple[Belief, Continuation]:
    """One Kalman step. Every anomaly at this row is a rank-one change to its result."""
    transition, directions, emission, y = row
    predicted = gaussian.predict(belief, transition)
    expected = gaussian.observe(predicted, emission)
    belief, innovation = gaussian.update(predicted, emission, y)
    residuals, precisions, gains, inverse_ldl_factor, log_density = innovation
    rows = matmul(inverse_ldl_factor, emission.matrix)

    signals = jnp.hstack([inverse_ldl_factor, matmul(rows, directions)])
    score = matvec(signals.T, precisions * residuals)
    information = matvec(signals.T**2, precisions)
    # Built from what is left over, since the distance less the part explained would cancel.
    left = residuals[:, None] - signals * (score * safe_reciprocal(information))
    scored = precisions > 0
    peak = jnp.where(scored, jnp.log(jnp.where(scored, precisions, 1)) - gaussian.LOG_TWO_PI, 0)
    explained = (jnp.sum(peak) - matvec(left.T**2, precisions)) / 2
    if predicted.start is not None:
        # A cell that is spent on a faint diffuse direction has a term of its own in the density.
        unscored = log_density - (jnp.sum(peak) - innovation.distance) / 2
        explained += jnp.where(innovation.scored < jnp.sum(~jnp.isnan(y)), unscored, 0)
    direct = jnp.hstack([jnp.zeros_like(gains.T), directions])

    cross = matvec(transition.matrix, latest.cross)
    link = matvec(rows, cross)
    latest = LatestAnomaly(
        latest.component,
        jnp.minimum(latest.age, 2**30) + 1,
        latest.size + dot(link, precisions * residuals),
        cross - matvec(gains.T, link),
    )
    return belief, Continuation(
        expected.mean,
        expected.reported_cov,
        log_density,
        explained,
        score,
        information,
        direct - matmul(gains.T, signals),
        innovation.scored,
        latest,
    )


def become_particle(
    choice: Choice, inherited: LatestAnomaly, ages: Int[Array, " slots"]
) -> tuple[Belief, LatestAnomaly, AnomalyTrail]:
    """Apply a survivor's anomaly. Without one, it keeps the `inherited` latest anomaly."""
    cross = choice.variance * choice.effect
    belief = choice.belief._replace(
        mean=choice.belief.mean + choice.size * choice.effect,
        cov=choice.belief.cov + choice.variance * outer(choice.effect, choice.effect),
    )
    own = LatestAnomaly(choice.component, choice.horizon - 1, choice.size, cross)
    latest = select(choice.component == NO_ANOMALY, inherited, own)

    older = choice.trail
    components = jnp.where(ages < choice.horizon, NO_ANOMALY, older.components)
    here = ages == latest.age
    trail = AnomalyTrail(
        jnp.where(here, latest.component, components), jnp.where(here, latest.size, older.sizes)
    )
    return belief, latest, trail
