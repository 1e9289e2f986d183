"""Judging a whole series at once, under a user's model. The rows are in order of time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.detection import tuning
from ssjax.detection.arrays import AnyArray
from ssjax.detection.events import ChannelEvent, ShockEffect, effect_of_shock
from ssjax.detection.inputs import InputTable
from ssjax.detection.model.description import describe_user_model
from ssjax.detection.offline.merge import ScoredChannelEvent, offline_report
from ssjax.detection.offline.proposals import Proposer, likely_anomalies
from ssjax.detection.report import Band, Report
from ssjax.detection.scoring import Surprises, evidence_for, surprise_by_channel, two_sided_score
from ssjax.detection.timeline import Timeline
from ssjax.filters.cebass.anomalies import anomalies
from ssjax.filters.cebass.method import CEBASS
from ssjax.inference.filter import filter as run_filter
from ssjax.math.linalg import diagonal, matmul
from ssjax.models.base import LinearModel

# A shock moves a channel if it does so by more than this share of its largest effect.
_NEGLIGIBLE_EFFECT = 1e-6


class _UserModelPass(NamedTuple):
    """What CE-BASS makes of the series. Its components are the channels, and then the shocks."""

    probability: Float[AnyArray, "time components"]
    size: Float[AnyArray, "time components"]
    ok: Bool[AnyArray, ""]
    expected: Float[AnyArray, "time p"]
    variance: Float[AnyArray, "time p"]
    impulse_responses: Float[AnyArray, "rows p shocks"]


def detect_with_user_model(
    table: InputTable, model: LinearModel, proposer: Proposer, threshold: float, *, use_times: bool
) -> Report:
    """CE-BASS's anomalies, with its own probabilities. The level and the band are its forecasts."""
    if not np.isfinite(table.values).any():
        raise ValueError("Too few rows: the data have no observed value.")
    table.check_covariates(model, 0, labels_are_times=use_times)
    times = None
    if use_times and table.ticks is not None:
        timeline = Timeline.of(table.ticks, table.style)
        times = (table.ticks - table.ticks[0]) / timeline.ticks_per_unit
        model.check_time_deltas(np.diff(times))
    method = proposer.method
    if method is None:
        method = CEBASS(tuning.USER_MODEL_PARTICLES, horizons=tuning.USER_MODEL_HORIZONS)
    result = proposer._replace(method=method).run(_run_cebass, model, table.values, times)
    if not result.ok:
        raise ValueError("The filter failed: the model cannot produce the data.")

    expected = np.asarray(result.expected)
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.nan_to_num((table.values - expected) ** 2 / result.variance, posinf=0)
    surprises = Surprises._make(
        [surprise_by_channel(squares, is_binary=False)] * len(Surprises._fields)
    )
    return offline_report(
        table,
        _channel_events(result, model.channels),
        threshold=threshold,
        contributions=two_sided_score(np.asarray(surprises.score_inputs()), shapes=None),
        band=Band.about(expected, np.sqrt(result.variance)),
        description=describe_user_model(model, method),
        source=model,
    )


def _channel_events(result: _UserModelPass, channels: int) -> list[ScoredChannelEvent]:
    """Each likely anomaly, as an event in every channel that it moves."""
    effects = [ShockEffect(kind="outlier", sizes=unit) for unit in np.eye(channels)]
    for response in np.moveaxis(np.asarray(result.impulse_responses), -1, 0):
        effects.append(effect_of_shock(response))

    events = []
    for anomaly in likely_anomalies(np.asarray(result.probability)):
        effect = effects[anomaly.component]
        sizes = result.size[anomaly.row, anomaly.component] * effect.sizes
        # The probability is already joint, so this cancels the report's correction for channels.
        evidence = evidence_for(anomaly.probability) + math.log(channels)
        moved = np.abs(effect.sizes) > _NEGLIGIBLE_EFFECT * np.abs(effect.sizes).max()
        for channel in np.flatnonzero(moved).tolist():
            event = ChannelEvent.at(anomaly.row, kind=effect.kind, size=float(sizes[channel]))
            events.append(ScoredChannelEvent(event=event, evidence=evidence, channel=channel))
    return events


def _run_cebass(
    model: LinearModel, ys: Array, *, method: CEBASS, times: Array | None, key: PRNGKeyArray
) -> _UserModelPass:
    keep = ("expected", "expected_cov")
    forecasts = run_filter(model, ys, method=method, times=times, key=key, keep=keep)
    found = anomalies(model, ys, method=method, times=times, key=key)
    return _UserModelPass(
        probability=found.probability,
        size=found.size,
        ok=found.ok,
        expected=forecasts.expected,
        variance=diagonal(forecasts.expected_cov),
        impulse_responses=_impulse_responses(model),
    )


def _impulse_responses(model: LinearModel) -> Float[Array, "rows p shocks"]:
    """`C A^k d` for each shock's direction d, by the matrices of row 1: row 0 has no transition."""
    row = jnp.ones((), jnp.int32)
    transition = model.transition_at(row).matrix
    observation = model.emission_at(row).matrix

    def advance(states: Array, _: None) -> tuple[Array, Array]:
        return matmul(transition, states), matmul(observation, states)

    directions = model.shocks_at(row).directions
    _, responses = jax.lax.scan(advance, directions, length=tuning.IMPULSE_RESPONSE_ROWS)
    return responses
