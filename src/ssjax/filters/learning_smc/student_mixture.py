"""A mixture of Student t distributions, written with latent weights.

A noise is `z ~ N(0, 1 / w)`, its weight is `w ~ Gamma(v / 2, v / 2)`, and the degrees of freedom v
come from a grid with probabilities `shares`. Sums over the grid are written out, so that each
function is one kernel.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# Past this the powers in `_terms` can overflow float32.
MOST_DEGREES = 300

# The quantile tables have this many nodes, between tails of exp(-_WIDEST_LOGIT).
_NODES = 2048
_WIDEST_LOGIT = 20.0


def pick(uniforms: Float[Array, "..."], chances: Sequence[Array]) -> Int[Array, "..."]:
    """One categorical draw for each uniform. The chances need not sum to 1."""
    *bounds, total = itertools.accumulate(chances)
    first = jnp.zeros(uniforms.shape, jnp.int32)
    return sum(((uniforms * total > bound).astype(jnp.int32) for bound in bounds), first)


class StudentMixture(eqx.Module):
    """The grid of degrees of freedom, as whole numbers in rising order."""

    degrees: tuple[int, ...] = eqx.field(static=True)

    def _terms(self, shares: Array, squares: Array) -> list[Array]:
        """Each degree's share times its density, over the heaviest tail's decay."""
        # Whole powers of a square root cost far less than a logarithm for each degree.
        lowest = self.degrees[0]
        roots = [lax.rsqrt(1 + squares / v) for v in self.degrees]
        return [
            shares[..., i] * _peak(v) * (root / roots[0]) ** (lowest + 1) * root ** (v - lowest)
            for i, (v, root) in enumerate(zip(self.degrees, roots, strict=True))
        ]

    def log_density(self, shares: Float[Array, "... d"], squares: Float[Array, "..."]) -> Array:
        """The log density of z, given `z^2`."""
        decay = (self.degrees[0] + 1) / 2 * jnp.log(1 + squares / self.degrees[0])
        return jnp.log(sum(self._terms(shares, squares))) - decay

    def mean_weight(self, shares: Float[Array, "... d"], squares: Float[Array, "..."]) -> Array:
        """The mean of w given `z^2`."""
        terms = self._terms(shares, squares)
        means = [t * (v + 1) / (v + squares) for t, v in zip(terms, self.degrees, strict=True)]
        return jnp.asarray(sum(means) / sum(terms))

    def draw(
        self,
        uniforms: Float[Array, "2 ..."],
        shares: Float[Array, "... d"],
        squares: Float[Array, "..."] | None = None,
        given: Bool[Array, "..."] | bool = True,
    ) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
        """Weights, and the indices of their degrees.

        They are drawn given `squares` of z where `given` holds, and otherwise from the prior.
        The Gamma quantiles are interpolated, to one part in 10,000.
        """
        if squares is None:
            squares, given = jnp.zeros_like(uniforms[0]), False
        terms = self._terms(shares, squares)
        index = pick(
            uniforms[0], [jnp.where(given, t, shares[..., i]) for i, t in enumerate(terms)]
        )
        logit = jnp.log(uniforms[1] / (1 - uniforms[1]))
        place = jnp.clip((1 + logit / _WIDEST_LOGIT) / 2, 0, 1) * (_NODES - 1)
        node = jnp.minimum(jnp.floor(place), _NODES - 2)
        start = (2 * index + given) * _NODES + node.astype(jnp.int32)
        table = jnp.asarray(_log_quantiles(self.degrees), uniforms.dtype)
        low, high = (table.at[start + i].get(mode="clip") for i in (0, 1))
        degrees = jnp.asarray(self.degrees, uniforms.dtype).at[index].get(mode="clip")
        gammas = jnp.exp(low + (place - node) * (high - low))
        return 2 * gammas / (degrees + jnp.where(given, squares, 0)), index

    def log_prior(self, shares: Float[Array, "... d"], logs: Float[Array, "..."]) -> Array:
        """The log density of `log w`."""
        lowest, slope = self.degrees[0], (1 + logs - jnp.exp(logs)) / 2
        terms = [
            shares[..., i] * jnp.exp((v - lowest) * slope + _log_mode(v / 2))
            for i, v in enumerate(self.degrees)
        ]
        return jnp.log(sum(terms)) + lowest * slope


def _peak(degrees: int) -> float:
    """The density of Student's t at zero."""
    ratio = math.exp(math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2))
    return ratio / math.sqrt(degrees * math.pi)


def _log_mode(shape: float) -> float:
    """The log density of the log of a Gamma(shape, shape) variable, at zero."""
    return shape * (math.log(shape) - 1) - math.lgamma(shape)


@functools.cache
def _log_quantiles(degrees: tuple[int, ...]) -> np.ndarray:
    """The log quantiles of Gamma(v / 2) and Gamma((v + 1) / 2) for each v, at even logits.

    With so few shapes, a table is several times faster than drawing by rejection.
    """
    nodes, rows = np.linspace(-_WIDEST_LOGIT, _WIDEST_LOGIT, _NODES), []
    for shape in [(v + extra) / 2 for v in degrees for extra in (0, 1)]:
        spread = 9 / math.sqrt(shape)
        edges = np.linspace(-spread - 40 / shape, math.log(1 + spread + 40 / shape), 2**15)
        middles = (edges[1:] + edges[:-1]) / 2
        masses = np.exp(shape * (1 + middles - np.exp(middles)))
        logits = np.log(np.cumsum(masses)[:-1] / np.cumsum(masses[::-1])[-2::-1])
        rows.append(math.log(shape) + np.interp(nodes, logits, edges[1:-1]))
    return np.concatenate(rows)
