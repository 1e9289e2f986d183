"""Weighted particles and stacks of beliefs, and their moments."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief, DiffuseFactors
from ssjax.math.linalg import matmul

# XLA's CPU back end gives a larger sum to a library, which is slow at narrow rows and keeps a
# filter's loop from fusing.
_LARGEST_PLAIN_SUM = 4095
_WIDEST_NARROW_ROW = 16


def average(weights: Float[Array, " k"], values: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """The mean over the first axis, under normalised weights."""

    def in_one_sum(values: Array) -> Array:
        return jnp.sum(jnp.expand_dims(weights, range(1, values.ndim)) * values, axis=0)

    def by_column(values: Array) -> Array:
        columns = values.reshape(weights.size, -1).T
        return lax.map(in_one_sum, columns).reshape(values.shape[1:])

    if values.size > _LARGEST_PLAIN_SUM and 1 < values[0].size <= _WIDEST_NARROW_ROW:
        return lax.platform_dependent(values, cpu=by_column, default=in_one_sum)
    return in_one_sum(values)


def moments(
    weights: Float[Array, " k"],
    means: Float[Array, "k n"],
    covs: Float[Array, "k n n"] | float = 0.0,
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance of a mixture with normalised weights; without `covs`, of points."""
    # Centred on one member, so that weights summing to 1 within rounding cost no digits.
    mean = means[0] + average(weights, means - means[0])
    deviations = means - mean
    return mean, average(weights, covs + deviations[:, :, None] * deviations[:, None, :])


def moments_if_known(
    weights: Float[Array, " k"], means: Float[Array, "k n"], covs: Float[Array, "k n n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """`moments` of members that may report infinite variances, which stay infinite."""
    unknown = jnp.isinf(covs)
    mean, cov = moments(weights, means, jnp.where(unknown, 0, covs))
    return mean, jnp.where(jnp.any(unknown, axis=0), jnp.inf, cov)


def stack_of(belief: Belief, size: int) -> Belief:
    """`size` copies of a belief."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), belief)


def collapse(weights: Float[Array, " k"], beliefs: Belief) -> Belief:
    """One Gaussian with the mixture's moments. The members must be diffuse in the same way."""
    # A member that followed a wild outlier has no weight, but would still cost digits.
    has_weight = weights[:, None] > 0
    means = jnp.where(has_weight, beliefs.mean, average(weights, beliefs.mean))
    if beliefs.start is None:
        mean, cov = moments(weights, means, beliefs.cov)
        return Belief(mean=mean, cov=cov)
    # The weak columns' mean stays a factor; only their deviations from it join the covariance.
    weak = beliefs.start.weak
    mean_weak = weak[0] + average(weights, weak - weak[0])
    weak_covs = jax.vmap(lambda deviation: matmul(deviation, deviation.T))(weak - mean_weak)
    mean, cov = moments(weights, means, beliefs.cov + weak_covs)
    start = DiffuseFactors(diffuse=beliefs.start.diffuse[0], weak=mean_weak)
    return Belief(mean=mean, cov=cov, start=start)


def reported_moments(
    weights: Float[Array, " k"], beliefs: Belief
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mixture's mean, and its covariance as users see it."""
    belief = collapse(weights, beliefs)
    return belief.mean, belief.reported_cov
