"""Forward filtering and backward sampling of the noises, for a stack of particles.

This is the simulation smoother of Durbin and Koopman (2002). Going forward, each particle
simulates noises from their prior, and the error that its Kalman filter would then have made.
Going backward, the smoother's correction turns those noises into a joint draw from their
posterior:

    draw = simulated noise + E[noise | real innovations - simulated innovations]

Nothing is inverted and no states are subtracted, so singular covariances, diffuse states and
small shocks to a large level are all exact. A backward step costs O(n^2).

A *standardised* noise is one divided by its scale, so that its prior is `N(0, 1 / weight)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.learning_smc.system import Predictive, UnitScaleSystem
from ssjax.math.gaussian.belief import Belief, Innovation
from ssjax.math.linalg import matmul, matvec, psd_factor
from ssjax.math.sampling.mixtures import stack_of


class SimulatedFilter(NamedTuple):
    """A particle's filtered belief, and a simulated error of that belief's mean."""

    belief: Belief
    error: Float[Array, "... n"]

    @staticmethod
    def start(belief: Belief, normals: Float[Array, "size n"]) -> "SimulatedFilter":
        """One filter for each row of `normals`."""
        return SimulatedFilter(
            belief=stack_of(belief, normals.shape[0]),
            error=matmul(normals, psd_factor(belief.cov).T),
        )


class SimulationRecord(NamedTuple):
    """What a particle keeps of one row, for the backward pass."""

    simulated: Float[Array, "... m"]
    """The simulated noises, standardised."""
    sensitivity: Float[Array, "... m"]
    """`scale / weight`: how far each moves for a unit of the log-likelihood's slope in it."""
    score: Float[Array, "... p"]
    """`S^-1 (real innovation - simulated innovation)`, where S is their covariance."""
    gain: Float[Array, "... n p"]
    """The Kalman gain K."""


def simulate_forward(
    system: UnitScaleSystem,
    filters: SimulatedFilter,
    variances: Float[Array, "size m"],
    noise_weights: Float[Array, "size m"],
    normals: Float[Array, "size m"],
) -> tuple[SimulatedFilter, SimulationRecord, Innovation]:
    """Take a stack of filters through a row."""
    beliefs, innovations = system.step_all(filters.belief, variances / noise_weights)
    scales = jnp.sqrt(variances)
    simulated = normals / jnp.sqrt(noise_weights)

    def simulate(
        error: Float[Array, " n"], noises: Float[Array, " m"], innovation: Innovation
    ) -> tuple[Float[Array, " n"], Float[Array, " p"], Float[Array, "n p"]]:
        channel_noises, shocks = jnp.split(noises, [system.y.size])
        error = matvec(system.transition_matrix, error) + matvec(system.shock_loadings, shocks)
        observation_noise = matvec(system.channel_loadings, channel_noises)
        simulated_innovation = matvec(system.emission.matrix, error) + observation_noise
        score = innovation.score - matvec(innovation.precision, simulated_innovation)
        return error - matvec(innovation.gain, simulated_innovation), score, innovation.gain

    errors, scores, gains = jax.vmap(simulate)(filters.error, scales * simulated, innovations)
    records = SimulationRecord(
        simulated=simulated, sensitivity=scales / noise_weights, score=scores, gain=gains
    )
    return SimulatedFilter(belief=beliefs, error=errors), records, innovations


def simulate_backward(
    system: UnitScaleSystem, records: SimulationRecord, state_scores: Float[Array, "size n"]
) -> tuple[Float[Array, "size n"], Float[Array, "size m"]]:
    """The state scores of the row before, and a draw of this row's standardised noises.

    A state score r is the slope of the later rows' log-likelihood in the filtered state, and is
    zero at the last row. With A and C the transition and observation matrices,

        u = score - K'r,   r <- r + C'u,   r before = A'r,

    and the slope is `channel_loadings' u` in the channels' noises and `shock_loadings' r` in the
    shocks.
    """

    def one_particle(
        record: SimulationRecord, state_score: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        smoothing_error = record.score - matvec(record.gain.T, state_score)
        state_score = state_score + matvec(system.emission.matrix.T, smoothing_error)
        channel_scores = matvec(system.channel_loadings.T, smoothing_error)
        shock_scores = matvec(system.shock_loadings.T, state_score)
        correction = record.sensitivity * jnp.concatenate([channel_scores, shock_scores])
        return matvec(system.transition_matrix.T, state_score), record.simulated + correction

    return jax.vmap(one_particle)(records, state_scores)


def draw_filtered_noises(
    loadings: Float[Array, "p m"],
    predictive: Predictive,
    innovation: Innovation,
    variances: Float[Array, " m"],
    noise_weights: Float[Array, " m"],
    normals: Float[Array, " p+m"],
) -> Float[Array, " m"]:
    """A draw of one particle's standardised noises at a row, given the data so far.

    The state's error is drawn anew, not taken from the `SimulatedFilter`: the sufficient
    statistics need noises that are independent from row to row.
    """
    state_normals, noise_normals = jnp.split(normals, [predictive.mean.size])
    scales = jnp.sqrt(variances)
    simulated = noise_normals / jnp.sqrt(noise_weights)
    from_state = matvec(psd_factor(predictive.cov), state_normals)
    simulated_innovation = from_state + matvec(loadings, scales * simulated)
    score = innovation.score - matvec(innovation.precision, simulated_innovation)
    return simulated + scales / noise_weights * matvec(loadings.T, score)
