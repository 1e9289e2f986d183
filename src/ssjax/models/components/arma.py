"""Autoregressive moving-average noise."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief
from ssjax.math.structured import BlockKind
from ssjax.models.components.base import Component, Elapsed
from ssjax.models.constraints import SCALE, LagPolynomial
from ssjax.models.parameters import ParameterLike, array_parameter, axis_size, checked, parameter


class ARMA(Component):
    """The process `z[t] = sum ar[i] z[t-1-i] + e[t] + sum ma[j] e[t-1-j]`, e ~ N(0, scale^2).

    It starts at its stationary distribution, and has no meaning for irregular times: use a
    Matern kernel there. `fit` learns the coefficients, keeping them stationary and invertible.
    It has `max(len(ar), len(ma) + 1)` states, in the form of Harvey (1989).
    """

    ar: Float[Array, " ar"] = array_parameter(LagPolynomial(), ndim=1)
    ma: Float[Array, " ma"] = array_parameter(LagPolynomial(moving_average=True), ndim=1)
    scale: Float[Array, ""] = parameter(SCALE)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        ar: ParameterLike = (),
        ma: ParameterLike = (),
        scale: ParameterLike = 1.0,
        *,
        name: str = "arma",
    ) -> None:
        self.scale = checked(self, "scale", scale, ndim=0)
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
        return max(axis_size(self.ar, axis=-1), axis_size(self.ma, axis=-1) + 1)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def discrete_time(self) -> bool:
        return True

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    @property
    def transition_structure(self) -> Sequence[tuple[BlockKind, int]]:
        if self._inherits(ARMA, "transition_matrix", "build_transition"):
            return [("transposed companion", self.state_size)]
        return super().transition_structure

    def build_prior(self) -> Belief:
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
