"""Judging a whole series at once, under a user's model. The rows are in order of time."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ssjax.detection.events import Finding
from ssjax.detection.inputs import Table, Timeline
from ssjax.detection.offline.merge import Sighting, report_on
from ssjax.detection.offline.proposals import Proposer, clusters
from ssjax.detection.online.training import describe_choices
from ssjax.detection.report import BAND, Report
from ssjax.detection.scoring import evidence_for, surprise_parts
from ssjax.filters.cebass.anomalies import anomalies
from ssjax.filters.cebass.method import CEBASS
from ssjax.inference.filter import filter as run_filter
from ssjax.math.linalg import diagonal, matmul
from ssjax.models.base import LinearModel

_RESPONSE_ROWS = 200


def with_model(
    table: Table, model: LinearModel, proposer: Proposer, threshold: float, timed: bool
) -> Report:
    """CE-BASS's verdict, with its own probabilities. The level and the band are its forecasts."""
    if not np.isfinite(table.values).any():
        raise ValueError("Too few rows: the data have no observed value.")
    channels, times = model.channels, None
    if timed and table.ticks is not None:
        times = (table.ticks - table.ticks[0]) / Timeline.of(table).per_unit
        model.check_time_deltas(np.diff(times))
    proposer = proposer._replace(method=proposer.method or CEBASS(40, horizons=(1, 2, 4, 8, 16)))
    found, level, variances, responses = proposer.run(_verdict, model, table.values, times)
    if not found.ok:
        raise ValueError("The filter failed: the model cannot produce the data.")

    effects = [("outlier", weights) for weights in np.eye(channels)]
    effects += [_effect(response) for response in np.transpose(responses, (2, 0, 1))]
    sightings = []
    for row, component, chance in clusters(found.probability):
        kind, weights = effects[component]
        evidence = evidence_for(chance) + math.log(channels)
        for j in np.flatnonzero(np.abs(weights) > 1e-6 * np.abs(weights).max()):
            finding = Finding(kind, row, row, found.size[row, component] * weights[j])
            sightings.append(Sighting(finding, int(j), evidence))
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.nan_to_num((table.values - level) ** 2 / variances, posinf=0)
    bands = (level + side * BAND * np.sqrt(variances) for side in (-1, 1))
    parts, description = surprise_parts(squares, False), describe_choices(model, proposer.method)
    return report_on(table, sightings, threshold, parts, description, level, *bands)


def _verdict(model: LinearModel, ys: Array, **options: Any) -> tuple[Any, Array, Array, Array]:
    """The anomalies, the forecasts, and how the channels respond to each shock over time."""
    forecasts = run_filter(model, ys, keep=("expected", "expected_cov"), **options)
    second: Any = np.int32(1)
    transition, emission = model.transition_at(second).matrix, model.emission_at(second).matrix
    _, responses = jax.lax.scan(
        lambda states, _: (matmul(transition, states), matmul(emission, states)),
        model.shocks_at(second).directions,
        length=_RESPONSE_ROWS,
    )
    found = anomalies(model, ys, **options)
    return found, forecasts.expected, diagonal(forecasts.expected_cov), responses


def _effect(response: np.ndarray) -> tuple[str, np.ndarray]:
    """The kind of event that a shock with this response makes, and its size in each channel."""
    sizes = np.abs(response).max(1)
    settled = np.ptp(response[-20:], axis=0).max() < 1e-3 * sizes[-1]
    if settled and sizes[-1] > 0.1 * sizes.max():
        return "level_shift", response[-1]
    if sizes[-1] > 1.5 * sizes[: _RESPONSE_ROWS // 2].max():
        return "trend_change", response[-1] - response[-2]
    lasting = np.sum(sizes > 0.5 * sizes.max()) > 3
    return "excursion" if lasting else "outlier", response[np.argmax(sizes)]
