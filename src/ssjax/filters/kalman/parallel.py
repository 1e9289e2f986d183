"""The Kalman filter and smoother in O(log T) sequential steps."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.branching import all_in_batch, branch
from ssjax.backend.checks import require_count
from ssjax.backend.trees import concatenate, select, take
from ssjax.core.clock import Clock, first_row
from ssjax.core.method import replaces_step, starting_state
from ssjax.core.results import FilterResult, ForwardPass, Step
from ssjax.core.rows import by_row
from ssjax.core.scan import Objective, Record, StepFunction, sequential_scan
from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import FilteredRow, SmoothedRow, backward_pass, log_density_of
from ssjax.filters.kalman.standard import Kalman
from ssjax.filters.kalman.step import GaussianState, kalman_part, kalman_step
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian import associative, smoothing
from ssjax.math.gaussian.associative import ScanElement
from ssjax.math.gaussian.belief import Belief, Transition
from ssjax.math.gaussian.smoothing import BackwardInformation
from ssjax.math.gaussian.steady import agree
from ssjax.models.base import LinearModel, TimeDelta

_HEAD_ROWS = 32
_HEAD_ROWS_FOR_A_DIFFUSE_STATE = 4
# The scan may leave in a mean the rounding error of a sum of this many terms for each state.
_ROUNDED_TERMS = 16


class ParallelKalman(Kalman):
    """The Kalman filter and smoother by `lax.associative_scan` (Sarkka and Garcia-Fernandez 2021).

    Use it for one long series on an accelerator. It has depth O(log T), for several times the
    arithmetic of `Kalman` and O(T n^2) memory whatever is kept, so on a CPU it is slower. The
    answers are those of `Kalman`: every row is checked against one ordinary step, and if any
    disagrees, as where a noiseless cell depends on the previous state alone, the rows are taken
    in turn instead.

    Args:
        head: How many rows a model that starts diffuse takes in turn first: by default 32, and 4
            more for each diffuse state. If the start lasts longer, all rows are taken in turn.
    """

    head: int | None = eqx.field(static=True)

    def __init__(self, *, head: int | None = None) -> None:
        self.head = None if head is None else require_count("head", head)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> GaussianState:
        return GaussianState.start(model)

    def forward_pass(
        self, model: LinearModel, series: Series, state: Any, record: Record
    ) -> ForwardPass:
        state = kalman_part(state)
        if replaces_step(self, ParallelKalman) or not isinstance(state, GaussianState):
            return super().forward_pass(model, series, state, record)
        head = self._head_rows(state.belief)
        return _filter(kalman_step, model, series, state, record, self.objective, head)

    def smoothing_pass(
        self, model: LinearModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> tuple[Belief, ForwardPass | FilterResult]:
        start = starting_state(model, self, series, key, state)
        in_turn = model.predicts_singular_cov or not isinstance(start, GaussianState)
        if replaces_step(self, ParallelKalman) or in_turn:
            return super().smoothing_pass(model, series, key=key, state=state)
        head = self._head_rows(start.belief)
        step = functools.partial(kalman_step, for_smoother=True)
        forward = _filter(step, model, series, start, FilteredRow.of, log_density_of, head)
        return _smooth(model, series, first_row(state), forward.records, head), forward

    def _head_rows(self, belief: Belief) -> int:
        if belief.start is None:
            return 0
        if self.head is not None:
            return self.head
        return _HEAD_ROWS + _HEAD_ROWS_FOR_A_DIFFUSE_STATE * belief.start.diffuse.shape[-1]


def _filter(
    step: StepFunction,
    model: LinearModel,
    series: Series,
    state: GaussianState,
    record: Record,
    objective: Objective,
    head: int,
) -> ForwardPass:
    """The first `head` rows in turn, and the others by the associative scan if it is confirmed."""
    length = len(series.ys)

    def in_turn(series: Series, state: GaussianState) -> ForwardPass:
        return sequential_scan(step, model, series, state, record=record, objective=objective)

    def at_once(series: Series, state: GaussianState) -> ForwardPass:
        attempt, confirmed = parallel_scan(
            step, model, series, state, record=record, objective=objective
        )
        return branch(confirmed, lambda: attempt, lambda: in_turn(series, state))

    if length <= head:
        return in_turn(series, state)
    if head == 0:
        return at_once(series, state)
    early = in_turn(series.rows(0, head), state)
    late = at_once(series.rows(head, length), early.state)
    return ForwardPass(
        state=late.state,
        records=concatenate(early.records, late.records),
        log_likelihood=early.log_likelihood + late.log_likelihood,
        objective=early.objective + late.objective,
        ok=early.ok & late.ok,
    )


def parallel_scan(
    step: StepFunction,
    model: LinearModel,
    series: Series,
    state: GaussianState,
    *,
    record: Record,
    objective: Objective,
) -> tuple[ForwardPass, Bool[Array, ""]]:
    """A pass by associative scan, and whether ordinary steps confirm it."""
    length = len(series.ys)
    prior = state.belief._replace(start=None)
    model_rows, model_at = by_row(model, state.clock.row, length)
    clocks = jax.vmap(state.clock.after)(jnp.arange(length), _time_before_each_row(series))
    rows = (clocks, series.ys, series.dts, model_rows)

    def element_and_noise(
        is_first: Array, clock: Clock, y: Array, dt: TimeDelta, model_row: PyTree
    ) -> tuple[ScanElement, Array]:
        transition = model_at(model_row).transition_at(clock.row, dt)
        emission = model_at(model_row).emission_at(clock.row)
        from_prior = associative.constant(gaussian.predict(prior, transition))
        element = associative.scan_element(select(is_first, from_prior, transition), emission, y)
        return element, transition.cov

    # The first element ignores the state before it, so each prefix is a filtered distribution.
    elements, process_noise = jax.vmap(element_and_noise)(jnp.arange(length) == 0, *rows)
    prefixes = lax.associative_scan(jax.vmap(associative.combine), elements).transition
    scanned = take(Belief(mean=prefixes.offset, cov=prefixes.cov), slice(-1))

    def ordinary_step(
        belief: Belief, clock: Clock, y: Array, dt: TimeDelta, model_row: PyTree
    ) -> tuple[GaussianState, Step]:
        after, report = step(model_at(model_row), GaussianState(belief=belief, clock=clock), y, dt)
        return after._replace(belief=after.belief._replace(start=state.belief.start)), report

    # One ordinary step from each scanned belief gives the outputs, and checks the next belief.
    before = concatenate(take(prior, jnp.newaxis), scanned)
    states, steps = jax.vmap(ordinary_step)(before, *rows)
    agreements = jax.vmap(_agree)(take(states.belief, slice(-1)), scanned, process_noise[1:])
    confirmed = jnp.all(agreements) & ~state.belief.in_diffuse_phase

    count = length if series.length is None else series.length
    real = jnp.arange(length) < count
    forward = ForwardPass(
        state=select(jnp.equal(count, 0), state, take(states, count - 1)),
        records=None if record is None else jax.vmap(record)(states, steps),
        log_likelihood=jnp.sum(jnp.where(real, steps.log_density, 0)),
        objective=jnp.sum(jnp.where(real, jax.vmap(objective)(steps), 0)),
        ok=jnp.all(jnp.isfinite(states.belief.mean) | ~real[:, None]),
    )
    return forward, confirmed


def _time_before_each_row(series: Series) -> Float[Array, " time"]:
    """The time that has passed by the row before each."""
    if series.dts is None:
        return jnp.arange(len(series.ys), dtype=series.ys.dtype)
    return jnp.cumsum(series.dts) - series.dts


def _agree(belief: Belief, other: Belief, next_noise: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether two beliefs are equal to half of their digits.

    They are weighed with the noise of the step that takes them up, so that a variance that is
    zero but for rounding does not count as a disagreement.
    """
    tolerance = float(jnp.finfo(next_noise.dtype).eps) ** 0.5
    cov = belief.cov + next_noise
    slack = tolerance * linalg.safe_sqrt(linalg.diagonal(cov))
    slack = slack + linalg.rounding_error(jnp.abs(belief.mean), _ROUNDED_TERMS * len(cov))
    means_agree = jnp.all(jnp.abs(belief.mean - other.mean) <= slack)
    return means_agree & agree(cov, other.cov + next_noise, tolerance)


