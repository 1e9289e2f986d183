"""The linear model that holds given some anomalies, and drawing those from their prior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.math.gaussian.belief import Emission, Transition
from ssjax.math.linalg import diagonal_matrix
from ssjax.math.sampling import draws
from ssjax.models.altered import AlteredModel
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.parameters import PerStep


def draw_extra_variances(key: PRNGKeyArray, prior: AnomalyPrior) -> Float[Array, " components"]:
    """Those of one row: zeros, but for the component that holds its anomaly, if any does."""
    choice_key, size_key = jax.random.split(key)
    log_chances = jnp.append(prior.log_probability, prior.log_no_anomaly)
    struck = jnp.arange(len(prior.scales)) == jax.random.categorical(choice_key, log_chances)
    omega = draws.gamma(size_key, prior.shape, (), prior.scales.dtype) / prior.shape
    return jnp.where(struck, prior.scales / omega, 0)


class VarianceInflated(AlteredModel):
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
