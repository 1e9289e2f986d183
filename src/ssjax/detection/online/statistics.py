"""The statistics that are watched in each channel: exponential moving averages of some signals."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray, PerChannel, Vector
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.math import linalg

# The grid on which a spectrum is integrated.
_LOWEST_FREQUENCY = 1e-5
_FREQUENCY_EDGES = 400


class Signal(enum.StrEnum):
    """What a statistic averages. `RowForecast` defines the first three."""

    RESIDUAL = "residual"
    ERROR = "error"
    DEVIATION = "deviation"
    CLIPPED_RESIDUAL = "clipped residual"
    CLIPPED_DEVIATION = "clipped deviation"
    REPEATED_DEVIATION = "repeated deviation"
    """The smaller of the latest two deviations, or zero if their signs differ."""
    SIZE = "size"
    """The error's absolute value, less its slow mean. So are the next two less theirs."""
    LOG_SIZE = "log size"
    LOG_MOVE = "log move"
    """The log size of the move from the last value. It falls when a sensor sticks."""
    VALUE = "value"
    """The row as it is, less the training rows' mean, in their standard deviations."""
    SHAPE = "shape"
    JOINT_ERROR = "joint error"
    """The error given the other channels' errors."""
    JOINT_DEVIATION = "joint deviation"
    DISTANCE = "distance"
    """How far the length of all the channels' residuals exceeds what is expected."""


SIZE_SIGNALS = (Signal.SIZE, Signal.LOG_SIZE, Signal.LOG_MOVE)
"""The signals that are measured from their slow means."""
_OF_DEVIATIONS = (Signal.DEVIATION, Signal.CLIPPED_DEVIATION, Signal.REPEATED_DEVIATION)
_OF_FORECAST_ERRORS = (Signal.RESIDUAL, Signal.ERROR, Signal.JOINT_ERROR, Signal.DISTANCE)


class EWMAStatistic(NamedTuple):
    """An exponentially weighted moving average of one signal, with weight `1 / rows`."""

    signal: Signal
    rows: int
    own_tail: bool = False
    """Whether its tail may be lighter than the error's, as when it is clipped or rescaled."""
    largest_tail_index: float = np.inf
    marks_incidents: bool = True
    """Whether a value far beyond its peaks is a clear incident, which leaves no peak itself."""
    scored: bool = False
    """Whether it joins the error in `Surprises.own`, as well as counting towards `alert`."""
    weight: float = 1.0
    """Its share of the false alarms, relative to the others'."""

    @property
    def name(self) -> str:
        """What a saved detector calls it."""
        return f"{self.signal.value}/{self.rows}"


def _minor(
    signal: Signal, rows: int, *, own_tail: bool = True, scored: bool = False
) -> EWMAStatistic:
    return EWMAStatistic(
        signal=signal, rows=rows, own_tail=own_tail, scored=scored, weight=tuning.MINOR_WEIGHT
    )


_RESIDUAL = EWMAStatistic(
    signal=Signal.RESIDUAL, rows=1, own_tail=True, weight=tuning.RESIDUAL_WEIGHT
)
_ERROR = EWMAStatistic(signal=Signal.ERROR, rows=1)
_DEVIATION = EWMAStatistic(signal=Signal.DEVIATION, rows=1, scored=True)
_OF_ONE_CHANNEL = (
    _RESIDUAL,
    _ERROR,
    EWMAStatistic(signal=Signal.ERROR, rows=tuning.SHORT_AVERAGE),
    EWMAStatistic(signal=Signal.CLIPPED_RESIDUAL, rows=tuning.SHORT_AVERAGE, own_tail=True),
    _minor(Signal.CLIPPED_RESIDUAL, tuning.MEDIUM_AVERAGE),
    _minor(Signal.CLIPPED_RESIDUAL, tuning.LONG_AVERAGE),
    _DEVIATION,
    _minor(Signal.DEVIATION, tuning.SHORT_AVERAGE, own_tail=False),
    _minor(Signal.CLIPPED_DEVIATION, tuning.MEDIUM_AVERAGE, scored=True),
    EWMAStatistic(signal=Signal.SIZE, rows=tuning.SHORT_AVERAGE),
    _minor(Signal.LOG_SIZE, tuning.LOG_AVERAGE, scored=True),
    _minor(Signal.LOG_MOVE, tuning.LOG_AVERAGE),
    EWMAStatistic(signal=Signal.VALUE, rows=1, weight=tuning.VALUE_WEIGHT),
    EWMAStatistic(
        signal=Signal.SHAPE,
        rows=1,
        own_tail=True,
        largest_tail_index=tuning.SHAPE_TAIL_INDEX,
        weight=tuning.VALUE_WEIGHT,
    ),
    EWMAStatistic(
        signal=Signal.REPEATED_DEVIATION,
        rows=1,
        own_tail=True,
        largest_tail_index=tuning.REPEATED_TAIL_INDEX,
        marks_incidents=False,
    ),
)
_ACROSS_CHANNELS = (
    EWMAStatistic(signal=Signal.JOINT_ERROR, rows=1, scored=True),
    EWMAStatistic(signal=Signal.JOINT_DEVIATION, rows=1, scored=True),
    EWMAStatistic(signal=Signal.DISTANCE, rows=1),
)
ERROR_INDEX = _OF_ONE_CHANNEL.index(_ERROR)
DEVIATION_INDEX = _OF_ONE_CHANNEL.index(_DEVIATION)


