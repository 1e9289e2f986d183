"""One-step forecasts for the online detector: seasonal tables, a filter, and the noise's size."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.core.method import Method
from ssjax.core.results import Step
from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, PerChannel
from ssjax.detection.model.state_space import LEVEL_STATE, SLOPE_STATE, ChannelModel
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
    dt: Float[AnyArray, ""]
    """Since the row before, in steps of the timeline."""
    model_dt: Float[AnyArray, ""]
    """The same, in the units of a user's model."""
    phases: Float[AnyArray, " seasons"]
    is_training: Bool[AnyArray, ""]
    training_seasonal: PerChannel
    """A training row's held-out seasonal part. The tables were made from it, and would overfit."""


class RowForecast(NamedTuple):
    """What a row looks like beside its forecast. Missing cells have zero residuals."""

    adjusted: PerChannel
    """The row without its seasonal part."""
    expected: PerChannel
    """Standardised, or in the data's units if the model is the user's; `sd` is the same."""
    sd: PerChannel
    residual: PerChannel
    """The forecast's error in standard deviations, at the present size of the noise."""
    error: PerChannel
    """The residual in standardised units: the error, discounted after missing rows."""
    deviation: PerChannel
    """From the slow baseline."""


class ForecasterState(NamedTuple):
    """What the forecaster has learned."""

    filter_state: Any
    """Stacked over channels, unless the model is the user's."""
    season_tables: Float[AnyArray, "seasons bins p"]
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
    """The entries on either side of each season's phase, and their weights in interpolation."""

    entries: tuple[Int[Array, " seasons"], Int[Array, "2 seasons"]]
    weights: Float[Array, "2 seasons 1"]


class Forecaster(eqx.Module):
    """What training fixes. Each channel has its own model, unless `model` covers them all."""

    channel_models: ChannelModel
    """Stacked over channels."""
    innovation_sd: PerChannel
    trending: Bool[AnyArray, " p"]
    season_bins: Int[AnyArray, " seasons"]
    season_periods: Float[AnyArray, " seasons"]
    has_season: Bool[AnyArray, "seasons p"]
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
        observed = ~jnp.isnan(row.values)
        tables = jnp.asarray(state.season_tables)
        lookup = self._look_up(row.phases)
        seasonal = jnp.sum(lookup.weights * tables[lookup.entries], axis=(0, 1))
        seasonal = jnp.where(row.is_training, row.training_seasonal, seasonal)
        adjusted = row.values - seasonal

        if self.model is None:
            filtered = self._filter_channels(state, row, adjusted)
            innovation = adjusted - filtered.expected
        else:
            filtered = self._filter_user_model(state, row)
            innovation = row.raw_values - filtered.expected
        residual = jnp.where(observed & (filtered.sd > 0), innovation / filtered.sd, 0)
        error = residual * jnp.sqrt(state.variance_scale) * self.innovation_sd

        recent_sd = jnp.sqrt(state.recent_variance)
        baseline = state.baseline + filtered.trend_move
        deviation = jnp.where(observed, adjusted - baseline, 0)
        # One wild value must not drag the baseline off for months, but a lasting move may.
        limit = tuning.BASELINE_CLIP_SDS * recent_sd
        baseline += jnp.clip(deviation, -limit, limit) / jnp.minimum(
            count + 1, tuning.BASELINE_ROWS
        )

        limit = tuning.SEASONAL_CLIP_SDS * recent_sd
        mean = state.recent_mean + filtered.trend_move
        if self.model is None:
            # Once the filter has accepted a shift, the tables must not go on learning it.
            mean = jnp.where(jnp.abs(filtered.expected - mean) > limit, filtered.expected, mean)
        seasonal_error = jnp.clip(jnp.where(observed, adjusted - mean, 0), -limit, limit)
        variance_change = jnp.where(observed, seasonal_error**2 - state.recent_variance, 0)
        variance = state.recent_variance + variance_change / tuning.VARIANCE_ROWS
        table_changes = lookup.weights * self._table_rates(row, count) * seasonal_error

        following = ForecasterState(
            filter_state=filtered.state,
            season_tables=tables.at[lookup.entries].add(table_changes),
            variance_scale=self._next_variance_scale(state, residual, observed, count),
            baseline=baseline,
            recent_mean=mean + seasonal_error / jnp.minimum(count + 1, tuning.RECENT_MEAN_ROWS),
            recent_variance=jnp.maximum(variance, tuning.SMALLEST_NOISE_SD**2),
        )
        forecast = RowForecast(
            adjusted=adjusted,
            expected=filtered.expected + seasonal if self.model is None else filtered.expected,
            sd=filtered.sd,
            residual=residual,
            error=error,
            # The user's model may explain a move that the baseline knows nothing of.
            deviation=deviation if self.model is None else error,
        )
        return following, forecast

    def _look_up(self, phases: Float[AnyArray, " seasons"]) -> _TableLookup:
        below = jnp.floor(phases).astype(int)
        fraction = phases - below
        bins = jnp.stack([below, below + 1]) % self.season_bins
        return _TableLookup(
            entries=(jnp.arange(phases.size), bins),
            weights=jnp.stack([1 - fraction, fraction])[..., None],
        )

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
        return jnp.maximum(state.variance_scale * (1 + jnp.where(observed, change, 0)), least)

    def _filter_channels(
        self, state: ForecasterState, row: MonitorInput, adjusted: PerChannel
    ) -> _FilterOutput:
        def step_channel(
            model: ChannelModel, variance_scale: AnyArray, channel_state: Any, y: AnyArray
        ) -> tuple[Any, Step]:
            return self.method.step(model.scaled(variance_scale), channel_state, y[None], dt=row.dt)

        following, step = jax.vmap(step_channel)(
            self.channel_models, state.variance_scale, state.filter_state, adjusted
        )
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
