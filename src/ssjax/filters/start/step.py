"""One row of the robust start: add it, choose the interventions, and free a slot for the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.backend.branching import all_in_batch, branch_on_cpu
from ssjax.backend.trees import select
from ssjax.filters.start.augmented import (
    EMPTY,
    RobustStart,
    StartRow,
    add_row,
    least_of_each_component,
    prolonged,
    slot_components,
    without_slots,
)
from ssjax.filters.start.posterior import integrated_out
from ssjax.filters.start.selection import (
    Criterion,
    Estimates,
    most_selected,
    relative_age,
    select_interventions,
)
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal, safe_reciprocal, safe_sqrt

# In choosing the slot to give up, the weight of a cell's age beside its leverage.
_AGE_WEIGHT = 0.1
# The newest cells are given up last, since they may be the beginning of a shift: those under this
# share of the greatest age, in at most that share of the slots.
_PROTECTED_AGE = 0.25
_MOST_PROTECTED = 0.625
# A cell is unconfirmed if later rows could add more than this many times what is known of it. For
# two cells that have only each other to agree with, the factor is 1.
_MOST_STILL_TO_LEARN = 2.0
# Every new cell is unconfirmed for a while, so one counts from this age for each diffuse state.
_YOUNG_ROWS_PER_STATE = 4
# A cell of which no other says anything, as under a regressor that has been other than zero once,
# waits for this many rows: three years of daily data.
_LONGEST_WAIT = 1100
# Its effect on the state is only rounding error below this share of its visibility.
_LEAST_INFLUENCE = 0.01
# A cell is left out if its rounding error is more than this many standard deviations of the noise,
# and it is more than this many times its forecast.
_LARGEST_ROUNDING = 0.03
_FILL_VALUE_RATIO = 100.0


class Review(NamedTuple):
    """What the robust start makes of the rows so far."""

    start: RobustStart
    """For the next row."""
    applies: Bool[Array, ""]
    """Whether the start was open at this row. If not, the other fields say nothing."""
    belief: Belief
    """The Kalman filter's, given the selected interventions."""
    reviewed: RobustStart
    """The start with this row's selection, before any slot was given up."""
    estimates: Estimates
    is_wide: Bool[Array, ""]
    """Whether weak columns made up most of the variance of this row's forecast."""


def review_row(start: RobustStart, before: Belief, row: StartRow, criterion: Criterion) -> Review:
    """Take in a row. If it identifies a state, a closed start opens from the belief `before`."""
    was_open = start.is_open
    start, is_wide = add_row(start._replace(belief=select(was_open, start.belief, before)), row)
    selection = select_interventions(start, criterion, row.components)
    start = start._replace(selected=selection.selected)
    start = prolonged(start, _unconfirmed_channels(start, selection.estimates, row))
    dropped = _slots_to_free(start, selection.estimates, row.components)

    def with_interventions() -> tuple[Belief, RobustStart]:
        revised = integrated_out(start, start.selected, most_selected(start.score.size))
        return revised.belief, integrated_out(start, start.selected & dropped, row.components)

    belief, following = branch_on_cpu(
        all_in_batch(~jnp.any(start.selected)), lambda: (start.belief, start), with_interventions
    )
    return Review(
        start=select(start.is_open, without_slots(following, dropped), start.cleared()),
        applies=was_open | start.is_open,
        belief=belief,
        reviewed=start,
        estimates=selection.estimates,
        is_wide=is_wide,
    )


def swamps_the_start(
    y: Float[Array, " p"], expected: Float[Array, " p"], noise_cov: Float[Array, "p p"]
) -> Bool[Array, " p"]:
    """The cells, such as fill values, too large for their effect to be taken out again."""
    rounding = float(jnp.finfo(y.dtype).eps) * jnp.abs(y)
    too_large = rounding > _LARGEST_ROUNDING * safe_sqrt(diagonal(noise_cov))
    return too_large & (jnp.abs(y) > _FILL_VALUE_RATIO * jnp.abs(expected))


def _unconfirmed_channels(
    start: RobustStart, estimates: Estimates, row: StartRow
) -> Bool[Array, " p"]:
    """The channels with an old cell on which the state still rests, and which too few have checked.

    A cell that moves the state by r can gain at most the information `r' P^-1 r` from later rows.
    The largest `r_i^2 / P_ii` stands in for that, and needs no inverse.
    """
    belief = start.belief
    assert belief.start is not None
    variances = diagonal(belief.cov) + jnp.sum(belief.start.weak**2, axis=1)
    influence = jnp.max(start.response**2 * safe_reciprocal(variances)[:, None], axis=0)
    age = row.row + 1 - start.rows
    is_old = (start.rows != EMPTY) & (age >= _YOUNG_ROWS_PER_STATE * belief.start.diffuse.shape[1])
    unconfirmed = jnp.where(
        estimates.variance > 0,
        influence * estimates.variance > _MOST_STILL_TO_LEARN,
        (influence > _LEAST_INFLUENCE * start.visibility) & (age < _LONGEST_WAIT),
    )
    by_component = (unconfirmed & is_old & ~start.selected).reshape(row.components, -1)
    return jnp.any(by_component[: row.y.size], axis=1)


def _slots_to_free(
    start: RobustStart, estimates: Estimates, components: int
) -> Bool[Array, " slots"]:
    """For each component that has no empty slot, the one whose verdict is safest to make final.

    That is the cell which the others predict best: its leverage, the state's share in the variance
    of its deletion residual, is least. A phase of a season that is in dispute so keeps its slots.
    For shocks, and cells with no noise, it is the oldest.
    """
    leverage = 1 - start.noise * safe_reciprocal(estimates.variance)
    age = relative_age(start)
    most_protected = int(_MOST_PROTECTED * (start.rows.size // components))
    protected = (age < _PROTECTED_AGE) & (jnp.max(start.rows) - start.rows < most_protected)
    risk = jnp.where(protected, 2 - age, leverage - _AGE_WEIGHT * age)
    is_full = jnp.all(start.rows.reshape(components, -1) != EMPTY, axis=1)
    return least_of_each_component(risk, components) & is_full[slot_components(start, components)]
