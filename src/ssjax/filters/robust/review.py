"""How a robust one-pass filter uses the robust start."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ssjax.backend.trees import select
from ssjax.filters.robust.state import RobustState
from ssjax.filters.robust.update import Revision, Update, UpdateTerms
from ssjax.filters.start.augmented import RobustStart, StartRow, computed_once
from ssjax.filters.start.selection import Criterion, Estimates
from ssjax.filters.start.step import review_row, swamps_the_start
from ssjax.math.gaussian.belief import Belief, Dynamics, Emission
from ssjax.math.linalg import (
    diagonal,
    diagonal_matrix,
    dot,
    matmul,
    outer,
    safe_reciprocal,
)

Rule: TypeAlias = Callable[[Update], Revision]

# A cell is deleted if its deletion residual is beyond this many standard deviations, which one
# clean cell in 16,000 is, and the rule would keep less than this share of such a correction.
_LEAST_RESIDUAL = 4.0
_MOST_KEPT = 0.9
# The filter has gone astray if it lags this many standard deviations behind the start's fit.
_LARGEST_LAG = 2.0


def review_start(
    rule: Rule, state: RobustState, dynamics: Dynamics, terms: UpdateTerms, revision: Revision
) -> tuple[Revision, RobustStart]:
    """The revision of this row in the light of the robust start, and the start after it.

    The rule's own revision stands, unless the start has deleted a cell, or the rule has fallen
    behind it, or the forecast is mostly extrapolation. Then the belief is the Kalman filter's
    without the deleted cells, and the weight is 0 or 1. `rule` must carry no tangent.
    """
    assert state.start is not None
    revision = computed_once(revision)
    emission = terms.emission
    expected = terms.y - terms.error(terms.predicted.mean)
    left_out = swamps_the_start(terms.y, expected, emission.cov) & (revision.weight < _MOST_KEPT)
    row = StartRow(
        row=state.clock.row,
        dynamics=dynamics,
        shock_directions=jnp.zeros((state.belief.mean.size, 0), terms.y.dtype),
        emission=emission,
        y=jnp.where(left_out, jnp.nan, terms.y),
    )
    fixed_emission = lax.stop_gradient(emission)
    criterion = Criterion(
        is_large=lambda estimates: estimates.statistic > _LEAST_RESIDUAL**2,
        confirms=lambda channel, estimate: _resists(rule, fixed_emission, channel, estimate),
    )
    review = review_row(state.start, state.belief, row, criterion)

    slots = review.reviewed
    deleted_now = slots.selected & (slots.rows == state.clock.row + 1)
    deleted = jnp.any(deleted_now.reshape(terms.y.size, -1), axis=1) | left_out
    kept = ~deleted if revision.weight.ndim else ~jnp.any(deleted)
    has_deleted = jnp.any(slots.selected) | jnp.any(state.start.selected)
    overrules = has_deleted | review.is_wide | _lags(terms, revision.belief, review.belief)
    reviewed = revision._replace(belief=review.belief, weight=kept.astype(terms.y.dtype))
    return computed_once(select(review.applies & overrules, reviewed, revision)), review.start


def _lags(terms: UpdateTerms, own: Belief, reviewed: Belief) -> Bool[Array, ""]:
    """Whether the rule has left much more of a cell unexplained than the start has."""
    matrix = terms.emission.matrix
    variance = jnp.sum(matmul(matrix, reviewed.cov) * matrix, axis=1) + diagonal(terms.emission.cov)
    lag = jnp.abs(terms.error(own.mean)) - jnp.abs(terms.error(reviewed.mean))
    return jnp.any((lag > 0) & (lag**2 > _LARGEST_LAG**2 * variance))


def _resists(
    rule: Rule, emission: Emission, channel: Int[Array, ""], residual: Estimates
) -> Bool[Array, ""]:
    """Whether the rule would cut the correction for a forecast error like this deletion residual.

    It is shown that error in one cell, with half of its variance from the state and half from the
    noise. The move of the mean is read, since a low weight may also mean that a jump is followed.
    """
    channels, states = emission.matrix.shape
    dtype = emission.matrix.dtype
    loading = emission.matrix[channel]
    # A covariate may be zero at this row, though it was not at the cell's own.
    loading = jnp.where(jnp.any(loading != 0), loading, 1)
    direction = loading * safe_reciprocal(dot(loading, loading))
    half = residual.variance / 2
    is_cell = jnp.arange(channels) == channel
    trial = Emission(
        matrix=jnp.where(is_cell[:, None], loading, 0),
        offset=jnp.zeros(channels, dtype),
        cov=diagonal_matrix(jnp.full(channels, half)),
        independent=True,
    )
    predicted = Belief(mean=jnp.zeros(states, dtype), cov=half * outer(direction, direction))
    y = jnp.where(is_cell, residual.size, jnp.nan)
    terms = computed_once(UpdateTerms.of(predicted, trial, y))
    moved = dot(loading, lax.stop_gradient(rule(Update(internal=terms)).belief.mean))
    return jnp.abs(moved) < _MOST_KEPT * jnp.abs(residual.size) / 2
