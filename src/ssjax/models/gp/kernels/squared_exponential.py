"""An approximation of the squared-exponential kernel, which has no finite state."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.math import linalg
from ssjax.math.series_expansions import FORGOTTEN
from ssjax.models.constraints import LENGTH, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Move, derivative_names
from ssjax.models.parameters import ParameterLike, checked, parameter

_HIGHEST_ORDER = 10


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
        self, lengthscale: ParameterLike = 1.0, variance: ParameterLike = 1.0, *, order: int = 6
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

    def _covariance(self, lag: Array, shared: Array) -> Array:
        system = _system(self.order)
        weights = system.modes[:, 0] @ system.stationary[0]
        return self.variance * (1 + _change(system.rates, weights, self._lengths(lag)[..., None]))

    def _initial_cov(self) -> Array:
        return self.variance * jnp.asarray(_system(self.order).stationary, self.variance.dtype)

    def _move(self, dt: Array) -> Move:
        system, x = _system(self.order), self._lengths(dt)
        modes = np.moveaxis(system.modes, 0, -1)
        matrix = jnp.eye(self.order, dtype=x.dtype) + _change(system.rates, modes, x)
        stationary = jnp.asarray(system.stationary, x.dtype)
        series = jnp.asarray(np.moveaxis(system.noise_series, 0, -1), x.dtype)
        orders = jnp.arange(1, series.shape[-1] + 1, dtype=x.dtype)
        short = jnp.sum(series * jnp.minimum(x, system.reach) ** orders, axis=-1)
        long = stationary - linalg.sandwich(matrix, stationary)
        return Move(matrix, self.variance * jnp.where(x < system.reach, short, long))

    def _lengths(self, dt: Array) -> Array:
        return jnp.minimum(dt / self.lengthscale, FORGOTTEN)


def _change(rates: Any, weights: Any, x: Array) -> Array:
    """The real sum of `weights expm1(rates x)` over the last axis, without complex arrays."""
    decay, turn, real, imaginary = (
        jnp.asarray(part, x.dtype) for part in (rates.real, rates.imag, weights.real, weights.imag)
    )
    shrink = jnp.expm1(decay * x)
    even = shrink * jnp.cos(turn * x) - 2 * jnp.sin(turn * x / 2) ** 2
    return jnp.sum(real * even - imaginary * (1 + shrink) * jnp.sin(turn * x), axis=-1)


class _System(NamedTuple):
    """The process with unit lengthscale and variance: `A = sum_j modes[j] exp(rates[j] x)`."""

    rates: np.ndarray
    modes: np.ndarray
    stationary: np.ndarray
    noise_series: np.ndarray
    """The Taylor coefficients of Q from the first power on, for gaps up to `reach`."""
    reach: float


@functools.cache
def _system(n: int) -> _System:
    # The spectrum is 1 / p(w^2 / 2), for the truncated exponential p; keep its stable poles.
    roots = np.roots([1 / math.factorial(k) for k in range(n, -1, -1)])
    rates = -np.sqrt(-2 * roots.astype(complex))
    vectors = np.vander(rates, increasing=True).T
    modes = np.einsum("ij,jk->jik", vectors, np.linalg.inv(vectors))
    response = modes[:, :, -1]
    stationary = (response.T @ (-1 / np.add.outer(rates, rates)) @ response).real
    drift = np.eye(n, k=1)
    drift[-1] = -np.poly(rates).real[:0:-1]
    series = [np.diag(np.eye(n)[-1])]
    for k in range(2, 2 * n + 26):
        series.append((drift @ series[-1] + series[-1] @ drift.T) / k)
    scales = np.sqrt(np.diag(stationary))
    both = np.outer(scales, scales)
    stationary = (stationary + stationary.T) / (2 * both)
    reach = 2 / float(np.abs(rates).max())
    return _System(rates, modes * scales / scales[:, None], stationary, series / both, reach)
