"""Weighted stacks of beliefs, as the RBPF and the IMM carry them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.belief import Belief, Start
from ssjax.math.gaussian import mixture_moments
from ssjax.math.linalg import matmul


def stack_of(belief: Belief, size: int) -> Belief:
    """`size` copies of a belief."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), belief)


def collapse(weights: Float[Array, " k"], beliefs: Belief) -> Belief:
    """One Gaussian with the mixture's moments. The members must be diffuse in the same way."""
    # A member that followed a wild outlier has no weight, but would still cost digits.
    alive = weights[:, None] > 0
    rough = jnp.sum(weights[:, None] * beliefs.mean, axis=0)
    means = jnp.where(alive, beliefs.mean, rough)
    if beliefs.start is None:
        return Belief(*mixture_moments(weights, means, beliefs.cov))
    # The weak columns' mean stays a factor; only their spread joins the covariance.
    diffuse, weak = beliefs.start
    center = weak[0] + jnp.sum(weights[:, None, None] * (weak - weak[0]), axis=0)
    covs = beliefs.cov + jax.vmap(lambda spread: matmul(spread, spread.T))(weak - center)
    return Belief(*mixture_moments(weights, means, covs), Start(diffuse[0], center))


def reported_moments(
    weights: Float[Array, " k"], beliefs: Belief
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mixture's mean, and its covariance as users see it."""
    belief = collapse(weights, beliefs)
    return belief.mean, belief.reported_cov
