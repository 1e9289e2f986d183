"""The generalised inverse Gaussian law, with density proportional to `x^(p-1) exp(-(a x + b/x)/2)`.

The density of `log x` is log-concave. Both the integral and the sampler work from its mode, in
logs, so neither needs a Bessel function and neither overflows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.math.sampling import draws

_NODES = 192
"""Nodes of the trapezoid rule."""
_NEGLIGIBLE_DROP = 40.0
"""The integral is cut off where the log density has dropped this far: exp(-40) is 4e-18."""
_BISECTIONS = 24
_FIRST_BISECTION_STEP = 16
"""In the log of a distance, so that the search covers distances from exp(-32) to exp(32)."""
_STIRLING_FROM = 30
"""The gamma shape above which Stirling's series takes the place of `gammaln`."""
_EXPONENT_RANGE = 0.8
"""An exponent's limit, as a share of the largest float's log, which leaves room for a factor."""


class Peak(NamedTuple):
    """The density of `log x` about its mode. `right - left` is p, and their sum the curvature."""

    mode: Float[Array, "..."]
    right: Float[Array, "..."]
    """The coefficient of `exp(t)`, at a distance t above the mode."""
    left: Float[Array, "..."]
    """The coefficient of `exp(-t)`."""

    @staticmethod
    def of(p: Array, a: Array, b: Array) -> "Peak":
        """The peak of a law whose parameters make it proper."""
        x = mode(p, a, b)
        return Peak(mode=jnp.log(x), right=a * x / 2, left=b / x / 2)

    def log_density_drop(self, t: Array) -> Array:
        """How far the log density at `mode + t` lies below its maximum."""
        return self.right * expm1mx(t) + self.left * expm1mx(-t)

    def distances_at(self, drop: float) -> Float[Array, "2 ..."]:
        """The signed distances, below and above the mode, at which the log density drops so far."""
        sides = jnp.asarray([-1, 1], self.mode.dtype).reshape((2,) + (1,) * self.mode.ndim)

        def bisect(i: Array, log_distance: Array) -> Array:
            too_far = self.log_density_drop(sides * jnp.exp(log_distance)) > drop
            step = jnp.where(too_far, -_FIRST_BISECTION_STEP, _FIRST_BISECTION_STEP)
            return log_distance + step * 0.5 ** i.astype(sides.dtype)

        start = jnp.zeros((2, *self.mode.shape), sides.dtype)
        return sides * jnp.exp(lax.fori_loop(0, _BISECTIONS, bisect, start))


def mode(p: Array, a: Array, b: Array) -> Array:
    """The x at which the density of `log x` peaks: the positive root of `a x^2 - 2 p x - b`."""
    # The root is (p + r) / a = b / (r - p), with r = sqrt(p^2 + a b). Take the form that adds.
    total = jnp.sqrt(p**2 + a * b) + jnp.abs(p)
    return jnp.where(p >= 0, total, b) / jnp.where(p >= 0, a, total)


def expm1mx(t: Array) -> Array:
    """`exp(t) - 1 - t`, kept finite so that a zero coefficient removes it."""
    return jnp.expm1(jnp.minimum(t, _EXPONENT_RANGE * math.log(jnp.finfo(t.dtype).max))) - t


def log_area(peak: Peak) -> Array:
    """The log integral of `exp(-drop)`, by the trapezoid rule, which converges geometrically."""
    low, high = lax.stop_gradient(peak).distances_at(_NEGLIGIBLE_DROP)
    grid = jnp.linspace(low, high, _NODES)
    return jnp.log(
        jnp.sum(jnp.exp(-peak.log_density_drop(grid)), axis=0) * (high - low) / (_NODES - 1)
    )


def log_gamma_area(shape: Array) -> Array:
    """`log_area` if a or b is zero. Stirling's series saves a large shape from cancelling."""
    large = jnp.maximum(shape, _STIRLING_FROM)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    direct = gammaln(shape) + shape - shape * jnp.log(shape)
    return jnp.where(shape > _STIRLING_FROM, jnp.log(2 * math.pi / large) / 2 + series, direct)


def log_integral(p: Array, a: Array, b: Array) -> Array:
    """The log of the unnormalised density's integral; infinite where that diverges."""
    p, a, b = jnp.broadcast_arrays(p, a, b)
    # If a or b is zero, x or 1 / x has a gamma law, whose integral has a closed form.
    is_gamma = (a == 0) | (b == 0)
    peak = Peak.of(p, jnp.where(is_gamma, 1, a), jnp.where(is_gamma, 1, b))
    general = p * peak.mode - peak.right - peak.left + log_area(peak)
    proper = jnp.where(a == 0, (p < 0) & (b != 0), p > 0)
    shape = jnp.where(is_gamma & proper, jnp.abs(p), 1)
    limit = gammaln(shape) - shape * jnp.log(jnp.where(is_gamma & proper, a + b, 1) / 2)
    return jnp.where(is_gamma, jnp.where(proper, limit, jnp.inf), general)


def log_draw(key: PRNGKeyArray, peak: Peak, size: tuple[int, ...]) -> Array:
    """Draws of `log x`, by rejection from a flat top with exponential tails (Devroye 2014)."""
    peak = lax.stop_gradient(peak)
    # The envelope's tails are the tangents of the log density where it has dropped by 1, and its
    # top runs from `low` to `high`, where those reach the maximum.
    tangent_points = peak.distances_at(1.0)
    drops, slopes = jax.jvp(
        peak.log_density_drop, (tangent_points,), (jnp.ones_like(tangent_points),)
    )
    low, high = tangent_points - drops / slopes
    low_area, high_area = 1 / jnp.abs(slopes)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        """A draw from the envelope, and whether it is rejected."""
        place = low - low_area + uniforms[0] * (low_area + high - low + high_area)
        envelope_drop = jnp.where((place < low) | (place > high), -jnp.log(uniforms[1]), 0)
        tail_scale = jnp.where(place < low, -low_area, high_area)
        t = jnp.clip(place, low, high) + envelope_drop * tail_scale
        return peak.mode + t, jnp.log(uniforms[2]) > envelope_drop - peak.log_density_drop(t)

    return draws.by_rejection(key, propose, 3, size, peak.mode.dtype)
