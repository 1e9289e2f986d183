"""Measures of a detector against labels. NumPy in, Python numbers out.

`labels` is true on the rows of an anomaly, and each run of true rows is one incident. A higher
score means a more anomalous row.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.backend.checks import require_choice, require_count

__all__ = [
    "average_precision",
    "change_point_f1",
    "event_scores",
    "nab_score",
    "point_adjusted_f1",
]

# The costs of a false alarm and of a missed window, beside a reward of 1 for the earliest alarm.
_NAB_PROFILES = {
    "standard": (0.11, 1.0),
    "reward_low_FP_rate": (0.22, 1.0),
    "reward_low_FN_rate": (0.11, 2.0),
}


class EventScores(NamedTuple):
    """How well alarms match incidents."""

    precision: float
    """The share of alarms that touch an incident; 1 if there is no alarm."""
    recall: float
    """The share of incidents with an alarm; 1 if there is no incident."""
    f1: float
    delay: float
    """The mean rows from a found incident's start to its first alarm; NaN if none was found."""


def average_precision(labels: Any, scores: Any) -> float:
    """The area under the precision-recall curve, row by row, with no adjustment.

    It is the sum over thresholds of precision times the gain in recall; tied scores share one
    threshold. Random scores get about the share of anomalous rows.
    """
    labels, scores = _pair(labels, scores)
    if not labels.any():
        raise ValueError("`labels` has no anomalous row, so average precision is undefined.")
    _, (hits, flagged) = _sweep(scores, labels, np.ones(labels.size))
    return float(np.sum(np.diff(hits, prepend=0) * hits / flagged) / hits[-1])


def event_scores(labels: Any, alarms: Any, *, margin: int = 0) -> EventScores:
    """Precision, recall and delay, counting each incident and each run of alarms once.

    Args:
        labels: True on the rows of an incident.
        alarms: True where the detector fires, such as `report.alert >= 0.5`.
        margin: How many rows after an incident's end an alarm still counts for it.
    """
    labels, alarms = _pair(labels, _flags("alarms", alarms))
    margin = require_count("margin", margin, minimum=0)
    covered, delays, incidents = np.zeros_like(labels), [], _runs(labels)
    for start, stop in incidents:
        covered[start : stop + margin] = True
        delays.extend(np.flatnonzero(alarms[start : stop + margin])[:1])
    true = [covered[start:stop].any() for start, stop in _runs(alarms > 0)]
    precision = float(np.mean(true)) if true else 1.0
    recall = len(delays) / len(incidents) if len(incidents) else 1.0
    delay = float(np.mean(delays)) if delays else np.nan
    return EventScores(precision, recall, _f1(precision, recall), delay)


def change_point_f1(truth: Any, found: Iterable[int], *, margin: int = 5) -> float:
    """The F1 of change points that lie within `margin` rows (van den Burg and Williams 2020).

    `truth` is a list of rows, or one such list for each annotator. Precision is against their
    union and recall is their mean. Each found row matches one true row at most. As in the paper,
    row 0 counts as a change point in every list, so that "no change" can be a right answer.
    """
    margin = require_count("margin", margin, minimum=0)
    truth = list(truth.values() if isinstance(truth, Mapping) else truth)
    nested = any(isinstance(rows, Iterable) for rows in truth)
    annotations = [{0, *map(int, rows)} for rows in (truth if nested else [truth])]
    candidates = sorted({0, *map(int, found)})

    def matches(rows: set[int]) -> int:
        # On a line, giving each true row the earliest free candidate is a maximum matching.
        count, free = 0, 0
        for row in sorted(rows):
            while free < len(candidates) and candidates[free] < row - margin:
                free += 1
            if free < len(candidates) and candidates[free] <= row + margin:
                count, free = count + 1, free + 1
        return count

    precision = matches(set().union(*annotations)) / len(candidates)
    return _f1(precision, float(np.mean([matches(rows) / len(rows) for rows in annotations])))


