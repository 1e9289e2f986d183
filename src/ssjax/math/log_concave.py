"""Quadrature for a density of one variable whose log is concave, however skewed or narrow it is.

Bisection finds the mode, and the point on each side where the density has all but vanished.
Gauss-Legendre rules then cover the two sides. Each loop has a fixed length.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

Function: TypeAlias = Callable[[Array], Array]
"""A function that is applied to each entry of an array."""

# The density counts as vanished where its log is this far below the peak: 1e-11 of it.
_LOG_DROP = 25.0
# These find each edge's distance from the mode to within 2%.
_EDGE_BISECTIONS = 12
# This many nodes integrate half of a normal density to about ten digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def mode(slope: Function, low: Float[Array, ""], high: Float[Array, ""]) -> Float[Array, ""]:
    """Where the slope of the log density is zero, between `low` and `high`. It has no gradient."""
    # Enough to resolve the square root of the rounding error in a bracket some thousands wide.
    bisections = jnp.finfo(low.dtype).nmant // 2 + 14
    return _bisect(lambda point: slope(point) > 0, low, high, bisections)


def edges(log_density: Function, peak: Float[Array, ""]) -> Float[Array, "2"]:
    """The points below and above the mode `peak` that enclose the mass. They have no gradient."""
    sides = jnp.array([-1, 1], peak.dtype)
    least = log_density(peak) - _LOG_DROP
    reach = jnp.full(2, -math.log(jnp.finfo(peak.dtype).eps), peak.dtype)

    def is_inside(log_distance: Array) -> Bool[Array, "2"]:
        return log_density(peak + sides * jnp.exp(log_distance)) > least

    return lax.stop_gradient(
        peak + sides * jnp.exp(_bisect(is_inside, -reach, reach, _EDGE_BISECTIONS))
    )


def nodes_and_weights(breaks: Float[Array, " k"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """A Gauss-Legendre rule between each of these rising points and the next."""
    half_widths = jnp.diff(breaks)[:, None] / 2
    nodes = breaks[:-1, None] + half_widths * jnp.asarray(_NODES + 1, breaks.dtype)
    return nodes.ravel(), (half_widths * jnp.asarray(_WEIGHTS, breaks.dtype)).ravel()


def _bisect(is_below: Function, low: Array, high: Array, count: int) -> Array:
    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        point, step = bracket
        return point + jnp.where(is_below(point), step, -step), step / 2

    low, high = lax.stop_gradient((low, high))
    point, _ = lax.fori_loop(0, count, halve, ((low + high) / 2, (high - low) / 4))
    return point
