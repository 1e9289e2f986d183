"""Laws of the mixing variable of a noise that is Gaussian given it.

A law works on a *value*: the log of a continuous variable, or the index of a discrete one. A value
sets the `variance` that multiplies the noise's covariance, and the `shift` that multiplies its
skew. Draws carry no derivative; a filter differentiates their `log_density` instead.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, gammaln, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.math.sampling import draws
from ssjax.math.sampling.resampling import inverse_cdf, log_probabilities
from ssjax.models.noise import gig

_SERIES_TERMS = 56
"""Terms of the incomplete gamma series. Each is under half the last, so this reaches rounding."""
_LOG_VARIANCE_RANGE = 0.45
"""A log variance's limit, as a share of the largest float's log: its square must be finite."""


class MixingLaw(eqx.Module):
    """The distribution of a mixing variable."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Array:
        """Independent values."""

    @abc.abstractmethod
    def log_density(self, value: Array) -> Array:
        """The log density, or log probability, of values."""

    @abc.abstractmethod
    def effect(self, value: Array) -> tuple[Array, Array]:
        """The variance and the shift."""

    @abc.abstractmethod
    def mean_effect(self) -> tuple[Array, Array]:
        """The means of the variance and the shift; infinite if they have none."""

    @abc.abstractmethod
    def typical(self) -> Array:
        """The most likely value."""

    @abc.abstractmethod
    def log_average(self, size: int, xx: Array, xs: Array, ss: Array) -> Array:
        """The log of the mean of `variance^(-size/2) exp(-|x - shift s|^2 / (2 variance))`.

        The vectors x and s are given by their inner products.
        """


class ContinuousLaw(MixingLaw):
    """A law under which variance and shift are both `floor + exp(value)`."""

    @property
    def floor(self) -> float:
        """The least variance."""
        return 0.0

    @abc.abstractmethod
    def gig_form(self) -> tuple[Array, Array, Array]:
        """The p, a and b of the GIG law of `exp(value)`, or of one with the same mode and tail."""

    def effect(self, value: Array) -> tuple[Array, Array]:
        limit = _LOG_VARIANCE_RANGE * math.log(jnp.finfo(value.dtype).max)
        variance = self.floor + jnp.exp(jnp.clip(value, -limit, limit))
        return variance, variance

    def typical(self) -> Array:
        p, a, b = self.gig_form()
        return gig.Peak.of(p, a, b).mode

    def log_average(self, size: int, xx: Array, xs: Array, ss: Array) -> Array:
        p, a, b = self.gig_form()
        # The integrand is exp(xs) times another GIG density, which is not normalised.
        return xs + gig.log_integral(p - size / 2, a + ss, b + xx) - gig.log_integral(p, a, b)


