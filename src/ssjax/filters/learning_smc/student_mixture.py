"""A mixture of Student t distributions, written with latent weights.

A standardised noise is `z ~ N(0, 1 / w)`, its weight is `w ~ Gamma(v / 2, v / 2)`, and the degrees
of freedom v come from a grid with probabilities `shares`. Given z and v, the weight is
`Gamma((v + 1) / 2, (v + z^2) / 2)`. Sums over the grid are written out, so that XLA makes each
function one kernel.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from ssjax.math.sampling import draws

# Past this the powers in `_relative_densities` can overflow float32.
MOST_DEGREES = 300

# A quantile table has this many nodes, evenly spaced in the logit of the probability.
_NODES = 2048
_LARGEST_LOGIT = 20.0


class StudentMixture(eqx.Module):
    """The grid of degrees of freedom, as whole numbers in rising order."""

    degrees: tuple[int, ...] = eqx.field(static=True)

    def log_density(
        self, shares: Float[Array, "... d"], squares: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The log density of z, given `z^2`."""
        lowest = self.degrees[0]
        log_heaviest_tail = -(lowest + 1) / 2 * jnp.log(1 + squares / lowest)
        return jnp.log(sum(self._relative_densities(shares, squares))) + log_heaviest_tail

    def mean_weight(
        self, shares: Float[Array, "... d"], squares: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The mean of w given `z^2`: that of `(v + 1) / (v + z^2)` over the posterior of v."""
        densities = self._relative_densities(shares, squares)
        weighted_means = [
            density * (v + 1) / (v + squares)
            for density, v in zip(densities, self.degrees, strict=True)
        ]
        return jnp.asarray(sum(weighted_means) / sum(densities))

    def draw(
        self,
        uniforms: Float[Array, "2 ..."],
        shares: Float[Array, "... d"],
        squares: Float[Array, "..."] | None = None,
        conditional: Bool[Array, "..."] | bool = True,
    ) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
        """Weights, and the indices of their degrees.

        They are drawn given the `squares` of z where `conditional` holds, and otherwise from the
        prior. The Gamma quantiles are interpolated, to one part in 10,000.
        """
        for_degrees, for_weight = uniforms
        if squares is None:
            squares = jnp.zeros_like(for_degrees)
            conditional = False
        probabilities = [
            jnp.where(conditional, density, shares[..., i])
            for i, density in enumerate(self._relative_densities(shares, squares))
        ]
        index = draws.categorical_from_uniform(for_degrees, probabilities)
        gammas = self._gamma_quantiles(2 * index + conditional, for_weight)
        degrees = jnp.asarray(self.degrees, uniforms.dtype).at[index].get(mode="clip")
        return 2 * gammas / (degrees + jnp.where(conditional, squares, 0)), index

    def log_prior(
        self, shares: Float[Array, "... d"], log_noise_weights: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The log density of `log w`.

        For each v it is `v (1 + log w - w) / 2` plus its value at w = 1. The heaviest tail's
        exponent is taken out of the sum, so that the sum cannot underflow.
        """
        lowest = self.degrees[0]
        exponent = (1 + log_noise_weights - jnp.exp(log_noise_weights)) / 2
        densities = [
            shares[..., i] * jnp.exp((v - lowest) * exponent + _log_gamma_peak(v / 2))
            for i, v in enumerate(self.degrees)
        ]
        return jnp.log(sum(densities)) + lowest * exponent

    def _relative_densities(
        self, shares: Float[Array, "... d"], squares: Float[Array, "..."]
    ) -> list[Float[Array, "..."]]:
        """Each degree's share times its density at z, over a factor that they have in common.

        A t density is its peak times `root^(v + 1)`, where `root = (1 + z^2 / v)^(-1/2)`. The
        common factor is that power for the lowest v, without which a large z would underflow.
        """
        # Whole powers of a square root cost far less than a logarithm for each degree.
        lowest = self.degrees[0]
        roots = [lax.rsqrt(1 + squares / v) for v in self.degrees]
        return [
            shares[..., i] * _t_peak(v) * (root / roots[0]) ** (lowest + 1) * root ** (v - lowest)
            for i, (v, root) in enumerate(zip(self.degrees, roots, strict=True))
        ]

    def _gamma_quantiles(
        self, table_index: Int[Array, "..."], probabilities: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """Quantiles, by linear interpolation in these tables of `_log_quantile_tables`."""
        tables = jnp.asarray(_log_quantile_tables(self.degrees), probabilities.dtype)
        logits = jnp.log(probabilities / (1 - probabilities))
        position = jnp.clip((1 + logits / _LARGEST_LOGIT) / 2, 0, 1) * (_NODES - 1)
        node = jnp.minimum(jnp.floor(position), _NODES - 2)
        entry = table_index * _NODES + node.astype(jnp.int32)
        below = tables.at[entry].get(mode="clip")
        above = tables.at[entry + 1].get(mode="clip")
        return jnp.exp(below + (position - node) * (above - below))


def _t_peak(degrees: int) -> float:
    """The density of Student's t at zero."""
    ratio = math.exp(math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2))
    return ratio / math.sqrt(degrees * math.pi)


def _log_gamma_peak(shape: float) -> float:
    """The log density of the log of a Gamma(shape, shape) variable, at zero."""
    return shape * (math.log(shape) - 1) - math.lgamma(shape)


@functools.cache
def _log_quantile_tables(degrees: tuple[int, ...]) -> np.ndarray:
    """The log quantiles of Gamma(v / 2) and then Gamma((v + 1) / 2) for each v, end to end.

    With so few shapes, a table is several times faster than drawing by rejection.
    """
    probabilities = special.expit(np.linspace(-_LARGEST_LOGIT, _LARGEST_LOGIT, _NODES))
    shapes = np.array([(v + extra) / 2 for v in degrees for extra in (0, 1)])
    return np.log(special.gammaincinv(shapes[:, None], probabilities)).ravel()
