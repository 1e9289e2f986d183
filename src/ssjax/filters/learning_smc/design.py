"""One row of a model with its scales taken out, and the Kalman step of a stack of particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Innovation, Transition, with_diffuse_phase
from ssjax.models.base import Index, LinearModel, TimeDelta


class Design(NamedTuple):
    """`x' = matrix x + offset + shocks w` and `y = C x + d + mixing v`, for independent v and w.

    The m noises are v and then w. The loadings keep whatever the model says of how a noise's
    variance changes from row to row, such as with the gap in time, but not its overall scale.
    """

    y: Float[Array, " p"]
    matrix: Float[Array, "n n"]
    offset: Float[Array, " n"]
    shocks: Float[Array, "n k"]
    emission: Emission
    mixing: Float[Array, "p p"]

    @property
    def loadings(self) -> Float[Array, "p m"]:
        """The effect of each noise on this row's observation."""
        return jnp.hstack([self.mixing, linalg.matmul(self.emission.matrix, self.shocks)])

    @property
    def active(self) -> Bool[Array, " m"]:
        """Which noises move the state or an observed cell."""
        seen = (self.mixing != 0) & ~jnp.isnan(self.y)[:, None]
        return jnp.concatenate([jnp.any(seen, axis=0), jnp.any(self.shocks != 0, axis=0)])

    def transition(self, variances: Float[Array, " m"]) -> Transition:
        """The move into this row, when the noises have these variances."""
        cov = spread(self.shocks, variances[self.y.shape[0] :])
        return Transition(self.matrix, self.offset, cov)

    def step(self, belief: Belief, variances: Float[Array, " m"]) -> tuple[Belief, Innovation]:
        """One Kalman step."""
        cov = spread(self.mixing, variances[: self.y.shape[0]])
        emission = self.emission.with_cov(cov, independent=self.emission.independent)
        predicted = gaussian.predict(belief, self.transition(variances))
        return gaussian.update(predicted, emission, self.y)

    def step_all(self, beliefs: Belief, variances: Array) -> tuple[Belief, Innovation]:
        """One Kalman step of each of a stack of beliefs."""
        return with_diffuse_phase(lambda beliefs: jax.vmap(self.step)(beliefs, variances), beliefs)

    def outlook(self, belief: Belief) -> "Outlook":
        """What `belief`, about the state before this row, says of the observation."""
        matrix = linalg.matmul(self.emission.matrix, self.matrix)
        offset = linalg.matvec(self.emission.matrix, self.offset) + self.emission.offset
        seen = gaussian.predict(belief, Transition(matrix, offset, jnp.zeros_like(self.mixing)))
        return Outlook(seen.mean, seen.finite_cov, jnp.isinf(linalg.diagonal(seen.reported_cov)))

    def blank(self) -> "Design":
        """A row of the same shapes in which nothing happens."""
        still = jnp.eye(self.offset.shape[0], dtype=self.offset.dtype)
        return jax.tree.map(jnp.zeros_like, self)._replace(y=self.y * jnp.nan, matrix=still)


class Outlook(NamedTuple):
    """The distribution of an observation, before this row's noises are added."""

    mean: Float[Array, " p"]
    cov: Float[Array, "p p"]
    unknown: Bool[Array, " p"]
    """The cells that see a diffuse state."""


def spread(loadings: Float[Array, "i j"], variances: Float[Array, " j"]) -> Float[Array, "i i"]:
    """The covariance that independent noises add."""
    return linalg.symmetrize(linalg.matmul(loadings * variances, loadings.T))


def read_row(
    model: LinearModel,
    reference: Float[Array, " m"],
    row: Index,
    dt: TimeDelta,
    y: Float[Array, " p"],
) -> tuple[Design, Float[Array, " m"]]:
    """A row's design, and `reference` brought up to date.

    A noise's reference is the first variance above zero that the model gave it, for a unit gap.
    """
    matrix, offset, _ = model.transition_at(row, dt)
    shocks, emission = model.shocks_at(row, dt), model.emission_at(row)
    if emission.independent:
        mixing, pivots = jnp.eye(y.shape[0], dtype=y.dtype), linalg.diagonal(emission.cov)
    else:
        mixing, pivots = linalg.ldl(emission.cov)
    per_unit = shocks if dt is None else model.shocks_at(row)
    reference = jnp.where(reference > 0, reference, jnp.concatenate([pivots, per_unit.variances]))
    variances = jnp.concatenate([pivots, shocks.variances])
    own, moving = jnp.split(jnp.sqrt(variances / jnp.where(reference > 0, reference, 1)), [y.size])
    return Design(y, matrix, offset, shocks.directions * moving, emission, mixing * own), reference
