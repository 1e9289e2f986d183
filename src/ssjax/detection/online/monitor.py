"""The causal detector's step: from a row to its score and its evidence for an alert."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.detection.model.state_space import GATE
from ssjax.detection.online import statistics
from ssjax.detection.online.calibration import BLOCK, MEMORY, Calibration, Views
from ssjax.detection.online.forecaster import Forecast, Forecaster, ForecasterState, Row
from ssjax.detection.online.statistics import Channels
from ssjax.detection.scoring import SCORE_MEMORIES, SCORE_WEIGHTS, surprise_parts

CHUNK = 512
"""The most rows in one compiled call. Shorter calls use the same program."""

_SIZE_ROWS = 1000
_FEWEST_OBSERVATIONS = 6


class Reading(NamedTuple):
    """What the monitor makes of one row, or of a stack of them."""

    adjusted: Channels
    expected: Channels
    spread: Channels
    loudness: Channels
    parts: Channels
    """Each channel's part of this row's surprise; `contributions` is its part of the score."""
    contributions: Channels
    evidence: Float[Array, ""]
    """Minus the log of the rate at which ordinary rows look as odd as this one, in any view."""
    sudden: Float[Array, ""]
    """The same for the row's own residual alone."""


class MonitorState(NamedTuple):
    """Everything that changes from row to row."""

    forecaster: ForecasterState
    row: Int[Array, ""]
    observed: Channels
    """How often each channel has been observed."""
    second_value: Channels
    """A binary channel's value other than zero; zero if it has none, and infinite if many."""
    latest: Channels
    """The last value that each channel had."""
    usual_sizes: Float[Array, "3 p"]
    """The slow means of the error's size, of its log, and of the log size of a small move."""
    averages: Views
    width: Views
    """Each view's standard deviation as its mean absolute value gives it, and its mean square."""
    power: Views
    calibration: Calibration
    accumulated: Float[Array, "memories p"]


