"""The main job in one call."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ssjax.backend.checks import require_key
from ssjax.detection.inputs import Table, read_table
from ssjax.detection.model.preprocessing import FEWEST_ROWS
from ssjax.detection.offline.detect import hindsight
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.user_model import with_model
from ssjax.detection.online.detector import Detector, build, learn
from ssjax.detection.online.training import check_choices
from ssjax.detection.report import Event, Report
from ssjax.detection.scoring import threshold_for
from ssjax.filters.cebass.method import CEBASS
from ssjax.models.base import LinearModel

_BY_ROW = ("score", "alert", "level", "lower", "upper", "contributions")
_ROWS_AT_ONCE = 2**15


def detect(
    data: Any,
    *,
    times: Any = None,
    train: Any = None,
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
        data: An array of shape (T,) or (T, channels), a Series or a DataFrame. NaN is missing.
        times: The time of each row, as numbers or dates; by default, the pandas index. They may
            repeat or be out of order.
        train: How many of the first rows to learn from, or a separate history. Each later row is
            then judged by the rows before it alone, as `Detector` would. Without it the whole
            series is judged in hindsight, which suits finding change points.
        model: A model to use as it stands, in place of the automatic one. It is told `times`
            only if they are passed as that argument.
        method: The filter to run, in place of the automatic one.
        sensitivity: The most false events to tolerate in 10,000 ordinary rows. Raise it to find
            fainter events.
        key: A random key for methods that draw; a fixed one by default.
        progress: A function to call now and then with the fraction that is done.
    """
    table, timed = read_table(data, times), times is not None
    threshold = threshold_for(sensitivity)
    check_choices(model, method, table.values.shape[1])
    progress = progress or (lambda fraction: None)
    key = None if key is None else require_key(key, "detect")
    choices = model, method, sensitivity, key
    if train is None:
        order = None if table.ticks is None else np.argsort(table.ticks, kind="stable")
        ordered = table if order is None else table.take(order)
        if not isinstance(method, CEBASS | None) or not isinstance(model, LinearModel | None):
            report = _second_pass(ordered, choices, timed, progress)
        elif model is None:
            report = hindsight(
                ordered, Proposer(method, key, table.values.size), threshold, progress
            )
        else:
            proposer = Proposer(method, key, table.values.size)
            report = with_model(ordered, model, proposer, threshold, timed)
        return _for_table(report, table, order)
    if np.ndim(train) > 0:
        history = read_table(train)
        detector = learn(history, *choices, timed=False)[0]
        rows = detector._read(data, None if history.ticks is None else times)
        report = _follow(detector, rows, [], progress)
        return _for_table(report, rows._replace(labels=table.labels), None, train=0)
    if isinstance(train, bool) or not isinstance(train, Integral):
        raise ValueError(f"`train` must be a number of rows or a history, but got {train!r}.")
    if not FEWEST_ROWS <= int(train) <= len(table.values):
        raise ValueError(
            f"`train` must be between {FEWEST_ROWS} and the {len(table.values)} rows of the data, "
            f"but is {train}."
        )
    detector, start = learn(table.take(slice(train)), *choices, timed=timed)
    report = _follow(detector, table.take(slice(train, None)), [start], progress)
    return _for_table(report, table, None, train=int(train))


def _follow(
    detector: Detector, table: Table, reports: list[Report], progress: Callable[[float], Any]
) -> Report:
    """One report from earlier ones and from the detector's pass over the table."""
    total = max(len(table.values), 1)
    for first in range(0, total, _ROWS_AT_ONCE):
        detector, report = detector._take(table.take(slice(first, first + _ROWS_AT_ONCE)))
        reports = [*reports, report]
        progress(min((first + _ROWS_AT_ONCE) / total, 1))
    arrays = {name: np.concatenate([getattr(r, name) for r in reports]) for name in _BY_ROW}
    events = (*(event for report in reports for event in report.events), *detector.pending)
    return dataclasses.replace(reports[0], events=events, **arrays)


def _second_pass(
    table: Table, choices: tuple[Any, ...], timed: bool, progress: Callable[[float], Any]
) -> Report:
    """Hindsight for a filter that only runs forwards: calibrate on all rows, then start again."""
    fresh, pattern = build(table, *choices, timed=timed)
    learned = fresh._take(table, pattern)[0].state
    kept = ("observed", "second_value", "usual_sizes", "width", "power", "calibration")
    state = fresh.state._replace(**{name: getattr(learned, name) for name in kept})
    return _follow(dataclasses.replace(fresh, state=state), table, [], progress)


def _for_table(report: Report, table: Table, order: Any, train: int | None = None) -> Report:
    """A report on the table's rows, taken in `order`, as a report on the table as it stands."""
    rows = np.arange(len(table.values))
    source = rows if order is None else order
    back = np.argsort(source)

    def placed(event: Event) -> Event:
        row, end = (int(source[r - report.first_row]) for r in (event.row, event.end_row))
        times = {"time": table.time_at(row), "end_time": table.time_at(end)}
        return event._replace(row=row, end_row=end, **times)

    return dataclasses.replace(
        report,
        events=tuple(map(placed, report.events)),
        data=table.values,
        times=rows if table.labels is None else table.labels,
        train=train,
        first_row=0,
        settled=(),
        **{name: getattr(report, name)[back] for name in _BY_ROW},
    )