class _GammaShaped(ContinuousLaw):
    """A variance whose power `_sign` is Gamma(shape, rate). The parameters may be arrays."""

    shape: Array
    rate: Array

    @property
    @abc.abstractmethod
    def _sign(self) -> int: ...

    def draw(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Array:
        shape, rate = lax.stop_gradient((self.shape, self.rate))
        return self._sign * (draws.log_gamma(key, shape, size, shape.dtype) - jnp.log(rate))

    def log_density(self, value: Array) -> Array:
        drop = self.shape * gig.expm1mx(self._sign * (value - self.typical()))
        return -drop - gig.log_gamma_area(self.shape)

    def typical(self) -> Array:
        return self._sign * jnp.log(self.shape / self.rate)


class Gamma(_GammaShaped):
    """A Gamma(shape, rate) variance, which gives the noise exponential tails."""

    @property
    def _sign(self) -> int:
        return 1

    def gig_form(self) -> tuple[Array, Array, Array]:
        return self.shape, 2 * self.rate, jnp.zeros_like(self.shape)

    def mean_effect(self) -> tuple[Array, Array]:
        # The mean, shape / rate, is also where the density of the log peaks.
        return self.effect(self.typical())


class InverseGamma(_GammaShaped):
    """A variance whose reciprocal is Gamma(shape, rate), which gives the noise power-law tails."""

    @property
    def _sign(self) -> int:
        return -1

    def gig_form(self) -> tuple[Array, Array, Array]:
        return -self.shape, jnp.zeros_like(self.shape), 2 * self.rate

    def mean_effect(self) -> tuple[Array, Array]:
        mean = _over_excess(self.rate, self.shape)
        return mean, mean


class GeneralizedInverseGaussian(ContinuousLaw):
    """A variance with density proportional to `x^(p-1) exp(-(a x + b/x)/2)`."""

    form: tuple[Array, Array, Array]
    peak: gig.Peak
    log_area: Array

    def __init__(self, p: Array, a: Array, b: Array) -> None:
        self.form = p, a, b
        self.peak = gig.Peak.of(p, a, b)
        self.log_area = gig.log_area(self.peak)

    def draw(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Array:
        return gig.log_draw(key, self.peak, size)

    def log_density(self, value: Array) -> Array:
        return -self.peak.log_density_drop(value - self.peak.mode) - self.log_area

    def gig_form(self) -> tuple[Array, Array, Array]:
        return self.form

    def mean_effect(self) -> tuple[Array, Array]:
        p, a, b = self.form
        mean = jnp.exp(jnp.diff(gig.log_integral(jnp.stack([p, p + 1]), a, b))[0])
        return mean, mean


class Pareto(ContinuousLaw):
    """A variance whose reciprocal is Beta(shape, 1)."""

    shape: Array

    @property
    def floor(self) -> float:
        return 1.0

    def draw(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Array:
        uniforms = draws.uniform(key, size, self.shape.dtype)
        log_variance = -jnp.log(uniforms) / lax.stop_gradient(self.shape)
        # The value is log(variance - 1).
        return log_variance + jnp.log(-jnp.expm1(-log_variance))

    def log_density(self, value: Array) -> Array:
        return jnp.log(self.shape) + value - (self.shape + 1) * jax.nn.softplus(value)

    def gig_form(self) -> tuple[Array, Array, Array]:
        return -self.shape, jnp.zeros_like(self.shape), jnp.full_like(self.shape, 2)

    def mean_effect(self) -> tuple[Array, Array]:
        mean = _over_excess(self.shape, self.shape)
        return mean, mean

    def log_average(self, size: int, xx: Array, xs: Array, ss: Array) -> Array:
        """For a noise with no skew, it is `shape z^-order lower_gamma(order, z)`.

        Near zero the incomplete gamma function would underflow, and its series takes its place.
        """
        order = self.shape + size / 2
        z = xx / 2
        near = z < order / 2
        far = jnp.where(near, order, z)
        tail = jnp.log(gammainc(order, far)) + gammaln(order) - order * jnp.log(far)
        ratios = jnp.where(near, z, 0)[..., None] / (order + jnp.arange(1, _SERIES_TERMS))
        series = jnp.log1p(jnp.sum(jnp.cumprod(ratios, axis=-1), axis=-1)) - z - jnp.log(order)
        return jnp.log(self.shape) + jnp.where(near, series, tail)


class Categorical(MixingLaw):
    """A choice among a few variances and shifts. Values are indices, held as floats."""

    weights: Float[Array, " k"]
    variances: Float[Array, " k"]
    shifts: Float[Array, " k"]

    def draw(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Array:
        uniforms = draws.uniform(key, math.prod(size), self.weights.dtype)
        chosen = inverse_cdf(lax.stop_gradient(self.weights), uniforms)
        return chosen.reshape(size).astype(uniforms.dtype)

    def log_density(self, value: Array) -> Array:
        return pick(log_probabilities(self.weights), value)

    def effect(self, value: Array) -> tuple[Array, Array]:
        return pick(self.variances, value), pick(self.shifts, value)

    def mean_effect(self) -> tuple[Array, Array]:
        return jnp.sum(self.weights * self.variances), jnp.sum(self.weights * self.shifts)

    def typical(self) -> Array:
        return jnp.argmax(self.weights).astype(self.weights.dtype)

    def log_average(self, size: int, xx: Array, xs: Array, ss: Array) -> Array:
        distances = xx[..., None] - self.shifts * (2 * xs[..., None] - self.shifts * ss[..., None])
        terms = -(size * jnp.log(self.variances) + distances / self.variances) / 2
        return logsumexp(log_probabilities(self.weights) + terms, axis=-1)


def pick(table: Float[Array, "... k"], index: Float[Array, "..."]) -> Float[Array, "..."]:
    """`table[..., index]`, as a masked sum: the gradient of indexing is a scatter."""
    chosen = index[..., None] == jnp.arange(table.shape[-1], dtype=index.dtype)
    return jnp.sum(jnp.where(chosen, table, 0), axis=-1)


def _over_excess(numerator: Array, shape: Array) -> Array:
    """`numerator / (shape - 1)`, or infinity where the shape is at most 1."""
    return jnp.where(shape > 1, numerator / jnp.where(shape > 1, shape - 1, 1), jnp.inf)
