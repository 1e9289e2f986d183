"""De Jong's (1991) augmented Kalman filter, with an intervention of unknown size in each slot.

An intervention is an additive outlier in one cell, or an extra shock to the state at one row. For
their sizes b, the plain Kalman filter's results extend to

    log p(observations | b) = constant + score . b - b' information b / 2
    state | b, observations ~ N(belief.mean + response b, belief.cov)

So any set of cells can be deleted afterwards, with no need for the model at earlier rows. The slots
are grouped by component: each channel, and then each shock that the method allows for.
"""

import math
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.fusion import materialize
from ssjax.math import gaussian
from ssjax.math.gaussian import diffuse
from ssjax.math.gaussian.belief import Belief, Dynamics, Emission
from ssjax.math.linalg import diagonal, matmul, matvec, safe_reciprocal
from ssjax.math.structured import product

Tree = TypeVar("Tree")

EMPTY = 0
"""Stands in place of a slot's row, which is counted from 1."""

# A channel's start lasts for this many of its observations for each diffuse state, counted from
# its last cell that identified one.
_OBSERVATIONS_PER_STATE = 10
# It goes on while weak columns add more than this share to a forecast's variance. Until then a long
# season is extrapolated like a polynomial, and a filter that clips or rejects rows can diverge.
_WEAK_SHARE = 0.05
# Slots for each diffuse state, so that three cells which agree can outvote a fourth, and some more.
_SLOTS_PER_STATE = 4
_SPARE_SLOTS = 8
# Beyond this many slots, the channels are taken to share the diffuse states evenly.
_USUAL_MOST_SLOTS = 256
# The information matrix grows as the square of the channels, and has no room for more than these.
_MOST_CHANNELS = 64


class RobustStart(NamedTuple):
    """The augmented filter. Every entry is zero before it opens, and after it has closed."""

    belief: Belief
    """The Kalman filter's, with no intervention in any slot."""
    response: Float[Array, "n slots"]
    score: Float[Array, " slots"]
    information: Float[Array, "slots slots"]
    rows: Int[Array, " slots"]
    """The row of each slot's intervention, counted from 1."""
    noise: Float[Array, " slots"]
    """The variance of the observation noise in each slot's cell; zero for a shock."""
    visibility: Float[Array, " slots"]
    """The information in the first row that shows each, had no state been diffuse."""
    selected: Bool[Array, " slots"]
    """The interventions that are at present held to be real."""
    remaining: Int[Array, " p"]
    """For how many more observations each channel keeps the start open."""

    @property
    def is_open(self) -> Bool[Array, ""]:
        """Whether any row can still be revised."""
        return jnp.any(self.remaining > 0)

    def cleared(self) -> "RobustStart":
        """The same shapes, closed."""
        return jax.tree.map(jnp.zeros_like, self)


class StartRow(NamedTuple):
    """The model's equations at one row, and that row's observation."""

    row: Int[Array, ""]
    dynamics: Dynamics
    shock_directions: Float[Array, "n shocks"]
    """Of the shocks that may be interventions; there need be none."""
    emission: Emission
    y: Float[Array, " p"]

    @property
    def components(self) -> int:
        """The number of channels and shocks."""
        return self.y.size + self.shock_directions.shape[1]


def computed_once(tree: Tree) -> Tree:
    """`tree`, with its floats stored.

    XLA would repeat the algebra of a diffuse update in each of their many consumers, and take
    several times as long to compile.
    """
    return jax.tree.map(lambda x: materialize(x) if eqx.is_inexact_array(x) else x, tree)


