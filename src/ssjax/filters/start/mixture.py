"""The robust start for a mixture of Kalman filters.

No member can doubt a cell that identified a diffuse state, or that came under a very wide forecast.
When later rows show such a cell to be an outlier, every member is wrong in the same way, and the
mixture begins again from the start's own belief.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.branching import all_in_batch, branch_on_cpu
from ssjax.backend.trees import select, take
from ssjax.core.results import Step
from ssjax.filters.start.augmented import (
    EMPTY,
    RobustStart,
    StartRow,
    closed_start,
    slot_components,
)
from ssjax.filters.start.selection import Criterion
from ssjax.filters.start.step import Review, review_row, swamps_the_start
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling.mixtures import stack_of

# Where a method has no prior for an anomaly, one must be beyond this many standard errors. Noise
# with heavy tails makes smaller ones common, and the mixture outlives those by itself.
_GROSS_STANDARD_ERRORS = 6.0


class MixtureStart(NamedTuple):
    """A robust start, and how the mixture stands to it."""

    augmented: RobustStart
    trusted: Bool[Array, " slots"]
    """The cells that the mixture took as ordinary when they came."""
    withdrawn: Bool[Array, " slots"]
    """Those of them that later rows have shown to be outliers."""
    sizes: Float[Array, " slots"]
    """Of the selected interventions."""
    restarted: Int[Array, ""]
    """The last row, counted from 1, at which the mixture began again; 0 if it never has."""

    def is_idle(self, beliefs: Belief) -> Bool[Array, ""]:
        """Whether it is closed, and these beliefs have no diffuse state that could open it."""
        assert beliefs.start is not None
        return ~self.augmented.is_open & ~jnp.any(beliefs.start.diffuse != 0)


class MixtureReview(NamedTuple):
    """What the start makes of one row."""

    start: MixtureStart
    restarts: Bool[Array, ""]
    """Whether the mixture must begin again from `review.belief`."""
    review: Review


def closed_mixture_start(prior: Belief, *, channels: int, shocks: int) -> MixtureStart | None:
    """The start before any row; None if the model needs none."""
    augmented = closed_start(prior, channels=channels, shocks=shocks)
    if augmented is None:
        return None
    return MixtureStart(
        augmented=augmented,
        trusted=augmented.selected,
        withdrawn=augmented.selected,
        sizes=augmented.score,
        restarted=jnp.zeros((), jnp.int32),
    )


def review_mixture(
    start: MixtureStart,
    row: StartRow,
    criterion: Criterion,
    *,
    beliefs: Belief,
    log_weights: Float[Array, " members"],
    expected: Float[Array, " p"],
    trusted: Bool[Array, ""] | None,
) -> MixtureReview:
    """Take in a row, given the mixture before it, its forecast, and whether it trusted the row.

    If `trusted` is None, it is taken to trust the cells that the start does not select at once.
    """
    left_out = swamps_the_start(row.y, expected, row.emission.cov)
    if trusted is not None:
        left_out = left_out & ~trusted
    row = row._replace(y=jnp.where(left_out, jnp.nan, row.y))
    likeliest = take(beliefs, jnp.argmax(log_weights))
    review = review_row(start.augmented, likeliest, row, criterion)

    slots = review.reviewed
    is_new = slots.rows == row.row + 1
    is_cell = slot_components(slots, row.components) < row.y.size
    newly_trusted = is_cell & (~slots.selected if trusted is None else trusted)
    trusted_slots = jnp.where(is_new, newly_trusted, start.trusted)
    withdrawn = slots.selected & trusted_slots & ~is_new
    restarts = review.applies & jnp.any(withdrawn != start.withdrawn)
    kept = review.start.rows != EMPTY
    following = MixtureStart(
        augmented=review.start,
        trusted=trusted_slots & kept,
        withdrawn=withdrawn & kept,
        sizes=jnp.where(review.start.selected, review.estimates.size, 0),
        restarted=jnp.where(restarts, row.row + 1, start.restarted),
    )
    return MixtureReview(start=following, restarts=restarts, review=review)


def restart_after_gross_outliers(
    start: MixtureStart,
    row: StartRow,
    *,
    before: Belief,
    log_weights: Float[Array, " members"],
    after: Belief,
    step: Step,
) -> tuple[MixtureStart, Belief, Step]:
    """The start, the beliefs and the step after this row, for a mixture that keeps no anomalies.

    `row` has the noise of an ordinary row. `before` and `after` stack the members' beliefs.
    """
    criterion = Criterion(
        is_large=lambda estimates: estimates.statistic > _GROSS_STANDARD_ERRORS**2,
        confirms=lambda component, estimate: jnp.asarray(True),
    )

    def reviewed() -> tuple[MixtureStart, Belief, Step]:
        result = review_mixture(
            start,
            row,
            criterion,
            beliefs=before,
            log_weights=log_weights,
            expected=step.expected,
            trusted=None,
        )
        belief = result.review.belief
        beliefs = select(result.restarts, stack_of(belief, log_weights.size), after)
        revised = step._replace(mean=belief.mean, cov=belief.reported_cov)
        return result.start, beliefs, select(result.restarts, revised, step)

    idle = all_in_batch(start.is_idle(before))
    return branch_on_cpu(idle, lambda: (start, after, step), reviewed)