def nab_score(
    labels: Any, scores: Any, *, threshold: float | None = None, profile: str = "standard"
) -> float:
    """The score of the Numenta Anomaly Benchmark (Lavin and Ahmad 2015): 0 is silence, 100 perfect.

    The first alarm in a labelled window earns more the earlier it is, and every alarm outside
    one is charged. The first 15% of each series, up to 750 rows, is not scored.

    Args:
        labels: True inside the windows: one series, or a list of series that form a corpus.
        scores: The detector's output, in the same form.
        threshold: A score this high or higher is an alarm. By default, as in NAB, the one
            threshold that is best for the whole corpus.
        profile: "standard", "reward_low_FP_rate" or "reward_low_FN_rate".
    """
    require_choice("profile", profile, tuple(_NAB_PROFILES))
    false_alarm, miss = _NAB_PROFILES[profile]
    values, gains, windows = [], [], 0
    for series_labels, series_scores in _corpus(labels, scores):
        unscored = min(int(0.15 * series_labels.size), 750)
        gain = np.full(series_labels.size, -false_alarm)
        for start, stop in _runs(series_labels):
            after = np.arange(1, gain.size - stop + 1) / max(stop - start - 1, 1)
            gain[stop:] = false_alarm * _nab_sigmoid(after)
            rows = np.arange(max(start, unscored), stop)
            reward = miss + _nab_sigmoid((rows - stop) / (stop - start)) / _nab_sigmoid(-1.0)
            # As the threshold falls, a row adds only what it gains over the window's best so far.
            order = np.argsort(-series_scores[rows], kind="stable")
            gain[rows[order]] = np.diff(np.maximum.accumulate(reward[order]), prepend=0)
            windows += bool(rows.size)
        values.append(series_scores[unscored:])
        gains.append(gain[unscored:])
    if not windows:
        raise ValueError("`labels` has no window among the scored rows, so there is no NAB score.")
    thresholds, (totals,) = _sweep(np.concatenate(values), np.concatenate(gains))
    totals = np.append(0, totals)
    total = totals.max() if threshold is None else totals[np.sum(thresholds >= threshold)]
    return float(100 * total / (windows * (1 + miss)))


def point_adjusted_f1(labels: Any, scores: Any, *, threshold: float | None = None) -> float:
    """F1 after crediting a whole incident for one alarm anywhere in it (Xu et al. 2018).

    **Random scores do well on this measure**, often better than published detectors, so it
    warns on each use. Compare with papers by it, and judge by `average_precision`.

    The arguments are those of `nab_score`; by default, the best single threshold is used.
    """
    warnings.warn(
        "Random scores do well on point-adjusted F1; judge a detector by average_precision.",
        UserWarning,
        stacklevel=2,
    )
    pairs = _corpus(labels, scores)
    for series_labels, series_scores in pairs:
        for start, stop in _runs(series_labels):
            series_scores[start:stop] = series_scores[start:stop].max()
    labels, scores = (np.concatenate(part) for part in zip(*pairs, strict=True))
    if not labels.any():
        raise ValueError("`labels` has no anomalous row, so F1 is undefined.")
    thresholds, (hits, flagged) = _sweep(scores, labels, np.ones(labels.size))
    f1 = np.append(0, 2 * hits / (flagged + hits[-1]))
    return float(f1.max() if threshold is None else f1[np.sum(thresholds >= threshold)])


def _nab_sigmoid(position: Any) -> np.ndarray:
    return np.where(position > 3, -1, -np.tanh(2.5 * position))


def _f1(precision: float, recall: float) -> float:
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def _runs(flags: Bool[np.ndarray, " time"]) -> Int[np.ndarray, "runs 2"]:
    """The first row of each run of true values, and the row after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _sweep(
    scores: Float[np.ndarray, " time"], *terms: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each distinct score, highest first, and each term's total over the rows that reach it."""
    order = np.argsort(-scores, kind="stable")
    ranked = scores[order]
    last = np.append(ranked[1:] != ranked[:-1], True)
    return ranked[last], [np.cumsum(term[order])[last] for term in terms]


def _flags(name: str, values: Any) -> Bool[np.ndarray, " time"]:
    values = np.asarray(values)
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"`{name}` must hold only booleans, or zeros and ones.")
    return values.astype(bool)


def _pair(labels: Any, scores: Any) -> tuple[np.ndarray, np.ndarray]:
    labels, scores = _flags("labels", labels), np.array(scores, dtype=float)
    if labels.ndim != 1 or labels.shape != scores.shape:
        raise ValueError(
            "Labels and scores must be vectors of one length, but have shapes "
            f"{labels.shape} and {scores.shape}."
        )
    if np.isnan(scores).any():
        raise ValueError(f"`scores` is NaN at row {np.flatnonzero(np.isnan(scores))[0]}.")
    return labels, scores


def _corpus(labels: Any, scores: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    if not (isinstance(labels, list | tuple) and labels and np.ndim(labels[0])):
        return [_pair(labels, scores)]
    if len(labels) != len(scores):
        raise ValueError(f"There are {len(labels)} series of labels but {len(scores)} of scores.")
    return [_pair(*pair) for pair in zip(labels, scores, strict=True)]
