"""Changes of variance, offline: in the size of the residuals, and where a channel sticks."""

from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector, true_runs
from ssjax.detection.events import ChannelEvent, level_jumps_at
from ssjax.detection.model.interventions import LEVEL_SHIFT, InterventionGLS
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.selection import fit_structure
from ssjax.detection.model.structure import spectral_cost
from ssjax.detection.offline.merge import ScoredChannelEvent


class VarianceProfile(NamedTuple):
    """The size of the noise over a block."""

    sd_scale: Vector
    """Its standard deviation at each row, relative to the model's."""
    changes: list[ScoredChannelEvent]


def find_variance_changes(
    regression: InterventionGLS, structure: StructuralParameters
) -> VarianceProfile:
    """The level shifts in the log size of the residuals, which are found like any others."""
    n = regression.length
    constant = VarianceProfile(sd_scale=np.ones(n), changes=[])
    if structure.innovation_sd < tuning.NOISELESS_SD or n < tuning.FEWEST_ROWS_FOR_VARIANCE:
        return constant
    residual = regression.whitening.by_row(regression.residual)
    log_sizes = np.log(np.abs(residual) + tuning.LOG_RESIDUAL_OFFSET)
    rows = np.arange(n, dtype=float)
    breaks = _segment_breaks(log_sizes, rows)
    if not breaks:
        return constant

    lengths = np.diff([0, *breaks, n])
    sds = np.array([np.sqrt(np.mean(segment**2)) for segment in np.split(residual, breaks)])
    levels = np.repeat([segment.mean() for segment in np.split(log_sizes, breaks)], lengths)
    cost = spectral_cost(log_sizes - levels, rows)
    changes = []
    for row, before, after in zip(breaks, sds[:-1], sds[1:], strict=True):
        if max(before, after) > tuning.OFFLINE_SD_RATIO * min(before, after):
            shift = np.where(rows >= row, levels[row] - levels[row - 1], 0)
            cost_without = spectral_cost(log_sizes - levels + shift, rows)
            size = float((after - before) * structure.innovation_sd)
            event = ChannelEvent.at(row, kind="variance_change", size=size)
            changes.append(ScoredChannelEvent(event=event, evidence=cost_without - cost))
    sd_scale = np.repeat(np.maximum(sds, tuning.LEAST_SD_SCALE), lengths)
    return VarianceProfile(sd_scale=sd_scale, changes=changes)


def _segment_breaks(log_sizes: Vector, rows: Vector) -> list[int]:
    """The rows of the level shifts, without those that would leave too short a segment."""
    interventions = fit_structure(log_sizes, Sampling.at(rows)).interventions
    breaks = []
    previous = 0
    for row in sorted(found.row for found in interventions if found.kind == LEVEL_SHIFT):
        if min(row - previous, rows.size - row) >= tuning.SHORTEST_VARIANCE_SEGMENT:
            breaks.append(row)
            previous = row
    return breaks


def with_flatlines(
    events: list[ScoredChannelEvent], values: Vector, noise_sd: float
) -> list[ScoredChannelEvent]:
    """The events, in which each stretch where the channel stuck replaces those inside it."""
    for flatline in _flatlines(values, noise_sd):
        starts_idle = flatline.event.first_row == 0
        change = flatline.event.last_row + 1 if starts_idle else flatline.event.first_row
        if level_jumps_at(values, change, noise_sd):
            continue
        first = flatline.event.first_row - tuning.SAME_EVENT_ROWS
        last = flatline.event.last_row + tuning.SAME_EVENT_ROWS
        evidence = flatline.evidence
        outside = []
        for scored in events:
            if first <= scored.event.first_row <= last:
                evidence = max(evidence, scored.evidence)
            else:
                outside.append(scored)
        if starts_idle:
            # Nothing stuck: the news is that the channel began to move.
            waking = ChannelEvent.at(change, kind="variance_change", size=noise_sd)
            flatline = flatline._replace(event=waking)
        events = [*outside, flatline._replace(evidence=evidence)]
    return events


def _flatlines(values: Vector, noise_sd: float) -> list[ScoredChannelEvent]:
    """Each unusually long stretch of one value, in a series that usually moves."""
    tied = np.diff(values) == 0
    if tied.mean() > tuning.FLATLINE_MOST_TIES:
        return []
    runs = true_runs(tied).tolist()
    lengths = sorted((last - first for first, last in runs), reverse=True)
    usual_length = 1
    if len(lengths) >= tuning.FLATLINE_USUAL_RANK:
        usual_length += lengths[tuning.FLATLINE_USUAL_RANK - 1]

    flatlines = []
    for first, last in runs:
        length = last - first
        if length < max(tuning.SHORTEST_FLATLINE, tuning.FLATLINE_LENGTH_RATIO * usual_length):
            continue
        # A stretch of the usual length comes about once in the series, and longer ones get rarer
        # as a power of their length.
        excess = np.log(length / max(usual_length, 2))
        evidence = float(np.log(values.size) + tuning.FLATLINE_TAIL_POWER * excess)
        event = ChannelEvent(kind="variance_change", first_row=first, last_row=last, size=-noise_sd)
        flatlines.append(ScoredChannelEvent(event=event, evidence=evidence))
    return flatlines
