"""Levels and trends."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.models.components.base import Component, Elapsed
from ssjax.models.constraints import SCALE
from ssjax.models.parameters import ParameterLike, checked, parameter


class LocalLevel(Component):
    """A level that drifts as a random walk: `level' = level + N(0, scale^2 dt)`.

    It starts diffuse and takes irregular times.
    """

    scale: Float[Array, ""] = parameter(SCALE)
    name: str = eqx.field(static=True)

    def __init__(self, scale: ParameterLike = 1.0, *, name: str = "level") -> None:
        self.scale = checked(self, "scale", scale, ndim=0)
        self.name = name

    @property
    def state_size(self) -> int:
        return 1

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "1 1"]:
        return jnp.ones((1, 1), self.dtype)

    def shock_variances(self, dt: Elapsed) -> Float[Array, ""]:
        return self.scale**2 * dt


class LocalLinearTrend(Component):
    """A level with a drifting slope (Harvey 1989). The states are the level and the slope.

    `level' = level + slope + N(0, level_scale^2)` and `slope' = slope + N(0, slope_scale^2)`.

    It starts diffuse and takes irregular times: a time delta of k equals k steps. Fractions of a
    unit compose exactly too if `level_scale^2 >= slope_scale^2 / 12`; below that no process in
    continuous time has these unit steps, and the level's own noise over a short time is zero.
    """

    level_scale: Float[Array, ""] = parameter(SCALE)
    slope_scale: Float[Array, ""] = parameter(SCALE)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        level_scale: ParameterLike = 1.0,
        slope_scale: ParameterLike = 0.1,
        *,
        name: str = "trend",
    ) -> None:
        self.level_scale = checked(self, "level_scale", level_scale, ndim=0)
        self.slope_scale = checked(self, "slope_scale", slope_scale, ndim=0)
        self.name = name

    @property
    def state_size(self) -> int:
        return 2

    @property
    def shock_names(self) -> tuple[str, ...]:
        return ("level", "slope")

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "2 2"]:
        return jnp.array([[1, dt], [0, 1]], self.dtype)

    # A slope shock that falls j steps before the end moves the level by j times its size. Over
    # j = 0, ..., dt - 1 the mean of j is (dt - 1) / 2, which goes into the slope shock's direction.
    # Its variance, (dt^2 - 1) / 12, is independent of the slope and goes to the level's shock.

    def shock_directions(self, dt: Elapsed) -> Float[Array, "2 2"]:
        return jnp.array([[1, (dt - 1) / 2], [0, 1]], self.dtype)

    def shock_variances(self, dt: Elapsed) -> Float[Array, "2"]:
        level = self.level_scale**2 + self.slope_scale**2 * (dt**2 - 1) / 12
        return dt * jnp.stack([jnp.where(level < 0, 0, level), self.slope_scale**2])
