"""Observation noise."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import SCALE
from ssjax.models.parameters import ParameterLike, checked, parameter, parameter_shape


class Noise(LinearModel):
    """Independent Gaussian noise on each observation, with no state.

    `scale` is a standard deviation: one for all channels, or a vector with one for each.
    """

    scale: Float[Array, "*p"] = parameter(SCALE)
    name: str = eqx.field(static=True)

    def __init__(self, scale: ParameterLike = 1.0, *, name: str = "noise") -> None:
        self.scale = checked(self, "scale", scale)
        self.name = name
        if len(self._shape) > 1:
            raise ValueError(
                f"`Noise.scale` must be a scalar or a vector, but has shape {self._shape}."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return parameter_shape(self.scale)

    @property
    def state_size(self) -> int:
        return 0

    @property
    def channels(self) -> int:
        return self._shape[-1] if self._shape else 1

    @property
    def fits_any_channels(self) -> bool:
        return not self._shape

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
            cov=linalg.diagonal_matrix(jnp.broadcast_to(self.scale**2, p)),
            independent=True,
        )
