"""Measures of a detector against labels. NumPy in, Python numbers out.

`labels` is true on the rows of an anomaly, and each run of true rows is one incident. A higher
score means a more anomalous row.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ssjax.backend.checks import require_choice, require_count
from ssjax.detection.arrays import Mask, Vector, true_runs
from ssjax.frames.labels import label_codes
from ssjax.frames.libraries import library_of
from ssjax.frames.notices import warn_caller
from ssjax.frames.read import LabelledValues, read_concrete

__all__ = [
    "average_precision",
    "change_point_f1",
    "event_scores",
    "nab_score",
    "point_adjusted_f1",
]


class _NabCosts(NamedTuple):
    """The costs of a false alarm and of a missed window, beside a reward of 1 at the earliest."""

    false_alarm: float
    miss: float


_NAB_PROFILES = {
    "standard": _NabCosts(false_alarm=0.11, miss=1.0),
    "reward_low_FP_rate": _NabCosts(false_alarm=0.22, miss=1.0),
    "reward_low_FN_rate": _NabCosts(false_alarm=0.11, miss=2.0),
}
# NAB's probationary period, which is not scored.
_NAB_UNSCORED_SHARE = 0.15
_NAB_MOST_UNSCORED_ROWS = 750


class _LabelledScores(NamedTuple):
    labels: Mask
    scores: Vector


class _ThresholdSweep:
    """Each distinct score as a threshold, highest first."""

    def __init__(self, scores: Vector) -> None:
        self._order = np.argsort(-scores, kind="stable")
        ranked = scores[self._order]
        self._is_last_of_tie = np.append(ranked[1:] != ranked[:-1], True)
        self._thresholds = ranked[self._is_last_of_tie]

    def totals(self, terms: np.ndarray) -> np.ndarray:
        """For each threshold, the sum of `terms` over the rows that reach it."""
        return np.cumsum(terms[self._order])[self._is_last_of_tie]

    def value_at(self, measures: Vector, threshold: float | None) -> float:
        """A measure at this threshold, or at the best one for None. With no alarm it is zero."""
        measures = np.append(0, measures)
        if threshold is None:
            return float(measures.max())
        return float(measures[np.sum(self._thresholds >= threshold)])


class EventScores(NamedTuple):
    """How well alarms match incidents."""

    precision: float
    """The share of alarms that touch an incident; 1 if there is no alarm."""
    recall: float
    """The share of incidents with an alarm; 1 if there is no incident."""
    f1: float
    """The harmonic mean of the two."""
    delay: float
    """The mean rows from a found incident's start to its first alarm; NaN if none was found."""


def average_precision(labels: Any, scores: Any) -> float:
    """The area under the precision-recall curve, row by row, with no adjustment.

    It is the sum over thresholds of precision times the gain in recall; tied scores share one
    threshold. Random scores get about the share of anomalous rows.
    """
    labels, scores = _checked_pair(labels, scores)
    if not labels.any():
        raise ValueError("`labels` has no anomalous row, so average precision is undefined.")
    sweep = _ThresholdSweep(scores)
    hits = sweep.totals(labels)
    flagged = sweep.totals(np.ones(labels.size))
    return float(np.sum(np.diff(hits, prepend=0) * hits / flagged) / hits[-1])


def event_scores(labels: Any, alarms: Any, *, margin: int = 0) -> EventScores:
    """Precision, recall and delay, counting each incident and each run of alarms once.

    Args:
        labels: True on the rows of an incident.
        alarms: True where the detector fires, such as `report.alert >= 0.5`.
        margin: How many rows after an incident's end an alarm still counts for it.
    """
    labels, alarms = _checked_pair(labels, alarms, name="alarms")
    _checked_flags("alarms", alarms)
    margin = require_count("margin", margin, minimum=0)
    incidents = true_runs(labels)
    covered = np.zeros_like(labels)
    delays = []
    for start, stop in incidents:
        covered[start : stop + margin] = True
        alarm_offsets = np.flatnonzero(alarms[start : stop + margin])
        if alarm_offsets.size:
            delays.append(alarm_offsets[0])
    is_true_alarm = [covered[start:stop].any() for start, stop in true_runs(alarms > 0)]
    precision = float(np.mean(is_true_alarm)) if is_true_alarm else 1.0
    recall = len(delays) / len(incidents) if len(incidents) else 1.0
    delay = float(np.mean(delays)) if delays else np.nan
    return EventScores(precision=precision, recall=recall, f1=_f1(precision, recall), delay=delay)


