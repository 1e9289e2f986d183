"""Proposing how much an anomaly inflates a variance (Fisch et al. 2020, section 3.1).

An anomaly is an extra N(0, scale / omega) along one direction, with omega ~ Gamma(shape, shape).
The log-likelihood is quadratic in its size, with a score u and an information d, so that the
least-squares size is u / d. With `z^2 = u^2 / d` and `k = scale d`, integrating the size out gives

    likelihood(omega) / likelihood(least-squares size)
        = sqrt(omega / (omega + k)) exp(-z^2 omega / (2 (omega + k)))
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend import vectorized
from ssjax.math.linalg import safe_reciprocal
from ssjax.math.sampling import draws

UNIFORMS_PER_DRAW = 3
"""How many uniforms `draw_variates` needs for each draw."""

# Log odds in favour of the paper's proposal, beyond its share of the evidence so far. The first
# sign of a trend change is faint, and a size from the prior's bulk cannot explain the rows after.
_TAIL_LOG_ODDS_BONUS = 4.0
# Larger odds would change no draw, and would cancel against the rest of the weight.
_LARGEST_LOG_ODDS = 30.0


class InflationVariates(NamedTuple):
    """The random numbers behind draws of omega. They do not depend on the data."""

    prior_gamma: Float[Array, "*draws"]
    """Gamma(shape, 1), for a draw from the prior."""
    tail_gamma: Float[Array, "*draws"]
    """Gamma(shape + 1/2, 1), for a draw from the paper's proposal."""
    logistic: Float[Array, "*draws"]
    """A standard logistic, which chooses between the two."""


class InflationDraw(NamedTuple):
    """What follows from a draw of omega."""

    log_weight: Float[Array, "*draws"]
    """Prior over proposal, times the likelihood relative to that of the least-squares size."""
    size: Float[Array, "*draws"]
    """The posterior mean of the anomaly's size."""
    variance: Float[Array, "*draws"]
    """Its posterior variance."""


def draw_variates(
    key: PRNGKeyArray, uniforms: Float[Array, "3 *draws"], shape: Float[Array, ""]
) -> InflationVariates:
    """Independent variates for each draw. `uniforms` must lie strictly between 0 and 1."""
    radius, angle, choice = uniforms
    prior_gamma = draws.gamma(key, lax.stop_gradient(shape), choice.shape, shape.dtype)
    return InflationVariates(
        prior_gamma=prior_gamma,
        # Half a squared normal is Gamma(1/2, 1). Only one of the two gammas is ever used.
        tail_gamma=prior_gamma + draws.to_normal(radius, angle) ** 2 / 2,
        logistic=vectorized.log(choice / (1 - choice)),
    )


def draw_inflation(
    variates: InflationVariates,
    *,
    shape: Float[Array, ""],
    scale: Float[Array, "..."],
    score: Float[Array, "..."],
    information: Float[Array, "..."],
) -> InflationDraw:
    """Draw omega given the data. All arguments broadcast.

    The paper's proposal is Gamma(shape + 1/2, shape + z^2 / (2 k)), the posterior if omega is far
    below k. It is right for a clear anomaly, but for a faint one it all but misses the prior's bulk
    and its weights have infinite variance. So the proposal here is a defensive mixture of that one
    and the prior, which takes over wherever its bulk has most of the evidence.
    """
    information = jnp.maximum(information, 0)
    k = scale * information
    z_squared = score * safe_reciprocal(information) * score

    # The proposal carries no gradient: the weights do.
    a = lax.stop_gradient(shape)
    fixed_k = lax.stop_gradient(k)
    fixed_z_squared = lax.stop_gradient(z_squared)
    extra_rate = fixed_z_squared * safe_reciprocal(2 * fixed_k)
    tail_rate = a + extra_rate
    # The paper's proposal over the prior is sqrt(omega) exp(log_constant - extra_rate omega).
    log_constant = (a + 0.5) * vectorized.log(tail_rate) - (
        a * jnp.log(a) + lax.lgamma(a + 0.5) - lax.lgamma(a)
    )
    # Roughly the log evidence of the prior's tail, less that of its bulk at omega = 1.
    log_evidence_ratio = fixed_z_squared / (2 + 2 * fixed_k) - log_constant
    log_odds = jnp.minimum(log_evidence_ratio + _TAIL_LOG_ODDS_BONUS, _LARGEST_LOG_ODDS)
    log_odds = jnp.where(fixed_k > 0, log_odds, -jnp.inf)
    from_tail = variates.logistic < log_odds
    omega = jnp.where(from_tail, variates.tail_gamma / tail_rate, variates.prior_gamma / a)

    # Prior over mixture is (1 + e^log_odds) / (1 + sqrt(omega) e^exponent). The denominator is
    # divided by e^max(exponent, 0), so that it cannot overflow.
    exponent = log_odds + log_constant - extra_rate * omega
    decay = jnp.exp(-jnp.abs(exponent))
    root_omega = jnp.sqrt(omega)
    denominator = jnp.where(exponent > 0, decay + root_omega, 1 + root_omega * decay)
    # Logs dominate the cost of CE-BASS, so that ratio and the likelihood's square root share one.
    omega_plus_k = omega + k
    factors = (1 + jnp.exp(log_odds)) * root_omega * lax.rsqrt(omega_plus_k) / denominator
    log_weight = (
        vectorized.log(factors) - jnp.maximum(exponent, 0) - z_squared * omega / omega_plus_k / 2
    )
    variance = scale / omega_plus_k
    return InflationDraw(
        log_weight=log_weight + _keep_shape_gradient(shape, omega),
        size=variance * score,
        variance=variance,
    )


@jax.custom_jvp
def _keep_shape_gradient(shape: Array, omega: Array) -> Array:
    """Zeros that have the derivative in `shape` of the prior's log density at omega."""
    return jnp.zeros_like(omega)


@_keep_shape_gradient.defjvp
def _keep_shape_gradient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    shape, omega = primals
    shape_tangent, _ = tangents
    derivative = jnp.log(shape * omega) + 1 - lax.digamma(shape) - omega
    return jnp.zeros_like(omega), derivative * shape_tangent
