"""One-step forecasts for the online detector: seasonal tables, a filter, and the noise's size."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.fusion import materialize
from ssjax.core.method import Method
from ssjax.core.results import Step
from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, PerChannel
from ssjax.detection.model.holidays import HolidayEffects
from ssjax.detection.model.state_space import LEVEL_STATE, SLOPE_STATE, ChannelModel
from ssjax.detection.online.amplitude import SeasonGain
from ssjax.filters.robust.adaptive_gate import AdaptiveGate
from ssjax.math.linalg import diagonal
from ssjax.models.base import Model

AUTOMATIC_METHOD = AdaptiveGate(
    threshold=tuning.GATE_SDS,
    patience=tuning.GATE_PATIENCE,
    bias_rows=tuning.GATE_BIAS_ROWS,
    bias_limit=tuning.GATE_BIAS_LIMIT,
    level_states=(LEVEL_STATE,),
    slope_states=(SLOPE_STATE,),
)
"""The filter for each channel's `ChannelModel`, unless the user gives another."""


class MonitorInput(NamedTuple):
    """One row of input, or a stack of them."""

    values: PerChannel
    """Standardised."""
    raw_values: PerChannel
    """In the data's units."""
    linear: PerChannel
    """Standardised, but not transformed."""
    shape: PerChannel
    """How odd the latest beat is, in standard deviations; zero in a channel with no shapes."""
    dt: Float[AnyArray, ""]
    """Since the row before, in steps of the timeline."""
    model_dt: Float[AnyArray, ""]
    """The same, in the units of a user's model."""
    phases: Float[AnyArray, " seasons"]
    noise_scale: PerChannel
    """As in `Sampling`."""
    is_holiday: Bool[AnyArray, ""]
    is_training: Bool[AnyArray, ""]
    training_seasonal: PerChannel
    """A training row's held-out seasonal part. The tables were made from it, and would overfit."""


class RowForecast(NamedTuple):
    """What a row looks like beside its forecast. Missing cells have zero residuals."""

    observed: Bool[Array, " p"]
    """A holiday that is like the others counts as missing."""
    adjusted: PerChannel
    """The row without its `seasonal` part, which includes the effect of a holiday."""
    seasonal: PerChannel
    expected: PerChannel
    """Standardised, or in the data's units if the model is the user's; `sd` is the same."""
    sd: PerChannel
    residual: PerChannel
    """The forecast's error in standard deviations, at the present size of the noise."""
    error: PerChannel
    """The residual in standardised units: the error, discounted after missing rows."""
    deviation: PerChannel
    """From the slow baseline."""
    discount: PerChannel
    """The usual size of the error over its size at this row: less than 1 after missing rows."""
    is_return: Bool[AnyArray, " p"]
    """Whether a large error is only the series coming back to its baseline."""


class ForecasterState(NamedTuple):
    """What the forecaster has learned."""

    filter_state: Any
    """Stacked over channels, unless the model is the user's."""
    season_tables: Float[AnyArray, "seasons bins p"]
    season_gain: SeasonGain
    variance_scale: PerChannel
    """The variance of the noise, relative to the model's."""
    baseline: PerChannel
    recent_mean: PerChannel
    """Of the adjusted rows. The tables learn from what differs from it."""
    recent_variance: PerChannel


class _FilterOutput(NamedTuple):
    state: Any
    expected: PerChannel
    sd: PerChannel
    trend_move: PerChannel
    """How far the slope has moved the level since the row before."""


class _TableLookup(NamedTuple):
    """The entries on either side of each season's phase, and their weights in interpolation.

    They are read and written one at a time, since XLA cannot fuse a loop that holds a scatter.
    """

    bins: Int[Array, "2 seasons"]
    weights: Float[Array, "2 seasons 1"]

    def read(self, tables: Float[Array, "seasons bins p"]) -> Float[Array, "2 seasons p"]:
        size = (1, 1, tables.shape[-1])
        found = [lax.dynamic_slice(tables, start, size) for start in self._starts()]
        # If XLA read the tables again later, it would have to copy them before writing.
        return materialize(jnp.concatenate(found).reshape(*self.bins.shape, -1))

    def write(
        self, tables: Float[Array, "seasons bins p"], entries: Float[Array, "2 seasons p"]
    ) -> Float[Array, "seasons bins p"]:
        rows = materialize(entries).reshape(self.bins.size, 1, 1, -1)
        for start, row in zip(self._starts(), rows, strict=True):
            tables = lax.dynamic_update_slice(tables, row, start)
        return tables

    def _starts(self) -> list[tuple[int, Array, int]]:
        return [(season, index, 0) for side in self.bins for season, index in enumerate(side)]