def change_point_f1(truth: Any, found: Iterable[int], *, margin: int = 5) -> float:
    """The F1 of change points that lie within `margin` rows (van den Burg and Williams 2020).

    `truth` is a list of rows, or one such list for each annotator. Precision is against their
    union and recall is their mean. Each found row matches one true row at most. As in the paper,
    row 0 counts as a change point in every list, so that "no change" can be a right answer.
    """
    margin = require_count("margin", margin, minimum=0)
    truth = list(truth.values() if isinstance(truth, Mapping) else truth)
    if not any(isinstance(rows, Iterable) for rows in truth):
        truth = [truth]
    annotations = [{0} | {int(row) for row in rows} for rows in truth]
    candidates = sorted({0} | {int(row) for row in found})

    def matches(rows: set[int]) -> int:
        # On a line, giving each true row the earliest free candidate is a maximum matching.
        count = 0
        free = 0
        for row in sorted(rows):
            while free < len(candidates) and candidates[free] < row - margin:
                free += 1
            if free < len(candidates) and candidates[free] <= row + margin:
                count += 1
                free += 1
        return count

    precision = matches(set().union(*annotations)) / len(candidates)
    recall = float(np.mean([matches(rows) / len(rows) for rows in annotations]))
    return _f1(precision, recall)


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
    costs = _NAB_PROFILES[profile]
    scored = []
    gains = []
    windows = 0
    for series in _corpus(labels, scores):
        unscored = min(int(_NAB_UNSCORED_SHARE * series.labels.size), _NAB_MOST_UNSCORED_ROWS)
        scored.append(series.scores[unscored:])
        gains.append(_nab_gains(series, unscored, costs)[unscored:])
        windows += len(true_runs(series.labels[unscored:]))
    if not windows:
        raise ValueError("`labels` has no window among the scored rows, so there is no NAB score.")
    sweep = _ThresholdSweep(np.concatenate(scored))
    total = sweep.value_at(sweep.totals(np.concatenate(gains)), threshold)
    return 100 * total / (windows * (1 + costs.miss))


def _nab_gains(series: _LabelledScores, unscored: int, costs: _NabCosts) -> Vector:
    """What each row adds to the raw score when a falling threshold makes it an alarm."""
    gains = np.full(series.labels.size, -costs.false_alarm)
    for start, stop in true_runs(series.labels):
        # A false alarm costs less just after a window.
        widths_after = np.arange(1, gains.size - stop + 1) / max(stop - start - 1, 1)
        gains[stop:] = costs.false_alarm * _nab_sigmoid(widths_after)
        rows = np.arange(max(start, unscored), stop)
        reward = costs.miss + _nab_sigmoid((rows - stop) / (stop - start)) / _nab_sigmoid(-1.0)
        # Inside a window, a row adds only what it gains over the best alarm so far.
        order = np.argsort(-series.scores[rows], kind="stable")
        gains[rows[order]] = np.diff(np.maximum.accumulate(reward[order]), prepend=0)
    return gains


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
    corpus = _corpus(labels, scores)
    for series in corpus:
        for start, stop in true_runs(series.labels):
            series.scores[start:stop] = series.scores[start:stop].max()
    labels = np.concatenate([series.labels for series in corpus])
    if not labels.any():
        raise ValueError("`labels` has no anomalous row, so F1 is undefined.")
    sweep = _ThresholdSweep(np.concatenate([series.scores for series in corpus]))
    hits = sweep.totals(labels)
    flagged = sweep.totals(np.ones(labels.size))
    return sweep.value_at(2 * hits / (flagged + labels.sum()), threshold)


def _nab_sigmoid(position: Vector | float) -> np.ndarray:
    """NAB's `2 / (1 + exp(5 x)) - 1`, for x in window widths after a window's end; -1 beyond 3."""
    return np.where(position > 3, -1, -np.tanh(2.5 * position))


def _f1(precision: float, recall: float) -> float:
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def _checked_flags(name: str, values: np.ndarray) -> Mask:
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"`{name}` must hold only booleans, or zeros and ones, with none missing.")
    return values.astype(bool)


def _read_column(data: Any, name: str) -> LabelledValues:
    """A series, or a frame that has one column beside its dates, as a vector."""
    read = read_concrete(data, name)
    is_one_column = read.column_names is not None and read.values.shape[1:] == (1,)
    return read._replace(values=read.values[:, 0]) if is_one_column else read


def _warn_unless_aligned(labels: LabelledValues, scores: LabelledValues, name: str) -> None:
    if labels.labels is None or scores.labels is None:
        return
    first = label_codes(labels.labels)
    second = label_codes(scores.labels)
    if first.kind != second.kind or first.counts_rows or second.counts_rows:
        return
    if not np.array_equal(first.codes, second.codes):
        warn_caller(
            f"`labels` and `{name}` differ in their index or dates, but their rows are paired by "
            "position. Give both the same rows in the same order."
        )


def _checked_pair(labels: Any, scores: Any, name: str = "scores") -> _LabelledScores:
    """Checked copies of one series' labels and scores. Messages call the scores `name`."""
    read_labels = _read_column(labels, "labels")
    read_scores = _read_column(scores, name)
    labels = _checked_flags("labels", read_labels.values)
    scores = np.array(read_scores.values, dtype=float)
    if labels.ndim != 1 or labels.shape != scores.shape:
        raise ValueError(
            "Labels and scores must be vectors of one length, but have shapes "
            f"{labels.shape} and {scores.shape}."
        )
    if np.isnan(scores).any():
        raise ValueError(f"`{name}` is NaN at row {np.flatnonzero(np.isnan(scores))[0]}.")
    _warn_unless_aligned(read_labels, read_scores, name)
    return _LabelledScores(labels=labels, scores=scores)


def _corpus(labels: Any, scores: Any) -> list[_LabelledScores]:
    """One series or a list of them, as a list."""
    first = next(iter(labels), None) if isinstance(labels, list | tuple) else None
    if library_of(first) is None and np.asarray(first).ndim == 0:
        return [_checked_pair(labels, scores)]
    if len(labels) != len(scores):
        raise ValueError(f"There are {len(labels)} series of labels but {len(scores)} of scores.")
    return [_checked_pair(flags, values) for flags, values in zip(labels, scores, strict=True)]
