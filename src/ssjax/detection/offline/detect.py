"""Judging a whole series at once, under the automatic model. The rows are in order of time."""

import math

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Mask, Matrix, Vector
from ssjax.detection.events import ChannelEvent
from ssjax.detection.inputs import InputTable
from ssjax.detection.model.correlation import estimate_dependence
from ssjax.detection.model.description import describe_automatic_model, is_described
from ssjax.detection.model.preprocessing import ChannelKind, Preprocessed, preprocess
from ssjax.detection.offline.channel import ChannelAnalysis, analyse_channel
from ssjax.detection.offline.merge import ScoredChannelEvent, offline_report
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.tails import StudentTail
from ssjax.detection.offline.variance import with_flatlines
from ssjax.detection.report import Band, Progress, Report
from ssjax.detection.scoring import surprise_by_channel


def detect_with_automatic_model(
    table: InputTable, proposer: Proposer, threshold: float, progress: Progress
) -> Report:
    """Analyse each channel alone, then each given the others, and merge their events."""
    data = preprocess(table, spikes_for_season=tuning.SPIKES_FOR_SEASON_OFFLINE)
    length, channels = data.values.shape
    seasonal = data.seasonal
    adjusted = data.values - seasonal
    bonus = _short_series_bonus(length)

    level = np.zeros((length, channels))
    sd = np.zeros((length, channels))
    residual = np.zeros((length, channels))
    deviation = np.zeros((length, channels))
    events = []
    structures = []
    for channel, kind in enumerate(data.kinds):
        observed = np.flatnonzero(np.isfinite(adjusted[:, channel]))
        if not kind.varies or observed.size < tuning.FEWEST_ROWS:
            continue
        values = adjusted[observed, channel]
        if channels > 1 and _flips_routinely(kind, values):
            level[:, channel] = values.mean()
            sd[:, channel] = values.std()
            continue

        def report_progress(fraction: float, channels_done: int = channel) -> None:
            progress((channels_done + fraction) / channels)

        result = analyse_channel(
            values,
            data.positions[observed],
            threshold=threshold - bonus,
            proposer=proposer,
            progress=report_progress,
        )
        if is_described(kind, channels):
            structures.append(result.structure)
        level[:, channel] = np.interp(np.arange(length), observed, result.level)
        sd[:, channel] = np.interp(np.arange(length), observed, result.sd)
        residual[observed, channel] = result.residual
        if not result.structure.trending:
            centred = values - np.median(values)
            deviation[observed, channel] = centred / (values.std() + tuning.SD_OFFSET)
        events += _events_in_table(result, data, channel, observed, bonus)

    # The score weighs equally the residual, the deviation and, if there is one, the joint residual.
    squares = (residual**2 + deviation**2) / 2
    factors = 0
    if channels > 1:
        dependence = estimate_dependence(residual)
        factors = dependence.factors
        joint = _given_the_others(residual, dependence.precision, np.isfinite(adjusted))
        squares = (2 * squares + joint**2) / 3
        errors = data.scaling.differences_in_units(adjusted - level)
        events += _joint_outliers(joint, errors, threshold)
    progress(1.0)

    is_binary = np.less(data.kinds, ChannelKind.CONTINUOUS) & (channels > 1)
    return offline_report(
        table,
        events,
        threshold=threshold,
        surprise=surprise_by_channel(squares, is_binary),
        band=Band.about(level + seasonal, sd).map(data.scaling.values_in_units),
        description=describe_automatic_model(data, structures, factors),
    )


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
    """A channel's events and flatlines, in the table's rows and units."""
    noise_sd = result.structure.innovation_sd
    events = []
    for scored in with_flatlines(result.events, data.values[observed, channel], noise_sd):
        event = scored.event.renumbered(observed)
        row_uncertainty = 0.0
        if event.kind == "level_shift" and len(data.kinds) > 1:
            row_uncertainty = _shift_row_uncertainty(event.size, noise_sd)
        events.append(
            ScoredChannelEvent(
                event=event._replace(size=data.scaling.size_in_units(event.size, channel)),
                evidence=scored.evidence + bonus,
                channel=channel,
                row_uncertainty=row_uncertainty,
            )
        )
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
