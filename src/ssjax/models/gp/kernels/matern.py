"""Matern kernels of half-integer order (Hartikainen and Sarkka 2010)."""

import functools
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.math.series_expansions import FORGOTTEN, poisson_tails, polynomial
from ssjax.models.constraints import LENGTH, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Discretization, Lags, derivative_names
from ssjax.models.parameters import ParameterLike, TimeLike, checked, parameter


class _Matern(BasicKernel):
    """White noise through n equal first-order filters, of rate `sqrt(2n - 1) / lengthscale`.

    State k is the k-th derivative over that rate to the k, so all states are in the data's units.
    """

    lengthscale: Float[Array, ""] = parameter(LENGTH)
    variance: Float[Array, ""] = parameter(VARIANCE)
    _states: ClassVar[int]

    def __init__(self, lengthscale: TimeLike = 1.0, variance: ParameterLike = 1.0) -> None:
        self.lengthscale = checked(self, "lengthscale", lengthscale, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(self._states)

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        series = _series(self._states)
        x = self._scaled_time(lag)
        # k is the first entry of A P.
        coefficients = series.matrix_terms[:, 0] @ series.stationary_cov[0]
        return self.variance * jnp.exp(-x) * polynomial(list(coefficients), x)

    def initial_cov(self) -> Float[Array, "n n"]:
        cov = _series(self._states).stationary_cov
        return self.variance * jnp.asarray(cov, self.variance.dtype)

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        series = _series(self._states)
        x = self._scaled_time(dt)
        decay = jnp.exp(-x)
        tails = poisson_tails(len(series.noise_terms), 2 * x, decay**2)
        cov = sum(
            tail * jnp.asarray(term, x.dtype)
            for tail, term in zip(tails, series.noise_terms, strict=True)
        )
        matrix = decay * polynomial(list(series.matrix_terms), x)
        return Discretization(matrix=matrix, cov=self.variance * cov)

    def _scaled_time(self, dt: Array) -> Array:
        """x, the time times the filters' rate."""
        return jnp.minimum(dt * (math.sqrt(2 * self._states - 1) / self.lengthscale), FORGOTTEN)


class _MaternSeries(NamedTuple):
    """A and Q as finite series in the scaled time x, for unit variance."""

    matrix_terms: Float[np.ndarray, "n n n"]
    """`A = exp(-x) sum_k matrix_terms[k] x^k`."""
    noise_terms: Float[np.ndarray, "2n-1 n n"]
    """`Q = sum_k noise_terms[k] P(k + 1, 2x)`, with P the regularised incomplete gamma function."""

    @property
    def stationary_cov(self) -> Float[np.ndarray, "n n"]:
        """The limit of Q for large x."""
        return self.noise_terms.sum(axis=0)


@functools.cache
def _series(n: int) -> _MaternSeries:
    # The drift F is the companion matrix of (s + 1)^n. So F + I is nilpotent, and the series of
    # expm(F x) = exp(-x) expm((F + I) x) ends after n terms.
    nilpotent = np.eye(n) + np.eye(n, k=1)
    nilpotent[-1] -= [math.comb(n, k) for k in range(n)]
    terms = np.stack([np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(n)])

    # Q integrates the outer square of A's last column, term by term. The integral of
    # u^m exp(-2u) from 0 to x is proportional to m! / 2^m P(m + 1, 2x).
    noise_terms = np.zeros((2 * n - 1, n, n))
    for i, j in np.ndindex(n, n):
        weight = math.factorial(i + j) / 2 ** (i + j)
        noise_terms[i + j] += weight * np.outer(terms[i, :, -1], terms[j, :, -1])
    return _MaternSeries(matrix_terms=terms, noise_terms=noise_terms / noise_terms[:, 0, 0].sum())


class Matern12(_Matern):
    """`k = variance exp(-r)` with `r = |t - s| / lengthscale`. Rough paths; one state."""

    _states: ClassVar[int] = 1


class Matern32(_Matern):
    """`k = variance (1 + r) exp(-r)` with `r = sqrt(3) |t - s| / lengthscale`.

    Paths have one derivative. It has two states, and is the usual first choice.
    """

    _states: ClassVar[int] = 2


class Matern52(_Matern):
    """`k = variance (1 + r + r^2 / 3) exp(-r)` with `r = sqrt(5) |t - s| / lengthscale`.

    Paths have two derivatives; three states.
    """

    _states: ClassVar[int] = 3
