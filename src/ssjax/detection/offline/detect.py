"""Judging a whole series at once, under the automatic model. The rows are in order of time."""

import math

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Mask, Matrix, Vector, stack_records
from ssjax.detection.events import ChannelEvent, value_reached
from ssjax.detection.inputs import InputTable
from ssjax.detection.model.components import ChosenModel
from ssjax.detection.model.correlation import estimate_dependence
from ssjax.detection.model.description import (
    describe_automatic_model,
    is_described,
)
from ssjax.detection.model.distance import clipped
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.preprocessing import (
    ChannelKind,
    Preprocessed,
    counts_as_binary,
    preprocess,
)
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.offline.adjustment import Adjustment, adjust_for_calendar
from ssjax.detection.offline.channel import ChannelAnalysis, analyse_channel
from ssjax.detection.offline.distance import squared_distances
from ssjax.detection.offline.merge import ScoredChannelEvent, offline_report
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.shapes import odd_beats
from ssjax.detection.offline.tails import StudentTail, prominence
from ssjax.detection.offline.variance import with_flatlines
from ssjax.detection.report import Band, Progress, Report
from ssjax.detection.scoring import (
    ShapeTerm,
    Surprises,
    shared_surprise,
    surprise_by_channel,
    two_sided_score,
)
from ssjax.detection.settings import DetectorSettings


def detect_with_automatic_model(
    table: InputTable, proposer: Proposer, settings: DetectorSettings, progress: Progress
) -> Report:
    """Analyse each channel alone, then each given the others, and merge their events."""
    data = preprocess(table, settings.holidays, spikes_for_season=tuning.SPIKES_FOR_SEASON_OFFLINE)
    threshold = settings.threshold
    length, channels = data.values.shape
    adjustment = adjust_for_calendar(data)
    adjusted = adjustment.adjusted
    sampling = Sampling.at(data.calendar.positions)
    noise_scale = data.noise.at(data.calendar)
    bonus = _short_series_bonus(length)

    level = np.zeros((length, channels))
    sd = np.zeros((length, channels))
    residual = np.zeros((length, channels))
    deviation = np.zeros((length, channels))
    events = list(adjustment.amplitude_changes)
    structures = [StructuralParameters(noise_variance=tuning.SMALLEST_NOISE_SD**2)] * channels
    spacing = np.ones(channels)
    described = []
    for channel, kind in enumerate(data.kinds):
        observed = np.flatnonzero(np.isfinite(adjusted[:, channel]))
        if not kind.varies or observed.size < tuning.FEWEST_ROWS:
            continue
        values = adjusted[observed, channel]
        if channels > 1 and _flips_routinely(kind, values):
            level[:, channel] = values.mean()
            sd[:, channel] = values.std()
            structures[channel] = StructuralParameters(noise_variance=float(values.var()))
            continue

        def report_progress(fraction: float, channels_done: int = channel) -> None:
            progress((channels_done + fraction) / channels)

        own_sampling = sampling._replace(noise_scale=noise_scale[:, channel]).take(observed)
        result = analyse_channel(
            values,
            own_sampling,
            threshold=threshold - bonus,
            proposer=proposer,
            progress=report_progress,
        )
        structures[channel] = result.structure
        spacing[channel] = own_sampling.spacing
        if is_described(kind, channels):
            described.append(result.structure)
        level[:, channel] = np.interp(np.arange(length), observed, result.level)
        sd[:, channel] = np.interp(np.arange(length), observed, result.sd)
        residual[observed, channel] = result.residual
        if not result.structure.trending:
            centred = (values - np.median(values)) / np.sqrt(own_sampling.noise_scale)
            deviation[observed, channel] = centred / (
                clipped(centred[:, None]).std() + tuning.SD_OFFSET
            )
        # A break is a departure from the rows before it, even if its new level is the usual one.
        for scored in result.events:
            if scored.event.kind == "level_shift":
                row = observed[scored.event.first_row]
                deviation[row, channel] = max(
                    deviation[row, channel], residual[row, channel], key=abs
                )
        seasonal = adjustment.explained[observed, channel]
        result = result._replace(events=_with_prominence(result, data, channel, observed, seasonal))
        events += _events_in_table(result, data, channel, observed, bonus)

    # A row's own surprise weighs equally its residual, its deviation and any joint residual.
    squares = (residual**2 + deviation**2) / 2
    factors = 0
    if channels > 1:
        dependence = estimate_dependence(np.where(np.isfinite(adjusted), residual, np.nan))
        factors = dependence.factors
        joint = _given_the_others(residual, dependence.precision, np.isfinite(adjusted))
        squares = (2 * squares + joint**2) / 3
        events += _joint_outliers(joint, adjusted - level, threshold)
    shape = np.zeros((length, channels))
    for library, surprises in data.shapes:
        channel = int(library.channel)
        shape[:, channel] = library.centred(surprises)
        events += odd_beats(library, shape[:, channel], adjusted[:, channel] - level[:, channel])
    progress(1.0)

    is_binary = counts_as_binary(data.kinds)
    continuous = int(np.sum(~is_binary))
    error = surprise_by_channel(residual**2, is_binary)
    distances = squared_distances(adjusted, level, noise_scale, is_binary, events)
    surprises = Surprises(
        own=surprise_by_channel(squares, is_binary),
        error=error,
        deviation=surprise_by_channel(deviation**2, is_binary),
        distance=shared_surprise(np.where(is_binary, 0, distances), continuous),
        innovation=error,
    )
    band = Band.about(level + adjustment.explained, np.hypot(sd, adjustment.holiday_sd))
    return offline_report(
        table,
        [_in_units(scored, data, adjustment) for scored in events],
        threshold=threshold,
        evidence_excess=tuning.OFFLINE_EVIDENCE_EXCESS,
        contributions=two_sided_score(
            np.asarray(surprises.score_inputs()),
            ShapeTerm(surprise=shape, channels=len(data.shapes), among=continuous),
        ),
        band=band.map(data.scaling.values_in_units),
        description=describe_automatic_model(data, described, factors),
        source=ChosenModel.of(
            stack_records(structures),
            spacing=spacing,
            scaling=data.scaling,
            level=level[-1],
            seasons=[(season.period, season.table) for season in data.seasons],
            mean_noise_scale=noise_scale.mean(axis=0),
            step=settings.model_step(data.calendar.timeline),
        ),
    )


