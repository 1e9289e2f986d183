"""Forward filtering and backward sampling of the noises, for a stack of particles.

This is the simulation smoother of Durbin and Koopman (2002). Going forward, each particle
simulates noises from their prior, and the error that its Kalman filter would then have made.
Going backward, the smoother's correction turns those noises into a joint draw from their
posterior. Nothing is inverted and no states are subtracted, so singular covariances, diffuse
states and small shocks to a large level are all exact. A backward step costs O(n^2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.learning_smc.design import Design, Outlook
from ssjax.math.gaussian.belief import Belief, Innovation
from ssjax.math.linalg import matmul, matvec, psd_factor
from ssjax.math.sampling.mixtures import stack_of


class Track(NamedTuple):
    """A particle's filtered belief, and a simulated error of that belief's mean."""

    belief: Belief
    error: Float[Array, "... n"]

    @staticmethod
    def start(belief: Belief, normals: Float[Array, "size n"]) -> "Track":
        """One track for each row of `normals`."""
        return Track(stack_of(belief, normals.shape[0]), matmul(normals, psd_factor(belief.cov).T))


class Trace(NamedTuple):
    """What a particle keeps of one row, for the backward pass."""

    simulated: Float[Array, "... m"]
    """The simulated noises, in units of their scales."""
    reach: Float[Array, "... m"]
    """How far each of them moves for a unit of the log-likelihood's slope in that noise."""
    pull: Float[Array, "... p"]
    """The real forecast error less the simulated one, times their precision."""
    gain: Float[Array, "... n p"]


def forward(
    design: Design, tracks: Track, variances: Array, weights: Array, normals: Array
) -> tuple[Track, Trace, Innovation]:
    """Take a stack of tracks through a row. The other arguments have shape (size, m)."""
    beliefs, innovations = design.step_all(tracks.belief, variances / weights)
    scales, simulated = jnp.sqrt(variances), normals / jnp.sqrt(weights)

    def simulate(error: Array, noises: Array, innovation: Innovation) -> tuple[Array, Array, Array]:
        own, shocks = jnp.split(noises, [design.y.size])
        error = matvec(design.matrix, error) + matvec(design.shocks, shocks)
        surprise = matvec(design.emission.matrix, error) + matvec(design.mixing, own)
        pull = innovation.score - matvec(innovation.precision, surprise)
        return error - matvec(innovation.gain, surprise), pull, innovation.gain

    errors, pulls, gains = jax.vmap(simulate)(tracks.error, scales * simulated, innovations)
    return Track(beliefs, errors), Trace(simulated, scales / weights, pulls, gains), innovations


def backward(
    design: Design, traces: Trace, slopes: Float[Array, "size n"]
) -> tuple[Float[Array, "size n"], Float[Array, "size m"]]:
    """Draw a row's noises, in units of their scales.

    `slopes` is what the later rows say about the state after this row; it is zero for the last
    row. The first result is the same for the row before.
    """

    def one(trace: Trace, slope: Array) -> tuple[Array, Array]:
        cells = trace.pull - matvec(trace.gain.T, slope)
        slope = slope + matvec(design.emission.matrix.T, cells)
        scores = jnp.concatenate([matvec(design.mixing.T, cells), matvec(design.shocks.T, slope)])
        return matvec(design.matrix.T, slope), trace.simulated + trace.reach * scores

    return jax.vmap(one)(traces, slopes)


def filtered_noises(
    loadings: Array,
    outlook: Outlook,
    innovation: Innovation,
    variances: Array,
    weights: Array,
    normals: Array,
) -> Float[Array, " m"]:
    """A row's noises given the data so far, in units of their scales.

    The state's error is drawn anew, not taken from the track: the sufficient statistics need
    noises that are independent from row to row.
    """
    error, noises = jnp.split(normals, [outlook.mean.size])
    scales, noises = jnp.sqrt(variances), noises / jnp.sqrt(weights)
    surprise = matvec(psd_factor(outlook.cov), error)
    surprise = surprise + matvec(loadings, scales * noises)
    pull = innovation.score - matvec(innovation.precision, surprise)
    return noises + scales / weights * matvec(loadings.T, pull)
