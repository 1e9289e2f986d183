"""The conjugate posterior of each noise's precision, given a particle's or a chain's draws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ssjax.filters.learning_smc.prior import NoisePrior, dirichlet_concentration

# With no data a precision's Gamma distribution is so wide that its draws underflow.
_SMALLEST_GAMMA_DRAW = 1e-8


class SufficientStatistics(NamedTuple):
    """The hyperparameters and the sufficient statistics of each of the m noises.

    Given them, `precision ~ Gamma(shape + counts / 2, rate unit^2 + sum_of_squares / 2)`, where
    the shape and the rate are those of `gamma_prior`.
    """

    fractions: Float[Array, "... m 2"]
    """The prior mean a and the prior variance b of the precision, as fractions of their bounds."""
    shares: Float[Array, "... m d"]
    """The probability of each of the degrees of freedom."""
    counts: Float[Array, "... m"]
    sum_of_squares: Float[Array, "... m"]
    """The sum of `weight noise^2` over the noises that were counted."""

    @staticmethod
    def start(prior: NoisePrior, size: int, noises: int) -> "SufficientStatistics":
        """Hyperparameters at the means of their priors, and no data."""
        concentration = dirichlet_concentration(prior)
        mean_shares = concentration / jnp.sum(concentration)
        zeros = jnp.zeros((size, noises), concentration.dtype)
        return SufficientStatistics(
            fractions=jnp.full((size, noises, 2), 0.5, concentration.dtype),
            shares=jnp.broadcast_to(mean_shares, (size, noises, concentration.size)),
            counts=zeros,
            sum_of_squares=zeros,
        )

    def gamma_prior(self, prior: NoisePrior) -> tuple[Float[Array, "... m"], Float[Array, "... m"]]:
        """The shape `a^2 / b` and the rate `a / b` of the prior on `precision unit^2`."""
        variance_bound = prior.variance_bound
        if variance_bound is None:
            variance_bound = prior.mean_bound**2
        mean = self.fractions[..., 0] * prior.mean_bound
        variance = self.fractions[..., 1] * variance_bound
        rate = mean / variance
        return mean * rate, rate

    def posterior_shape(self, prior: NoisePrior) -> Float[Array, "... m"]:
        """The shape of each precision's Gamma posterior."""
        shape, _ = self.gamma_prior(prior)
        return shape + self.counts / 2

    def posterior_rate(self, prior: NoisePrior, units: Float[Array, " m"]) -> Float[Array, "... m"]:
        """Its rate. A variance is this over a Gamma draw of that shape and of rate 1."""
        _, rate = self.gamma_prior(prior)
        return rate * units**2 + self.sum_of_squares / 2

    def log_marginal_likelihood(
        self, prior: NoisePrior, units: Float[Array, " m"]
    ) -> Float[Array, "... m"]:
        """The log-likelihood of a and b with the precision integrated out, up to a constant.

        With h = counts / 2 and s = sum_of_squares / (2 unit^2), the likelihood is
        `Gamma(shape + h) / Gamma(shape) * rate^shape / (rate + s)^(shape + h)`.
        """
        shape, rate = self.gamma_prior(prior)
        half_counts = self.counts / 2
        relative_squares = self.sum_of_squares / units**2 / (2 * rate)
        return (
            gammaln(shape + half_counts)
            - gammaln(shape)
            - half_counts * jnp.log(rate)
            - (shape + half_counts) * jnp.log1p(relative_squares)
        )


def floored_gamma_draws(log_draws: Float[Array, "... m"]) -> Float[Array, "... m"]:
    """Gamma draws from their logs, kept far enough from zero to divide by."""
    return jnp.maximum(jnp.exp(log_draws), _SMALLEST_GAMMA_DRAW)
