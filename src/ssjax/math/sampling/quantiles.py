"""Quantiles of a mixture of normal distributions, and of weighted draws."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ssjax.math.linalg import safe_reciprocal, safe_sqrt

# Enough to close, to rounding, a bracket that one very wide member has set.
_BISECTIONS = 64


class HasQuantiles(Protocol):
    """The distributions of p variables."""

    def quantiles(self, probabilities: Float[Array, " q"]) -> Float[Array, "q p"]: ...


class WeightedDraws(NamedTuple):
    """k draws of each of p variables, with the same normalised weights."""

    log_weights: Float[Array, " k"]
    values: Float[Array, "k p"]

    def quantiles(self, probabilities: Float[Array, " q"]) -> Float[Array, "q p"]:
        """For each variable, the least draw that has this share of the weight at or below it."""
        order = jnp.argsort(self.values, axis=0)
        below = jnp.cumsum(jnp.exp(self.log_weights)[order], axis=0)
        ranks = jnp.sum(below < probabilities[:, None, None] * below[-1], axis=1)
        return jnp.take_along_axis(jnp.sort(self.values, axis=0), ranks, axis=0)


class NormalMixture(NamedTuple):
    """For each of p variables, a mixture of k normal distributions with the same weights."""

    log_weights: Float[Array, " k"]
    """Normalised."""
    means: Float[Array, "k p"]
    variances: Float[Array, "k p"]
    """Infinite for a variable of which nothing is known."""

    def quantiles(self, probabilities: Float[Array, " q"]) -> Float[Array, "q p"]:
        """Each variable's quantiles, which are differentiable in the mixture."""
        return jax.vmap(self._quantile)(probabilities)

    def _quantile(self, probability: Float[Array, ""]) -> Float[Array, " p"]:
        weights = jnp.exp(self.log_weights)[:, None]
        unknown = jnp.any(jnp.isinf(self.variances), axis=0)
        deviations = safe_sqrt(jnp.where(unknown, 1, self.variances))

        def standardized(point: Float[Array, " p"]) -> Float[Array, "k p"]:
            return (point - self.means) * safe_reciprocal(deviations)

        def mass_below(point: Float[Array, " p"]) -> Float[Array, " p"]:
            masses = jnp.where(deviations > 0, ndtr(standardized(point)), point >= self.means)
            return jnp.sum(weights * masses, axis=0)

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            is_low = mass_below(middle) < probability
            return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

        # The mixture's quantile lies between the least and the greatest of its members'.
        of_members = lax.stop_gradient(self.means + ndtri(probability) * deviations)
        bracket = (jnp.min(of_members, axis=0), jnp.max(of_members, axis=0))
        _, point = lax.fori_loop(0, _BISECTIONS, bisect, bracket)
        point = lax.stop_gradient(point)

        # `F(x) = probability` defines x, so `dx = -dF / F'(x)`. The added term's value is zero.
        densities = norm.pdf(standardized(point)) * safe_reciprocal(deviations)
        density = lax.stop_gradient(jnp.sum(weights * densities, axis=0))
        shortfall = probability - mass_below(point)
        point = point + (shortfall - lax.stop_gradient(shortfall)) * safe_reciprocal(density)
        return jnp.where(unknown, jnp.where(probability < 0.5, -jnp.inf, jnp.inf), point)
