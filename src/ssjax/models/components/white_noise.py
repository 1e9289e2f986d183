"""Observation noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.components.channels import (
    CorrelationLike,
    channel_cov,
    checked_correlation,
    one_for_each_channel,
)
from ssjax.models.constraints import CORRELATION, SCALE
from ssjax.models.parameters import (
    ParameterLike,
    PerStep,
    at_step,
    axis_size,
    checked,
    has_per_step,
    optional_parameter,
    parameter,
    parameter_shape,
    step_shape,
)


class Noise(LinearModel):
    """Gaussian noise on each observation, independent from row to row, with no state.

    `scale` is a standard deviation: one for all channels, or a vector with one for each. For known
    error bars it is a `PerStep` of shape (T,) or (T, p), which `fit` leaves as it is. Add a second
    `Noise` to learn the scatter that they do not explain.

    With `channels`, one number is where each channel's own scale starts. `correlated` is True, for
    `fit` to learn the correlations between the channels, or their matrix.
    """

    scale: Float[Array, "*p"] | PerStep = parameter(SCALE)
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    def __init__(
        self,
        scale: ParameterLike | PerStep = 1.0,
        *,
        channels: int | None = None,
        correlated: CorrelationLike = False,
        name: str = "noise",
    ) -> None:
        deviations = checked(self, "scale", scale)
        shape = step_shape(deviations)
        varies = has_per_step(deviations)
        if len(shape) > 1:
            when = " at each step" if varies else ""
            raise ValueError(
                f"`Noise.scale` must be a scalar or a vector{when}, but has shape {shape}. For an "
                "error bar in each row, give a `PerStep` of shape (T,) or (T, p)."
            )
        if varies and not shape:
            # The last axis is then that of the channels, in the whole array and in each row.
            deviations = jax.tree.map(lambda rows: rows[:, None], deviations)
        if channels is not None and not varies:
            channels = require_count("channels", channels)
            deviations = one_for_each_channel(self, "scale", deviations, channels)
        self.scale = deviations
        if channels not in (None, self.channels):
            raise ValueError(
                f"`Noise.scale` must have a column for each of the {channels} channels, but has "
                f"{self.channels}."
            )
        self.correlation = checked_correlation(
            self, "correlation", correlated, self.channels, deviations
        )
        self.name = name

    @property
    def state_size(self) -> int:
        return 0

    @property
    def channels(self) -> int:
        return axis_size(self.scale, axis=-1)

    @property
    def fits_any_channels(self) -> bool:
        return self.channels == 1 if has_per_step(self.scale) else not parameter_shape(self.scale)

    def build_prior(self) -> Belief:
        return Belief(mean=jnp.zeros(0, self.dtype), cov=jnp.zeros((0, 0), self.dtype))

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        empty = jnp.zeros((0, 0), self.dtype)
        return Transition(matrix=empty, offset=jnp.zeros(0, self.dtype), cov=empty)

    def build_emission(self, index: Index) -> Emission:
        p = self.channels
        scale = jnp.broadcast_to(at_step(self.scale, index), p)
        return Emission(
            matrix=jnp.zeros((p, 0), self.dtype),
            offset=jnp.zeros(p, self.dtype),
            cov=channel_cov(scale, self.correlation),
            independent=self.correlation is None,
        )
