"""The online detector's step: from a row to its score and its evidence for an alert."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, AnyArray, PerChannel, PerStatistic
from ssjax.detection.online.calibration import Calibration
from ssjax.detection.online.forecaster import Forecaster, ForecasterState, MonitorInput, RowForecast
from ssjax.detection.online.frozen import FrozenDistances, FrozenModels, FrozenState
from ssjax.detection.online.signals import SignalMemory, forecast_signals, signals_across_channels
from ssjax.detection.online.statistics import (
    DEVIATION_INDEX,
    ERROR_INDEX,
    ChannelPrecisions,
    Signal,
    StatisticColumns,
    watched_statistics,
)
from ssjax.detection.scoring import ROW_TERMS, Surprises, shared_surprise, surprise_by_channel

# A Gaussian's standard deviation over its mean absolute value.
_SD_PER_MEAN_SIZE = np.sqrt(np.pi / 2)
# Keeps the odds finite.
_LARGEST_LOG_ODDS = 600


class MonitorOutput(NamedTuple):
    """What the monitor makes of one row, or of a stack of them."""

    adjusted: PerChannel
    """As in `RowForecast`, and so are the other fields that it has."""
    seasonal: PerChannel
    expected: PerChannel
    sd: PerChannel
    variance_scale: PerChannel
    residual: PerChannel
    error: PerChannel
    deviation: PerChannel
    surprise: PerChannel
    """Each channel's part of `Surprises.own`."""
    score_inputs: Float[AnyArray, "terms p"]
    remembered: PerChannel
    """The sum of the score's moving averages."""
    evidence: Float[AnyArray, ""]
    """Minus the log of the rate at which ordinary rows look as odd as this, in any statistic."""
    sudden_evidence: Float[AnyArray, ""]
    """The same for the strongest statistic of this row's forecast error alone."""
    seasoned_evidence: Float[AnyArray, ""]
    """The evidence without the allowance for a short history."""
    shape_leads: Float[AnyArray, ""]
    """1 if most of the evidence is of an odd shape, and otherwise 0."""


class _Evidence(NamedTuple):
    overall: Float[Array, ""]
    sudden: Float[Array, ""]
    seasoned: Float[Array, ""]
    shape_leads: Float[Array, ""]
    log_odds: PerStatistic


class MonitorState(NamedTuple):
    """Everything that changes from row to row."""

    forecaster: ForecasterState
    frozen: FrozenState
    row: Int[AnyArray, ""]
    observed_count: PerChannel
    """How often each channel has been observed."""
    nonzero_value: PerChannel
    """A binary channel's value other than zero; zero if it has had none, and infinite if many."""
    signal_memory: SignalMemory
    statistics: PerStatistic
    statistic_sd: PerStatistic
    """Each statistic's standard deviation, as its mean absolute value gives it."""
    statistic_mean_square: PerStatistic
    calibration: Calibration
    mean_surprise: Float[AnyArray, "memories p"]
    """The moving averages that make up the score."""

    def with_calibration_of(self, other: "MonitorState") -> "MonitorState":
        """This state, with what another has learned about which values are ordinary."""
        return self._replace(
            observed_count=other.observed_count,
            nonzero_value=other.nonzero_value,
            signal_memory=self.signal_memory._replace(mean_sizes=other.signal_memory.mean_sizes),
            statistic_sd=other.statistic_sd,
            statistic_mean_square=other.statistic_mean_square,
            calibration=other.calibration,
        )


