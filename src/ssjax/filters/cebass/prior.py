"""The prior on one row's anomaly, and the default scales of its size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.filters.cebass.horizons import HorizonTable
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.steady import steady_cov
from ssjax.math.linalg import diagonal, matmul, matvec, safe_reciprocal
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.parameters import is_per_step


class AnomalyPrior(NamedTuple):
    """A row has at most one anomaly, of size N(0, scale / omega), omega ~ Gamma(shape, shape)."""

    log_no_anomaly: Float[Array, ""]
    """The log probability that there is none."""
    log_probability: Float[Array, " components"]
    """The log probability of one in each component."""
    scales: Float[Array, " components"]
    """As variances."""
    shape: Float[Array, ""]


def component_names(model: LinearModel) -> tuple[str, ...]:
    """The places where an anomaly can occur: each channel, then each shock."""
    if model.channels == 1:
        return ("observation", *model.shock_names)
    channel_names = tuple(f"observation[{i}]" for i in range(model.channels))
    return channel_names + model.shock_names


def default_scales(
    model: LinearModel, horizons: HorizonTable, index: Index, dt: TimeDelta
) -> Float[Array, " components"]:
    """The variance with which a filter in its steady state estimates each anomaly's size.

    These scales make the components compete fairly (Fisch et al. 2020, theorem 4). A scale is zero
    where no observation could show the anomaly.
    """
    if not any(is_per_step(leaf) for leaf in jax.tree.leaves(model, is_leaf=is_per_step)):
        # Any row after the first will do, and a constant one keeps this out of the loop.
        index = jnp.ones((), jnp.int32)
    additive, by_length = _steady_information(
        model.transition_at(index, dt),
        model.emission_at(index),
        model.shocks_at(index, dt).directions,
        length=max(horizons.longest, model.state_size),
    )
    by_horizon = jnp.where(horizons.used_by, by_length[horizons.lengths - 1], 0)
    innovative = jnp.max(by_horizon, axis=0)
    # A shock that shows at none of its horizons is judged by the longest run of observations.
    innovative = jnp.where(innovative > 0, innovative, by_length[-1])
    return safe_reciprocal(jnp.concatenate([additive, innovative]))


def _steady_information(
    transition: Transition, emission: Emission, directions: Float[Array, "n k"], length: int
) -> tuple[Float[Array, " p"], Float[Array, "length k"]]:
    """The Fisher information on an anomaly's size, for a filter in its steady state.

    Returns that on an outlier in each channel, and that on a shock along each direction after 1 to
    `length` observations.
    """
    origin = jnp.zeros_like(transition.offset)
    transition = transition._replace(offset=origin)
    steady = Belief(mean=origin, cov=steady_cov(transition, emission))
    # Gains and precisions do not depend on the observation, so any complete one will do.
    _, innovation = gaussian.update(gaussian.predict(steady, transition), emission, emission.offset)
    loadings = matmul(innovation.inverse_ldl_factor, emission.matrix)

    def observe_once(errors: Float[Array, "n k"], _: None) -> tuple[Array, Array]:
        """`errors` is what the predicted state has yet to absorb of each unit shock."""
        residuals = matmul(loadings, errors)
        next_errors = matmul(transition.matrix, errors - matmul(innovation.gains.T, residuals))
        return next_errors, matvec(residuals.T**2, innovation.precisions)

    _, information_gained = lax.scan(observe_once, directions, length=length)
    return diagonal(innovation.precision), jnp.cumsum(information_gained, axis=0)
