"""Judging a whole series at once, under the automatic model. The rows are in order of time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssjax.detection.events import Finding, jumps_at, standstills
from ssjax.detection.inputs import Matrix, Table
from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.preprocessing import FEWEST_ROWS, Survey, shared_precision
from ssjax.detection.offline.channel import NEIGHBOURS, Retrospect, look_back
from ssjax.detection.offline.merge import Sighting, report_on
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.tails import Tail
from ssjax.detection.report import BAND, Report
from ssjax.detection.scoring import surprise_parts

# A binary channel that flips more often than this is a switch doing its job.
_MOST_FLIPS = 12
# Where a whole series is short, each row is more likely to hold its one event. So it is allowed
# the false events of this many rows, or of this many times its own if those are fewer.
_FEWEST_ROWS_CHARGED, _MOST_LENIENCE = 4000, 20


def hindsight(
    table: Table, proposer: Proposer, threshold: float, progress: Callable[[float], Any]
) -> Report:
    """The report under the automatic model."""
    # Training rows are offered as ordinary and these are not, so a habit needs more proof here.
    survey = Survey.of(table, repeats=11)
    (length, channels), pattern = survey.values.shape, survey.pattern
    adjusted = survey.values - pattern
    level, spread, residual, deviation = np.zeros((4, length, channels))
    bonus = math.log(min(max(_FEWEST_ROWS_CHARGED / length, 1), _MOST_LENIENCE))
    sightings, structures, rows = [], [], np.arange(length)
    for j, distinct in enumerate(survey.distinct):
        seen = np.flatnonzero(np.isfinite(adjusted[:, j]))
        if distinct < 2 or seen.size < FEWEST_ROWS:
            continue
        values = adjusted[seen, j]
        if distinct == 2 and np.count_nonzero(np.diff(values)) > _MOST_FLIPS and channels > 1:
            level[:, j], spread[:, j] = values.mean(), values.std()
            continue
        result = look_back(
            *(values, survey.positions[seen], threshold - bonus, proposer),
            lambda fraction, j=j: progress((j + fraction) / channels),
        )
        structures += [result.structure] * (distinct > 2 or channels == 1)
        level[:, j], spread[:, j] = (
            np.interp(rows, seen, x) for x in (result.level, result.spread)
        )
        residual[seen, j] = result.residual
        if not result.structure.trending:
            deviation[seen, j] = (values - np.median(values)) / (values.std() + 0.1)
        for (kind, first, last, size), evidence in _with_standstills(
            result, survey.values[seen, j]
        ):
            finding = Finding(
                kind, int(seen[first]), int(seen[last]), survey.scaling.in_units(size, j)
            )
            faint = kind == "level_shift" and channels > 1
            doubt = _doubt(size, result.structure.spread) if faint else 0
            sightings.append(Sighting(finding, j, evidence + bonus, doubt))

    squares, factors = (residual**2 + deviation**2) / 2, 0
    if channels > 1:
        joint, factors = _given_the_others(residual, np.isfinite(adjusted))
        squares = (2 * squares + joint**2) / 3
        sightings += _joint_outliers(joint, survey.scaling.in_units(adjusted - level), threshold)
    progress(1.0)
    switches = np.less(survey.distinct, 3) & (channels > 1)
    bands = (survey.scaling.undo(level + pattern + side * BAND * spread) for side in (0, -1, 1))
    parts, description = surprise_parts(squares, switches), survey.describe(structures, factors)
    return report_on(table, sightings, threshold, parts, description, *bands)


def _doubt(size: float, noise: float) -> float:
    """The rows within which a shift lies, 19 times in 20, up to two dozen."""
    return 11 * noise**2 / max(size**2, noise**2 * 11 / 24)


def _with_standstills(result: Retrospect, values: Vector) -> list[tuple[Finding, float]]:
    """The findings, in which each stretch where the channel stuck replaces those inside it."""
    findings = result.findings
    for first, last, evidence in standstills(values):
        if jumps_at(values, first, result.structure.spread):
            continue
        own = [f for f in findings if first - NEIGHBOURS <= f[0].first <= last + NEIGHBOURS]
        stuck = Finding("variance_change", first, last, -result.structure.spread)
        findings = [f for f in findings if f not in own]
        findings.append((stuck, max([evidence, *(other for _, other in own)])))
    return findings


def _given_the_others(residual: Matrix, seen: np.ndarray) -> tuple[Matrix, int]:
    """Each residual given the other channels', in complete rows, and the number of factors."""
    precision, factors = shared_precision(residual)
    joint = residual @ precision / np.sqrt(np.diag(precision))
    return joint * seen[:, seen.any(0)].all(1, keepdims=True), factors


def _joint_outliers(joint: Matrix, errors: Matrix, threshold: float) -> list[Sighting]:
    """The rows where a channel parts from those that it usually moves with."""
    sightings, largest = [], np.abs(joint).max(1)
    for j, column in enumerate(joint.T):
        evidence = Tail.of(column[column != 0]).evidence(column)
        leading = np.abs(column) >= largest
        for row in np.flatnonzero((evidence > threshold) & leading).tolist():
            finding = Finding("outlier", row, row, float(np.nan_to_num(errors[row, j])))
            sightings.append(Sighting(finding, j, float(evidence[row])))
    return sightings
