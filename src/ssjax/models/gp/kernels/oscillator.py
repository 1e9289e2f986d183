"""The damped harmonic oscillator, driven by white noise."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.trees import select
from ssjax.math.series_expansions import FORGOTTEN, poisson_tails, polynomial
from ssjax.models.constraints import PERIOD, POSITIVE, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Discretization, Lags, angle, derivative_names
from ssjax.models.parameters import ParameterLike, TimeLike, checked, parameter

# cosh(r) - 1 and sinh(r) / r - 1 as series in r^2, which hold for imaginary r too.
_SERIES_POWERS = range(1, 10)
_COSH_MINUS_ONE = [0] + [1 / math.factorial(2 * k) for k in _SERIES_POWERS]
_SINHC_MINUS_ONE = [0] + [1 / math.factorial(2 * k + 1) for k in _SERIES_POWERS]


class _Response(NamedTuple):
    """With damping z and `r^2 = z^2 - 1`, after a turn of x radians."""

    even: Array
    """`exp(-z x) cosh(r x)`"""
    odd: Array
    """`exp(-z x) sinh(r x) / r`"""
    value_variance: Array
    """The variance that the value has gained."""


class DampedOscillator(BasicKernel):
    """A noisy cycle: `f'' + w f' / quality + w^2 f` is white noise, with `w = 2 pi / period`.

    It rings for about `quality / pi` periods (Foreman-Mackey et al. 2017). At a quality of 1/2
    it is Matern 3/2, and below that it is overdamped; `fit` passes smoothly between the three.
    The two states are the value and the slope over w.
    """

    period: Float[Array, ""] = parameter(PERIOD)
    quality: Float[Array, ""] = parameter(POSITIVE)
    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(
        self, period: TimeLike, quality: ParameterLike = 1.0, variance: ParameterLike = 1.0
    ) -> None:
        self.period = checked(self, "period", period, ndim=0)
        self.quality = checked(self, "quality", quality, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(2)

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        damping = 0.5 / self.quality
        response = _response(angle(lag, self.period), damping)
        return self.variance * (response.even + damping * response.odd)

    def initial_cov(self) -> Float[Array, "n n"]:
        return self.variance * jnp.eye(2, dtype=self.variance.dtype)

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        x = angle(dt, self.period)
        damping = 0.5 / self.quality
        response = _response(x, damping)
        even = response.even
        odd = response.odd
        matrix = jnp.array([[even + damping * odd, odd], [-odd, even - damping * odd]])
        # The entries of I - A A', by the identity even^2 - r^2 odd^2 = exp(-2 z x).
        cross_cov = 2 * damping * odd**2
        slope_variance = 2 * damping * odd * matrix[1, 1] - jnp.expm1(-2 * damping * x)
        cov = jnp.array([[response.value_variance, cross_cov], [cross_cov, slope_variance]])
        return Discretization(matrix=matrix, cov=self.variance * cov)


def _response(x: Array, damping: Array) -> _Response:
    # The slower mode decays at a rate of at least 1 / (2 z + 1 / z).
    x = jnp.minimum(x, FORGOTTEN * (2 * damping + 1 / damping))
    r_squared = (damping - 1) * (damping + 1)
    use_series = jnp.abs(r_squared) * x**2 < 1
    # Each formula gets harmless input where it is not used, or its gradient would be NaN.
    by_series = _series_response(jnp.where(use_series, x, 0), damping, r_squared)
    direct = _direct_response(x, damping, jnp.where(use_series, -1, r_squared))
    return select(use_series, by_series, direct)


def _series_response(x: Array, damping: Array, r_squared: Array) -> _Response:
    """For `|r x| < 1`: near critical damping, or over a short time.

    The value's variance is Matern 3/2's, less a correction in which nothing cancels.
    """
    cosh = polynomial(_COSH_MINUS_ONE, r_squared * x**2)
    sinhc = polynomial(_SINHC_MINUS_ONE, r_squared * x**2)
    decay = jnp.exp(-damping * x)
    u = 2 * damping * x
    correction = u * (sinhc + cosh + sinhc * cosh) + u**2 * sinhc * (1 + sinhc / 2)
    return _Response(
        even=decay * (1 + cosh),
        odd=decay * x * (1 + sinhc),
        value_variance=poisson_tails(3, u, decay**2)[-1] - decay**2 * correction,
    )


def _direct_response(x: Array, damping: Array, r_squared: Array) -> _Response:
    """Sinusoids if the oscillator is underdamped, and two exponentials if it is overdamped."""
    r = jnp.sqrt(jnp.abs(r_squared))
    decay = jnp.exp(-damping * x)
    # The slow rate z - r is 1 / (z + r), which does not cancel.
    slow = jnp.exp(-x / (damping + r))
    fast = jnp.exp(-x * (damping + r))
    even = jnp.where(r_squared < 0, decay * jnp.cos(r * x), (slow + fast) / 2)
    odd = jnp.where(r_squared < 0, decay * jnp.sin(r * x), (slow - fast) / 2) / r
    value_variance = -jnp.expm1(-2 * damping * x) - 2 * damping * odd * (even + damping * odd)
    return _Response(even=even, odd=odd, value_variance=value_variance)