def _smooth(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    filtered: FilteredRow,
    head: int,
) -> Belief:
    """The rows after `head` by associative scans, if the diffuse phase has ended by then."""
    # Padding is smoothed as the missing rows that it is.
    series = series._replace(length=None)
    length = len(series.ys)

    def in_turn() -> Belief:
        return backward_pass(model, series, first, filtered)

    def at_once() -> Belief:
        late, backward = _parallel_backward_pass(
            model, series.rows(head, length), first + head, take(filtered, slice(head, None))
        )
        if head == 0:
            return late
        joint = SmoothedRow(belief=take(late, 0), backward=backward)
        early = backward_pass(
            model, series.rows(0, head + 1), first, take(filtered, slice(head + 1)), last=joint
        )
        return concatenate(take(early, slice(head)), late)

    if length <= head + 1:
        return in_turn()
    if head == 0:
        return at_once()
    return lax.cond(all_in_batch(~take(filtered.belief, head).in_diffuse_phase), at_once, in_turn)


def _parallel_backward_pass(
    model: LinearModel, series: Series, first: Int[Array, ""] | int, filtered: FilteredRow
) -> tuple[Belief, BackwardInformation]:
    """`backward_pass` as two scans of affine maps, and r and N at the first row."""
    length = len(series.ys)
    model_rows, model_at = by_row(model, first, length)
    beliefs = filtered.belief._replace(start=None)
    earlier = slice(None, -1)
    later = slice(1, None)

    def transition_into(t: Array, dt: TimeDelta, model_row: PyTree) -> Transition:
        return model_at(model_row).transition_at(first + t, dt)

    def compose_from_the_end(maps: Transition) -> Transition:
        return lax.associative_scan(jax.vmap(associative.compose), maps, reverse=True)

    def correction_map(
        belief: Belief, backward: BackwardInformation, transition: Transition, next_mean: Array
    ) -> Transition:
        """A map between corrections to the filtered means, which are small beside the means."""
        smoothed, accurate = smoothing.corrected(belief, backward, transition)
        conditional, gain = smoothing.given_later(belief, transition, next_mean)
        rts_map = Transition(matrix=gain, offset=conditional.mean, cov=conditional.cov)
        chosen = select(accurate, associative.constant(smoothed), rts_map)
        return chosen._replace(offset=chosen.offset - belief.mean)

    transitions = jax.vmap(transition_into)(
        jnp.arange(1, length, dtype=jnp.int32), take(series.dts, later), take(model_rows, later)
    )
    maps = jax.vmap(smoothing.information_map)(take(filtered.update, later), transitions)
    composed = compose_from_the_end(maps)
    backward = BackwardInformation(score=composed.offset, information=composed.cov)

    maps = jax.vmap(correction_map)(
        take(beliefs, earlier), backward, transitions, beliefs.mean[later]
    )
    uncorrected = Belief(mean=jnp.zeros_like(beliefs.mean[-1]), cov=beliefs.cov[-1])
    last_map = take(associative.constant(uncorrected), jnp.newaxis)
    corrections = compose_from_the_end(concatenate(maps, last_map))
    smoothed = Belief(
        mean=beliefs.mean + corrections.offset, cov=corrections.cov, start=filtered.belief.start
    )
    return smoothed, take(backward, 0)
