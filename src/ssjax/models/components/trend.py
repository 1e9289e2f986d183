"""Levels and trends."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.models.base import Index, TimeDelta
from ssjax.models.components.base import Elapsed
from ssjax.models.components.channels import ChannelComponent, CorrelationLike
from ssjax.models.constraints import CORRELATION, SCALE
from ssjax.models.parameters import ParameterLike, optional_parameter, parameter


class LocalLevel(ChannelComponent):
    """A level that drifts as a random walk: `level' = level + N(0, scale^2 dt)`.

    It starts diffuse and takes irregular times.

    Args:
        scale: The standard deviation of the drift in one unit of time; with several channels, one
            number or one for each.
        channels: How many channels have a level of their own.
        correlated: True to correlate the channels' shocks, or their correlation matrix. `fit`
            learns it.
        name: The component's name in a sum.
    """

    scale: Float[Array, "*p"] = parameter(SCALE)
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    def __init__(
        self,
        scale: ParameterLike = 1.0,
        *,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "level",
    ) -> None:
        self._set_scales(channels, correlated, scale=scale)
        self.name = name

    @property
    def state_size(self) -> int:
        return self.channels

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "1 1"]:
        return jnp.ones((1, 1), self.dtype)

    def shock_variances(self, dt: Elapsed) -> Float[Array, ""]:
        return self.scale**2 * dt


class LocalLinearTrend(ChannelComponent):
    """A level with a drifting slope (Harvey 1989). The states are the level and the slope.

    `level' = level + slope + N(0, level_scale^2)` and `slope' = slope + N(0, slope_scale^2)`.

    It starts diffuse and takes irregular times: a time delta of k equals k steps. Fractions of a
    unit compose exactly too if `level_scale^2 >= slope_scale^2 / 12`; below that no process in
    continuous time has these unit steps, and the level's own noise over a short time is zero.

    `channels` and `correlated` are as for `LocalLevel`. The levels' shocks and the slopes' each
    have their own correlations.
    """

    level_scale: Float[Array, "*p"] = parameter(SCALE)
    slope_scale: Float[Array, "*p"] = parameter(SCALE)
    name: str = eqx.field(static=True)
    level_correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)
    slope_correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    _correlation_of_scale: ClassVar[dict[str, str]] = {
        "level_scale": "level_correlation",
        "slope_scale": "slope_correlation",
    }

    def __init__(
        self,
        level_scale: ParameterLike = 1.0,
        slope_scale: ParameterLike = 0.1,
        *,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "trend",
    ) -> None:
        self._set_scales(channels, correlated, level_scale=level_scale, slope_scale=slope_scale)
        self.name = name

    @property
    def state_size(self) -> int:
        return 2 * self.channels

    @property
    def shock_names(self) -> tuple[str, ...]:
        return self._for_each_channel(("level", "slope"))

    def _channel_state_names(self) -> tuple[str, ...]:
        return (f"{self.name}.level", f"{self.name}.slope")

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

    def channel_covs(self, index: Index, dt: TimeDelta) -> Float[Array, "2 p p"]:
        level, slope = self._scale_covs()
        if dt is None:
            return jnp.stack([level, slope])
        loadings, variances = linalg.ldl(level + slope * (dt**2 - 1) / 12)
        variances = jnp.where(variances < 0, 0, variances)
        return dt * jnp.stack([linalg.sandwich(loadings, linalg.diagonal_matrix(variances)), slope])
