"""The signals that the statistics average, from a row and its forecast."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, PerChannel
from ssjax.detection.online.forecaster import MonitorInput, RowForecast
from ssjax.detection.online.statistics import SIZE_SIGNALS, ChannelPrecisions, Signal

PerSize: TypeAlias = Float[AnyArray, "sizes p"]
"""A row for each of `SIZE_SIGNALS`. As one array, they share their kernels in the loop."""
Signals: TypeAlias = dict[Signal, PerChannel]


class SignalMemory(NamedTuple):
    """What some signals need of earlier rows."""

    latest_value: PerChannel
    """That was observed; so is `latest_deviation`."""
    latest_deviation: PerChannel
    mean_sizes: PerSize

    @staticmethod
    def start(innovation_sd: PerChannel) -> "SignalMemory":
        """Before any row, with the mean sizes of Gaussian errors."""
        zeros = jnp.zeros_like(innovation_sd)
        mean_sizes = {
            Signal.SIZE: tuning.GAUSSIAN_MEAN_SIZE * innovation_sd,
            Signal.LOG_SIZE: zeros + tuning.GAUSSIAN_MEAN_LOG_SIZE,
            Signal.LOG_MOVE: zeros + tuning.GAUSSIAN_MEAN_LOG_MOVE,
        }
        return SignalMemory(
            latest_value=zeros,
            latest_deviation=zeros,
            mean_sizes=jnp.stack([mean_sizes[signal] for signal in SIZE_SIGNALS]),
        )

    def step(
        self, row: MonitorInput, forecast: RowForecast, innovation_sd: PerChannel, count: PerChannel
    ) -> tuple["SignalMemory", Signals]:
        """The signals that use this memory. Each channel has been observed `count` times."""
        observed = forecast.observed
        excess = self._sizes(row, forecast, innovation_sd) - self.mean_sizes
        signals: Signals = dict(zip(SIZE_SIGNALS, excess, strict=True))
        signals[Signal.REPEATED_DEVIATION] = jnp.clip(
            forecast.deviation,
            jnp.minimum(self.latest_deviation, 0),
            jnp.maximum(self.latest_deviation, 0),
        )

        rows = jnp.minimum(count + 2, tuning.MEAN_SIZE_ROWS)
        clipped = jnp.minimum(excess, tuning.MEAN_UPDATE_LIMIT * jnp.abs(self.mean_sizes) + 1)
        following = SignalMemory(
            latest_value=jnp.where(observed, row.values, self.latest_value),
            latest_deviation=jnp.where(observed, forecast.deviation, self.latest_deviation),
            mean_sizes=self.mean_sizes + jnp.where(observed, clipped, 0) / rows,
        )
        return following, signals

    def _sizes(self, row: MonitorInput, forecast: RowForecast, sd: PerChannel) -> PerSize:
        size = jnp.abs(forecast.error)
        relative_size = jnp.minimum(size / sd, tuning.LARGEST_RELATIVE_SIZE)
        # A sensor that sticks off its mean still has errors, but it no longer moves.
        move = jnp.where(forecast.observed, jnp.abs(row.values - self.latest_value), 0)
        relative_move = jnp.minimum(move / (sd * jnp.sqrt(row.noise_scale)), 1)
        sizes = {
            Signal.SIZE: size,
            Signal.LOG_SIZE: jnp.log(relative_size + tuning.LOG_SIZE_OFFSET),
            Signal.LOG_MOVE: jnp.log(relative_move + tuning.LOG_SIZE_OFFSET),
        }
        return jnp.stack([sizes[signal] for signal in SIZE_SIGNALS])


def forecast_signals(forecast: RowForecast, deviation_sd: PerChannel) -> Signals:
    """Those of each channel's forecast alone."""
    gate = tuning.GATE_SDS
    limit = gate * deviation_sd
    return {
        Signal.RESIDUAL: forecast.residual,
        Signal.ERROR: forecast.error,
        Signal.DEVIATION: forecast.deviation,
        Signal.CLIPPED_RESIDUAL: jnp.clip(forecast.residual, -gate, gate),
        Signal.CLIPPED_DEVIATION: jnp.clip(forecast.deviation, -limit, limit),
    }


def signals_across_channels(forecast: RowForecast, precisions: ChannelPrecisions) -> Signals:
    """Those that judge each channel beside the others."""
    error = jnp.where(forecast.is_return, 0, forecast.error)
    excess = jnp.sqrt(jnp.sum(forecast.residual**2)) - jnp.sqrt(jnp.sum(forecast.observed))
    return {
        **precisions.joint_residuals(error, forecast.deviation, forecast.observed),
        Signal.DISTANCE: jnp.full_like(error, jnp.maximum(excess, 0)),
    }
