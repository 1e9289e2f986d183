"""Brownian motion and its integral. Both are zero at the first row, which is their time zero."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.models.constraints import VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Discretization, Lags, derivative_names
from ssjax.models.parameters import ParameterLike, checked, parameter


class _FromZero(BasicKernel):
    """A process whose state is exactly zero at the first row."""

    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(self, variance: ParameterLike = 1.0) -> None:
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def stationary(self) -> bool:
        return False

    def initial_cov(self) -> Float[Array, "n n"]:
        return jnp.zeros((self.state_size, self.state_size), self.variance.dtype)


class Brownian(_FromZero):
    """A random walk from zero: `k = variance min(t, s)`, with time counted from the first row.

    One state. Add a `Constant` for an unknown start, or use `LocalLevel` for a diffuse one.
    """

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(1)

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        return self.variance * overlap

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        return Discretization(
            matrix=jnp.ones((1, 1), dt.dtype), cov=(self.variance * dt)[None, None]
        )


class IntegratedBrownian(_FromZero):
    """A trend whose slope is Brownian: `k = variance (m^3 / 3 + |t - s| m^2 / 2)`, m = min(t, s).

    Time counts from the first row, where the two states, value and slope, are zero.
    """

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(2)

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        return self.variance * overlap**2 * (overlap / 3 + lag / 2)

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        matrix = jnp.array([[1, dt], [0, 1]], dt.dtype)
        cov = jnp.array([[dt**2 / 3, dt / 2], [dt / 2, 1]], dt.dtype)
        return Discretization(matrix=matrix, cov=self.variance * dt * cov)
