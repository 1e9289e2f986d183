"""Components that can describe several channels, with shocks that may be correlated."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Emission, Transition
from ssjax.math.structured import BlockKind
from ssjax.models.base import Index, Shocks, TimeDelta, numbered_names
from ssjax.models.components.base import Component
from ssjax.models.display import describe
from ssjax.models.parameters import ParameterLike, checked, float_dtype, parameter_shape

CorrelationLike: TypeAlias = bool | ParameterLike
"""False for independent shocks, True to learn their correlations, or a matrix to start from."""


def one_for_each_channel(module: eqx.Module, name: str, value: Any, channels: int) -> Any:
    """A checked parameter as a vector. One number is the value of every channel."""
    value = checked(module, name, value)
    shape = parameter_shape(value)
    if shape not in ((), (channels,)):
        raise ValueError(
            f"`{type(module).__name__}.{name}` must be one number, or one for each of the "
            f"{channels} channels, but has shape {shape}."
        )
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (channels,)), value)


def checked_scale(module: eqx.Module, name: str, value: Any, channels: int) -> Any:
    """A scalar for one channel, and otherwise a vector."""
    if channels > 1:
        return one_for_each_channel(module, name, value, channels)
    scale = checked(module, name, value)
    if parameter_shape(scale):
        raise ValueError(
            f"`{type(module).__name__}.{name}` must be a scalar, but has shape "
            f"{parameter_shape(scale)}. For several channels, pass `channels`."
        )
    return scale


def checked_correlation(
    module: eqx.Module, name: str, correlated: CorrelationLike, channels: int, scale: Any
) -> Any:
    """A correlation matrix, by default in the dtype of `scale`; None for independent shocks."""
    if isinstance(correlated, bool | np.bool_):
        if correlated and channels == 1:
            raise ValueError("One channel has no correlations: pass `channels` with `correlated`.")
        return jnp.asarray(np.eye(channels, dtype=float_dtype(scale))) if correlated else None
    matrix = checked(module, name, correlated, ndim=2)
    if parameter_shape(matrix) != (channels, channels):
        raise ValueError(
            f"`correlated` must be True, False or a matrix of shape {(channels, channels)}, but "
            f"has shape {parameter_shape(matrix)}."
        )
    return matrix


def channel_cov(
    scale: Float[Array, " p"], correlation: Float[Array, "p p"] | None
) -> Float[Array, "p p"]:
    """The covariance with these standard deviations and correlations."""
    if correlation is None:
        return linalg.diagonal_matrix(scale**2)
    return linalg.outer(scale, scale) * linalg.symmetrize(correlation)


class ChannelComponent(Component):
    """A component with a copy of its states for each channel, one copy after another.

    These are the seemingly unrelated time series equations of Harvey (1989). Each channel has its
    own scales, and all share the other parameters. The hooks of `Component` describe one channel,
    and are only ever called on a model of one channel.
    """

    channel_count: int = eqx.field(static=True, default=1, kw_only=True)

    _correlation_of_scale: ClassVar[dict[str, str]] = {"scale": "correlation"}
    """The name of each field that has a value for each channel, and of its correlations."""

    def _set_scales(self, channels: int, correlated: CorrelationLike, **scales: Any) -> None:
        """For `__init__`: check and set the number of channels, the scales and the correlations."""
        self.channel_count = channels = require_count("channels", channels)
        for name, value in scales.items():
            scale = checked_scale(self, name, value, channels)
            field = self._correlation_of_scale[name]
            setattr(self, name, scale)
            setattr(self, field, checked_correlation(self, field, correlated, channels, scale))

    @property
    def channels(self) -> int:
        return self.channel_count

    def channel_prior(self) -> Belief:
        """The prior of one channel's states. Its covariance is proportional to `scale^2`."""
        return self.diffuse_prior()

    def channel_covs(self, index: Index, dt: TimeDelta) -> Float[Array, "k p p"]:
        """For each of one channel's shocks, its covariance over the channels."""
        variances = self._one_channel().build_shocks(index, dt).variances
        (cov,) = self._scale_covs()
        return variances[:, None, None] * cov

    @property
    def shock_names(self) -> tuple[str, ...]:
        if self.channels == 1:
            return super().shock_names
        return self._for_each_channel(self._one_channel().shock_names)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._for_each_channel(self._channel_state_names())

    def _channel_state_names(self) -> tuple[str, ...]:
        return numbered_names(self.name, self.state_size // self.channels)

    def __repr__(self) -> str:
        return describe(self, **self._shown_settings())

    def _shown_settings(self) -> dict[str, Any]:
        """What `repr` shows in place of fields that are not the settings."""
        return {"channels": self.channels if self.channels > 1 else None, "channel_count": None}

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        if self._inherits(ChannelComponent, "observation_weights", "build_emission"):
            return self._in_each_channel((0,))
        return None

    def build_prior(self) -> Belief:
        if self.channels == 1:
            return self.channel_prior()
        own = self._one_channel().build_prior()
        return Belief(
            mean=jnp.tile(own.mean, self.channels),
            cov=jnp.kron(self._scale_covs()[0], own.cov),
            start=None if own.start is None else DiffuseFactors.of(self._copies(own.start.diffuse)),
        )

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        if self.channels == 1:
            return super().build_transition(index, dt)
        one = self._one_channel()
        own = one.build_transition(index, dt)
        directions = one.build_shocks(index, dt).directions
        covs = self.channel_covs(index, dt)
        cov = jnp.einsum("kab,ik,jk->aibj", covs, directions, directions, precision="highest")
        return Transition(
            matrix=self._copies(own.matrix),
            offset=jnp.tile(own.offset, self.channels),
            cov=cov.reshape(self.state_size, self.state_size),
        )

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        """Correlated shocks are made independent in the order of the channels."""
        if self.channels == 1:
            return super().build_shocks(index, dt)
        directions = self._one_channel().build_shocks(index, dt).directions
        loadings, variances = jax.vmap(linalg.ldl)(self.channel_covs(index, dt))
        joint = jnp.einsum("kab,ik->aibk", loadings, directions, precision="highest")
        return Shocks(directions=joint.reshape(self.state_size, -1), variances=variances.T.ravel())

    def build_emission(self, index: Index) -> Emission:
        if self.channels == 1:
            return super().build_emission(index)
        own = self._one_channel().build_emission(index)
        return Emission(
            matrix=self._copies(own.matrix),
            offset=jnp.tile(own.offset, self.channels),
            cov=self._copies(own.cov),
            independent=True,
        )

    def _scale_covs(self) -> list[Float[Array, "p p"]]:
        return [
            channel_cov(getattr(self, scale), getattr(self, correlation))
            for scale, correlation in self._correlation_of_scale.items()
        ]

    def _one_channel(self) -> Self:
        """The same component for one channel, with scales of 1."""
        changes: dict[str, Any] = {"channel_count": 1}
        for scale, correlation in self._correlation_of_scale.items():
            changes |= {scale: jnp.ones((), self.dtype), correlation: None}
        # `__init__` takes settings, which are not the fields, and `tree_at` sets no static field.
        copy = object.__new__(type(self))
        for field in self.__dataclass_fields__.keys() & vars(self).keys():
            object.__setattr__(copy, field, changes.get(field, getattr(self, field)))
        return copy

    def _copies(self, matrix: Float[Array, "i j"]) -> Float[Array, "pi pj"]:
        return linalg.block_diagonal([matrix] * self.channels)

    def _blocks_of_each_channel(
        self, *blocks: tuple[BlockKind, int]
    ) -> list[tuple[BlockKind, int]]:
        return list(blocks) * self.channels

    def _in_each_channel(self, states: tuple[int, ...] | None) -> tuple[int, ...] | None:
        """The positions of these states of the first channel, and of their copies."""
        if states is None:
            return None
        size = self.state_size // self.channels
        return tuple(size * channel + state for channel in range(self.channels) for state in states)

    def _for_each_channel(self, names: Sequence[str]) -> tuple[str, ...]:
        """One channel's names, for every channel in turn, with its number."""
        numbered = [numbered_names(name, self.channels) for name in names]
        return tuple(own[channel] for channel in range(self.channels) for own in numbered)