class Forecaster(eqx.Module):
    """What training fixes. Each channel has its own model, unless `model` covers them all."""

    channel_models: ChannelModel
    """Stacked over channels."""
    innovation_sd: PerChannel
    rounding_sd: PerChannel
    """Of sparse counts, so that a count of 1 is no outlier; zero in other channels."""
    trending: Bool[AnyArray, " p"]
    season_bins: Int[AnyArray, " seasons"]
    season_periods: Float[AnyArray, " seasons"]
    has_season: Bool[AnyArray, "seasons p"]
    holiday_effects: HolidayEffects
    method: Method
    model: Model | None
    model_takes_times: bool = eqx.field(static=True)

    def init(
        self, season_tables: Float[Array, "seasons bins p"], key: PRNGKeyArray
    ) -> ForecasterState:
        """The state before the first training row."""
        if self.model is None:
            keys = jax.random.split(key, self.innovation_sd.size)
            init_channels = jax.vmap(lambda model, key: self.method.init(model, key=key))
            filter_state = init_channels(self.channel_models, keys)
        else:
            filter_state = self.method.init(self.model, key=key)
        level = self.channel_models.initial_level
        return ForecasterState(
            filter_state=filter_state,
            season_tables=season_tables,
            season_gain=SeasonGain.start(jnp.zeros_like(level)),
            variance_scale=jnp.ones_like(level),
            baseline=level,
            recent_mean=level,
            recent_variance=self.innovation_sd**2,
        )

    def step(
        self, state: ForecasterState, row: MonitorInput, count: PerChannel
    ) -> tuple[ForecasterState, RowForecast]:
        """Forecast a row and learn from it. Each channel has been observed `count` times.

        Each moving average is a plain mean until `count` reaches its memory.
        """
        tables = jnp.asarray(state.season_tables)
        lookup = self._look_up(row.phases)
        entries = lookup.read(tables)
        pattern = jnp.sum(lookup.weights * entries, axis=(0, 1))
        pattern = jnp.where(row.is_training, row.training_seasonal, pattern)
        gain = state.season_gain.gain

        holidays = self.holiday_effects
        departure = row.values - gain * pattern - state.recent_mean
        is_unlike = (departure < holidays.lowest) | (departure > holidays.highest)
        observed = ~jnp.isnan(row.values) & (~row.is_holiday | (is_unlike & ~row.is_training))
        seasonal = gain * pattern + jnp.where(row.is_holiday, holidays.mean, 0)
        adjusted = jnp.where(observed, row.values - seasonal, jnp.nan)
        noise_sd = jnp.sqrt(row.noise_scale)

        if self.model is None:
            filtered = self._filter_channels(state, row, adjusted)
            innovation = adjusted - filtered.expected
        else:
            filtered = self._filter_user_model(state, row)
            innovation = row.raw_values - filtered.expected
        residual = jnp.where(observed & (filtered.sd > 0), innovation / filtered.sd, 0)
        usual_sd = jnp.sqrt(state.variance_scale) * self.innovation_sd
        error = residual * usual_sd

        recent_sd = jnp.sqrt(state.recent_variance)
        baseline = state.baseline + filtered.trend_move
        # Over a long gap a trend may have gone anywhere, so the baseline starts again from the row.
        is_lost = observed & (row.dt > tuning.LOST_AFTER_STEPS) & (self.model is None)
        is_lost &= filtered.sd > tuning.LOST_SD_RATIO * usual_sd * noise_sd
        baseline = jnp.where(is_lost, adjusted, baseline)
        deviation = jnp.where(observed, adjusted - baseline, 0)
        # One wild value must not drag the baseline off for months, but a lasting move may.
        limit = tuning.BASELINE_CLIP_SDS * recent_sd
        rows = jnp.minimum(count + 1, tuning.BASELINE_ROWS) * jnp.maximum(row.noise_scale, 1)
        baseline += jnp.clip(deviation, -limit, limit) / rows

        limit = tuning.SEASONAL_CLIP_SDS * recent_sd * noise_sd
        mean = state.recent_mean + filtered.trend_move
        if self.model is None:
            # Once the filter has accepted a shift, the tables must not go on learning it.
            mean = jnp.where(jnp.abs(filtered.expected - mean) > limit, filtered.expected, mean)
        seasonal_error = jnp.clip(jnp.where(observed, adjusted - mean, 0), -limit, limit)
        square = seasonal_error**2 / row.noise_scale
        variance_change = jnp.where(observed, square - state.recent_variance, 0)
        variance = state.recent_variance + variance_change / tuning.VARIANCE_ROWS
        # A season that has stopped keeps its tables, for when it starts again.
        table_error = seasonal_error * gain / jnp.maximum(gain**2, 1)
        changes = lookup.weights * self._table_rates(row, count) * table_error
        tables = lookup.write(tables, entries + changes)
        mean_rows = jnp.minimum(count + 1, tuning.RECENT_MEAN_ROWS) * jnp.maximum(
            row.noise_scale, 1
        )

        following = ForecasterState(
            filter_state=filtered.state,
            season_tables=tables,
            season_gain=state.season_gain.observe(
                row.values - state.baseline, pattern, observed, self._gain_block_rows()
            ),
            variance_scale=self._next_variance_scale(state, residual, observed, count),
            baseline=baseline,
            recent_mean=mean + seasonal_error / mean_rows,
            recent_variance=jnp.maximum(variance, tuning.SMALLEST_NOISE_SD**2),
        )
        is_return = jnp.abs(deviation) < tuning.RETURN_SHARE * jnp.abs(innovation)
        is_return &= jnp.abs(innovation) > tuning.GATE_SDS * jnp.maximum(
            recent_sd * noise_sd, filtered.sd
        )
        forecast = RowForecast(
            discount=jnp.where(filtered.sd > 0, usual_sd / filtered.sd, 0),
            is_return=is_return & (self.model is None),
            observed=observed,
            adjusted=adjusted,
            seasonal=seasonal,
            expected=filtered.expected + seasonal if self.model is None else filtered.expected,
            sd=filtered.sd,
            residual=residual,
            error=error,
            # The user's model may explain a move that the baseline knows nothing of.
            deviation=deviation / noise_sd if self.model is None else error,
        )
        return following, forecast

    def _look_up(self, phases: Float[AnyArray, " seasons"]) -> _TableLookup:
        below = jnp.floor(phases).astype(int)
        fraction = phases - below
        bins = jnp.stack([below, below + 1]) % self.season_bins
        return _TableLookup(
            bins=bins,
            weights=jnp.stack([1 - fraction, fraction])[..., None],
        )

    def _gain_block_rows(self) -> PerChannel:
        """Whole cycles of each channel's shortest season."""
        periods = self.season_periods[:, None]
        whole_cycles = periods * jnp.ceil(tuning.GAIN_BLOCK_ROWS / periods)
        return jnp.min(jnp.where(self.has_season, whole_cycles, jnp.inf), axis=0)

    def _table_rates(self, row: MonitorInput, count: PerChannel) -> Float[Array, "seasons p"]:
        """The weight of a row in its bin: one over the rows that the bin remembers."""
        cycles = jnp.minimum(1 + count / self.season_periods[:, None], tuning.CYCLES_REMEMBERED)
        bins_per_row = (self.season_bins / self.season_periods)[:, None]
        return jnp.where(self.has_season & ~row.is_training, bins_per_row, 0) / cycles

    def _next_variance_scale(
        self, state: ForecasterState, residual: Array, observed: Array, count: PerChannel
    ) -> PerChannel:
        """A moving average of the squared errors, clipped at the gate, relative to the model's."""
        rows = jnp.minimum(count + tuning.VARIANCE_PRIOR_ROWS, tuning.VARIANCE_ROWS)
        change = (jnp.minimum(residual**2, tuning.GATE_SDS**2) - 1) / rows
        least = (tuning.SMALLEST_NOISE_SD / self.innovation_sd) ** 2
        least = jnp.clip(least, tuning.LEAST_VARIANCE_SCALE, 1)
        least = jnp.maximum(least, (self.rounding_sd / self.innovation_sd) ** 2)
        return jnp.maximum(state.variance_scale * (1 + jnp.where(observed, change, 0)), least)

    def _filter_channels(
        self, state: ForecasterState, row: MonitorInput, adjusted: PerChannel
    ) -> _FilterOutput:
        def step_channel(model: ChannelModel, channel_state: Any, y: AnyArray) -> tuple[Any, Step]:
            return self.method.step(model, channel_state, y[None], dt=row.dt)

        models = self.channel_models.scaled(state.variance_scale, row.noise_scale)
        following, step = jax.vmap(step_channel)(models, state.filter_state, adjusted)
        slope = jnp.where(self.trending, step.mean[:, SLOPE_STATE], 0)
        return _FilterOutput(
            state=following,
            expected=step.expected[:, 0],
            sd=jnp.sqrt(step.expected_cov[:, 0, 0]),
            trend_move=slope * row.dt / self.channel_models.spacing,
        )

    def _filter_user_model(self, state: ForecasterState, row: MonitorInput) -> _FilterOutput:
        dt = row.model_dt if self.model_takes_times else None
        following, step = self.method.step(self.model, state.filter_state, row.raw_values, dt=dt)
        sd = jnp.sqrt(diagonal(step.expected_cov) * state.variance_scale)
        return _FilterOutput(
            state=following, expected=step.expected, sd=sd, trend_move=jnp.zeros_like(sd)
        )
