"""One channel in hindsight: its level, its residuals and its incidents."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssjax.detection.events import Finding, summarize
from ssjax.detection.model import interventions
from ssjax.detection.model.interventions import OUTLIER, SHIFT, Intervention, Regression, Vector
from ssjax.detection.model.structure import SMALLEST_NOISE, Structure, best_structure, fit_structure
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.tails import Tail

NEIGHBOURS = 6
"""Interventions within this many rows of each other belong to one incident."""

# A long series is fitted in blocks, which keeps the work linear and lets the model change slowly.
_BLOCK, _MARGIN = 4096, 256
_MOST_INTERVENTIONS = 60
_LEAST_GAIN = 8.0


class Clue(NamedTuple):
    """An intervention, with what the regression says of it."""

    intervention: Intervention
    size: float
    statistic: float
    concentration: float
    """One over the number of rows that the statistic rests on."""


class Retrospect(NamedTuple):
    """The analysis of a series with no gaps."""

    structure: Structure
    level: Vector
    spread: Vector
    """The standard deviation of ordinary observations about the level."""
    residual: Vector
    """Standardised, and for an intervention its z statistic."""
    findings: list[tuple[Finding, float]]
    """Each with its evidence."""


class _Block(NamedTuple):
    structure: Structure
    level: Vector
    spread: Vector
    residual: Vector
    clues: list[Clue]
    variance_changes: list[tuple[Finding, float]]


def look_back(
    values: Vector,
    positions: Vector,
    threshold: float,
    proposer: Proposer,
    progress: Callable[[float], Any],
) -> Retrospect:
    """Fit a series, and weigh each of its anomalies against the tail of its own residuals."""
    n = values.size
    edges = np.linspace(0, n, -(-n // _BLOCK) + 1).astype(int).tolist()
    arrays, structures, clues, findings = np.zeros((3, n)), [], [], []
    for first, stop in itertools.pairwise(edges):
        start = max(first - _MARGIN, 0)
        rows = slice(start, stop + _MARGIN)
        block = _analyse(values[rows], positions[rows], min(threshold, _LEAST_GAIN), proposer)
        arrays[:, first:stop] = np.array(block[1:4])[:, first - start : stop - start]
        structures.append(block.structure)
        for clue in block.clues:
            kind, row = clue.intervention
            if first <= start + row < stop:
                clues.append(clue._replace(intervention=Intervention(kind, start + row)))
        for finding, evidence in block.variance_changes:
            if first <= (row := start + finding.first) < stop:
                findings.append((finding._replace(first=row, last=row), evidence))
        progress(stop / n)

    level, spread, residual = arrays
    tail = Tail.of(residual)
    for group in _incidents(clues, tail, threshold, reach=np.clip(n // 50, NEIGHBOURS, 36)):
        evidence = _evidence(group, tail)
        finding = summarize([clue.intervention for clue in group], [clue.size for clue in group])
        if finding.last - finding.first > NEIGHBOURS:
            # Jumps are measured against the drift between them, so their sum can dwarf the data.
            moved = np.ptp(values[max(finding.first - 1, 0) : finding.last + 2])
            finding = finding._replace(size=float(np.clip(finding.size, -moved, moved)))
        findings.append((finding, evidence))
        for clue in group:
            residual[clue.intervention.row] = clue.statistic
    forms = [tuple(map(bool, structure)) for structure in structures]
    typical = structures[forms.index(Counter(forms).most_common(1)[0][0])]
    return Retrospect(typical, level, spread, residual, findings)


def _analyse(values: Vector, positions: Vector, least: float, proposer: Proposer) -> _Block:
    n = values.size
    structure, _, found = fit_structure(values, positions)
    most = min(_MOST_INTERVENTIONS, n // 4)
    screen = structure.regression(values, positions)
    for intervention in found:
        screen.add(intervention)
    screen.search(least, most)

    regression = screen
    suspects = [screen.found[i].row for i in np.argsort(-np.abs(screen.estimates()[1]).round(6))]
    if proposed := proposer.propose(values, positions, structure, suspects):
        # CE-BASS sees through runs of anomalies that mask each other, and the search of the whole
        # block sees changes too slow for its horizon. The better explanation stands.
        rival = structure.regression(values, positions)
        for intervention in proposed[:most]:
            rival.add(intervention)
        rival.search(least, most)
        regression = min(
            rival, screen, key=lambda r: r.residual @ r.residual / 2 + least * len(r.found)
        )

    loudness, changes = _loudness(regression, structure)
    for _ in range(2 * bool(changes)):
        # What looked like anomalies in a loud stretch may be its noise, which makes it louder yet.
        regression.loudness = loudness
        regression.search(least, most)
        loudness, changes = _loudness(regression, structure)
    regression.loudness = loudness
    effects, (sizes, statistics) = regression.effects(), regression.estimates()
    information = structure.regression(values, positions).information[:, n // 2]
    concentrations = [1, *(information[:-1] / information[1:] / 2)]
    cleaned = values - effects.sum(0)
    cost = best_structure(cleaned, positions).cost
    residual, clues = regression.statistics[OUTLIER], []
    for found, size, statistic in zip(regression.found, sizes, statistics, strict=True):
        # A shift that is soon undone rests on few rows.
        share = information[OUTLIER] * (size / statistic) ** 2
        concentration = min(max(concentrations[found.kind], share), 1)
        if found.kind != OUTLIER:
            # A shift is only as sure as the best model without it is poor.
            without = best_structure(cleaned + size * interventions.signature(*found, n), positions)
            if (without.structure.level, without.structure.slope) > (0, 0):
                gain = max(without.cost - cost, 0)
                statistic = np.clip(statistic, -np.sqrt(2 * gain), np.sqrt(2 * gain))
        statistic /= loudness[max(found.row - 1, 0) : found.row + 2].max()
        clues.append(Clue(found, float(size), float(statistic), concentration))
        if found.kind == OUTLIER:
            residual[found.row] = statistic

    passing = structure._replace(level=0, slope=0).variances(interventions.frequencies(n))
    level = values - effects[OUTLIER] - regression.smoothed(passing)
    spread = max(np.sqrt(passing.mean()), structure.spread) * loudness
    return _Block(structure, level, spread, residual, clues, changes)


def _loudness(
    regression: Regression, structure: Structure
) -> tuple[Vector, list[tuple[Finding, float]]]:
    """The noise's standard deviation at each row, relative to the model's, and its changes.

    They are the level shifts of the log size of the residuals, found like any others.
    """
    residual, n = interventions.restore(regression.residual), regression.length
    if structure.spread < 2 * SMALLEST_NOISE or n < 40:
        return np.ones(n), []
    logs, rows = np.log(np.abs(residual) + 0.3), np.arange(n, dtype=float)
    shifts = sorted(one.row for one in fit_structure(logs, rows).found if one.kind == SHIFT)
    edges = [0]
    for row in shifts:
        if row - edges[-1] >= 16 and n - row >= 16:
            edges.append(row)
    if len(edges) == 1:
        return np.ones(n), []
    pieces = np.split(np.arange(n), edges[1:])
    sizes = np.array([np.sqrt(np.mean(residual[piece] ** 2)) for piece in pieces])
    steps = np.concatenate([np.full(piece.size, logs[piece].mean()) for piece in pieces])
    cost, changes = best_structure(logs - steps, rows).cost, []
    for row, old, new in zip(edges[1:], sizes, sizes[1:], strict=False):
        step = (steps[row] - steps[row - 1]) * (rows >= row)
        evidence = best_structure(logs - steps + step, rows).cost - cost
        if max(old, new) > 1.5 * min(old, new):
            size = float((new - old) * structure.spread)
            changes.append((Finding("variance_change", row, row, size), evidence))
    return np.repeat(np.maximum(sizes, 0.5), [piece.size for piece in pieces]), changes


def _evidence(group: list[Clue], tail: Tail) -> float:
    gains = np.sort([tail.evidence(clue.statistic, clue.concentration) for clue in group])
    # Each further intervention has to pay for its place among the neighbours.
    return float(gains[-1] + np.sum(np.maximum(gains[:-1] - _LEAST_GAIN / 2, 0)))


def _incidents(clues: list[Clue], tail: Tail, threshold: float, reach: int) -> list[list[Clue]]:
    """Clues grouped by incident: neighbours, and then clear breaks within `reach` rows."""

    def is_break(group: list[Clue]) -> bool:
        lasting = any(clue.intervention.kind != OUTLIER for clue in group)
        return lasting and _evidence(group, tail) >= threshold

    groups = [[clue] for clue in sorted(clues, key=lambda clue: clue.intervention.row)]
    for limit, joins in ((NEIGHBOURS, bool), (reach, is_break)):
        joined = groups[:1]
        for group in groups[1:]:
            gap = group[0].intervention.row - joined[-1][-1].intervention.row
            if gap <= limit and joins(group) and joins(joined[-1]):
                joined[-1] = joined[-1] + group
            else:
                joined.append(group)
        groups = joined
    return groups
