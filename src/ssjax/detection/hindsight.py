"""Judging a whole series at once. The rows here are in order of time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ssjax.detection.automatic import FEWEST_ROWS, Survey, shared_precision
from ssjax.detection.diagnosis import Finding
from ssjax.detection.inputs import Matrix, Table, Timeline
from ssjax.detection.proposals import clusters
from ssjax.detection.report import BAND, Event, Report, ranked_channels
from ssjax.detection.retrospect import NEIGHBOURS, look_back
from ssjax.detection.scoring import (
    SCORE_MEMORIES,
    SCORE_WEIGHTS,
    alert_level,
    probability,
    surprise_parts,
)
from ssjax.detection.tails import Tail
from ssjax.detection.training import describe_choices, in_float64
from ssjax.filters.cebass.method import CEBASS
from ssjax.inference.anomalies import anomalies
from ssjax.inference.filtering import filter as run_filter
from ssjax.models.base import LinearModel

# On simulated series, half of the events with this much evidence are real.
_EVEN_ODDS = 8.5
# A binary channel that flips more often than this is a switch doing its job.
_MOST_FLIPS = 12


class _Sighting(NamedTuple):
    """A finding in one channel, in the data's units and rows."""

    finding: Finding
    channel: int
    evidence: float


def hindsight(
    table: Table,
    method: CEBASS | None,
    threshold: float,
    key: Any,
    progress: Callable[[float], Any],
) -> Report:
    """The report under the automatic model."""
    survey = Survey.of(table)
    (length, channels), pattern = survey.values.shape, survey.pattern
    adjusted, scale = survey.values - pattern, survey.scaling.scale
    level, spread, residual, deviation = np.zeros((4, length, channels))
    # A short series may be judged a little more freely: it has few chances to mislead.
    threshold -= min(max(math.log(2000 / length), 0), 1.5)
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
            *(values, survey.positions[seen], threshold, method, key),
            lambda fraction, j=j: progress((j + fraction) / channels),
        )
        structures += [result.structure] * (distinct > 2 or channels == 1)
        level[:, j], spread[:, j] = (
            np.interp(rows, seen, x) for x in (result.level, result.spread)
        )
        residual[seen, j] = result.residual
        if not result.structure.trending:
            deviation[seen, j] = (values - np.median(values)) / (values.std() + 0.1)
        for (kind, first, last, size), evidence in result.findings:
            finding = Finding(kind, int(seen[first]), int(seen[last]), size * scale[j])
            sightings.append(_Sighting(finding, j, evidence))

    squares, factors = (residual**2 + deviation**2) / 2, 0
    if channels > 1:
        joint, factors = _given_the_others(residual, np.isfinite(adjusted))
        squares = (2 * squares + joint**2) / 3
        sightings += _joint_outliers(joint, (adjusted - level) * scale, threshold)
    progress(1.0)
    switches = np.less(survey.distinct, 3) & (channels > 1)
    bands = (survey.scaling.undo(level + pattern + side * BAND * spread) for side in (0, -1, 1))
    parts, description = surprise_parts(squares, switches), survey.describe(structures, factors)
    return _report(table, sightings, threshold, parts, description, *bands)


def with_model(
    table: Table, model: LinearModel, method: CEBASS | None, threshold: float, key: Any, timed: bool
) -> Report:
    """The report of CE-BASS on a user's model. The level and the band are its forecasts."""
    if not len(table.values):
        raise ValueError("Too few rows: the data are empty.")
    channels, times = model.channels, None
    if timed and table.ticks is not None:
        times = (table.ticks - table.ticks[0]) / Timeline.of(table).per_unit
    with jax.enable_x64(True):
        model, method = in_float64((model, method or CEBASS(40, horizons=(1, 2, 4, 8, 16))))
        options: Any = {"method": method, "times": times}
        options["key"] = jax.random.key(0) if key is None else key
        found = anomalies(model, table.values, **options)
        run = run_filter(model, table.values, keep=("expected", "expected_cov"), **options)
        if not found.ok:
            raise ValueError("The filter failed: the model cannot produce the data.")
        sizes, chances, level, cov = map(
            np.asarray, (found.size, found.probability, run.expected, run.expected_cov)
        )
        effects = _effects(model)
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    sightings = []
    for row, component, chance in clusters(chances):
        kind, weights = ("outlier", np.eye(channels)[component % channels])
        if component >= channels:
            kind, weights = effects[component - channels]
        evidence = _EVEN_ODDS + math.log(chance / max(1 - chance, 1e-9))
        for j in np.flatnonzero(weights):
            finding = Finding(kind, row, row, sizes[row, component] * weights[j])
            sightings.append(_Sighting(finding, int(j), evidence + math.log(channels)))
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.nan_to_num(((table.values - level) / spread) ** 2, posinf=0)
    bands = level, level - BAND * spread, level + BAND * spread
    parts, description = surprise_parts(squares, False), describe_choices(model, method)
    return _report(table, sightings, threshold, parts, description, *bands)


