"""Observation noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import SCALE
from ssjax.models.parameters import (
    ParameterLike,
    PerStep,
    at_step,
    axis_size,
    checked,
    has_per_step,
    parameter,
    parameter_shape,
    step_shape,
)


class Noise(LinearModel):
    """Independent Gaussian noise on each observation, with no state.

    `scale` is a standard deviation: one for all channels, or a vector with one for each. For known
    error bars it is a `PerStep` of shape (T,) or (T, p), which `fit` leaves as it is. Add a second
    `Noise` to learn the scatter that they do not explain.
    """

    scale: Float[Array, "*p"] | PerStep = parameter(SCALE)
    name: str = eqx.field(static=True)

    def __init__(self, scale: ParameterLike | PerStep = 1.0, *, name: str = "noise") -> None:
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
        self.scale = deviations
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
        return Emission(
            matrix=jnp.zeros((p, 0), self.dtype),
            offset=jnp.zeros(p, self.dtype),
            cov=linalg.diagonal_matrix(jnp.broadcast_to(at_step(self.scale, index) ** 2, p)),
            independent=True,
        )
