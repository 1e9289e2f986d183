"""One channel offline: its level, its residuals and its events."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector
from ssjax.detection.events import ChannelEvent, event_from_interventions
from ssjax.detection.model.interventions import SLOPE_CHANGE
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.offline.block import InterventionEstimate, analyse_block
from ssjax.detection.offline.merge import ScoredChannelEvent
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.tails import StudentTail
from ssjax.detection.report import Progress


class ChannelAnalysis(NamedTuple):
    """The analysis of a standardised series with no missing rows."""

    structure: StructuralParameters
    """That of the first block whose set of components is the most common."""
    level: Vector
    sd: Vector
    """The standard deviation of ordinary observations about the level."""
    residual: Vector
    """Standardised, and for an intervention its z statistic."""
    events: list[ScoredChannelEvent]


def analyse_channel(
    values: Vector, sampling: Sampling, *, threshold: float, proposer: Proposer, progress: Progress
) -> ChannelAnalysis:
    """Fit a series in blocks, and weigh each anomaly against the tail of its own residuals."""
    n = values.size
    least_gain = min(threshold, tuning.LEAST_INTERVENTION_GAIN)
    level = np.zeros(n)
    sd = np.zeros(n)
    residual = np.zeros(n)
    structures = []
    estimates = []
    events = []
    edges = np.linspace(0, n, math.ceil(n / tuning.OFFLINE_BLOCK_ROWS) + 1).astype(int).tolist()
    for first, stop in itertools.pairwise(edges):
        # A block is fitted with a margin on each side, whose results its neighbours supply.
        offset = max(first - tuning.OFFLINE_BLOCK_MARGIN, 0)
        fitted = slice(offset, stop + tuning.OFFLINE_BLOCK_MARGIN)
        block = analyse_block(values[fitted], sampling.take(fitted), least_gain, proposer)
        kept = slice(first - offset, stop - offset)
        level[first:stop] = block.level[kept]
        sd[first:stop] = block.sd[kept]
        residual[first:stop] = block.residual[kept]
        structures.append(block.structure)
        for estimate in block.estimates:
            if first <= offset + estimate.row < stop:
                estimates.append(estimate.moved(offset))
        for change in block.variance_changes:
            if first <= offset + change.event.first_row < stop:
                events.append(change._replace(event=change.event.moved(offset)))
        progress(stop / n)

    tail = StudentTail.of(residual)
    for group in _group_by_event(estimates, tail, threshold, length=n):
        scored = _event_of_group(group, tail, values, sampling)
        events.append(scored)
        for estimate in group:
            # The row after an excursion is an ordinary one.
            if estimate.row <= scored.event.last_row:
                residual[estimate.row] = estimate.statistic
    return ChannelAnalysis(
        structure=_most_common(structures), level=level, sd=sd, residual=residual, events=events
    )


def _most_common(structures: list[StructuralParameters]) -> StructuralParameters:
    components = [tuple(bool(parameter) for parameter in structure) for structure in structures]
    counts = Counter(components)
    return structures[components.index(max(counts, key=lambda present: counts[present]))]


def _kind_and_rows(group: list[InterventionEstimate]) -> ChannelEvent:
    return event_from_interventions(
        [estimate.intervention for estimate in group], [estimate.size for estimate in group]
    )


def _event_of_group(
    group: list[InterventionEstimate], tail: StudentTail, values: Vector, sampling: Sampling
) -> ScoredChannelEvent:
    event = _kind_and_rows(group)
    if event.last_row - event.first_row > tuning.SAME_EVENT_ROWS:
        # Jumps are measured against the drift between them, so their sum can dwarf the data.
        rows = slice(max(event.first_row - 1, 0), event.last_row + 2)
        moved = values[rows]
        if any(estimate.intervention.kind == SLOPE_CHANGE for estimate in group):
            # A series that stalls for a while has moved by what it failed to gain.
            moved = moved - sampling.usual_slope(values) * sampling.positions[rows]
        data_range = max(np.ptp(values[rows]), np.ptp(moved))
        event = event._replace(size=float(np.clip(event.size, -data_range, data_range)))
    return ScoredChannelEvent(event=event, evidence=_group_evidence(group, tail))


def _group_evidence(group: list[InterventionEstimate], tail: StudentTail) -> float:
    """The evidence for the strongest intervention, and what the others have beyond a penalty."""
    ascending = np.sort(
        [tail.evidence(estimate.statistic, estimate.concentration) for estimate in group]
    )
    others = np.maximum(ascending[:-1] - tuning.FURTHER_INTERVENTION_PENALTY, 0)
    return float(ascending[-1] + np.sum(others))


def _group_by_event(
    estimates: list[InterventionEstimate], tail: StudentTail, threshold: float, length: int
) -> list[list[InterventionEstimate]]:
    """Join neighbouring interventions, and then clear breaks that lie somewhat farther apart."""

    def is_clear_break(group: list[InterventionEstimate]) -> bool:
        lasts = _kind_and_rows(group).kind in ("level_shift", "trend_change")
        return lasts and _group_evidence(group, tail) >= threshold

    groups = [[estimate] for estimate in sorted(estimates, key=lambda estimate: estimate.row)]
    groups = _join_groups(groups, tuning.SAME_EVENT_ROWS, eligible=lambda _: True)
    reach = length // tuning.SAME_BREAK_DIVISOR
    reach = min(max(reach, tuning.SAME_EVENT_ROWS), tuning.SAME_BREAK_MOST_ROWS)
    return _join_groups(groups, reach, eligible=is_clear_break)


def _join_groups(
    groups: list[list[InterventionEstimate]],
    reach: int,
    eligible: Callable[[list[InterventionEstimate]], bool],
) -> list[list[InterventionEstimate]]:
    joined = groups[:1]
    for group in groups[1:]:
        previous = joined[-1]
        if group[0].row - previous[-1].row <= reach and eligible(group) and eligible(previous):
            joined[-1] = previous + group
        else:
            joined.append(group)
    return joined