class Monitor(eqx.Module):
    """Everything that training fixes."""

    forecaster: Forecaster
    model_widths: Views
    precisions: Float[Array, "2 p p"]
    """Of the channels' errors, and of their deviations."""

    def init(self, tables: Array, key: PRNGKeyArray) -> MonitorState:
        """The state before the first training row."""
        widths, zero = self.model_widths, jnp.zeros(self.model_widths.shape[1])
        return MonitorState(
            forecaster=self.forecaster.init(tables, key),
            row=jnp.zeros((), int),
            observed=zero,
            second_value=zero,
            latest=zero,
            # The means of the sizes for Gaussian errors.
            usual_sizes=jnp.stack([0.8 * self.forecaster.spread, zero - 0.36, zero - 0.4]),
            averages=jnp.zeros_like(widths),
            width=widths,
            power=widths**2,
            calibration=Calibration.start(*widths.shape),
            accumulated=jnp.zeros((len(SCORE_MEMORIES), zero.size)),
        )

    def step(self, state: MonitorState, row: Row) -> tuple[MonitorState, Reading]:
        """Judge a row by the rows before it, and then learn from it."""
        channels, seen = row.values.size, ~jnp.isnan(row.values)
        forecaster, forecast = self.forecaster.step(state.forecaster, row, state.observed)
        signals, sizes = self._signals(state, forecast, row.values)
        averages = state.averages + seen * (signals - state.averages) / statistics.column(
            channels, "rows"
        )
        # An average of one row is taken afresh, or a huge value would leave its rounding behind.
        averages = jnp.where(statistics.column(channels, "rows") == 1, signals, averages)
        moved, second = seen & (row.values != 0), state.second_value
        second = jnp.where(moved & (second != row.values), jnp.inf, second)
        second = jnp.where(moved & (state.second_value == 0), row.values, second)

        judged = seen & (state.observed >= _FEWEST_OBSERVATIONS)
        surprises = jnp.minimum(state.calibration.surprise(averages), self._bound(state, averages))
        surprises = jnp.where(judged, surprises, -jnp.inf)
        # A mean of odds, over both sides of every view, keeps the rate of false alerts in bounds.
        tests = np.log(2 * surprises.size)
        evidence = jax.nn.logsumexp(surprises) - tests
        sudden = jnp.max(surprises[statistics.RESIDUAL]) - tests

        floor = (0.1 * jnp.maximum(self.forecaster.spread, 0.1)) ** 2 / statistics.column(
            channels, "rows"
        )
        scored = statistics.column(channels, "scored")
        squares = jnp.sum(scored * averages**2 / (state.power + floor), 0) / scored.sum()
        parts = surprise_parts(judged * squares, _switches(second), jnp)
        accumulated = state.accumulated + (parts - state.accumulated) / SCORE_MEMORIES[:, None]
        contributions = jnp.maximum(jnp.sum(SCORE_WEIGHTS[:, None] * accumulated, 0), 0)

        rate = seen / jnp.minimum(state.observed + 2, MEMORY)
        size = jnp.minimum(
            np.sqrt(np.pi / 2) * jnp.abs(averages), jnp.maximum(10 * state.width, self.model_widths)
        )
        square = jnp.minimum(averages**2, 1000 * (state.power + floor))
        following = MonitorState(
            forecaster,
            state.row + 1,
            state.observed + seen,
            second,
            jnp.where(seen, row.values, state.latest),
            sizes,
            averages,
            state.width + rate * (size - state.width),
            state.power + rate * (square - state.power),
            state.calibration.observe(averages, seen),
            accumulated,
        )
        shown = forecast.adjusted, forecast.expected, forecast.spread, state.forecaster.loudness
        return following, Reading(*shown, parts, contributions, evidence, sudden)

    def recalibrate(self, state: MonitorState) -> MonitorState:
        """Close the block of rows that has just ended, and refit every tail."""
        calibration = state.calibration.close_block(state.row)
        width = jnp.maximum(state.width, 0.1 * self.model_widths)
        heaviness = calibration.heaviness_beside(width)
        # Averaging makes the body Gaussian long before the tail, which is that of the errors.
        inherited = ~statistics.column(width.shape[1], "own_tail") * heaviness[
            :, statistics.ERROR
        ].max(0)
        heaviness = jnp.maximum(heaviness, inherited)
        calibration = calibration.refitted(width, heaviness, _switches(state.second_value))
        return state._replace(calibration=calibration)

    def _bound(self, state: MonitorState, averages: Views) -> Views:
        """The surprise under the model, whose scale is estimated. No view may claim more."""
        freedom = jnp.minimum(state.observed, MEMORY) + 1
        return freedom / 2 * jnp.log1p((averages / self.model_widths) ** 2 / freedom) + 1.5

    def _signals(
        self, state: MonitorState, forecast: Forecast, values: Channels
    ) -> tuple[Views, Array]:
        """The input of each view, and the new `usual_sizes`."""
        residual, error, deviation = forecast.residual, forecast.error, forecast.deviation
        seen, size, spread = ~jnp.isnan(values), jnp.abs(error), self.forecaster.spread
        # A sensor that sticks off its mean still has errors, but it no longer moves.
        move = jnp.minimum(jnp.where(seen, jnp.abs(values - state.latest), 0) / spread, 1)
        sizes = jnp.stack(
            [size, jnp.log(jnp.minimum(size / spread, 100) + 0.1), jnp.log(move + 0.1)]
        )
        excess = sizes - state.usual_sizes
        limit = GATE * jnp.sqrt(state.power[statistics.DEVIATION])
        signals = {
            "residual": residual,
            "error": error,
            "deviation": deviation,
            "clipped residual": jnp.clip(residual, -GATE, GATE),
            "clipped deviation": jnp.clip(deviation, -limit, limit),
            "size": excess[0],
            "log size": excess[1],
            "stillness": excess[2],
        }
        if error.size > 1:
            both = jnp.stack([error, deviation])
            joint = jax.vmap(statistics.joint_residual, (0, 0, None))(self.precisions, both, seen)
            distance = jnp.sqrt(jnp.sum(residual**2)) - jnp.sqrt(jnp.sum(seen))
            signals["joint error"], signals["joint deviation"] = joint
            signals["distance"] = jnp.full_like(error, jnp.maximum(distance, 0))
        lesson = jnp.minimum(excess, 1000 * jnp.abs(state.usual_sizes) + 1)
        usual = state.usual_sizes + seen * lesson / jnp.minimum(state.observed + 2, _SIZE_ROWS)
        return jnp.stack([signals[view.signal] for view in statistics.views_of(error.size)]), usual