class StatisticColumns(NamedTuple):
    """The settings of every statistic, shaped to broadcast against (statistics, channels)."""

    rows: np.ndarray
    own_tail: np.ndarray
    largest_tail_index: np.ndarray
    marks_incidents: np.ndarray
    scored: np.ndarray
    weight: np.ndarray
    is_sudden: np.ndarray
    """Whether it reads one row's forecast error alone."""
    is_value: np.ndarray
    is_shape: np.ndarray

    @staticmethod
    def of(channels: int) -> "StatisticColumns":
        """The settings for a series with this many channels."""
        statistics = watched_statistics(channels)

        def column(setting: Callable[[EWMAStatistic], float]) -> np.ndarray:
            return np.array([[setting(statistic)] for statistic in statistics])

        return StatisticColumns(
            rows=column(lambda one: one.rows),
            own_tail=column(lambda one: one.own_tail),
            largest_tail_index=column(lambda one: one.largest_tail_index),
            marks_incidents=column(lambda one: one.marks_incidents),
            scored=column(lambda one: one.scored),
            weight=column(lambda one: one.weight),
            is_sudden=column(lambda one: one.rows == 1 and one.signal in _OF_FORECAST_ERRORS),
            is_value=column(lambda one: one.signal == Signal.VALUE),
            is_shape=column(lambda one: one.signal == Signal.SHAPE),
        )


def watched_statistics(channels: int) -> tuple[EWMAStatistic, ...]:
    """The statistics of a series with this many channels."""
    if channels == 1:
        return _OF_ONE_CHANNEL
    return _OF_ONE_CHANNEL + _ACROSS_CHANNELS


def sd_under_model(structures: list[StructuralParameters]) -> Float[np.ndarray, "statistics p"]:
    """Each statistic's standard deviation if its channel's model is true, or a lower bound."""
    edges = np.geomspace(_LOWEST_FREQUENCY, np.pi, _FREQUENCY_EDGES)
    frequencies = np.sqrt(edges[1:] * edges[:-1])
    weights = np.diff(edges) / np.pi
    lag = np.exp(-1j * frequencies)

    def average_response(rows: int) -> np.ndarray:
        return 1 / (rows - (rows - 1) * lag)

    # A deviation is the series less its baseline, which is a moving average up to the row before.
    deviation_spectra = np.array([structure.spectrum(frequencies) for structure in structures])
    deviation_spectra *= np.abs(1 - average_response(tuning.BASELINE_ROWS) * lag) ** 2

    innovation_sd = np.array([structure.innovation_sd for structure in structures])
    white_signal_sd = {
        Signal.ERROR: innovation_sd,
        Signal.SIZE: tuning.SIZE_SIGNAL_SD * innovation_sd,
        Signal.LOG_SIZE: tuning.SIZE_SIGNAL_SD,
        Signal.LOG_MOVE: tuning.SIZE_SIGNAL_SD,
        Signal.DISTANCE: tuning.DISTANCE_SIGNAL_SD,
    }

    def sd_of(statistic: EWMAStatistic) -> Vector:
        if statistic.signal in _OF_DEVIATIONS:
            gain = np.abs(average_response(statistic.rows)) ** 2
            return np.sqrt(deviation_spectra @ (weights * gain))
        # A moving average of white noise has `1 / (2 rows - 1)` of its variance.
        sd = white_signal_sd.get(statistic.signal, 1) / np.sqrt(2 * statistic.rows - 1)
        return np.broadcast_to(sd, innovation_sd.shape)

    return np.array([sd_of(statistic) for statistic in watched_statistics(len(structures))])


class ChannelPrecisions(NamedTuple):
    """The precision matrices of the channels' errors, and of their deviations."""

    error: Float[AnyArray, "p p"]
    deviation: Float[AnyArray, "p p"]

    def joint_residuals(
        self, error: PerChannel, deviation: PerChannel, observed: Bool[Array, " p"]
    ) -> dict[Signal, PerChannel]:
        """Each channel's error and deviation, given those of the other observed channels."""
        # Stacked, so that XLA runs one set of kernels for both.
        joint_error, joint_deviation = jax.vmap(_joint_residual, in_axes=(0, 0, None))(
            jnp.stack([self.error, self.deviation]), jnp.stack([error, deviation]), observed
        )
        return {Signal.JOINT_ERROR: joint_error, Signal.JOINT_DEVIATION: joint_deviation}


def _joint_residual(
    precision: Float[Array, "p p"], values: Float[Array, " p"], observed: Bool[Array, " p"]
) -> Float[Array, " p"]:
    """`(P x)_i / sqrt(P_ii)`, where P is the precision of the observed channels alone."""

    def schur_complement() -> Array:
        missing_block = jnp.where(linalg.outer(~observed, ~observed), precision, 0)
        cross = jnp.where(~observed[:, None], precision, 0)
        return precision - linalg.matmul(cross.T, linalg.psd_solve(missing_block, cross))

    needs_no_solve = jnp.all(observed) | ~jnp.any(observed)
    marginal = lax.cond(needs_no_solve, lambda: precision, schur_complement)
    score_sd = jnp.sqrt(jnp.where(observed, linalg.diagonal(marginal), 1))
    return jnp.where(observed, linalg.matvec(marginal, values) / score_sd, 0)
