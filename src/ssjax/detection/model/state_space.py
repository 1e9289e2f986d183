"""The state-space form of one channel's structural model."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, Vector
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import diagonal_matrix
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.components.base import elapsed

LEVEL_STATE = 0
SLOPE_STATE = 1


class ChannelModel(LinearModel):
    """`StructuralParameters` for irregular times. The states are level, slope and AR(1) term."""

    noise_variance: Float[AnyArray, ""]
    level_variance: Float[AnyArray, ""]
    slope_variance: Float[AnyArray, ""]
    ar_variance: Float[AnyArray, ""]
    ar_coefficient: Float[AnyArray, ""]
    spacing: Float[AnyArray, ""]
    """The time between the observations that the parameters were fitted to."""
    shortest_step: Float[AnyArray, ""]
    initial_level: Float[AnyArray, ""]
    initial_slope: Float[AnyArray, ""]
    initial_level_variance: Float[AnyArray, ""]
    initial_slope_variance: Float[AnyArray, ""]
    initial_ar_variance: Float[AnyArray, ""]
    name: str = eqx.field(static=True, default="channel")

    @staticmethod
    def of(structure: StructuralParameters, values: Vector, sampling: Sampling) -> "ChannelModel":
        """The model for a series that starts at position zero, and has these observed values."""
        spacing = sampling.spacing
        slope = 0.0
        if structure.trending:
            early = slice(tuning.INITIAL_SLOPE_ROWS)
            slope = sampling.take(early).usual_slope(values[early]) * spacing
        first = (values - slope * sampling.positions / spacing)[: tuning.INITIAL_LEVEL_ROWS]
        level = np.median(first) if first.size else 0.0
        variance = structure.innovation_sd**2
        return ChannelModel(
            noise_variance=np.array(structure.noise_variance),
            level_variance=np.array(
                max(structure.level_variance, tuning.LEAST_LEVEL_DRIFT * variance)
            ),
            slope_variance=np.array(
                max(structure.slope_variance, tuning.LEAST_SLOPE_DRIFT * variance)
            ),
            ar_variance=np.array(structure.ar_variance),
            ar_coefficient=np.array(structure.ar_coefficient),
            spacing=np.array(spacing),
            shortest_step=np.array(structure.shortest_step),
            initial_level=np.array(level),
            initial_slope=np.array(slope),
            initial_level_variance=np.array(tuning.INITIAL_LEVEL_VARIANCE * variance),
            initial_slope_variance=np.array(variance if structure.trending else 0.0),
            initial_ar_variance=np.array(structure.ar_variance / (1 - structure.ar_coefficient**2)),
        )

    def scaled(
        self, factor: Float[AnyArray, ""], noise_scale: Float[AnyArray, ""]
    ) -> "ChannelModel":
        """The model with every variance multiplied by `factor`, and its noise by `noise_scale`.

        The noise is the white noise and the AR(1) term, or in a model with neither the shocks.
        """
        has_no_noise = (self.noise_variance == 0) & (self.ar_variance == 0)
        trend_factor = factor * jnp.where(has_no_noise, noise_scale, 1)
        return dataclasses.replace(
            self,
            noise_variance=self.noise_variance * factor * noise_scale,
            level_variance=self.level_variance * trend_factor,
            slope_variance=self.slope_variance * trend_factor,
            ar_variance=self.ar_variance * factor * noise_scale,
        )

    @property
    def state_size(self) -> int:
        return 3

    @property
    def shock_names(self) -> tuple[str, ...]:
        return ("level", "slope", "ar")

    def build_prior(self) -> Belief:
        mean = jnp.array([self.initial_level, self.initial_slope, 0])
        variances = jnp.array(
            [self.initial_level_variance, self.initial_slope_variance, self.initial_ar_variance]
        )
        return Belief(mean=mean, cov=diagonal_matrix(variances))

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        steps = elapsed(dt) / self.spacing
        matrix = jnp.array([[1, steps, 0], [0, 1, 0], [0, 0, self._ar_decay(dt)]])
        cov = self.build_shocks(index, dt).cov
        return Transition(matrix=matrix, offset=jnp.zeros(self.state_size, self.dtype), cov=cov)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        steps = self._noise_steps(dt)
        # Over k steps the AR(1) term gathers `1 + phi^2 + ... + phi^(2k - 2)` shocks' variance.
        ar_steps = (1 - self._ar_decay(dt) ** 2) / (1 - self.ar_coefficient**2)
        # As in `LocalLinearTrend`, the slope's shocks within a gap move the level too.
        level = jnp.maximum(self.level_variance + self.slope_variance * (steps**2 - 1) / 12, 0)
        variances = [level * steps, self.slope_variance * steps, self.ar_variance * ar_steps]
        directions = jnp.array([[1, (steps - 1) / 2, 0], [0, 1, 0], [0, 0, 1]], self.dtype)
        return Shocks(directions=directions, variances=jnp.stack(variances))

    def build_emission(self, index: Index) -> Emission:
        return Emission(
            matrix=jnp.array([[1, 0, 1]], self.dtype),
            offset=jnp.zeros(1, self.dtype),
            cov=jnp.reshape(self.noise_variance, (1, 1)),
            independent=True,
        )

    def _noise_steps(self, dt: TimeDelta) -> Float[Array, ""]:
        """`Sampling.shock_times`, for one row."""
        steps = elapsed(dt)
        return jnp.where(steps > 0, jnp.maximum(steps, self.shortest_step), 1) / self.spacing

    def _ar_decay(self, dt: TimeDelta) -> Float[Array, ""]:
        """The real part of `phi^steps`, which is defined between whole steps for a negative phi."""
        steps = self._noise_steps(dt)
        sign = jnp.where(self.ar_coefficient < 0, jnp.cos(np.pi * steps), 1)
        return sign * jnp.abs(self.ar_coefficient) ** steps