def _in_units(
    scored: ScoredChannelEvent, data: Preprocessed, adjustment: Adjustment
) -> ScoredChannelEvent:
    channel = scored.channel
    event = scored.event
    reached = value_reached(
        event, adjustment.adjusted[:, channel], adjustment.explained[:, channel]
    )
    size = data.scaling.size_in_units(event.size, channel, reached)
    return scored._replace(event=event._replace(size=size))


def _short_series_bonus(length: int) -> float:
    """The evidence added to each event of a short series, whose every row is likelier to be one."""
    lenience = min(max(tuning.SHORT_SERIES_ROWS / length, 1), tuning.SHORT_SERIES_MOST_LENIENCE)
    return math.log(lenience)


def _flips_routinely(kind: ChannelKind, values: Vector) -> bool:
    if kind is not ChannelKind.BINARY:
        return False
    return bool(np.count_nonzero(np.diff(values)) > tuning.BINARY_MOST_FLIPS)


def _events_in_table(
    result: ChannelAnalysis, data: Preprocessed, channel: int, observed: Indices, bonus: float
) -> list[ScoredChannelEvent]:
    """A channel's events and flatlines, in the table's rows."""
    noise_sd = result.structure.innovation_sd
    events = []
    for scored in with_flatlines(result.events, data.values[observed, channel], noise_sd):
        event = scored.event.renumbered(observed)
        row_uncertainty = 0.0
        if event.kind == "level_shift" and len(data.kinds) > 1:
            row_uncertainty = _shift_row_uncertainty(event.size, noise_sd)
        events.append(
            ScoredChannelEvent(
                event=event,
                evidence=scored.evidence + bonus,
                channel=channel,
                row_uncertainty=row_uncertainty,
            )
        )
    return events


def _with_prominence(
    result: ChannelAnalysis, data: Preprocessed, channel: int, observed: Indices, seasonal: Vector
) -> list[ScoredChannelEvent]:
    """The events, each brief one with at least the evidence of its `prominence`."""
    scaling = data.scaling.of_channel(channel)
    expected = scaling.values_in_units((result.level + seasonal)[:, None])[:, 0]
    values = scaling.values_in_units(data.values[observed, channel][:, None])[:, 0]
    # A transformation would shrink the peaks, so they are measured in the data's units. Only the
    # noise's size at the level and in the season is allowed for.
    sd = scaling.values_in_units((result.level + seasonal + result.sd)[:, None])[:, 0] - expected
    evidence = prominence((values - expected) / np.maximum(sd, TINY))
    events = []
    for scored in result.events:
        if scored.event.kind in ("outlier", "excursion"):
            most = evidence[scored.event.first_row : scored.event.last_row + 1].max()
            scored = scored._replace(evidence=max(scored.evidence, float(most)))
        events.append(scored)
    return events


def _shift_row_uncertainty(size: float, noise_sd: float) -> float:
    """The rows within which a shift lies, 19 times in 20: `c (noise / size)^2`, up to a limit."""
    spread = tuning.SHIFT_ROW_QUANTILE * noise_sd**2
    return spread / max(size**2, spread / tuning.SHIFT_ROW_MOST_UNCERTAINTY)


def _given_the_others(residual: Matrix, precision: Matrix, observed: Mask) -> Matrix:
    """Each standardised residual given the other channels'; zero in rows that are not complete."""
    joint = residual @ precision / np.sqrt(np.diag(precision))
    ever_observed = observed.any(axis=0)
    complete = observed[:, ever_observed].all(axis=1, keepdims=True)
    return np.where(complete, joint, 0)


def _joint_outliers(joint: Matrix, errors: Matrix, threshold: float) -> list[ScoredChannelEvent]:
    """The rows where a channel parts from those that it usually moves with."""
    largest = np.abs(joint).max(axis=1)
    outliers = []
    for channel, column in enumerate(joint.T):
        evidence = StudentTail.of(column[column != 0]).evidence(column)
        leads = np.abs(column) >= largest
        for row in np.flatnonzero((evidence > threshold) & leads).tolist():
            size = float(np.nan_to_num(errors[row, channel]))
            event = ChannelEvent.at(row, kind="outlier", size=size)
            outliers.append(
                ScoredChannelEvent(event=event, evidence=float(evidence[row]), channel=channel)
            )
    return outliers
