"""One-step forecasts for the causal detector: seasonal tables, a filter, and the noise's size."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.core.method import Method
from ssjax.detection.model.seasons import MOST_SEASONS
from ssjax.detection.model.state_space import GATE, ChannelModel
from ssjax.detection.model.structure import SMALLEST_NOISE
from ssjax.detection.online.statistics import BASELINE_ROWS, Channels
from ssjax.math.linalg import diagonal

_NOISE_ROWS = 300
_CENTRE_ROWS = 100
_CYCLES_REMEMBERED = 10


class Row(NamedTuple):
    """One row of input, or a stack of them."""

    values: Channels
    """Standardised."""
    raw: Channels
    """In the data's units."""
    gap: Float[Array, ""]
    """Since the row before, in steps of the timeline."""
    elapsed: Float[Array, ""]
    """The same, in the units of a user's model."""
    phases: Float[Array, " seasons"]
    training: Bool[Array, ""]
    held_out: Channels
    """The seasonal pattern of a training row, which the tables were made from."""


class Forecast(NamedTuple):
    """What a row looks like beside its forecast. Missing cells have zero residuals."""

    adjusted: Channels
    """The row without its seasonal pattern."""
    expected: Channels
    """Standardised, or in the data's units if the model is the user's; `spread` is the same."""
    spread: Channels
    residual: Channels
    """The forecast's error in standard deviations, at the present size of the noise."""
    error: Channels
    """The forecast's error, discounted after a gap."""
    deviation: Channels
    """From the slow baseline."""


class ForecasterState(NamedTuple):
    """What the forecaster has learned."""

    filter: Any
    tables: Float[Array, "seasons bins p"]
    loudness: Channels
    """The variance of the noise, relative to the model's."""
    baseline: Channels
    centre: Channels
    """With `scatter`, the recent mean and variance of the adjusted rows."""
    scatter: Channels


class Forecaster(eqx.Module):
    """The fixed part. Each channel has its own model, unless `model` covers them all."""

    channel_models: ChannelModel
    """Stacked over channels."""
    spread: Channels
    trending: Bool[Array, " p"]
    bins: Int[Array, " seasons"]
    periods: Float[Array, " seasons"]
    seasonal: Bool[Array, "seasons p"]
    method: Method
    model: Any
    timed: bool = eqx.field(static=True)
    """Whether `model` is told the time between rows."""

    def init(self, tables: Array, key: PRNGKeyArray) -> ForecasterState:
        """The state before the first training row."""
        if self.model is None:
            keys = jax.random.split(key, self.spread.size)
            start = jax.vmap(lambda model, key: self.method.init(model, key=key))
            state = start(self.channel_models, keys)
        else:
            state = self.method.init(self.model, key=key)
        level = self.channel_models.initial_mean[:, 0]
        return ForecasterState(state, tables, jnp.ones_like(level), level, level, self.spread**2)

    def step(
        self, state: ForecasterState, row: Row, count: Channels
    ) -> tuple[ForecasterState, Forecast]:
        """Forecast a row and learn from it. Each channel has been observed `count` times."""
        seen = ~jnp.isnan(row.values)
        places, weights = self._entries(row.phases)
        pattern = jnp.sum(weights * state.tables[places], (0, 1))
        pattern = jnp.where(row.training, row.held_out, pattern)
        adjusted = row.values - pattern

        filter_state, expected, spread, drift = self._filter(state, row, adjusted)
        observed = adjusted if self.model is None else row.raw
        residual = jnp.where(seen & (spread > 0), (observed - expected) / spread, 0)
        error = residual * jnp.sqrt(state.loudness) * self.spread
        change = (jnp.minimum(residual**2, GATE**2) - 1) / jnp.minimum(count + 30, _NOISE_ROWS)
        quietest = jnp.clip((SMALLEST_NOISE / self.spread) ** 2, 1e-4, 1)
        loudness = jnp.maximum(state.loudness * (1 + seen * change), quietest)

        baseline, centre = state.baseline + drift, state.centre + drift
        deviation = jnp.where(seen, adjusted - baseline, 0)
        # One wild value must not drag the baseline off for months, but a lasting move may.
        reach = 1000 * jnp.sqrt(state.scatter)
        baseline += jnp.clip(deviation, -reach, reach) / jnp.minimum(count + 1, BASELINE_ROWS)
        limit = 3 * jnp.sqrt(state.scatter)
        if self.model is None:
            # Once the filter has accepted a shift, the tables must not go on learning it.
            centre = jnp.where(jnp.abs(expected - centre) > limit, expected, centre)
        lesson = jnp.clip(jnp.where(seen, adjusted - centre, 0), -limit, limit)
        centre += lesson / jnp.minimum(count + 1, _CENTRE_ROWS)
        scatter = state.scatter + seen * (lesson**2 - state.scatter) / _NOISE_ROWS
        scatter = jnp.maximum(scatter, SMALLEST_NOISE**2)

        cycles = jnp.minimum(1 + count / self.periods[:, None], _CYCLES_REMEMBERED)
        rates = (self.seasonal & ~row.training) * (self.bins / self.periods)[:, None] / cycles
        tables = state.tables.at[places].add(weights * rates * lesson)
        state = ForecasterState(filter_state, tables, loudness, baseline, centre, scatter)
        if self.model is None:
            return state, Forecast(adjusted, expected + pattern, spread, residual, error, deviation)
        # The user's model may explain a move that the baseline knows nothing of.
        return state, Forecast(adjusted, expected, spread, residual, error, error)

    def _entries(self, phases: Array) -> tuple[tuple[Any, Array], Float[Array, "2 seasons 1"]]:
        """The places in the tables on either side of each phase, and their weights."""
        below = jnp.floor(phases).astype(int)
        bins, part = jnp.stack([below, below + 1]) % self.bins, phases - below
        return (jnp.arange(MOST_SEASONS), bins), jnp.stack([1 - part, part])[..., None]

    def _filter(
        self, state: ForecasterState, row: Row, adjusted: Channels
    ) -> tuple[Any, Channels, Channels, Channels]:
        """The filter's next state, its forecast's mean and spread, and the trend's move."""
        if self.model is not None:
            dt = row.elapsed if self.timed else None
            following, step = self.method.step(self.model, state.filter, row.raw, dt=dt)
            spread = jnp.sqrt(diagonal(step.expected_cov) * state.loudness)
            return following, step.expected, spread, jnp.zeros_like(spread)

        def advance(model: ChannelModel, loudness: Array, own: Any, y: Array) -> Any:
            return self.method.step(model.louder(loudness), own, y[None], dt=row.gap)

        models = self.channel_models
        following, step = jax.vmap(advance)(models, state.loudness, state.filter, adjusted)
        drift = self.trending * step.mean[:, 1] * row.gap / models.spacing
        return following, step.expected[:, 0], jnp.sqrt(step.expected_cov[:, 0, 0]), drift
