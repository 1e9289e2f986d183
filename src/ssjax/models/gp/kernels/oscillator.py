"""The damped harmonic oscillator, driven by white noise."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.trees import select
from ssjax.math.series_expansions import FORGOTTEN, poisson_tails, polynomial
from ssjax.models.constraints import POSITIVE, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Move, angle, derivative_names
from ssjax.models.parameters import ParameterLike, checked, parameter

# cosh(r) - 1 and sinh(r) / r - 1 as series in r^2, which hold for imaginary r too.
_COSH = [0, *(1 / math.factorial(2 * k) for k in range(1, 10))]
_SINH = [0, *(1 / math.factorial(2 * k + 1) for k in range(1, 10))]


class _Response(NamedTuple):
    """With damping z and `r^2 = z^2 - 1`, after a turn of x radians."""

    even: Array
    """`exp(-z x) cosh(r x)`"""
    odd: Array
    """`exp(-z x) sinh(r x) / r`"""
    noise: Array
    """The variance that the value has gained."""


class DampedOscillator(BasicKernel):
    """A noisy cycle: `f'' + w f' / quality + w^2 f` is white noise, with `w = 2 pi / period`.

    It rings for about `quality / pi` periods (Foreman-Mackey et al. 2017). At a quality of 1/2
    it is Matern 3/2, and below that it is overdamped; `fit` passes smoothly between the three.
    The two states are the value and the slope over w.
    """

    period: Float[Array, ""] = parameter(POSITIVE)
    quality: Float[Array, ""] = parameter(POSITIVE)
    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(
        self, period: ParameterLike, quality: ParameterLike = 1.0, variance: ParameterLike = 1.0
    ) -> None:
        self.period = checked(self, "period", period, ndim=0)
        self.quality = checked(self, "quality", quality, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return derivative_names(2)

    def _covariance(self, lag: Array, shared: Array) -> Array:
        damping = 0.5 / self.quality
        even, odd, _ = _respond(angle(lag, self.period), damping)
        return self.variance * (even + damping * odd)

    def _initial_cov(self) -> Array:
        return self.variance * jnp.eye(2, dtype=self.variance.dtype)

    def _move(self, dt: Array) -> Move:
        x, damping = angle(dt, self.period), 0.5 / self.quality
        even, odd, noise = _respond(x, damping)
        matrix = jnp.array([[even + damping * odd, odd], [-odd, even - damping * odd]])
        cross = 2 * damping * odd**2
        slope = 2 * damping * odd * matrix[1, 1] - jnp.expm1(-2 * damping * x)
        return Move(matrix, self.variance * jnp.array([[noise, cross], [cross, slope]]))


def _respond(x: Array, damping: Array) -> _Response:
    x = jnp.minimum(x, FORGOTTEN * (2 * damping + 1 / damping))
    square = (damping - 1) * (damping + 1)
    near = jnp.abs(square) * x**2 < 1
    # Each formula gets harmless input where it is not used, or its gradient would be NaN.
    close = _near_critical(jnp.where(near, x, 0), damping, square)
    return select(near, close, _far_from_critical(x, damping, jnp.where(near, -1, square)))


def _near_critical(x: Array, damping: Array, square: Array) -> _Response:
    """Short gaps too: the noise is Matern 3/2's, and a correction that does not cancel."""
    cosh, sinh = polynomial(_COSH, square * x**2), polynomial(_SINH, square * x**2)
    decay, u = jnp.exp(-damping * x), 2 * damping * x
    correction = u * (sinh + cosh + sinh * cosh) + u**2 * sinh * (1 + sinh / 2)
    noise = poisson_tails(3, u, decay**2)[-1] - decay**2 * correction
    return _Response(decay * (1 + cosh), decay * x * (1 + sinh), noise)


def _far_from_critical(x: Array, damping: Array, square: Array) -> _Response:
    root, decay = jnp.sqrt(jnp.abs(square)), jnp.exp(-damping * x)
    slow, fast = jnp.exp(-x / (damping + root)), jnp.exp(-x * (damping + root))
    even = jnp.where(square < 0, decay * jnp.cos(root * x), (slow + fast) / 2)
    odd = jnp.where(square < 0, decay * jnp.sin(root * x), (slow - fast) / 2) / root
    noise = -jnp.expm1(-2 * damping * x) - 2 * damping * odd * (even + damping * odd)
    return _Response(even, odd, noise)
