"""Autoregressive moving-average noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import DiscreteTimeModel, Index, Shocks, TimeDelta
from ssjax.models.components.base import Component
from ssjax.models.constraints import SCALE, LagPolynomial
from ssjax.models.parameters import ParameterLike, checked, parameter


class ARMA(Component, DiscreteTimeModel):
    """The process `z[t] = sum ar[i] z[t-1-i] + e[t] + sum ma[j] e[t-1-j]`, e ~ N(0, scale^2).

    It starts at its stationary distribution, and has no meaning for irregular times: use a
    Matern kernel there. `fit` learns the coefficients, keeping them stationary and invertible.
    It has `max(len(ar), len(ma) + 1)` states, in the form of Harvey (1989).
    """

    ar: Float[Array, " ar"] = parameter(LagPolynomial())
    ma: Float[Array, " ma"] = parameter(LagPolynomial(moving_average=True))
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
        ar, ma = jax.tree.leaves((self.ar, self.ma))
        return max(ar.shape[-1], ma.shape[-1] + 1)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return (self.name,)

    def build_prior(self) -> Belief:
        matrix, mean, cov = self.build_transition(jnp.asarray(0), None)
        return Belief(mean, linalg.stationary_cov(matrix, cov))

    def _matrix(self, dt: TimeDelta) -> Float[Array, "n n"]:
        n = self.state_size
        first = jnp.pad(self.ar, (0, n - self.ar.size))
        return jnp.hstack([first[:, None], jnp.eye(n, n - 1, dtype=self.dtype)])

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        response = jnp.concatenate([jnp.ones(1, self.dtype), self.ma])
        response = jnp.pad(response, (0, self.state_size - response.size))
        return Shocks(response[:, None], self.scale[None] ** 2)
