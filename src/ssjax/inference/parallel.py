"""The Kalman filter and smoother in O(log T) sequential steps."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ssjax.filters.base import Clock
from ssjax.filters.kalman import GaussianState, Kalman
from ssjax.inference.backward import RecordingKalman, correct_backward, first_index
from ssjax.inference.scan import Pass, Record, by_row, in_turn, take_steps
from ssjax.inference.series import Series
from ssjax.inference.smoothing import smoothed_beliefs
from ssjax.math import associative, gaussian, linalg, smoothing
from ssjax.math.belief import Belief, Transition
from ssjax.math.checks import require_count
from ssjax.math.loops import branch, everywhere, select, take
from ssjax.math.smoothing import Evidence, Lesson
from ssjax.math.steady import agree
from ssjax.models.base import LinearModel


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

    def _init(self, model: LinearModel, key: PRNGKeyArray | None) -> GaussianState:
        return GaussianState(model.prior(), Clock.start(model.dtype))

    def _head_rows(self, belief: Belief) -> int:
        if belief.start is None:
            return 0
        return self.head or 32 + 4 * belief.start.diffuse.shape[-1]


@take_steps.register
def _(method: ParallelKalman, model: Any, series: Series, state: Any, record: Record) -> Pass:
    split, length = method._head_rows(state.belief), len(series.ys)
    if length <= split or not isinstance(state, GaussianState):
        return in_turn(method, model, series, state, record)
    head = in_turn(method, model, series.rows(0, split), state, record) if split else None
    series, state = series.rows(split, length), state if head is None else head.state
    attempt, trusted = filter_at_once(method, model, series, state, record)
    tail = branch(trusted, lambda: attempt, lambda: in_turn(method, model, series, state, record))
    if head is None:
        return tail
    totals = head.log_likelihood + tail.log_likelihood, head.objective + tail.objective
    return Pass(tail.state, _chain(head.records, tail.records), *totals, head.ok & tail.ok)


def filter_at_once(
    method: Kalman, model: LinearModel, series: Series, state: GaussianState, record: Record
) -> tuple[Pass, Bool[Array, ""]]:
    """A pass by associative scan, and whether ordinary steps confirm it."""
    ys, gaps, prior = series.ys, series.gaps, state.belief._replace(start=None)
    rows, model_at = by_row(model, state.clock.row, len(ys))
    clocks = jax.vmap(state.clock.after)(jnp.arange(len(ys)), _elapsed(gaps, len(ys), ys.dtype))

    def span(opens: Array, clock: Clock, y: Array, dt: Any, row: Any) -> tuple[Any, Array]:
        move = model_at(row).transition_at(clock.row, dt)
        opening = associative.constant(gaussian.predict(prior, move))
        emission = model_at(row).emission_at(clock.row)
        return associative.span_of(select(opens, opening, move), emission, y), move.cov

    spans, noise = jax.vmap(span)(jnp.arange(len(ys)) == 0, clocks, ys, gaps, rows)
    _, means, covs = lax.associative_scan(jax.vmap(associative.join), spans).move
    before = _chain(take(prior, None), Belief(means[:-1], covs[:-1]))

    def step(belief: Belief, clock: Clock, y: Array, dt: Any, row: Any) -> tuple[Any, ...]:
        after, step = method.step(model_at(row), GaussianState(belief, clock), y, dt=dt)
        after = after._replace(belief=after.belief._replace(start=state.belief.start))
        return after, record(after, step), step.log_density, method.objective(step)

    states, records, densities, objectives = jax.vmap(step)(before, clocks, ys, gaps, rows)
    # Each result is weighed against the noise of the step that takes it up, so that a variance
    # that is zero but for rounding does not count as a disagreement.
    stepped, scanned = take((states.belief, Belief(means, covs)), slice(-1))
    trusted = jnp.all(jax.vmap(_same)(stepped, scanned, noise[1:])) & ~state.belief.starting
    count = len(ys) if series.length is None else series.length
    real = jnp.arange(len(ys)) < count
    last = select(jnp.equal(count, 0), state, take(states, count - 1))
    likelihood, objective = jnp.sum(jnp.where(real, jnp.stack([densities, objectives]), 0), axis=1)
    ok = jnp.all(jnp.isfinite(states.belief.mean) | ~real[:, None])
    return Pass(last, records, likelihood, objective, ok), trusted


def _elapsed(gaps: Array | None, length: int, dtype: Any) -> Array:
    """The time that passes before each row's own gap."""
    return jnp.arange(length, dtype=dtype) if gaps is None else jnp.cumsum(gaps) - gaps


