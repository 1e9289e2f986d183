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
_BISECTIONS = 24
# The integral is cut off where the log density has fallen this far.
_NEGLIGIBLE_FALL = 40.0


class Peak(NamedTuple):
    """The density of `log x` about its mode. `right - left` is p, and their sum the curvature."""

    mode: Float[Array, "..."]
    right: Float[Array, "..."]
    """The coefficient of the wall `exp(t)`, at a distance t above the mode."""
    left: Float[Array, "..."]
    """The coefficient of the wall `exp(-t)`."""

    @staticmethod
    def of(p: Array, a: Array, b: Array) -> "Peak":
        """The peak of a law whose parameters make it proper."""
        x = crest(p, a, b)
        return Peak(jnp.log(x), a * x / 2, b / x / 2)

    def fall(self, t: Array) -> Array:
        """How far the log density at `mode + t` lies below its maximum."""
        return self.right * wall(t) + self.left * wall(-t)

    def reach(self, fall: float) -> Float[Array, "2 ..."]:
        """The distances, below and above the mode, at which the log density has fallen so far."""
        sides = jnp.asarray([-1, 1], self.mode.dtype).reshape(2, *[1] * self.mode.ndim)

        def halve(i: Array, log_distance: Array) -> Array:
            beyond = self.fall(sides * jnp.exp(log_distance)) > fall
            return log_distance + jnp.where(beyond, -16, 16) * 0.5 ** i.astype(sides.dtype)

        start = jnp.zeros((2, *self.mode.shape), sides.dtype)
        return sides * jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, start))


def crest(p: Array, a: Array, b: Array) -> Array:
    """The x at which the density of `log x` peaks: the positive root of `a x^2 - 2 p x - b`."""
    larger, up = jnp.sqrt(p**2 + a * b) + jnp.abs(p), p >= 0
    return jnp.where(up, larger, b) / jnp.where(up, a, larger)


def wall(t: Array) -> Array:
    """`exp(t) - 1 - t`, kept finite so that a zero coefficient removes it."""
    return jnp.expm1(jnp.minimum(t, 0.8 * math.log(jnp.finfo(t.dtype).max))) - t


def log_area(peak: Peak) -> Array:
    """The log integral of `exp(-fall)`, by the trapezoid rule, which converges geometrically."""
    low, high = lax.stop_gradient(peak).reach(_NEGLIGIBLE_FALL)
    grid = jnp.linspace(low, high, _NODES)
    return jnp.log(jnp.sum(jnp.exp(-peak.fall(grid)), axis=0) * (high - low) / (_NODES - 1))


def log_gamma_area(shape: Array) -> Array:
    """`log_area` of a peak with one wall. Stirling's series saves a large shape from cancelling."""
    large = jnp.maximum(shape, 30)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    direct = gammaln(shape) + shape - shape * jnp.log(shape)
    return jnp.where(shape > 30, jnp.log(2 * math.pi / large) / 2 + series, direct)


def log_integral(p: Array, a: Array, b: Array) -> Array:
    """The log of the unnormalised density's integral; infinite where that diverges."""
    p, a, b = jnp.broadcast_arrays(p, a, b)
    one_wall = (a == 0) | (b == 0)
    peak = Peak.of(p, jnp.where(one_wall, 1, a), jnp.where(one_wall, 1, b))
    general = p * peak.mode - peak.right - peak.left + log_area(peak)
    proper = jnp.where(a == 0, (p < 0) & (b != 0), p > 0)
    shape = jnp.where(one_wall & proper, jnp.abs(p), 1)
    limit = gammaln(shape) - shape * jnp.log(jnp.where(one_wall & proper, a + b, 1) / 2)
    return jnp.where(one_wall, jnp.where(proper, limit, jnp.inf), general)


def log_draw(key: PRNGKeyArray, peak: Peak, size: tuple[int, ...]) -> Array:
    """Draws of `log x`, by rejection from a flat top with exponential tails (Devroye 2014)."""
    peak = lax.stop_gradient(peak)
    touch = peak.reach(1.0)
    falls, slopes = jax.jvp(peak.fall, (touch,), (jnp.ones_like(touch),))
    low, high = touch - falls / slopes
    below, above = 1 / jnp.abs(slopes)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        place = low - below + uniforms[0] * (below + high - low + above)
        tail = jnp.where((place < low) | (place > high), -jnp.log(uniforms[1]), 0)
        t = jnp.clip(place, low, high) + tail * jnp.where(place < low, -below, above)
        return peak.mode + t, jnp.log(uniforms[2]) > tail - peak.fall(t)

    return draws.by_rejection(key, propose, 3, size, peak.mode.dtype)
