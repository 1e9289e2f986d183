"""One row of a model with its scales taken out, and the Kalman step of a stack of particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Innovation, Transition, with_diffuse_phase
from ssjax.models.base import Index, LinearModel, TimeDelta


class Predictive(NamedTuple):
    """The predictive distribution of an observation, before its row's noises are added."""

    mean: Float[Array, "... p"]
    cov: Float[Array, "... p p"]
    diffuse: Bool[Array, "... p"]
    """The cells that depend on a diffuse state."""


class UnitScaleSystem(NamedTuple):
    """The observation and the system matrices of one row, for independent noises v and w.

        x' = transition_matrix x + transition_offset + shock_loadings w
        y = emission.matrix x' + emission.offset + channel_loadings v

    The m noises are v and then w. The loadings keep whatever the model says of how a noise's
    variance changes from row to row, such as with the time delta, but not its overall scale.
    """

    y: Float[Array, " p"]
    transition_matrix: Float[Array, "n n"]
    transition_offset: Float[Array, " n"]
    shock_loadings: Float[Array, "n k"]
    emission: Emission
    channel_loadings: Float[Array, "p p"]

    @property
    def loadings(self) -> Float[Array, "p m"]:
        """The effect of each noise on this row's observation."""
        through_state = linalg.matmul(self.emission.matrix, self.shock_loadings)
        return jnp.hstack([self.channel_loadings, through_state])

    @property
    def active(self) -> Bool[Array, " m"]:
        """Which noises move an observed cell or the state."""
        observed = ~jnp.isnan(self.y)
        moves_a_cell = jnp.any((self.channel_loadings != 0) & observed[:, None], axis=0)
        moves_the_state = jnp.any(self.shock_loadings != 0, axis=0)
        return jnp.concatenate([moves_a_cell, moves_the_state])

    def transition(self, variances: Float[Array, " m"]) -> Transition:
        """The transition into this row, when the noises have these variances."""
        channels = self.y.shape[0]
        return Transition(
            matrix=self.transition_matrix,
            offset=self.transition_offset,
            cov=cov_from_loadings(self.shock_loadings, variances[channels:]),
        )

    def step(self, belief: Belief, variances: Float[Array, " m"]) -> tuple[Belief, Innovation]:
        """One Kalman step, when the noises have these variances."""
        channels = self.y.shape[0]
        cov = cov_from_loadings(self.channel_loadings, variances[:channels])
        emission = self.emission.with_cov(cov, independent=self.emission.independent)
        predicted = gaussian.predict(belief, self.transition(variances))
        return gaussian.update(predicted, emission, self.y)

    def step_all(
        self, beliefs: Belief, variances: Float[Array, "size m"]
    ) -> tuple[Belief, Innovation]:
        """One Kalman step of each of a stack of beliefs."""
        return with_diffuse_phase(lambda beliefs: jax.vmap(self.step)(beliefs, variances), beliefs)

    def predictive(self, belief: Belief) -> Predictive:
        """What `belief`, about the state before this row, says of the observation."""
        emission = self.emission
        state_to_observation = Transition(
            matrix=linalg.matmul(emission.matrix, self.transition_matrix),
            offset=linalg.matvec(emission.matrix, self.transition_offset) + emission.offset,
            cov=jnp.zeros_like(self.channel_loadings),
        )
        observation = gaussian.predict(belief, state_to_observation)
        return Predictive(
            mean=observation.mean,
            cov=observation.finite_cov,
            diffuse=jnp.isinf(linalg.diagonal(observation.reported_cov)),
        )

    def as_padding(self) -> "UnitScaleSystem":
        """A missing row of the same shapes, which leaves the state as it is."""
        identity = jnp.eye(self.transition_offset.shape[0], dtype=self.transition_offset.dtype)
        zeros = jax.tree.map(jnp.zeros_like, self)
        return zeros._replace(y=jnp.full_like(self.y, jnp.nan), transition_matrix=identity)


def cov_from_loadings(
    loadings: Float[Array, "i j"], variances: Float[Array, " j"]
) -> Float[Array, "i i"]:
    """The covariance that independent noises add: `loadings diag(variances) loadings'`."""
    return linalg.symmetrize(linalg.matmul(loadings * variances, loadings.T))


def unit_scale_system(
    model: LinearModel,
    reference_variances: Float[Array, " m"],
    row: Index,
    dt: TimeDelta,
    y: Float[Array, " p"],
) -> tuple[UnitScaleSystem, Float[Array, " m"]]:
    """A row's system, and the reference variances brought up to date.

    A noise's reference variance is the first one above zero that the model gave it, for a time
    delta of 1. Its loadings are scaled by `sqrt(variance at this row / reference variance)`.
    """
    channels = y.shape[0]
    transition = model.transition_at(row, dt)
    shocks = model.shocks_at(row, dt)
    emission = model.emission_at(row)
    if emission.independent:
        channel_directions = jnp.eye(channels, dtype=y.dtype)
        channel_variances = linalg.diagonal(emission.cov)
    else:
        channel_directions, channel_variances = linalg.ldl(emission.cov)

    unit_time_shocks = shocks if dt is None else model.shocks_at(row)
    reference_variances = jnp.where(
        reference_variances > 0,
        reference_variances,
        jnp.concatenate([channel_variances, unit_time_shocks.variances]),
    )
    variances = jnp.concatenate([channel_variances, shocks.variances])
    scales = jnp.sqrt(variances / jnp.where(reference_variances > 0, reference_variances, 1))
    system = UnitScaleSystem(
        y=y,
        transition_matrix=transition.matrix,
        transition_offset=transition.offset,
        shock_loadings=shocks.directions * scales[channels:],
        emission=emission,
        channel_loadings=channel_directions * scales[:channels],
    )
    return system, reference_variances
