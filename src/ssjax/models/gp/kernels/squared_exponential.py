"""An approximation of the squared-exponential kernel, which has no finite state."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.math import linalg
from ssjax.math.series_expansions import FORGOTTEN
from ssjax.models.constraints import LENGTH, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Discretization, Lags, derivative_names
from ssjax.models.parameters import ParameterLike, TimeLike, checked, parameter

_HIGHEST_ORDER = 10
_EXTRA_TAYLOR_TERMS = 26
"""The series of Q runs this far past the power at which its smallest entry begins."""


class SquaredExponential(BasicKernel):
    """Very smooth paths: `k = variance exp(-(t - s)^2 / (2 lengthscale^2))`, approximately.

    The reciprocal of the spectrum is cut to a polynomial (Hartikainen and Sarkka 2010), which
    leaves `order` states: the value and its derivatives, each scaled to the same variance.
    The error in k, as a share of the variance, is under 0.03, 0.005, 0.001 and 0.0003 for
    orders 4, 6, 8 and 10.
    """

    order: int = eqx.field(static=True)
    lengthscale: Float[Array, ""] = parameter(LENGTH)
    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(
        self, lengthscale: TimeLike = 1.0, variance: ParameterLike = 1.0, *, order: int = 6
    ) -> None:
        self.lengthscale = checked(self, "lengthscale", lengthscale, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)
        self.order = require_count("order", order)
        if self.order > _HIGHEST_ORDER:
            raise ValueError(
                f"`order` must be at most {_HIGHEST_ORDER}, but got {order}: beyond that, "
                "rounding costs more than the added states gain."
            )

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(self.order)

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        system = _system(self.order)
        weights = system.modes[:, 0] @ system.stationary_cov[0]
        x = self._scaled_time(lag)[..., None]
        return self.variance * (1 + _expm1_sum(system.rates, weights, x))

    def initial_cov(self) -> Float[Array, "n n"]:
        return self.variance * jnp.asarray(_system(self.order).stationary_cov, self.variance.dtype)

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        system = _system(self.order)
        x = self._scaled_time(dt)
        modes = np.moveaxis(system.modes, 0, -1)
        matrix = jnp.eye(self.order, dtype=x.dtype) + _expm1_sum(system.rates, modes, x)
        stationary = jnp.asarray(system.stationary_cov, x.dtype)
        series = jnp.asarray(np.moveaxis(system.noise_series, 0, -1), x.dtype)
        orders = jnp.arange(1, series.shape[-1] + 1, dtype=x.dtype)
        # P - A P A' cancels over a short time, where the Taylor series takes its place.
        by_series = jnp.sum(series * jnp.minimum(x, system.series_limit) ** orders, axis=-1)
        by_difference = stationary - linalg.sandwich(matrix, stationary)
        cov = jnp.where(x < system.series_limit, by_series, by_difference)
        return Discretization(matrix=matrix, cov=self.variance * cov)

    def _scaled_time(self, dt: Float[Array, ""]) -> Array:
        return jnp.minimum(dt / self.lengthscale, FORGOTTEN)


def _expm1_sum(rates: np.ndarray, weights: np.ndarray, x: Array) -> Array:
    """The real sum of `weights expm1(rates x)` over the last axis, without complex arrays."""
    decay = jnp.asarray(np.real(rates), x.dtype) * x
    phase = jnp.asarray(np.imag(rates), x.dtype) * x
    # expm1(a + ib) = expm1(a) cos(b) - 2 sin(b / 2)^2 + i exp(a) sin(b).
    shrinkage = jnp.expm1(decay)
    real_part = shrinkage * jnp.cos(phase) - 2 * jnp.sin(phase / 2) ** 2
    from_real = jnp.asarray(np.real(weights), x.dtype) * real_part
    from_imaginary = jnp.asarray(np.imag(weights), x.dtype) * (1 + shrinkage) * jnp.sin(phase)
    return jnp.sum(from_real - from_imaginary, axis=-1)


class _System(NamedTuple):
    """The process with unit lengthscale and variance: `A = sum_j modes[j] exp(rates[j] x)`."""

    rates: np.ndarray
    modes: np.ndarray
    stationary_cov: np.ndarray
    noise_series: np.ndarray
    """The Taylor coefficients of Q from the first power on, for x up to `series_limit`."""
    series_limit: float


@functools.cache
def _system(n: int) -> _System:
    # The spectrum is 1 / p(w^2 / 2), for the truncated exponential p; keep its stable poles.
    roots = np.roots([1 / math.factorial(k) for k in range(n, -1, -1)])
    rates = -np.sqrt(-2 * roots.astype(complex))

    # The drift is a companion matrix, whose eigenvectors form a Vandermonde matrix.
    vectors = np.vander(rates, increasing=True).T
    modes = np.einsum("ij,jk->jik", vectors, np.linalg.inv(vectors))

    # The noise drives the last state, and P integrates the outer square of A's last column.
    response = modes[:, :, -1]
    stationary = (response.T @ (-1 / np.add.outer(rates, rates)) @ response).real

    # The Taylor series of Q follows from dQ/dx = F Q + Q F' + the noise's covariance.
    drift = np.eye(n, k=1)
    drift[-1] = -np.poly(rates).real[:0:-1]
    series = [np.diag(np.eye(n)[-1])]
    for k in range(2, 2 * n + _EXTRA_TAYLOR_TERMS):
        series.append((drift @ series[-1] + series[-1] @ drift.T) / k)

    # Every state is rescaled to unit variance.
    scales = np.sqrt(np.diag(stationary))
    scale_products = np.outer(scales, scales)
    return _System(
        rates=rates,
        modes=modes * scales / scales[:, None],
        stationary_cov=(stationary + stationary.T) / (2 * scale_products),
        noise_series=series / scale_products,
        series_limit=2 / float(np.abs(rates).max()),
    )
