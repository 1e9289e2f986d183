"""Autoregressive moving-average noise."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief
from ssjax.math.structured import BlockKind
from ssjax.models.components.base import Elapsed
from ssjax.models.components.channels import ChannelComponent, CorrelationLike
from ssjax.models.constraints import CORRELATION, SCALE, LagPolynomial
from ssjax.models.parameters import (
    ParameterLike,
    array_parameter,
    axis_size,
    checked,
    optional_parameter,
    parameter,
)


class ARMA(ChannelComponent):
    """The process `z[t] = sum ar[i] z[t-1-i] + e[t] + sum ma[j] e[t-1-j]`, e ~ N(0, scale^2).

    It starts at its stationary distribution, and has no meaning for irregular times: use a
    Matern kernel there. `fit` learns the coefficients, keeping them stationary and invertible.
    It has `max(len(ar), len(ma) + 1)` states, in the form of Harvey (1989).

    `channels` and `correlated` are as for `LocalLevel`. The channels share the coefficients.
    """

    ar: Float[Array, " ar"] = array_parameter(LagPolynomial(), ndim=1)
    ma: Float[Array, " ma"] = array_parameter(LagPolynomial(moving_average=True), ndim=1)
    scale: Float[Array, "*p"] = parameter(SCALE)
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    def __init__(
        self,
        ar: ParameterLike = (),
        ma: ParameterLike = (),
        scale: ParameterLike = 1.0,
        *,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "arma",
    ) -> None:
        self._set_scales(channels, correlated, scale=scale)
        self.ar = self._coefficients("ar", ar)
        self.ma = self._coefficients("ma", ma)
        self.name = name

    def _coefficients(self, name: str, value: ParameterLike) -> Float[Array, " lags"]:
        vector = jax.tree.map(jnp.atleast_1d, checked(self, name, value))
        if isinstance(value, tuple) and not value:
            # An absent polynomial must not widen a float32 model.
            vector = vector.astype(jax.tree.leaves(self.scale)[0].dtype)
        return checked(self, name, vector, ndim=1)

    @property
    def state_size(self) -> int:
        return self.channels * max(axis_size(self.ar, axis=-1), axis_size(self.ma, axis=-1) + 1)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return self._for_each_channel((self.name,))

    @property
    def discrete_time(self) -> bool:
        return True

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    @property
    def transition_structure(self) -> Sequence[tuple[BlockKind, int]]:
        if self._inherits(ARMA, "transition_matrix", "build_transition"):
            size = self.state_size // self.channels
            return self._blocks_of_each_channel(("transposed companion", size))
        return super().transition_structure

    def channel_prior(self) -> Belief:
        return self.stationary_prior()

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "n n"]:
        """The companion matrix: `ar` down the first column, and ones above the diagonal."""
        n = self.state_size
        first_column = jnp.pad(self.ar, (0, n - self.ar.size))
        return jnp.hstack([first_column[:, None], jnp.eye(n, n - 1, dtype=self.dtype)])

    def shock_directions(self, dt: Elapsed) -> Float[Array, "n 1"]:
        direction = jnp.concatenate([jnp.ones(1, self.dtype), self.ma])
        return jnp.pad(direction, (0, self.state_size - direction.size))[:, None]

    def shock_variances(self, dt: Elapsed) -> Float[Array, ""]:
        return self.scale**2
