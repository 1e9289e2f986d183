"""Smoothing in the light of the anomalies that CE-BASS found."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import diagonal_matrix
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.parameters import PerStep

# Less likely anomalies are left out of smoothing: a huge one would loosen the fit all the same.
_LEAST_PROBABILITY = 0.05


class _Loosened(LinearModel):
    """A model with extra variance in chosen components at chosen rows."""

    model: LinearModel
    variances: PerStep
    name: str = eqx.field(static=True, default="loosened")

    @property
    def state_size(self) -> int:
        return self.model.state_size

    @property
    def channels(self) -> int:
        return self.model.channels

    @property
    def moves_into_first_step(self) -> bool:
        return True

    def build_prior(self) -> Belief:
        return self.model.prior()

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        transition = self.model.transition_at(index, dt)
        directions = self.model.shocks_at(index, dt).directions
        extra = Shocks(directions, self.variances.at(index)[self.channels :])
        return transition._replace(cov=transition.cov + extra.cov)

    def build_emission(self, index: Index) -> Emission:
        emission = self.model.emission_at(index)
        extra = diagonal_matrix(self.variances.at(index)[: self.channels])
        return emission.with_cov(emission.cov + extra, independent=emission.independent)


def smooth_around(
    model: LinearModel,
    series: Series,
    probability: Float[Array, "time components"],
    size: Float[Array, "time components"],
) -> Belief:
    """An approximation: the Kalman smoother, with each anomaly's mean square as extra variance."""
    variances = jnp.where(probability >= _LEAST_PROBABILITY, probability * size**2, 0)
    smoothed, _ = kalman_smooth(_Loosened(model=model, variances=PerStep(variances)), series)
    return smoothed
