"""Poisson, negative binomial and binomial counts, as functions of a signal on the link's scale.

Each log probability is concave in the signal. They are written as a deviance plus a term that is
free of the signal (Loader 2000), since the textbook forms cancel for large counts.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.math import linalg
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.math.sampling import draws

# From here on, three terms of Stirling's series are exact to 1e-13.
_LEAST_FOR_STIRLING = 30.0
# `jax.random.poisson` works in float32, and its variance drifts for larger means than this. The
# Cornish-Fisher expansion that replaces it is then right to a hundredth of a count.
_LARGEST_EXACT_POISSON = 1e4


def _hermite_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal nodes, and the matrix from values there to coefficients of orthonormal polynomials."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    norms = np.sqrt([float(math.factorial(degree)) for degree in range(points)])
    basis = np.polynomial.hermite_e.hermevander(nodes, points - 1) / norms
    return nodes, basis * (weights / weights.sum())[:, None]


_NORMAL_NODES, _TO_HERMITE = _hermite_rule(40)


class CountLaw(eqx.Module):
    """The distribution of counts given their signals. All but `moments` act entry by entry."""

    size: Float[Array, "..."]
    """The exposure, or the number of trials."""

    @abc.abstractmethod
    def log_kernel(self, count: Array, signal: Array) -> Array:
        """The part of the log probability that depends on the signal. Its greatest value is 0."""

    @abc.abstractmethod
    def log_constant(self, count: Array) -> Array:
        """The rest of the log probability."""

    @abc.abstractmethod
    def score(self, count: Array, signal: Array) -> Array:
        """The log probability's derivative in the signal."""

    @abc.abstractmethod
    def likeliest_signal(self, count: Array) -> Array:
        """Where the score is zero, for a count that is `interior`."""

    @abc.abstractmethod
    def mean(self, signal: Array) -> Array:
        """The expected count."""

    @abc.abstractmethod
    def moments(
        self, mean: Float[Array, " p"], cov: Float[Array, "p p"]
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The mean and covariance of the counts, if the signals are normal."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        """Counts, as floats."""

    @property
    def largest(self) -> Array:
        """The largest possible count."""
        return jnp.where(self.size == 0, 0, jnp.inf).astype(self.size.dtype)

    def interior(self, count: Array) -> Array:
        """The count, kept half a unit from the ends of its range, where no signal is likeliest."""
        return jnp.clip(count, 0.5, self.largest - 0.5)

    def log_integral(self, count: Array) -> Array:
        """The log of an `interior` count's probability, integrated over all signals."""
        return -jnp.log(count)

    def of_threshold(self) -> "CountLaw":
        """The law whose kernel at k + 1 is the density of the signal at which a count passes k."""
        return self

    def overflows(self, mean: Array, variance: Array) -> Bool[Array, "..."]:
        """Whether a normal signal is so wide or so large that the count's moments overflow."""
        return mean + variance + jnp.log(self.size) > 0.9 * _largest_exponent(mean)

    def curvature(self, count: Array, signal: Array) -> Array:
        """Minus the derivative of the score."""
        _, change = jax.jvp(lambda x: self.score(count, x), (signal,), (jnp.ones_like(signal),))
        return -change

    def informative(self, y: Array) -> tuple["CountLaw", Array, Bool[Array, "..."], Array]:
        """A law and counts that are safe to compute with, and the cells where they are real.

        The last value is what the other cells add to the log probability: zero for one that is
        missing or certain, minus infinity for an impossible count, and NaN for an illegal size.
        """
        missing = jnp.isnan(y)
        possible = (y >= 0) & (y <= self.largest) & (y == jnp.floor(y)) & jnp.isfinite(y)
        used = possible & (self.size > 0)
        rest = jnp.where(missing | possible, 0, -jnp.inf).astype(y.dtype)
        rest = jnp.where(missing | self.is_legal, rest, jnp.nan)
        law = eqx.tree_at(lambda law: law.size, self, jnp.where(used, self.size, 1))
        return law, jnp.where(used, y, 0), used, rest

    @property
    def is_legal(self) -> Bool[Array, "..."]:
        """Whether each size is one that this law can have."""
        return (self.size >= 0) & jnp.isfinite(self.size)

    def log_probability(self, y: Array, signal: Array) -> Array:
        """Of each cell; zero where it is NaN."""
        law, count, used, rest = self.informative(y)
        return jnp.where(used, law.log_kernel(count, signal) + law.log_constant(count), 0) + rest


class PoissonLaw(CountLaw):
    """Poisson counts with mean `size exp(signal)`."""

    def log_kernel(self, count: Array, signal: Array) -> Array:
        log_ratio = signal + jnp.log(self.size / jnp.maximum(count, 0.5))
        log_ratio = jnp.minimum(log_ratio, _largest_exponent(signal))
        return -jnp.where(count > 0, _deviance(count, log_ratio), self.mean(signal))

    def log_constant(self, count: Array) -> Array:
        return _log_poisson_at_its_mean(count)

    def score(self, count: Array, signal: Array) -> Array:
        return count - self.mean(signal)

    def likeliest_signal(self, count: Array) -> Array:
        return jnp.log(count / self.size)

    def mean(self, signal: Array) -> Array:
        return self.size * jnp.exp(jnp.minimum(signal, _largest_exponent(signal)))

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        expected = self.mean(mean + linalg.diagonal(cov) / 2)
        between = linalg.outer(expected, expected) * jnp.expm1(cov)
        return expected, between + linalg.diagonal_matrix(expected)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        exact_key, normal_key = draws.threefry_keys(key, 2)
        mean = self.size * jnp.exp(signal)
        is_small = mean <= _LARGEST_EXACT_POISSON
        exact = jax.random.poisson(exact_key, jnp.where(is_small, mean, 0)).astype(mean.dtype)
        normals = jax.random.normal(normal_key, mean.shape, mean.dtype)
        large = jnp.round(mean + jnp.sqrt(mean) * normals + (normals**2 - 1) / 6)
        return jnp.where(is_small, exact, large)


class NegativeBinomialLaw(PoissonLaw):
    """Counts with mean `m = size exp(signal)` and variance `m + dispersion m^2`.

    As a function of the signal it is a binomial law, with `1 / dispersion` failures.
    """

    dispersion: Float[Array, "..."]

    def _logit(self, signal: Array) -> Array:
        return signal + jnp.log(self.size * self.dispersion)

    def log_kernel(self, count: Array, signal: Array) -> Array:
        return _binomial_kernel(count, 1 / self.dispersion, self._logit(signal))

    def log_constant(self, count: Array) -> Array:
        return _binomial_constant(count, 1 / self.dispersion) - jnp.log1p(count * self.dispersion)

    def score(self, count: Array, signal: Array) -> Array:
        return _binomial_score(count, 1 / self.dispersion, self._logit(signal))

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        expected, of_poisson = super().moments(mean, cov)
        extra = self.dispersion * expected**2 * jnp.exp(linalg.diagonal(cov))
        return expected, of_poisson + linalg.diagonal_matrix(extra)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        gamma_key, count_key = jax.random.split(key)
        log_gammas = draws.log_gamma(gamma_key, 1 / self.dispersion, signal.shape, signal.dtype)
        return super().draw(count_key, signal + log_gammas + jnp.log(self.dispersion))


class BinomialLaw(CountLaw):
    """The successes in `size` trials, each with probability `sigmoid(signal)`."""

    @property
    def largest(self) -> Array:
        return self.size

    @property
    def is_legal(self) -> Bool[Array, "..."]:
        return super().is_legal & (self.size == jnp.floor(self.size))

    def log_kernel(self, count: Array, signal: Array) -> Array:
        return _binomial_kernel(count, self.size - count, signal)

    def log_constant(self, count: Array) -> Array:
        return _binomial_constant(count, self.size - count)

    def score(self, count: Array, signal: Array) -> Array:
        return _binomial_score(count, self.size - count, signal)

    def likeliest_signal(self, count: Array) -> Array:
        return jnp.log(count / (self.size - count))

    def mean(self, signal: Array) -> Array:
        return self.size * jax.nn.sigmoid(signal)

    def log_integral(self, count: Array) -> Array:
        return jnp.log(1 / count + 1 / (self.size - count))

    def of_threshold(self) -> CountLaw:
        return BinomialLaw(size=self.size + 1)

    def overflows(self, mean: Array, variance: Array) -> Bool[Array, "..."]:
        return jnp.zeros(mean.shape, bool)

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """By Gauss-Hermite quadrature, and Mehler's formula for the covariances."""
        deviations = linalg.safe_sqrt(linalg.diagonal(cov))
        signals = mean[:, None] + deviations[:, None] * jnp.asarray(_NORMAL_NODES, mean.dtype)
        to_hermite = jnp.asarray(_TO_HERMITE, mean.dtype)
        chances = jax.nn.sigmoid(signals)
        terms = self.size[:, None] * linalg.matmul(chances, to_hermite)
        within = self.size * linalg.matvec(chances * jax.nn.sigmoid(-signals), to_hermite[:, 0])
        correlations = cov * linalg.safe_reciprocal(linalg.outer(deviations, deviations))
        repeated = jnp.broadcast_to(correlations[..., None], (*cov.shape, len(to_hermite) - 1))
        products = terms[:, None, 1:] * terms[None, :, 1:] * jnp.cumprod(repeated, axis=-1)
        return terms[:, 0], jnp.sum(products, axis=-1) + linalg.diagonal_matrix(within)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        (key,) = draws.threefry_keys(key, 1)
        return jax.random.binomial(key, self.size, jax.nn.sigmoid(signal), dtype=signal.dtype)


def _largest_exponent(like: Array) -> float:
    """The log of a number whose square is still finite."""
    return math.log(jnp.finfo(like.dtype).max) / 2


def _deviance(count: Array, log_ratio: Array) -> Array:
    """Half the Poisson deviance of a positive count, from the log of its mean over itself."""
    return count * (jnp.expm1(log_ratio) - log_ratio)


def _log_poisson_at_its_mean(count: Array) -> Array:
    """`x log x - x - log x!`, for any x from zero up."""
    is_small = count < _LEAST_FOR_STIRLING
    small = jnp.where(is_small & (count > 0), count, 1)
    direct = jnp.where(count > 0, small * jnp.log(small) - small - gammaln(small + 1), 0)
    inverse = 1 / jnp.where(is_small, 1, count)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    by_stirling = (jnp.log(inverse) - LOG_TWO_PI) / 2 - series
    return jnp.where(is_small, direct, by_stirling)


def _binomial_kernel(successes: Array, failures: Array, logit: Array) -> Array:
    def deviance(count: Array, others: Array, logit: Array) -> Array:
        log_ratio = jnp.log1p(others / jnp.where(count > 0, count, 1)) + jax.nn.log_sigmoid(logit)
        return jnp.where(count > 0, _deviance(count, log_ratio), others * jax.nn.sigmoid(logit))

    return -deviance(successes, failures, logit) - deviance(failures, successes, -logit)


def _binomial_constant(successes: Array, failures: Array) -> Array:
    counts = jnp.stack(jnp.broadcast_arrays(successes, failures, successes + failures))
    of_successes, of_failures, of_trials = _log_poisson_at_its_mean(counts)
    return of_successes + of_failures - of_trials


def _binomial_score(successes: Array, failures: Array, logit: Array) -> Array:
    return successes * jax.nn.sigmoid(-logit) - failures * jax.nn.sigmoid(logit)
