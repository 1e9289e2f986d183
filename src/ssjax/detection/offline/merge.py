"""From the events that were found offline in each channel to one report."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix
from ssjax.detection.events import ChannelEvent
from ssjax.detection.inputs import InputTable
from ssjax.detection.model.components import ChosenModel
from ssjax.detection.report import Band, Event, Report, rank_channels
from ssjax.detection.scoring import alert_level, event_probability
from ssjax.models.base import Model


class ScoredChannelEvent(NamedTuple):
    """An event in one channel, with the evidence for it."""

    event: ChannelEvent
    evidence: float
    channel: int = 0
    """Its column. A channel that is analysed alone is column 0."""
    row_uncertainty: float = 0.0
    """By how many rows it may miss the same event in another channel."""


def offline_report(
    table: InputTable,
    channel_events: list[ScoredChannelEvent],
    *,
    threshold: float,
    contributions: Matrix,
    band: Band,
    description: str,
    source: ChosenModel | Model,
    evidence_excess: float = 0.0,
) -> Report:
    """Join the channels' events where they overlap.

    The evidence is taken to be too high by `evidence_excess`, in the probabilities alone.
    """
    length, channels = table.values.shape
    least_evidence = threshold - tuning.OFFLINE_NEAR_MISS
    candidates = [scored for scored in channel_events if not scored.evidence < least_evidence]
    events = []
    alert = np.zeros(length)
    for group in _overlapping_groups(candidates):
        by_channel = np.zeros(channels)
        for scored in group:
            by_channel[scored.channel] = max(by_channel[scored.channel], scored.evidence)
        ranking = rank_channels(np.log1p(by_channel))
        merged = _merged_event(group, ranking.channels[0], threshold)
        # Any of the channels could have raised it: Bonferroni's correction.
        evidence = by_channel.max() - math.log(channels)
        alert[merged.first_row] = alert_level(evidence, threshold)
        if evidence >= threshold:
            event = Event(
                row=merged.first_row,
                time=merged.first_row,
                kind=merged.kind,
                probability=event_probability(evidence - evidence_excess),
                size=float(merged.size),
                channels=tuple(table.channels[channel] for channel in ranking.channels),
                shares=ranking.shares,
                end_row=merged.last_row,
                end_time=merged.last_row,
            )
            events.append(event)

    return Report(
        score=contributions.sum(axis=1),
        alert=alert,
        events=tuple(events),
        description=description,
        level=band.level,
        lower=band.lower,
        upper=band.upper,
        contributions=contributions,
        data=table.values,
        times=None,
        channels=table.channels,
        source=source,
    )


def _overlapping_groups(events: list[ScoredChannelEvent]) -> list[list[ScoredChannelEvent]]:
    def earliest_row(scored: ScoredChannelEvent) -> float:
        return scored.event.first_row - scored.row_uncertainty

    groups: list[list[ScoredChannelEvent]] = []
    latest_row = -math.inf
    for scored in sorted(events, key=earliest_row):
        if earliest_row(scored) - latest_row > tuning.SAME_EVENT_ROWS:
            groups.append([])
        groups[-1].append(scored)
        latest_row = max(latest_row, scored.event.last_row + scored.row_uncertainty)
    return groups


def _merged_event(group: list[ScoredChannelEvent], leader: int, threshold: float) -> ChannelEvent:
    """The kind and size of the leading channel's event, at rows that every channel informs."""
    own = [scored for scored in group if scored.channel == leader]
    # What lasts names the event, even if its first row stands out more as an outlier.
    lasting = [
        scored for scored in own if scored.event.kind != "outlier" and scored.evidence >= threshold
    ]
    merged = max(lasting or own, key=lambda scored: scored.evidence).event

    if merged.kind in ("outlier", "excursion"):
        least_evidence = min(threshold, max(scored.evidence for scored in group))
        strong = [scored.event for scored in group if scored.evidence >= least_evidence]
        return merged._replace(
            first_row=min(event.first_row for event in strong),
            last_row=max(event.last_row for event in strong),
        )
    shift_rows = [scored.event.first_row for scored in group if scored.event.kind == "level_shift"]
    is_sudden_shift = merged.kind == "level_shift" and merged.first_row == merged.last_row
    if is_sudden_shift and len(shift_rows) > 2:
        row = statistics.median_low(shift_rows)
        return merged._replace(first_row=row, last_row=row)
    return merged
