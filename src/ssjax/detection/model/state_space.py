"""The state-space form of one channel's structural model."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, Vector
from ssjax.detection.model.structure import StructuralParameters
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
    initial_level: Float[AnyArray, ""]
    initial_slope: Float[AnyArray, ""]
    initial_level_variance: Float[AnyArray, ""]
    initial_slope_variance: Float[AnyArray, ""]
    initial_ar_variance: Float[AnyArray, ""]
    name: str = eqx.field(static=True, default="channel")

    @staticmethod
    def of(structure: StructuralParameters, values: Vector, positions: Vector) -> "ChannelModel":
        """The model for a series that starts with these observed values."""
        spacing = 1.0
        slope = 0.0
        if values.size > 1:
            spacing = max(float(np.median(np.diff(positions))), 1.0)
            if structure.trending:
                slope = float(np.median(np.diff(values[: tuning.INITIAL_SLOPE_ROWS])))
        first = values[: tuning.INITIAL_LEVEL_ROWS]
        level = np.median(first - slope * np.arange(first.size)) if first.size else 0.0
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
            initial_level=np.array(level),
            initial_slope=np.array(slope),
            initial_level_variance=np.array(tuning.INITIAL_LEVEL_VARIANCE * variance),
            initial_slope_variance=np.array(variance if structure.trending else 0.0),
            initial_ar_variance=np.array(structure.ar_variance / (1 - structure.ar_coefficient**2)),
        )

    def scaled(self, factor: Float[AnyArray, ""]) -> "ChannelModel":
        """The model with the variance of its noise and of every shock multiplied by `factor`."""
        return dataclasses.replace(
            self,
            noise_variance=self.noise_variance * factor,
            level_variance=self.level_variance * factor,
            slope_variance=self.slope_variance * factor,
            ar_variance=self.ar_variance * factor,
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
        cov = diagonal_matrix(self.build_shocks(index, dt).variances)
        return Transition(matrix=matrix, offset=jnp.zeros(self.state_size, self.dtype), cov=cov)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        steps = self._noise_steps(dt)
        # Over k steps the AR(1) term gathers `1 + phi^2 + ... + phi^(2k - 2)` shocks' variance.
        ar_steps = (1 - self._ar_decay(dt) ** 2) / (1 - self.ar_coefficient**2)
        variances = jnp.stack(
            [self.level_variance * steps, self.slope_variance * steps, self.ar_variance * ar_steps]
        )
        return Shocks(directions=jnp.eye(self.state_size, dtype=self.dtype), variances=variances)

    def build_emission(self, index: Index) -> Emission:
        return Emission(
            matrix=jnp.array([[1, 0, 1]], self.dtype),
            offset=jnp.zeros(1, self.dtype),
            cov=jnp.reshape(self.noise_variance, (1, 1)),
            independent=True,
        )

    def _noise_steps(self, dt: TimeDelta) -> Float[Array, ""]:
        """Rows that share a time are still separate readings, so noise counts a step at least."""
        return jnp.maximum(elapsed(dt), 1) / self.spacing

    def _ar_decay(self, dt: TimeDelta) -> Float[Array, ""]:
        """The real part of `phi^steps`, which is defined between whole steps for a negative phi."""
        steps = self._noise_steps(dt)
        sign = jnp.where(self.ar_coefficient < 0, jnp.cos(np.pi * steps), 1)
        return sign * jnp.abs(self.ar_coefficient) ** steps
