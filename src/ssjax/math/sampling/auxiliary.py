"""The first stage of an auxiliary particle filter.

`log_look_ahead` are the logs of look-ahead likelihoods: approximations to each particle's
likelihood at the next row, made before it moves.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.math.sampling import resampling

# Every look-ahead likelihood is raised by this share of their mean, which bounds the second-stage
# weights where one is far too low (Hesterberg 1995).
_DEFENSIVE_SHARE = 0.05


def defensive_mixture(
    log_weights: Float[Array, " k"], log_look_ahead: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The defensive mixture `log(likelihood / mean likelihood + share)`, safe to resample by."""
    _, log_mean = resampling.normalize(log_weights + log_look_ahead)
    relative = jnp.where(jnp.isfinite(log_mean), log_look_ahead - log_mean, 0)
    return lax.stop_gradient(jnp.logaddexp(relative, math.log(_DEFENSIVE_SHARE)))


def first_stage(
    key: PRNGKeyArray,
    log_weights: Float[Array, " k"],
    log_look_ahead: Float[Array, " k"],
    scheme: resampling.Scheme,
    threshold: Float[Array, ""] | float,
) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
    """Resample by weight times look-ahead, and divide that out again (Pitt and Shephard 1999).

    Returns the ancestors and their log-weights. The weights sum to 1 only on average: multiplied
    by the likelihoods as they stand, their sum is an unbiased estimate of the predictive density.
    """
    tilted, log_total = resampling.normalize(log_weights + log_look_ahead)
    ancestors, resampled = resampling.resample_if_needed(key, tilted, scheme, threshold)
    return ancestors, resampled + log_total - log_look_ahead[ancestors]
