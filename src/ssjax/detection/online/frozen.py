"""Two models that are frozen at training, so that a lasting fault cannot teach them.

One is the training rows' distribution, and the other a vector autoregression.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, Mask, Matrix, PerChannel, Vector
from ssjax.detection.model.distance import TrainingDistribution, clipped, clipped_mean
from ssjax.detection.model.preprocessing import ChannelKind, counts_as_binary
from ssjax.detection.online.forecaster import MonitorInput, RowForecast
from ssjax.math import linalg


class FrozenState(NamedTuple):
    """The autoregression's recent inputs. An isolated outlier is replaced by its forecast."""

    lags: Float[AnyArray, "order p"]
    latest: PerChannel
    """The latest adjusted row, of which a differenced channel's input is the change."""
    rejected_run: PerChannel


class FrozenDistances(NamedTuple):
    """How far a row lies from what training showed."""

    value: PerChannel
    """From each channel's mean, in its standard deviations."""
    distance: PerChannel
    """With `innovation`, each channel's part of a squared distance: about 1 on an ordinary row."""
    innovation: PerChannel
    has_left_constant: Bool[AnyArray, " p"]
    """Whether a channel that was constant in training has another value."""


class FrozenModels(NamedTuple):
    """What training fixes."""

    is_fitted: Bool[AnyArray, " p"]
    """The channels that they cover. Beside others, one with two values or fewer is left out."""
    is_constant: Bool[AnyArray, " p"]
    """Those that were left out for having one value."""
    levels: TrainingDistribution
    """Of the rows as they are, seasons included."""
    level_precision: PerChannel
    """One over each channel's standard deviation in those rows; zero if it has a slope."""
    training_rows: Float[AnyArray, ""]
    differenced: Bool[AnyArray, " p"]
    """The channels that wander or climb, whose changes the autoregression takes."""
    input_mean: PerChannel
    coefficients: Float[AnyArray, "p order*p"]
    innovation_sd: PerChannel
    innovations: TrainingDistribution

    @staticmethod
    def none(channels: int) -> "FrozenModels":
        """Those that cover no channel."""
        nothing = TrainingDistribution.none(channels)
        return FrozenModels(
            is_fitted=np.zeros(channels, bool),
            is_constant=np.zeros(channels, bool),
            levels=nothing,
            level_precision=np.zeros(channels),
            training_rows=np.array(1.0),
            differenced=np.zeros(channels, bool),
            input_mean=np.zeros(channels),
            coefficients=np.zeros((channels, _most_lags(channels) * channels)),
            innovation_sd=np.ones(channels),
            innovations=nothing,
        )

    @staticmethod
    def fit(
        linear: Matrix,
        adjusted: Matrix,
        dt: Vector,
        *,
        kinds: tuple[ChannelKind, ...],
        differenced: Mask,
        trending: Mask,
    ) -> "FrozenModels":
        """From the training rows, as in `MonitorInput.linear` and `RowForecast.adjusted`."""
        channels = linear.shape[1]
        is_binary = counts_as_binary(kinds)
        changes = np.diff(adjusted, axis=0, prepend=np.nan) / np.where(dt > 0, dt, np.nan)[:, None]
        inputs = np.where(differenced, changes, adjusted)[-tuning.AUTOREGRESSION_ROWS :]
        mean = clipped_mean(inputs)
        centred = np.where(is_binary, 0, clipped(inputs - mean))
        sd = centred.std(axis=0) + tuning.SD_OFFSET

        rows = len(centred)
        continuous = max(int(np.sum(~is_binary)), 1)
        affordable = rows // (tuning.AUTOREGRESSION_ROWS_EACH * continuous)
        order = min(max(affordable, 1), _most_lags(channels))
        scaled = centred / sd
        lags = np.hstack([scaled[order - lag : rows - lag] for lag in range(1, order + 1)])
        ridge = tuning.AUTOREGRESSION_RIDGE * rows + tuning.RIDGE_OF_EACH_LAG * order * continuous
        gram = lags.T @ lags + ridge * np.eye(order * channels)
        fitted = np.linalg.solve(gram, lags.T @ scaled[order:]).T
        errors = (scaled[order:] - lags @ fitted.T) * sd
        coefficients = np.zeros((channels, _most_lags(channels) * channels))
        coefficients[:, : order * channels] = fitted * sd[:, None] / np.tile(sd, order)

        recent = slice(-tuning.CORRELATION_ROWS, None)
        levels = TrainingDistribution.of(linear[recent], is_binary, adjusted[recent])
        level_sd = np.nan_to_num(linear[recent] - levels.mean).std(axis=0)
        return FrozenModels(
            is_fitted=~is_binary,
            is_constant=is_binary & np.equal(kinds, ChannelKind.CONSTANT),
            levels=levels,
            level_precision=np.where(
                trending, 0, 1 / np.maximum(level_sd, tuning.SMALLEST_NOISE_SD)
            ),
            training_rows=np.array(float(len(linear))),
            differenced=differenced,
            input_mean=mean,
            coefficients=coefficients,
            innovation_sd=errors.std(axis=0) + tuning.SD_OFFSET,
            innovations=TrainingDistribution.of(
                np.where(np.isnan(inputs[order:]), np.nan, errors), is_binary
            ),
        )

    @property
    def fitted_channels(self) -> int:
        """How many channels they cover."""
        return int(np.sum(self.is_fitted))

    def init(self, level: PerChannel) -> FrozenState:
        """The state before a row that is near this level."""
        zeros = 0 * level
        lags = zeros[None].repeat(_most_lags(level.size), axis=0)
        return FrozenState(lags=lags, latest=level, rejected_run=zeros)

    def step(
        self, state: FrozenState, row: MonitorInput, forecast: RowForecast, number: AnyArray
    ) -> tuple[FrozenState, FrozenDistances]:
        """The distances of the row of this number."""
        observed = forecast.observed
        origin = jnp.where(
            self.differenced, state.latest + self.input_mean * row.dt, self.input_mean
        )
        predicted = jnp.sum(self.coefficients * state.lags.ravel(), axis=1)
        surprise = jnp.where(observed, forecast.adjusted - origin - predicted, 0)
        innovation = surprise * forecast.discount
        is_far = jnp.abs(innovation) > tuning.GATE_SDS * self.innovation_sd
        run = jnp.where(observed, jnp.where(is_far, state.rejected_run + 1, 0), state.rejected_run)
        is_rejected = is_far & (run < tuning.GATE_PATIENCE)
        newest = predicted + jnp.where(is_rejected, 0, surprise)
        # A jump that is accepted moves a differenced channel, and is no change to extrapolate.
        lag = jnp.where(self.differenced, predicted + jnp.where(is_far, 0, innovation), newest)
        following = FrozenState(
            lags=jnp.concatenate([lag[None], state.lags[:-1]]),
            latest=origin + newest,
            rejected_run=run,
        )

        horizon = jnp.maximum(number / self.training_rows - 1, 0)
        level = jnp.where(observed, row.linear - self.levels.mean, 0) / jnp.sqrt(
            jnp.maximum(row.noise_scale, 1)
        )
        innovation = jnp.where(forecast.is_return, 0, innovation)
        value = level * self.level_precision
        has_left_constant = self.is_constant & (level != 0)
        level, innovation = self._completed(level, innovation, observed)
        distances = FrozenDistances(
            value=value,
            distance=jnp.where(observed, self.levels.squares(level, horizon, jnp), 0),
            innovation=jnp.where(observed, self.innovations.squares(innovation, 0.0, jnp), 0),
            has_left_constant=has_left_constant,
        )
        return following, distances

    def _completed(
        self, level: Array, innovation: Array, observed: Bool[Array, " p"]
    ) -> tuple[Array, Array]:
        """Both vectors, with each missing cell at its mean given the observed ones."""
        if level.size == 1:
            return level, innovation

        def complete(distribution: TrainingDistribution, values: Array) -> Array:
            whitening = jnp.asarray(distribution.whitening)
            precision = linalg.matmul(whitening.T, whitening)
            missing_block = jnp.where(linalg.outer(~observed, ~observed), precision, 0)
            pull = jnp.where(observed, 0, linalg.matvec(precision, values))
            return values - linalg.psd_solve(missing_block, pull[:, None])[:, 0]

        return lax.cond(
            jnp.all(observed) | ~jnp.any(observed),
            lambda: (level, innovation),
            lambda: (complete(self.levels, level), complete(self.innovations, innovation)),
        )


def _most_lags(channels: int) -> int:
    """It depends on the channels alone, so that one compiled program serves."""
    return max(min(tuning.AUTOREGRESSION_ORDER, tuning.AUTOREGRESSION_INPUTS // channels), 1)
