"""The main job in one call."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ssjax.backend.checks import require_key
from ssjax.detection import tuning
from ssjax.detection.arrays import Indices
from ssjax.detection.inputs import InputTable, read_input
from ssjax.detection.model.holidays import read_holidays
from ssjax.detection.offline.detect import detect_with_automatic_model
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.user_model import detect_with_user_model
from ssjax.detection.online.detector import (
    Detector,
    TakenRows,
    expected_rows,
    take_rows,
    trained_detector,
    unstarted_detector,
)
from ssjax.detection.online.lookahead import contributions_with_lookahead
from ssjax.detection.report import Event, Progress, Report
from ssjax.detection.scoring import threshold_for
from ssjax.detection.settings import DetectorSettings
from ssjax.filters.cebass.method import CEBASS
from ssjax.frames.libraries import library_of
from ssjax.models.base import LinearModel

_FIELDS_BY_ROW = ("score", "alert", "level", "lower", "upper", "contributions")
_ROWS_BETWEEN_PROGRESS_CALLS = 2**15


def detect(
    data: Any,
    *,
    times: Any = None,
    train: Any = None,
    lookahead: bool = False,
    holidays: Any = None,
    model: Any = None,
    method: Any = None,
    sensitivity: float = 1.0,
    key: PRNGKeyArray | None = None,
    progress: Callable[[float], Any] | None = None,
) -> Report:
    """Find the outliers, shifts and other incidents in a series of one channel or many.

    The model is chosen from the data. The work is linear in the rows, is done in float64, and
    gives the same answer every time.

    Args:
        data: An array of shape (T,) or (T, channels), or a series or a frame. NaN is missing.
        times: The time of each row, as numbers or dates; by default, the frame's date column or
            its index. They may repeat or be out of order.
        train: How many of the first rows to learn from, or a separate history. Each later row is
            then judged by the rows before it alone, as `Detector` would. Without it the whole
            series is judged offline, which suits finding change points.
        lookahead: With `train`, let later rows inform `score`, which is then centred on what it
            describes. The alerts and the events stay causal. Offline scores always look ahead.
        holidays: Dates on which the series may leave its usual pattern. Such a day is reported
            only if it is far unlike the other holidays.
        model: A model to use as it stands, in place of the automatic one. It is told `times`
            only if they are passed as that argument.
        method: The filter to run, in place of the automatic one.
        sensitivity: The most false events to tolerate in 10,000 ordinary rows. Raise it to find
            fainter events.
        key: A random key for methods that draw; a fixed one by default.
        progress: A function to call now and then with the fraction that is done.
    """
    if not isinstance(lookahead, bool | np.bool_):
        raise ValueError(f"`lookahead` must be True or False, but got {lookahead!r}.")
    table = read_input(data, times)
    settings = DetectorSettings(
        model=model,
        method=method,
        threshold=threshold_for(sensitivity),
        key=None if key is None else require_key(key, "detect"),
        times_given=times is not None,
        holidays=read_holidays(holidays),
    )
    settings.check(channels=len(table.channels))
    progress = progress or (lambda fraction: None)
    if train is None:
        return _detect_offline(table, settings, progress)

    if library_of(train) is not None or np.ndim(train) > 0:
        history = read_input(train)
        detector = trained_detector(history, settings._replace(times_given=False)).detector
        rows = expected_rows(detector).read(data, None if history.ticks is None else times)
        report = _detect_online(detector, rows, progress, lookahead=lookahead)
        return _aligned_with_input(report, rows._replace(labels=table.labels), train=0)

    training_rows = _checked_training_rows(train, len(table.values))
    trained = trained_detector(table.take(slice(training_rows)), settings)
    later = table.take(slice(training_rows, None))
    report = _detect_online(trained.detector, later, progress, lookahead=lookahead, earlier=trained)
    return _aligned_with_input(report, table, train=training_rows)


def _checked_training_rows(train: Any, rows: int) -> int:
    if isinstance(train, bool) or not isinstance(train, Integral):
        raise ValueError(f"`train` must be a number of rows or a history, but got {train!r}.")
    if not tuning.FEWEST_ROWS <= int(train) <= rows:
        raise ValueError(
            f"`train` must be between {tuning.FEWEST_ROWS} and the {rows} rows of the data, "
            f"but is {train}."
        )
    return int(train)


def _detect_offline(table: InputTable, settings: DetectorSettings, progress: Progress) -> Report:
    """Sort the rows by time, and judge each by the whole series."""
    order = None if table.ticks is None else np.argsort(table.ticks, kind="stable")
    ordered = table if order is None else table.take(order)
    model = settings.model
    method = settings.method
    if isinstance(method, CEBASS | None) and isinstance(model, LinearModel | None):
        proposer = Proposer(method=method, key=settings.key, cells=table.values.size)
        if model is None:
            report = detect_with_automatic_model(ordered, proposer, settings, progress)
        else:
            report = detect_with_user_model(
                ordered, model, proposer, settings.threshold, use_times=settings.times_given
            )
    else:
        report = _detect_in_two_passes(ordered, settings, progress)
    return _aligned_with_input(report, table, order=order)


def _detect_in_two_passes(
    table: InputTable, settings: DetectorSettings, progress: Progress
) -> Report:
    """For a filter that only runs forwards: calibrate on all the rows, and then start again."""
    detector, held_out = unstarted_detector(table, settings)
    calibrated = take_rows(detector, table, training=held_out).detector
    state = detector.state.with_calibration_of(calibrated.state)
    return _detect_online(dataclasses.replace(detector, state=state), table, progress)


def _detect_online(
    detector: Detector,
    table: InputTable,
    progress: Progress,
    *,
    lookahead: bool = False,
    earlier: TakenRows | None = None,
) -> Report:
    """The report of the detector's pass over the table, with the events that are left pending.

    It starts with the `earlier` rows, if any are given.
    """
    # An empty table still takes one call, which gives its report.
    total = max(len(table.values), 1)
    reports = [] if earlier is None else [earlier.report]
    terms = [] if earlier is None else [earlier.terms]
    for first in range(0, total, _ROWS_BETWEEN_PROGRESS_CALLS):
        stop = first + _ROWS_BETWEEN_PROGRESS_CALLS
        taken = take_rows(detector, table.take(slice(first, stop)))
        detector = taken.detector
        reports.append(taken.report)
        if lookahead:
            terms.append(taken.terms)
        progress(min(stop / total, 1))
    report = _joined(reports)
    report = dataclasses.replace(report, events=report.events + detector.pending)
    if not lookahead or not len(report.score):
        return report
    libraries = [watch.library for watch in detector.shapes]
    parts = contributions_with_lookahead(terms, libraries, detector.monitor.frozen.fitted_channels)
    return dataclasses.replace(report, score=parts.sum(axis=1), contributions=parts)


def _joined(reports: list[Report]) -> Report:
    """The first report, with the results and events of all of them."""
    by_row = {
        name: np.concatenate([getattr(report, name) for report in reports])
        for name in _FIELDS_BY_ROW
    }
    events = tuple(event for report in reports for event in report.events)
    return dataclasses.replace(reports[0], events=events, source=reports[-1].source, **by_row)


def _aligned_with_input(
    report: Report, table: InputTable, *, order: Indices | None = None, train: int | None = None
) -> Report:
    """A report on the table's rows, taken in `order`, as a report on the table as it stands."""
    row_numbers = np.arange(len(table.values))
    input_rows = row_numbers if order is None else order
    report_rows = np.argsort(input_rows)

    def aligned(event: Event) -> Event:
        row = int(input_rows[event.row - report.first_row])
        end_row = int(input_rows[event.end_row - report.first_row])
        return event._replace(
            row=row, time=table.time_at(row), end_row=end_row, end_time=table.time_at(end_row)
        )

    by_row = {name: getattr(report, name)[report_rows] for name in _FIELDS_BY_ROW}
    return dataclasses.replace(
        report,
        events=tuple(aligned(event) for event in report.events),
        data=table.values,
        times=row_numbers if table.labels is None else table.labels,
        train=train,
        first_row=0,
        settled=(),
        **by_row,
    )
