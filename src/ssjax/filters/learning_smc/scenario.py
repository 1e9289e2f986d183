"""The linear model that holds given one particle's scales and a path of noise weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.learning_smc.system import UnitScaleSystem, cov_from_loadings, unit_scale_system
from ssjax.math.gaussian.belief import Emission, Transition
from ssjax.models.altered import AlteredModel
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.parameters import PerStep


class GivenVariances(AlteredModel):
    """`model` with its own scales taken out, and `variances` put in."""

    reference_variances: Float[Array, " m"]
    variances: PerStep
    """At each row, one for each channel and then one for each shock."""

    def __init__(
        self, model: LinearModel, reference_variances: Float[Array, " m"], variances: PerStep
    ) -> None:
        super().__init__(model)
        self.reference_variances = reference_variances
        self.variances = variances

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return self._system(index, dt).transition(self.variances.at(index))

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return Shocks(
            directions=self._system(index, dt).shock_loadings,
            variances=self.variances.at(index)[self.channels :],
        )

    def build_emission(self, index: Index) -> Emission:
        system = self._system(index, None)
        cov = cov_from_loadings(system.channel_loadings, self.variances.at(index)[: self.channels])
        return system.emission.with_cov(cov, independent=system.emission.independent)

    def _system(self, index: Index, dt: TimeDelta) -> UnitScaleSystem:
        unseen = jnp.full(self.channels, jnp.nan, self.dtype)
        system, _ = unit_scale_system(self.model, self.reference_variances, index, dt, unseen)
        return system
