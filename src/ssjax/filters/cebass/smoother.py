"""Smoothing in the light of the anomalies that CE-BASS found."""

import jax.numpy as jnp

from ssjax.core.series import Series
from ssjax.filters.cebass.alignment import Anomalies
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import diagonal_matrix
from ssjax.models.altered import AlteredModel
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.parameters import PerStep

# Less likely anomalies are left out: a huge one would still add a large variance.
_LEAST_PROBABILITY = 0.05


def smooth_with_anomalies(model: LinearModel, series: Series, found: Anomalies) -> Belief:
    """An approximation: the Kalman smoother, with `probability * size^2` as extra variance."""
    likely = found.probability >= _LEAST_PROBABILITY
    extra_variances = jnp.where(likely, found.probability * found.size**2, 0)
    inflated = _VarianceInflated(model=model, extra_variances=PerStep(extra_variances))
    smoothed, _ = kalman_smooth(inflated, series)
    return smoothed


class _VarianceInflated(AlteredModel):
    """A model with extra variance in chosen components at chosen rows."""

    extra_variances: PerStep
    """At each row, one for each channel and then one for each shock."""

    def __init__(self, model: LinearModel, extra_variances: PerStep) -> None:
        super().__init__(model)
        self.extra_variances = extra_variances

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        transition = self.model.transition_at(index, dt)
        return transition._replace(cov=transition.cov + self._extra_shocks(index, dt).cov)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        shocks = self.model.shocks_at(index, dt)
        return shocks._replace(variances=shocks.variances + self._extra_shocks(index, dt).variances)

    def build_emission(self, index: Index) -> Emission:
        emission = self.model.emission_at(index)
        extra_cov = diagonal_matrix(self.extra_variances.at(index)[: self.channels])
        return emission.with_cov(emission.cov + extra_cov, independent=emission.independent)

    def _extra_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return Shocks(
            directions=self.model.shocks_at(index, dt).directions,
            variances=self.extra_variances.at(index)[self.channels :],
        )