def _switches(second_value: Channels) -> Bool[Array, " p"]:
    """Which channels are binary, and stand beside others."""
    return jnp.isfinite(second_value) & (second_value.size > 1)


class StoredKey(NamedTuple):
    """A random key as plain numbers, so that a whole state can be held in NumPy."""

    data: Any


def _stored(tree: Any) -> Any:
    def is_key(leaf: Any) -> bool:
        return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)

    return jax.tree.map(lambda x: StoredKey(jax.random.key_data(x)) if is_key(x) else x, tree)


def _live(tree: Any) -> Any:
    return jax.tree.map(
        lambda node: jax.random.wrap_key_data(node.data) if isinstance(node, StoredKey) else node,
        tree,
        is_leaf=lambda node: isinstance(node, StoredKey),
    )


@jax.jit
def _start(monitor: Monitor, tables: Array, key: PRNGKeyArray) -> MonitorState:
    return _stored(monitor.init(tables, key))


@jax.jit
def _advance(
    monitor: Monitor, state: MonitorState, rows: Row, length: Array
) -> tuple[MonitorState, Reading]:
    """The first `length` rows. A loop, unlike a scan, can stop there without a new program."""
    channels = rows.values.shape[1]

    def one_row(index: Array, carry: tuple[MonitorState, Array]) -> tuple[MonitorState, Array]:
        state, reading = monitor.step(carry[0], jax.tree.map(lambda x: x[index], rows))
        packed = jnp.concatenate([jnp.ravel(part) for part in reading])
        return state, lax.dynamic_update_index_in_dim(carry[1], packed, index, 0)

    def one_block(carry: tuple[Array, MonitorState, Array]) -> tuple[Array, MonitorState, Array]:
        first, state, packed = carry
        stop = jnp.minimum(first + BLOCK - state.row % BLOCK, length)
        state, packed = lax.fori_loop(first, stop, one_row, (state, packed))
        calibration = lax.cond(
            state.row % BLOCK == 0,
            lambda: monitor.recalibrate(state).calibration,
            lambda: state.calibration,
        )
        return stop, state._replace(calibration=calibration), packed

    start = jnp.zeros_like(length), _live(state), jnp.zeros((CHUNK, 6 * channels + 2))
    _, state, packed = lax.while_loop(lambda carry: carry[0] < length, one_block, start)
    return _stored(state), Reading(*jnp.split(packed[:, :-2], 6, axis=1), *packed[:, -2:].T)


def start(monitor: Monitor, tables: np.ndarray, key: PRNGKeyArray) -> MonitorState:
    """The monitor's first state, in NumPy."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _start(monitor, tables, key))


def advance(monitor: Monitor, state: MonitorState, rows: Row) -> tuple[MonitorState, Reading]:
    """Take the monitor over a stack of rows, in float64 whatever the process's setting."""
    total, readings = len(rows.values), []
    with jax.enable_x64(True):
        for first in range(0, max(total, 1), CHUNK):
            length = min(CHUNK, total - first)
            chunk = Row._make(_padded(part[first : first + length]) for part in rows)
            state, reading = _advance(monitor, state, chunk, np.int64(length))
            readings.append([np.asarray(part)[:length] for part in reading])
        stacked: Any = (np.concatenate(parts) for parts in zip(*readings, strict=True))
        return jax.tree.map(np.asarray, state), Reading(*stacked)


def _padded(part: Any) -> np.ndarray:
    padded = np.zeros((CHUNK, *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    return padded