class Monitor(eqx.Module):
    """Everything that training fixes."""

    forecaster: Forecaster
    frozen: FrozenModels
    model_sd: PerStatistic
    """Each statistic's standard deviation if the model is true."""
    precisions: ChannelPrecisions

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self.model_sd.shape[1]

    def init(
        self, season_tables: Float[Array, "seasons bins p"], key: PRNGKeyArray
    ) -> MonitorState:
        """The state before the first training row."""
        zeros = jnp.zeros(self.channels)
        return MonitorState(
            forecaster=self.forecaster.init(season_tables, key),
            frozen=self.frozen.init(self.forecaster.channel_models.initial_level),
            row=jnp.zeros((), int),
            observed_count=zeros,
            nonzero_value=zeros,
            signal_memory=SignalMemory.start(self.forecaster.innovation_sd),
            statistics=jnp.zeros_like(self.model_sd),
            statistic_sd=self.model_sd,
            statistic_mean_square=self.model_sd**2,
            calibration=Calibration.start(len(self.model_sd), self.channels),
            mean_surprise=jnp.zeros((len(tuning.SCORE_MEMORIES), self.channels)),
        )

    def step(self, state: MonitorState, row: MonitorInput) -> tuple[MonitorState, MonitorOutput]:
        """Judge a row by the rows before it, and then learn from it."""
        columns = StatisticColumns.of(self.channels)
        forecaster, forecast = self.forecaster.step(state.forecaster, row, state.observed_count)
        observed = forecast.observed
        judged = observed & (state.observed_count >= tuning.WARM_UP_ROWS)
        frozen, distances = self.frozen.step(state.frozen, row, forecast, state.row)
        memory, signals = state.signal_memory.step(
            row, forecast, self.forecaster.innovation_sd, state.observed_count
        )
        signals |= {Signal.VALUE: distances.value, Signal.SHAPE: row.shape}
        signals |= forecast_signals(
            forecast, deviation_sd=jnp.sqrt(state.statistic_mean_square[DEVIATION_INDEX])
        )
        if self.channels > 1:
            signals |= signals_across_channels(forecast, self.precisions)
        inputs = jnp.stack([signals[one.signal] for one in watched_statistics(self.channels)])
        changes = jnp.where(observed, inputs - state.statistics, 0) / columns.rows
        # An average of one row is taken afresh, or a huge value would leave its rounding behind.
        statistics = jnp.where(columns.rows == 1, inputs, state.statistics + changes)
        nonzero_value = _next_nonzero_value(state.nonzero_value, row.values, observed)
        is_binary = _is_binary(nonzero_value)

        # A value that the season accounts for is no surprise, however rarely it comes.
        is_seasonal = jnp.abs(forecast.deviation) < tuning.UNEXPLAINED_SHARE * jnp.abs(
            forecast.seasonal
        )
        evidence = self._evidence(state, statistics, judged & ~(columns.is_value & is_seasonal))
        is_clear = (evidence.log_odds > tuning.INCIDENT_SURPRISE) & columns.marks_incidents
        is_clear &= ~is_binary & ~row.is_training

        # The score measures the statistics against their own mean squares.
        sd = jnp.maximum(self.forecaster.innovation_sd, tuning.SCORE_LEAST_SD)
        mean_square = state.statistic_mean_square + (tuning.SCORE_SD_FLOOR * sd) ** 2 / columns.rows
        squares = jnp.where(judged, statistics**2 / mean_square, 0)
        surprises = self._surprises(squares, forecast, distances, is_binary)
        score_inputs = surprises.score_inputs(jnp)
        memories = tuning.SCORE_MEMORIES[:, None]
        mean_surprise = (
            state.mean_surprise + (score_inputs[ROW_TERMS:] - state.mean_surprise) / memories
        )

        # Learning. Every input is clipped, so that one wild value has a bounded effect.
        rate = observed / jnp.minimum(state.observed_count + 2, tuning.CALIBRATION_MEMORY)
        size_limit = jnp.maximum(tuning.SD_UPDATE_LIMIT * state.statistic_sd, self.model_sd)
        size = jnp.minimum(_SD_PER_MEAN_SIZE * jnp.abs(statistics), size_limit)
        calibration = state.calibration.observe(statistics, observed, is_clear)
        square = jnp.minimum(statistics**2, tuning.MEAN_UPDATE_LIMIT * mean_square)
        if self.channels == 1:
            # An incident must not lower the next one's score. Among many channels, though, some
            # that were still in training jump routinely, and would drown the rest.
            square = jnp.where(calibration.is_in_incident, state.statistic_mean_square, square)
        following = MonitorState(
            forecaster=forecaster,
            frozen=frozen,
            row=state.row + 1,
            observed_count=state.observed_count + observed,
            nonzero_value=nonzero_value,
            signal_memory=memory,
            statistics=statistics,
            statistic_sd=state.statistic_sd + rate * (size - state.statistic_sd),
            statistic_mean_square=(
                state.statistic_mean_square + rate * (square - state.statistic_mean_square)
            ),
            calibration=calibration,
            mean_surprise=mean_surprise,
        )
        output = MonitorOutput(
            adjusted=forecast.adjusted,
            seasonal=forecast.seasonal,
            expected=forecast.expected,
            sd=forecast.sd,
            variance_scale=state.forecaster.variance_scale,
            residual=forecast.residual,
            error=forecast.error,
            deviation=forecast.deviation,
            surprise=surprises.own,
            score_inputs=score_inputs,
            remembered=mean_surprise.sum(axis=0),
            evidence=evidence.overall,
            sudden_evidence=evidence.sudden,
            shape_leads=evidence.shape_leads,
            seasoned_evidence=evidence.seasoned,
        )
        return following, output

    def recalibrated(self, state: MonitorState) -> Calibration:
        """Close the block of rows that has just ended, and refit every tail."""
        calibration = state.calibration.close_block(state.row)
        sd = jnp.maximum(state.statistic_sd, tuning.LEAST_SHARE_OF_MODEL_SD * self.model_sd)
        tail_index = calibration.estimate_tail_index(sd)
        # Averaging makes the body Gaussian long before the tail, which is that of the errors.
        error_tail_index = tuning.INHERITED_TAIL_SHARE * tail_index[:, ERROR_INDEX].max(axis=0)
        columns = StatisticColumns.of(self.channels)
        inherited = jnp.where(columns.own_tail, 0, error_tail_index)
        tail_index = jnp.clip(tail_index, inherited, columns.largest_tail_index)
        return calibration.refitted(sd, tail_index, trust_all=_is_binary(state.nonzero_value))

    def _evidence(self, state: MonitorState, statistics: PerStatistic, judged: Array) -> _Evidence:
        """A weighted mean of the odds, over both tails of each statistic, bounds false alarms."""
        columns = StatisticColumns.of(self.channels)
        weights = columns.weight / (2 * columns.weight.sum() * self.channels)
        surprise = state.calibration.surprise(statistics)
        most = jnp.minimum(self._surprise_under_model(state, statistics), _LARGEST_LOG_ODDS)
        most = jnp.where(judged, most, -jnp.inf)
        log_odds = jnp.minimum(surprise + state.calibration.short_history_bonus, most)
        odds = weights * jnp.exp(log_odds)
        return _Evidence(
            overall=jnp.log(jnp.sum(odds) + TINY),
            sudden=jnp.log(jnp.max(jnp.where(columns.is_sudden, odds, 0)) + TINY),
            seasoned=jnp.log(jnp.sum(weights * jnp.exp(jnp.minimum(surprise, most))) + TINY),
            shape_leads=jnp.where(jnp.sum(jnp.where(columns.is_shape, odds, -odds)) > 0, 1.0, 0.0),
            log_odds=log_odds,
        )

    def _surprises(
        self,
        squares: PerStatistic,
        forecast: RowForecast,
        frozen: FrozenDistances,
        is_binary: Array,
    ) -> Surprises:
        """The row's surprises, given the standardised squares of its statistics."""
        scored = StatisticColumns.of(self.channels).scored
        deviation = squares[DEVIATION_INDEX]
        error = jnp.where(forecast.is_return, deviation, squares[ERROR_INDEX])
        own = (jnp.sum(jnp.where(scored, squares, 0), axis=0) + error) / (scored.sum() + 1)
        # Where training could fit no frozen model, the views that adapt stand in.
        is_fitted = self.frozen.is_fitted
        distance = jnp.where(is_binary, 0, jnp.where(is_fitted, frozen.distance, deviation))
        distance += tuning.LEFT_CONSTANT_SQUARE * frozen.has_left_constant
        innovation = jnp.where(is_binary, 0, jnp.where(is_fitted, frozen.innovation, error))
        own, error, deviation = surprise_by_channel(
            jnp.stack([own, error, deviation]), is_binary, jnp
        )
        distance, innovation = shared_surprise(
            jnp.stack([distance, innovation]), jnp.sum(~is_binary), jnp
        )
        return Surprises(
            own=own, error=error, deviation=deviation, distance=distance, innovation=innovation
        )

    def _surprise_under_model(self, state: MonitorState, statistics: PerStatistic) -> PerStatistic:
        """The most that a statistic may claim. It is a t's, as the model's scale is estimated."""
        df = jnp.minimum(state.observed_count, tuning.CALIBRATION_MEMORY) + 1
        squares = (statistics / self.model_sd) ** 2
        return df / 2 * jnp.log1p(squares / df) + tuning.MODEL_SURPRISE_OFFSET


def _next_nonzero_value(known: PerChannel, values: PerChannel, observed: Array) -> PerChannel:
    is_new = observed & (values != 0) & (values != known)
    return jnp.where(is_new, jnp.where(known == 0, values, jnp.inf), known)


def _is_binary(nonzero_value: PerChannel) -> Bool[Array, " p"]:
    """Which channels have had two values at most, and stand beside others."""
    return jnp.isfinite(nonzero_value) & (nonzero_value.size > 1)