def _effects(model: LinearModel) -> list[tuple[str, np.ndarray]]:
    """The kind of event that each shock makes, and its size in each channel, from its response."""
    second: Any = np.int32(1)
    transition, emission = model.transition_at(second).matrix, model.emission_at(second).matrix
    states, responses = np.asarray(model.shocks_at(second).directions), []
    for _ in range(200):
        responses.append(np.asarray(emission) @ states)
        states = np.asarray(transition) @ states
    effects = []
    for path in np.transpose(responses, (2, 0, 1)):
        sizes = np.abs(path).max(1)
        if np.ptp(path[-20:], axis=0).max() < 1e-3 * sizes[-1] and sizes[-1] > 0.1 * sizes.max():
            effects.append(("level_shift", path[-1]))
        elif sizes[-1] > 1.5 * sizes[:100].max():
            effects.append(("trend_change", path[-1] - path[-2]))
        else:
            lasting = np.sum(sizes > 0.5 * sizes.max()) > 3
            effects.append(("excursion" if lasting else "outlier", path[np.argmax(sizes)]))
    return effects


def _given_the_others(residual: Matrix, seen: np.ndarray) -> tuple[Matrix, int]:
    """Each residual given the other channels', in rows that lack none, and the number of factors."""
    precision, factors = shared_precision(residual)
    joint = residual @ precision / np.sqrt(np.diag(precision))
    return joint * seen[:, seen.any(0)].all(1, keepdims=True), factors


def _joint_outliers(joint: Matrix, errors: Matrix, threshold: float) -> list[_Sighting]:
    """The rows where a channel parts from those that it usually moves with."""
    sightings = []
    for j, column in enumerate(joint.T):
        evidence = Tail.of(column[column != 0]).evidence(column)
        leading = np.abs(column) >= np.abs(joint).max(1)
        for row in np.flatnonzero((evidence > threshold) & leading).tolist():
            finding = Finding("outlier", row, row, float(np.nan_to_num(errors[row, j])))
            sightings.append(_Sighting(finding, j, float(evidence[row])))
    return sightings


def _report(
    table: Table,
    sightings: list[_Sighting],
    threshold: float,
    parts: Matrix,
    description: str,
    *bands: Matrix,
) -> Report:
    """Join sightings that overlap into events, and spread each row's surprise both ways."""
    length, channels = table.values.shape
    groups: list[list[_Sighting]] = []
    end = -math.inf
    for sighting in sorted(sightings, key=lambda sighting: sighting.finding.first):
        if sighting.evidence < threshold - 2:
            continue
        if sighting.finding.first - end > NEIGHBOURS:
            groups.append([])
        groups[-1].append(sighting)
        end = max(end, sighting.finding.last)

    events, alert = [], np.zeros(length)
    for group in groups:
        by_channel = np.zeros(channels)
        np.maximum.at(by_channel, [s.channel for s in group], [s.evidence for s in group])
        order, shares = ranked_channels(by_channel)
        evidence = by_channel.max() - math.log(channels)
        # What lasts names the event, even if its first row stands out more as an outlier.
        own = [s for s in group if s.channel == order[0]]
        lasting = [s for s in own if s.finding.kind != "outlier" and s.evidence >= threshold]
        kind, first, last, size = max(lasting or own, key=lambda s: s.evidence).finding
        if kind in ("outlier", "excursion"):
            strong = [s.finding for s in group if s.evidence >= min(threshold, by_channel.max())]
            first, last = min(f.first for f in strong), max(f.last for f in strong)
        alert[first] = alert_level(evidence, threshold)
        if evidence >= threshold:
            names = tuple(table.names[j] for j in order)
            chance = probability(evidence, _EVEN_ODDS)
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
