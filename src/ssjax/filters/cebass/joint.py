"""Candidates for a row in which several channels are outliers, or several shocks come at once.

The paper allows one anomaly in a row, and would spread such an event over the clean rows around
it. Here all the channels, or all the shocks, may gain the variances `scale / omega` together, with
one omega ~ Gamma(shape, shape). Each particle draws one candidate of each kind, at the cost of a
Kalman update. They are not back-sampled.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.filters.cebass.descendants import ObservedSystem
from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.filters.cebass.state import CEBASSState
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, with_diffuse_phase
from ssjax.math.linalg import diagonal_matrix, dot, matmul, matvec, safe_reciprocal

# A kind's prior probability, over the mean of its components'. It is small so that one faint
# anomaly is not taken for several.
_RELATIVE_PROBABILITY = 0.01
# The scale of the logistic proposal for log omega, whose tails then cover the posterior's.
_PROPOSAL_SCALE = 0.4
# A component is reported as part of the event if its size is beyond this many times its scale.
_REPORTED_SCALES = 3.0


class JointCandidates(NamedTuple):
    """One candidate for each kind and particle."""

    beliefs: Belief
    log_weights: Float[Array, "kinds particles"]
    sizes: Float[Array, "kinds components"]
    """The mean size in each component, or zero where it is not part of the event."""


def joint_kinds(channels: int, shocks: int) -> Bool[np.ndarray, "kinds components"]:
    """The components of each kind. One channel cannot show more than one anomaly, and has none."""
    is_channel = np.arange(channels + shocks) < channels
    kinds = [kind for kind in (is_channel, ~is_channel) if channels > 1 and kind.sum() > 1]
    return np.array(kinds, bool).reshape(len(kinds), channels + shocks)


def joint_log_probabilities(
    prior: AnomalyPrior, kinds: Bool[np.ndarray, "kinds components"]
) -> Float[Array, " kinds"]:
    """The log probability of each kind, at a row that has no single anomaly."""
    # The floor keeps the gradient finite if every probability is zero.
    log_probability = jnp.maximum(prior.log_probability, jnp.finfo(prior.shape.dtype).min / 2)
    totals = jax.nn.logsumexp(jnp.where(kinds, log_probability, -jnp.inf), axis=1)
    return totals + jnp.asarray(np.log(_RELATIVE_PROBABILITY / kinds.sum(axis=1)), totals.dtype)


def propose_joint(
    state: CEBASSState,
    system: ObservedSystem,
    prior: AnomalyPrior,
    logistic: Float[Array, " particles"],
) -> JointCandidates:
    """Draw and weigh the candidates. Their weights leave out the prior probability of the kind."""
    kinds = joint_kinds(system.y.size, system.shock_directions.shape[1])
    scales = jnp.where(kinds, prior.scales, 0)

    def update_all(beliefs: Belief) -> tuple[Belief, tuple[Belief, Array, Array]]:
        def of_kind(scales: Float[Array, " components"]) -> tuple[Belief, Array, Array]:
            update = jax.vmap(_inflated_update, (0, 0, None, None, None))
            return update(beliefs, logistic, system, scales, prior.shape)

        filtered, log_evidence, sizes = jax.vmap(of_kind)(scales)
        if filtered.start is None and state.beliefs.start is not None:
            stacked = jax.tree.map(lambda x: jnp.stack([x] * len(kinds)), state.beliefs.start)
            filtered = filtered._replace(start=stacked)
        return beliefs, (filtered, log_evidence, sizes)

    _, (beliefs, log_evidence, sizes) = with_diffuse_phase(update_all, state.beliefs)
    log_weights = state.log_weights + log_evidence
    mean_sizes = jnp.sum(jax.nn.softmax(log_weights, axis=1)[..., None] * sizes, axis=1)
    reported = mean_sizes**2 > _REPORTED_SCALES**2 * scales
    return JointCandidates(
        beliefs=beliefs, log_weights=log_weights, sizes=jnp.where(reported, mean_sizes, 0)
    )


def _inflated_update(
    belief: Belief,
    logistic: Float[Array, ""],
    system: ObservedSystem,
    scales: Float[Array, " components"],
    shape: Float[Array, ""],
) -> tuple[Belief, Float[Array, ""], Float[Array, " components"]]:
    """One particle's belief, importance weight and mean sizes, for a draw of omega."""
    channels = system.y.size
    emission = system.emission
    directions = system.shock_directions
    predicted = gaussian.predict(belief, system.dynamics)
    signatures = jnp.hstack(
        [jnp.eye(channels, dtype=scales.dtype), matmul(emission.matrix, directions)]
    )

    # The proposal is centred where the posterior would be if the anomalies were all of the error.
    observed = ~jnp.isnan(system.y)
    error = jnp.where(
        observed, system.y - emission.offset - matvec(emission.matrix, predicted.mean), 0
    )
    precisions = safe_reciprocal(matvec(signatures**2, scales))
    cells = jnp.sum(observed).astype(scales.dtype)
    centre = (2 * shape + cells) / (2 * shape + dot(error, precisions * error))
    log_omega = lax.stop_gradient(jnp.log(centre) + _PROPOSAL_SCALE * logistic)
    log_proposal = -logistic - 2 * jax.nn.softplus(-logistic) - math.log(_PROPOSAL_SCALE)
    log_prior = shape * (jnp.log(shape) + log_omega - jnp.exp(log_omega)) - lax.lgamma(shape)

    variances = scales * jnp.exp(-log_omega)
    shock_cov = matmul(directions * variances[channels:], directions.T)
    noise_cov = emission.cov + diagonal_matrix(variances[:channels])
    filtered, innovation = gaussian.update(
        predicted._replace(cov=predicted.cov + shock_cov),
        emission.with_cov(noise_cov, independent=emission.independent),
        system.y,
    )
    # A row with nothing to score must have a density of exactly one.
    log_ratio = jnp.where(innovation.scored > 0, log_prior - log_proposal, 0)
    sizes = variances * matvec(signatures.T, innovation.score)
    return filtered, innovation.log_density + log_ratio, sizes
