"""Building the online monitor from training rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector, stack_records
from ssjax.detection.model.correlation import estimate_dependence
from ssjax.detection.model.description import (
    describe_automatic_model,
    describe_user_model,
    is_described,
)
from ssjax.detection.model.holidays import HolidayEffects, holiday_departures, holiday_effects
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.preprocessing import ChannelKind, Preprocessed
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.selection import fit_structure
from ssjax.detection.model.state_space import ChannelModel
from ssjax.detection.model.structure import best_structure
from ssjax.detection.model.transformation import IDENTITY
from ssjax.detection.online.forecaster import AUTOMATIC_METHOD, Forecaster
from ssjax.detection.online.frozen import FrozenModels
from ssjax.detection.online.monitor import Monitor
from ssjax.detection.online.statistics import ChannelPrecisions, sd_under_model
from ssjax.detection.settings import DetectorSettings, in_float64
from ssjax.detection.timeline import steps_between
from ssjax.filters.kalman.standard import Kalman


class TrainedMonitor(NamedTuple):
    """A monitor, its first seasonal tables, and what it was built from."""

    monitor: Monitor
    season_tables: Float[np.ndarray, "seasons bins p"]
    structures: StructuralParameters
    """Stacked over channels."""
    description: str


def train_monitor(data: Preprocessed, linear: Matrix, settings: DetectorSettings) -> TrainedMonitor:
    """Choose each channel's model, and measure how the channels move together.

    `linear` is as in `MonitorInput`.
    """
    adjusted = data.values - data.seasonal
    channels = adjusted.shape[1]
    holidays = _holiday_effects(data, adjusted)
    adjusted[data.is_holiday] = np.nan
    noise_scale = data.noise.at(data.calendar)
    # The rows are taken in the order given, on a clock that never goes back.
    dt = np.append(0, steps_between(data.calendar.positions))
    positions = np.cumsum(dt)
    structures = []
    channel_models = []
    for column, scale, kind in zip(adjusted.T, noise_scale.T, data.kinds, strict=True):
        observed = np.isfinite(column)
        sampling = Sampling(positions=positions, noise_scale=scale).take(observed)
        structure = _choose_structure(column[observed], sampling, kind)
        structures.append(structure)
        channel_models.append(ChannelModel.of(structure, column[observed], sampling))

    # The tables have one shape whatever the seasons, so that one compiled program serves.
    tables = np.zeros((tuning.MOST_SEASONS, tuning.MOST_BINS, channels))
    bins = np.ones(tuning.MOST_SEASONS, int)
    periods = np.ones(tuning.MOST_SEASONS)
    for index, season in enumerate(data.seasons):
        bins[index] = len(season.table)
        periods[index] = season.period.length
        tables[index, : len(season.table)] = season.table

    model = settings.model
    method = settings.method
    if method is None:
        method = AUTOMATIC_METHOD if model is None else Kalman()
    has_times = settings.times_given and data.calendar.timeline.style.kind != "rows"
    forecaster = Forecaster(
        channel_models=stack_records(channel_models),
        innovation_sd=np.array([structure.innovation_sd for structure in structures]),
        rounding_sd=_rounding_sd(data) * (model is None),
        trending=np.array([structure.trending for structure in structures]),
        season_bins=bins,
        season_periods=periods,
        has_season=np.count_nonzero(tables, axis=1) > 0,
        holiday_effects=holidays,
        method=in_float64(method),
        model=in_float64(model),
        model_takes_times=has_times and model is not None,
    )

    # No filter has run yet, so distances from a short and a long mean stand in for its output.
    recent = adjusted[-tuning.CORRELATION_ROWS :]
    errors = estimate_dependence(_less_trailing_mean(recent, tuning.ERROR_PROXY_ROWS))
    deviations = estimate_dependence(_less_trailing_mean(recent, tuning.DEVIATION_PROXY_ROWS))
    precisions = ChannelPrecisions(error=errors.precision, deviation=deviations.precision)

    if model is None:
        model_sd = sd_under_model(structures)
        frozen = FrozenModels.fit(
            np.where(np.isnan(adjusted), np.nan, linear),
            adjusted,
            dt,
            kinds=data.kinds,
            trending=np.asarray(forecaster.trending),
            differenced=np.array([_wanders(structure) for structure in structures]),
        )
        described = [
            structure
            for structure, kind in zip(structures, data.kinds, strict=True)
            if is_described(kind, channels)
        ]
        description = describe_automatic_model(data, described, errors.factors)
        if settings.method is not None:
            description += f" Filtered by {type(method).__name__}."
    else:
        # Under a user's model the deviation is the error, which is white.
        model_sd = sd_under_model([_innovations_of(structure) for structure in structures])
        frozen = FrozenModels.none(channels)
        description = describe_user_model(model, method)
    return TrainedMonitor(
        monitor=Monitor(
            forecaster=forecaster, frozen=frozen, model_sd=model_sd, precisions=precisions
        ),
        season_tables=tables,
        structures=stack_records(structures),
        description=description,
    )


def _holiday_effects(data: Preprocessed, adjusted: Matrix) -> HolidayEffects:
    if not data.is_holiday.any():
        return HolidayEffects.unknown(adjusted.shape[1])
    order = np.argsort(data.calendar.positions, kind="stable")
    calendar = data.calendar.take(order)
    is_holiday = data.is_holiday[order]
    departures = holiday_departures(adjusted[order], calendar.positions, is_holiday)
    return holiday_effects(departures, calendar.days[is_holiday])


def _choose_structure(
    values: Vector, sampling: Sampling, kind: ChannelKind
) -> StructuralParameters:
    recent = slice(-tuning.TRAINING_FIT_ROWS, None)
    if kind is not ChannelKind.CONTINUOUS and values.size >= tuning.FEWEST_ROWS_FOR_STRUCTURE:
        # With interventions, every flip of a binary channel would look like a level shift.
        return best_structure(values[recent], sampling.take(recent)).structure
    return fit_structure(values[recent], sampling.take(recent)).structure


def _rounding_sd(data: Preprocessed) -> Vector:
    """That of rounding to whole numbers, in the channels of untransformed counts."""
    channels = len(data.kinds)
    is_count = data.is_count & np.array([is_described(kind, channels) for kind in data.kinds])
    is_count &= (data.scaling.transformation.power == IDENTITY) & ~data.seasonal.any(axis=0)
    return np.where(is_count, 1 / (np.sqrt(12) * data.scaling.scale), 0)


def _wanders(structure: StructuralParameters) -> bool:
    """Whether the channel is far from stationary."""
    is_walk = structure.level_variance > tuning.WALK_SHARE * structure.innovation_sd**2
    return structure.trending or is_walk


def _innovations_of(structure: StructuralParameters) -> StructuralParameters:
    return StructuralParameters(noise_variance=structure.innovation_sd**2)


def _less_trailing_mean(values: Matrix, length: int) -> Matrix:
    """Each row less the mean of what was observed in the `length` rows before it."""
    leading_zero = ((1, 0), (0, 0))
    totals = np.pad(np.cumsum(np.nan_to_num(values), axis=0), leading_zero)
    counts = np.pad(np.cumsum(np.isfinite(values), axis=0), leading_zero)
    rows = np.arange(len(values))
    first = np.maximum(rows - length, 0)
    count = counts[rows] - counts[first]
    mean = (totals[rows] - totals[first]) / np.maximum(count, 1)
    return np.where(count > 0, values - mean, 0)
