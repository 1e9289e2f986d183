"""Matern kernels of half-integer order (Hartikainen and Sarkka 2010)."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.math.series_expansions import FORGOTTEN, poisson_tails, polynomial
from ssjax.models.constraints import LENGTH, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Move, derivative_names
from ssjax.models.parameters import ParameterLike, checked, parameter


class _Matern(BasicKernel):
    """White noise through n equal first-order filters, of rate `sqrt(2n - 1) / lengthscale`.

    State k is the k-th derivative over that rate to the k, so all states are in the data's units.
    """

    lengthscale: Float[Array, ""] = parameter(LENGTH)
    variance: Float[Array, ""] = parameter(VARIANCE)
    _states: ClassVar[int]

    def __init__(self, lengthscale: ParameterLike = 1.0, variance: ParameterLike = 1.0) -> None:
        self.lengthscale = checked(self, "lengthscale", lengthscale, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(self._states)

    def _covariance(self, lag: Array, shared: Array) -> Array:
        powers, pieces = _coefficients(self._states)
        x = self._decays(lag)
        return self.variance * jnp.exp(-x) * polynomial(list(powers[:, 0] @ pieces.sum(0)[0]), x)

    def _initial_cov(self) -> Array:
        stationary = _coefficients(self._states)[1].sum(axis=0)
        return self.variance * jnp.asarray(stationary, self.variance.dtype)

    def _move(self, dt: Array) -> Move:
        powers, pieces = _coefficients(self._states)
        x = self._decays(dt)
        decay = jnp.exp(-x)
        tails = poisson_tails(len(pieces), 2 * x, decay**2)
        cov = sum(tail * jnp.asarray(c, x.dtype) for tail, c in zip(tails, pieces, strict=True))
        return Move(decay * polynomial(list(powers), x), self.variance * cov)

    def _decays(self, dt: Array) -> Array:
        return jnp.minimum(dt * (math.sqrt(2 * self._states - 1) / self.lengthscale), FORGOTTEN)


@functools.cache
def _coefficients(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices with `A = exp(-x) sum_k powers[k] x^k` and `Q = sum_k pieces[k] P(k + 1, 2x)`.

    Q integrates the square of A's last column, term by term, into incomplete gamma functions.
    """
    nilpotent = np.eye(n) + np.eye(n, k=1)
    nilpotent[-1] -= [math.comb(n, k) for k in range(n)]
    powers = np.stack([np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(n)])
    pieces = np.zeros((2 * n - 1, n, n))
    for i, j in np.ndindex(n, n):
        weight = math.factorial(i + j) / 2 ** (i + j)
        pieces[i + j] += weight * np.outer(powers[i, :, -1], powers[j, :, -1])
    return powers, pieces / pieces[:, 0, 0].sum()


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