def closed_start(belief: Belief, *, channels: int, shocks: int = 0) -> RobustStart | None:
    """A start for beliefs of this shape; None if nothing is diffuse, or for too many channels."""
    if belief.start is None or channels > _MOST_CHANNELS:
        return None
    states, diffuse_states = belief.start.diffuse.shape
    components = channels + shocks
    ample = _SLOTS_PER_STATE * diffuse_states + _SPARE_SLOTS
    least = _SLOTS_PER_STATE * (math.ceil(diffuse_states / channels) + 1)
    slots = components * max(min(ample, _USUAL_MOST_SLOTS // components), least)
    dtype = belief.mean.dtype
    return RobustStart(
        belief=jax.tree.map(jnp.zeros_like, belief),
        response=jnp.zeros((states, slots), dtype),
        score=jnp.zeros(slots, dtype),
        information=jnp.zeros((slots, slots), dtype),
        rows=jnp.zeros(slots, jnp.int32),
        noise=jnp.zeros(slots, dtype),
        visibility=jnp.zeros(slots, dtype),
        selected=jnp.zeros(slots, bool),
        remaining=jnp.zeros(channels, jnp.int32),
    )


def slot_components(start: RobustStart, components: int) -> Int[np.ndarray, " slots"]:
    """The component that each slot belongs to."""
    return np.repeat(np.arange(components, dtype=np.int32), start.rows.size // components)


def least_of_each_component(values: Array, components: int) -> Bool[Array, " slots"]:
    """For each component, the first of its slots that has the least value."""
    grouped = values.reshape(components, -1)
    return (jnp.arange(grouped.shape[1]) == jnp.argmin(grouped, axis=1)[:, None]).ravel()


def add_row(start: RobustStart, row: StartRow) -> tuple[RobustStart, Bool[Array, ""]]:
    """Give each of the row's interventions an empty slot, and take the Kalman step.

    If the interventions add `G b` to the innovation e, whose covariance is S, the information
    gains `G' S^-1 G`, the score gains `G' S^-1 e`, and the response loses `K G`.

    Returns the start, and whether weak columns made up most of the variance of a forecast.
    """
    channels = row.y.size
    observed = ~jnp.isnan(row.y)
    component = slot_components(start, row.components)
    arrives = jnp.concatenate([observed, jnp.full(row.components - channels, jnp.any(observed))])
    new = least_of_each_component(start.rows, row.components) & arrives[component]
    placement = (new & (component == np.arange(row.components)[:, None])).astype(row.y.dtype)
    in_cells = placement[:channels]

    predicted = computed_once(gaussian.predict(start.belief, row.dynamics))
    filtered, innovation = computed_once(gaussian.update(predicted, row.emission, row.y))
    response = product(row.dynamics.matrix, start.response)
    if row.components > channels:
        response = response + matmul(row.shock_directions, placement[channels:])
    # G, for the uncorrelated residuals that `innovation` holds in place of e.
    effects = matmul(row.emission.matrix, response) + in_cells
    loadings = matmul(innovation.inverse_ldl_factor, effects)
    weighted = loadings.T * innovation.precisions

    plain_variance = _plain_variance(predicted, row.emission)
    precision = jnp.where(observed, safe_reciprocal(plain_variance), 0)
    visibility = jnp.where(start.visibility > 0, start.visibility, matvec(effects.T**2, precision))
    weak_variance = _weak_variance(predicted, filtered, row.emission)
    following = RobustStart(
        belief=filtered,
        response=response - matmul(innovation.gains.T, loadings),
        score=start.score + matvec(weighted, innovation.residuals),
        information=start.information + matmul(weighted, loadings),
        rows=jnp.where(new, row.row + 1, start.rows),
        noise=start.noise + matvec(in_cells.T, diagonal(row.emission.cov)),
        visibility=lax.stop_gradient(visibility),
        selected=start.selected,
        remaining=_countdown(start.remaining, predicted, row),
    )
    extrapolates = start.is_open & observed & (weak_variance > _WEAK_SHARE * plain_variance)
    is_wide = jnp.any(observed & (weak_variance > plain_variance))
    return computed_once(prolonged(following, extrapolates)), is_wide


def prolonged(start: RobustStart, channels: Bool[Array, " p"]) -> RobustStart:
    """Keep the start open until these channels have had enough observations to outvote a cell."""
    assert start.belief.start is not None
    observations = _SLOTS_PER_STATE * start.belief.start.diffuse.shape[1]
    least = jnp.where(channels, observations, 0).astype(start.remaining.dtype)
    return start._replace(remaining=jnp.maximum(start.remaining, least))


def _plain_variance(predicted: Belief, emission: Emission) -> Float[Array, " p"]:
    """Each cell's forecast variance, without its diffuse and weak parts."""
    from_state = jnp.sum(matmul(emission.matrix, predicted.cov) * emission.matrix, axis=1)
    return from_state + diagonal(emission.cov)


def _weak_variance(predicted: Belief, filtered: Belief, emission: Emission) -> Float[Array, " p"]:
    """What the weak columns add to each cell's forecast variance."""
    assert predicted.start is not None and filtered.start is not None
    variance = jnp.sum(matmul(emission.matrix, predicted.start.weak) ** 2, axis=1)
    # Columns that the update could add into the covariance are no longer weak.
    return jnp.where(jnp.any(filtered.start.weak != 0), variance, 0)


def _countdown(remaining: Int[Array, " p"], predicted: Belief, row: StartRow) -> Int[Array, " p"]:
    """What remains of the start after this row. A cell that identifies a state renews it."""
    assert predicted.start is not None
    observed = ~jnp.isnan(row.y)
    identifies = observed & diffuse.unknown_cells(predicted, row.emission.matrix)
    renewed = _OBSERVATIONS_PER_STATE * predicted.start.diffuse.shape[1]
    return jnp.where(identifies, renewed, jnp.maximum(remaining - observed, 0)).astype(jnp.int32)


def without_slots(start: RobustStart, dropped: Bool[Array, " slots"]) -> RobustStart:
    """Empty these slots, which fixes their interventions at zero."""
    return start._replace(
        response=jnp.where(dropped, 0, start.response),
        score=jnp.where(dropped, 0, start.score),
        information=jnp.where(dropped[:, None] | dropped, 0, start.information),
        rows=jnp.where(dropped, EMPTY, start.rows),
        noise=jnp.where(dropped, 0, start.noise),
        visibility=jnp.where(dropped, 0, start.visibility),
        selected=start.selected & ~dropped,
    )
