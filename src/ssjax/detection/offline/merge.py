"""From what hindsight finds in each channel to one report."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from ssjax.detection.events import Finding
from ssjax.detection.inputs import Matrix, Table
from ssjax.detection.offline.channel import NEIGHBOURS
from ssjax.detection.report import Event, Report, ranked_channels
from ssjax.detection.scoring import SCORE_MEMORIES, SCORE_WEIGHTS, alert_level, probability


class Sighting(NamedTuple):
    """A finding in one channel, in the data's units and rows."""

    finding: Finding
    channel: int
    evidence: float
    doubt: float = 0.0
    """By how many rows it may miss the same incident in another channel."""


def report_on(
    table: Table,
    sightings: list[Sighting],
    threshold: float,
    parts: Matrix,
    description: str,
    *bands: Matrix,
) -> Report:
    """Join sightings that overlap into events, and spread each row's surprise both ways."""
    length, channels = table.values.shape
    groups: list[list[Sighting]] = []
    end = -math.inf
    for sighting in sorted(sightings, key=lambda s: s.finding.first - s.doubt):
        if sighting.evidence < threshold - 2:
            continue
        if sighting.finding.first - sighting.doubt - end > NEIGHBOURS:
            groups.append([])
        groups[-1].append(sighting)
        end = max(end, sighting.finding.last + sighting.doubt)

    events, alert = [], np.zeros(length)
    for group in groups:
        by_channel = np.zeros(channels)
        np.maximum.at(by_channel, [s.channel for s in group], [s.evidence for s in group])
        order, shares = ranked_channels(np.log1p(by_channel))
        evidence = by_channel.max() - math.log(channels)
        # What lasts names the event, even if its first row stands out more as an outlier.
        own = [s for s in group if s.channel == order[0]]
        lasting = [s for s in own if s.finding.kind != "outlier" and s.evidence >= threshold]
        kind, first, last, size = max(lasting or own, key=lambda s: s.evidence).finding
        if kind in ("outlier", "excursion"):
            strong = [s.finding for s in group if s.evidence >= min(threshold, by_channel.max())]
            first, last = min(f.first for f in strong), max(f.last for f in strong)
        shifts = [s.finding.first for s in group if s.finding.kind == "level_shift"]
        if kind == "level_shift" and first == last and len(shifts) > 2:
            first = last = statistics.median_low(shifts)
        alert[first] = alert_level(evidence, threshold)
        if evidence >= threshold:
            names = tuple(table.names[j] for j in order)
            chance = probability(evidence)
            events.append(Event(first, first, kind, chance, float(size), names, shares, last, last))

    decay = (1 - 1 / SCORE_MEMORIES[:, None]) ** np.abs(np.arange(-256, 257))
    kernel = SCORE_WEIGHTS @ (decay / decay.sum(1, keepdims=True))
    contributions = np.stack([np.convolve(part, kernel)[256:-256] for part in parts.T], 1)
    return Report(
        score=contributions.sum(1),
        alert=alert,
        events=tuple(events),
        description=description,
        contributions=contributions,
        data=table.values,
        times=None,
        channels=table.names,
        **dict(zip(("level", "lower", "upper"), bands, strict=True)),
    )
