"""Kernels that move the particles' static parameters and keep their mean and variance.

Each particle is pulled to `r x + (1 - r) mean`, and then jittered by the `1 - r^2` of the
variance that the pull removed (Liu and West 2001).
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.sampling.mixtures import average, moments

# Particles that have collapsed onto the corners, or onto one point, would have a concentration of
# zero or infinity.
_SMALLEST_CONCENTRATION = 1e-2
_LARGEST_CONCENTRATION = 1e5
# A share of exactly zero could never grow again.
_SMALLEST_SHARE = 1e-6


def shrink(
    weights: Float[Array, " k"], points: Float[Array, "k ..."], shrinkage: Float[Array, ""]
) -> Float[Array, "k ..."]:
    """The centres of the kernels."""
    return points + (1 - shrinkage) * (average(weights, points) - points)


def gaussian_jitter(
    normals: Float[Array, "k d"],
    weights: Float[Array, " k"],
    points: Float[Array, "k d"],
    shrinkage: Float[Array, ""],
) -> Float[Array, "k d"]:
    """What to add to the centres, for parameters that may take any real value."""
    _, cov = moments(weights, points)
    return linalg.matmul(normals, linalg.psd_factor((1 - shrinkage**2) * cov).T)


def dirichlet_parameters(
    weights: Float[Array, " k"], shares: Float[Array, "k ... d"], shrinkage: Float[Array, ""]
) -> Float[Array, "k ... d"]:
    """Each particle's Dirichlet kernel, for shares that sum to 1. Two shares make a Beta kernel.

    A kernel with centre m and concentration c has variance `m (1 - m) / (c + 1)`. All particles
    take the one c that keeps their total variance; unlike a c for each, it is never negative. With
    V that variance and r the shrinkage, it is `(sum(mean (1 - mean)) - V) / ((1 - r^2) V)`.
    """
    mean = average(weights, shares)
    variance = jnp.sum(average(weights, (shares - mean) ** 2), axis=-1, keepdims=True)
    largest = jnp.sum(mean * (1 - mean), axis=-1, keepdims=True)
    removed = (1 - shrinkage**2) * variance
    concentration = jnp.where(removed > 0, (largest - variance) / removed, jnp.inf)
    concentration = jnp.clip(concentration, _SMALLEST_CONCENTRATION, _LARGEST_CONCENTRATION)
    return concentration * shrink(weights, shares, shrinkage)


def as_shares(log_gammas: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """The Dirichlet draw that some Gamma draws make, with no share much below a millionth."""
    # The few shares are combined one by one, in elementwise operations that XLA can fuse.
    peak = functools.reduce(jnp.maximum, jnp.unstack(log_gammas, axis=-1))
    shares = jnp.maximum(jnp.exp(log_gammas - peak[..., None]), _SMALLEST_SHARE)
    return shares / jnp.asarray(sum(jnp.unstack(shares, axis=-1)))[..., None]