def _same(belief: Belief, other: Belief, noise: Array) -> Bool[Array, ""]:
    tolerance = float(jnp.finfo(noise.dtype).eps) ** 0.5
    cov = belief.cov + noise
    slack = tolerance * linalg.safe_sqrt(linalg.diagonal(cov))
    slack = slack + linalg.rounding_error(jnp.abs(belief.mean), 16 * len(cov))
    near = jnp.all(jnp.abs(belief.mean - other.mean) <= slack)
    return near & agree(cov, other.cov + noise, tolerance)


def _chain(*parts: PyTree) -> PyTree:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)


class _RecordingParallelKalman(RecordingKalman, ParallelKalman):
    pass


@smoothed_beliefs.register
def _(
    method: ParallelKalman, model: Any, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Belief, Pass]:
    done = _RecordingParallelKalman(head=method.head).forward(model, series, state)
    first, (filtered, _) = first_index(state), done.records
    split, length = method._head_rows(filtered), len(series.ys)
    one_by_one = functools.partial(correct_backward, model, series, first, *done.records)
    if length <= split + 1:
        return one_by_one(), done

    def at_once() -> Belief:
        records = take(done.records, slice(split, None))
        tail, evidence = _smooth_at_once(model, series.rows(split, length), first + split, *records)
        if not split:
            return tail
        beliefs, lessons = take(done.records, slice(split + 1))
        end = take(tail, 0), evidence
        head = correct_backward(model, series.rows(0, split + 1), first, beliefs, lessons, end)
        return _chain(take(head, slice(split)), tail)

    if not split:
        return at_once(), done
    return lax.cond(everywhere(~take(filtered, split).starting), at_once, one_by_one), done


def _smooth_at_once(
    model: LinearModel, series: Series, first: Any, filtered: Belief, lessons: Lesson
) -> tuple[Belief, Evidence]:
    """`correct_backward` as two scans of affine maps, and the evidence at the first row."""
    rows, model_at = by_row(model, first, len(series.ys))
    start, filtered = filtered.start, filtered._replace(start=None)
    earlier, later = slice(None, -1), slice(1, None)

    def move(t: Array, dt: Any, row: Any) -> Transition:
        return model_at(row).transition_at(first + t, dt)

    def from_the_end(maps: Transition) -> tuple[Array, Array]:
        return lax.associative_scan(jax.vmap(associative.compose), maps, reverse=True)[1:]

    def step_back(belief: Belief, evidence: Evidence, move: Transition, after: Array) -> Transition:
        """A map between corrections to the filtered means, which are small beside the means."""
        result, accurate = smoothing.corrected(belief, evidence, move)
        given, gain = smoothing.given_later(belief, move, after)
        back = select(accurate, associative.constant(result), Transition(gain, *given[:2]))
        return back._replace(offset=back.offset - belief.mean)

    steps = jnp.arange(len(series.ys), dtype=jnp.int32)
    moves = jax.vmap(move)(*take((steps, series.gaps, rows), later))
    evidence = Evidence(
        *from_the_end(jax.vmap(smoothing.evidence_map)(take(lessons, later), moves))
    )
    maps = jax.vmap(step_back)(take(filtered, earlier), evidence, moves, filtered.mean[later])
    last = associative.constant(Belief(jnp.zeros_like(filtered.mean[-1]), filtered.cov[-1]))
    corrections, covs = from_the_end(_chain(maps, take(last, None)))
    return Belief(filtered.mean + corrections, covs, start), take(evidence, 0)
