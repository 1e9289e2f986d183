"""The streaming detector."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ssjax.backend.checks import require_key
from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.inputs import InputTable, read_input
from ssjax.detection.model.patterns import phases_in_bins
from ssjax.detection.model.preprocessing import preprocess
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.structure import StructuralParameters
from ssjax.detection.online.alarms import AlarmState
from ssjax.detection.online.forecaster import MonitorInput
from ssjax.detection.online.history import HistoryBuffer
from ssjax.detection.online.loop import run_monitor, start_monitor
from ssjax.detection.online.monitor import Monitor, MonitorOutput, MonitorState
from ssjax.detection.online.record import detector_fields, detector_record
from ssjax.detection.online.training import train_monitor
from ssjax.detection.report import Band, Event, Report
from ssjax.detection.scoring import threshold_for
from ssjax.detection.settings import DetectorSettings
from ssjax.detection.timeline import Timeline, label_of_tick, steps_between
from ssjax.frames.libraries import is_table, library_of, xarray_row
from ssjax.frames.read import read_concrete

# Where an alarm lies in the window at whose last row its event is settled.
_SETTLED_ALARM_INDEX = tuning.HISTORY_ROWS - 1 - tuning.SETTLING_ROWS


class Detector(eqx.Module):
    """`detect` for rows that arrive over time. Make one with `Detector.fit(history)`.

    A detector is immutable and of constant size. Each row is judged by the rows before it, and
    the results do not depend on how the rows are cut into calls.
    """

    monitor: Monitor
    state: MonitorState
    timeline: Timeline
    scaling: Scaling
    structures: StructuralParameters
    """Stacked over channels."""
    alarm_state: AlarmState
    history: HistoryBuffer
    threshold: Float[np.ndarray, ""]
    channels: tuple[Any, ...] = eqx.field(static=True)
    """The column names, or the column numbers from 0."""
    named: bool = eqx.field(static=True)
    """Whether the columns have names."""
    description: str = eqx.field(static=True)
    """The model, in words."""

    @staticmethod
    def fit(
        history: Any,
        *,
        times: Any = None,
        model: Any = None,
        method: Any = None,
        sensitivity: float = 1.0,
        key: PRNGKeyArray | None = None,
    ) -> "Detector":
        """Learn what is ordinary from `history`. The arguments are those of `detect`."""
        table = read_input(history, times)
        settings = DetectorSettings(
            model=model,
            method=method,
            threshold=threshold_for(sensitivity),
            key=None if key is None else require_key(key, "Detector"),
            times_given=times is not None,
        )
        detector, _ = trained_detector(table, settings)
        return detector

    @property
    def rows_seen(self) -> int:
        """How many rows it has taken in, the history included."""
        return int(self.state.row)

    @property
    def pending(self) -> tuple[Event, ...]:
        """The event that has raised its alert but is not settled yet, if there is one."""
        window_start = self.rows_seen - tuning.HISTORY_ROWS
        return tuple(
            _event_of_alarm(self, self.history, alarm, window_start)
            for alarm in np.flatnonzero(self.history.is_alarm).tolist()
            if alarm > _SETTLED_ALARM_INDEX
        )

    def update(self, rows: Any, *, times: Any = None) -> tuple["Detector", Report]:
        """Judge one row or a chunk, and learn from it. Returns the new detector and a report.

        `alert` fires at once. The event follows 24 rows later, when an outlier can be told from
        a shift, in the report of the call that takes in that row; until then it is `pending`.
        """
        return take_rows(self, read_new_rows(self, rows, times))

    def score(self, rows: Any, *, times: Any = None) -> Report:
        """The report that `update` would give, with nothing learned."""
        _, report = self.update(rows, times=times)
        return report

    def to_saved(self) -> dict[str, Any]:
        """The flat record that `ssjax.save` writes."""
        return detector_record(self)

    @classmethod
    def from_saved(cls, record: dict[str, Any]) -> Self:
        """The detector that `to_saved` described. Raises `LookupError` if the record is too new."""
        return cls(**detector_fields(record))

    def __repr__(self) -> str:
        return f"Detector(rows_seen={self.rows_seen}). {self.description}"


def trained_detector(table: InputTable, settings: DetectorSettings) -> tuple[Detector, Report]:
    """A detector that has taken in the training rows, and its report on them."""
    detector, seasonal = unstarted_detector(table, settings)
    return take_rows(detector, table, training_seasonal=seasonal)


def unstarted_detector(table: InputTable, settings: DetectorSettings) -> tuple[Detector, Matrix]:
    """A detector for this table that has seen no row yet, and the table's seasonal part."""
    settings.check(channels=len(table.channels))
    data = preprocess(table, spikes_for_season=tuning.SPIKES_FOR_SEASON_IN_TRAINING)
    trained = train_monitor(data, settings)
    key = jax.random.key(0) if settings.key is None else settings.key
    detector = Detector(
        monitor=trained.monitor,
        state=start_monitor(trained.monitor, trained.season_tables, key),
        timeline=data.timeline,
        scaling=data.scaling,
        structures=trained.structures,
        alarm_state=AlarmState.start(),
        history=HistoryBuffer.empty(len(table.channels)),
        threshold=np.array(settings.threshold),
        channels=table.channels,
        named=table.column_names is not None,
        description=trained.description,
    )
    return detector, data.seasonal


def read_new_rows(detector: Detector, rows: Any, times: Any) -> InputTable:
    """New rows as a table whose columns and times agree with the history's."""
    table = _with_history_columns(detector, read_input(_as_rows(detector, rows), times))
    timeline = detector.timeline
    if timeline.style.kind == "rows":
        if times is not None and table.ticks is not None:
            raise ValueError("The history had no times, so `times` cannot be used now.")
        return table._replace(ticks=None)
    if not len(table.values):
        return table._replace(ticks=np.zeros(0))
    dated = table.style.kind != "number"
    if table.ticks is None or dated != timeline.dated:
        wanted = "dates" if timeline.dated else "numbers"
        raise ValueError(f"The history had times, so these rows need `times` too, as {wanted}.")
    return table


def _as_rows(detector: Detector, rows: Any) -> Any:
    """`rows`, with a time axis if they are a single row."""
    channels = len(detector.channels)
    library = library_of(rows)
    if library == "xarray":
        rank = len(rows.dims)
        is_one_row = rank == 0 or (rank == 1 and channels > 1 and not is_table(rows))
        return xarray_row(rows) if is_one_row else rows
    if is_table(rows):
        return rows
    if library == "pandas" and hasattr(rows, "index"):
        # A row of a frame that has a date column holds objects, and one cell more.
        cells = channels + 1 if rows.dtype == object else channels
        indexed_by_channel = (
            detector.named and len(rows) <= cells and set(detector.channels) <= set(rows.index)
        )
        if channels > 1 or indexed_by_channel:
            return rows.to_frame(0 if rows.name is None else rows.name).T
        return rows
    values = read_concrete(rows, "data").values
    if values.ndim == 0 and np.isnan(values):
        return np.full((1, channels), np.nan)
    if values.ndim == 0 or (values.ndim == 1 and channels > 1):
        return values.reshape(-1, values.size or channels)
    return rows if library else values


def _with_history_columns(detector: Detector, table: InputTable) -> InputTable:
    """Match the columns by name, if both sides have names and there is a choice to make."""
    channels = detector.channels
    names = table.column_names
    if detector.named and names and names != channels and max(len(channels), len(names)) > 1:
        for name in channels:
            if name not in names:
                raise ValueError(f"The rows lack the column {name!r} of the history.")
        table = table._replace(values=table.values[:, [names.index(name) for name in channels]])
    found = table.values.shape[1]
    if found != len(channels):
        raise ValueError(f"The history had {len(channels)} channels, but these rows have {found}.")
    return table


def take_rows(
    detector: Detector, table: InputTable, *, training_seasonal: Matrix | None = None
) -> tuple[Detector, Report]:
    """`update` on a checked table. Training rows come with their held-out seasonal part."""
    is_training = training_seasonal is not None
    first_row = detector.rows_seen
    forecaster = detector.monitor.forecaster
    table.check_covariates(
        forecaster.model, first_row, labels_are_times=forecaster.model_takes_times
    )
    length = len(table.values)
    row_numbers = np.arange(first_row, first_row + length)
    ticks = row_numbers.astype(float) if table.ticks is None else table.ticks
    scaling = detector.scaling.completed(table.values)
    inputs = _monitor_inputs(detector, table.values, scaling, ticks, training_seasonal)

    state, output = run_monitor(detector.monitor, detector.state, inputs)
    contributions = np.asarray(output.contributions)
    failed_rows = row_numbers[~np.isfinite(contributions).all(axis=1)]
    if failed_rows.size:
        raise ValueError(
            f"The filter failed at row {failed_rows[0]}: the model cannot produce the data."
        )

    evidence = np.full(length, -np.inf) if is_training else np.asarray(output.evidence)
    alarm_state, alerts = detector.alarm_state.advance(
        evidence, np.asarray(output.sudden_evidence), first_row, float(detector.threshold)
    )
    history = detector.history.followed_by(
        HistoryBuffer(
            adjusted=np.asarray(output.adjusted),
            variance_scale=np.asarray(output.variance_scale),
            surprise=np.asarray(output.surprise),
            dt=np.asarray(inputs.dt),
            ticks=ticks,
            evidence=np.maximum(evidence, 0),
            is_alarm=alerts.is_alarm,
            is_training=np.asarray(inputs.is_training),
        )
    )
    following = dataclasses.replace(
        detector,
        state=state,
        scaling=scaling,
        alarm_state=alarm_state,
        history=history.window_from(length),
    )

    settled = _settled_events(following, history, history_start=first_row - tuning.HISTORY_ROWS)
    band = _forecast_band(detector, scaling, inputs, output)
    return following, Report(
        score=contributions.sum(axis=1),
        alert=alerts.level,
        events=tuple(settled.values()),
        description=detector.description,
        level=band.level,
        lower=band.lower,
        upper=band.upper,
        contributions=contributions,
        data=table.values,
        times=row_numbers if table.labels is None else table.labels,
        channels=detector.channels,
        train=length if is_training else 0,
        first_row=first_row,
        settled=tuple(settled),
    )


def _monitor_inputs(
    detector: Detector,
    values: Matrix,
    scaling: Scaling,
    ticks: Vector,
    training_seasonal: Matrix | None,
) -> MonitorInput:
    forecaster = detector.monitor.forecaster
    started = detector.rows_seen > 0
    previous_tick = detector.history.ticks[-1:] if started else ticks[:1]
    ticks_from_previous = np.append(previous_tick, ticks)
    positions = detector.timeline.positions(ticks_from_previous)
    model_dt = np.maximum(np.diff(ticks_from_previous) / detector.timeline.ticks_per_unit, 0)
    if not started:
        # No time passes before the first row, and 1 suits every model.
        model_dt[:1] = 1
    if forecaster.model is not None and forecaster.model_takes_times:
        forecaster.model.check_time_deltas(model_dt if started else model_dt[1:])
    phases = [phases_in_bins(positions[1:], float(period)) for period in forecaster.season_periods]
    return MonitorInput(
        values=scaling.standardize(values),
        raw_values=values,
        dt=steps_between(positions),
        model_dt=model_dt,
        phases=np.stack(phases, axis=1),
        is_training=np.full(len(values), training_seasonal is not None),
        training_seasonal=np.zeros(values.shape)
        if training_seasonal is None
        else training_seasonal,
    )


def _forecast_band(
    detector: Detector, new_scaling: Scaling, inputs: MonitorInput, output: MonitorOutput
) -> Band:
    """The forecasts and their band, in the data's units."""
    band = Band.about(np.asarray(output.expected), np.asarray(output.sd))
    if detector.monitor.forecaster.model is not None:
        return band
    # A constant channel gains its scale at its first move, which earlier rows cannot know.
    has_moved = np.cumsum(np.abs(inputs.values) > 0, axis=0) > 0
    has_scale = np.isfinite(detector.scaling.scale) | has_moved
    return band.map(lambda values: new_scaling.values_in_units(np.where(has_scale, values, 0)))


def _settled_events(
    detector: Detector, history: HistoryBuffer, history_start: int
) -> dict[int, Event]:
    """The events that the new rows settle, by the row that settles each.

    `history` is the old window, which starts at row `history_start`, and then the new rows.
    """
    events = {}
    for alarm in np.flatnonzero(history.is_alarm).tolist():
        settling = alarm + tuning.SETTLING_ROWS
        if tuning.HISTORY_ROWS <= settling < len(history.is_alarm):
            first = alarm - _SETTLED_ALARM_INDEX
            events[history_start + settling] = _event_of_alarm(
                detector, history.window_from(first), _SETTLED_ALARM_INDEX, history_start + first
            )
    return events


def _event_of_alarm(
    detector: Detector, window: HistoryBuffer, alarm: int, window_start: int
) -> Event:
    """The event of the alarm at index `alarm` of a window that starts at row `window_start`."""
    style = detector.timeline.style

    def time_at(index: int) -> Any:
        if style.kind == "rows":
            return window_start + index
        return label_of_tick(window.ticks[index], style)

    precision = np.asarray(detector.monitor.precisions.deviation)
    explanation = window.explain(alarm, detector.structures, precision)
    event = explanation.event
    ranking = explanation.ranking
    return Event(
        row=window_start + event.first_row,
        time=time_at(event.first_row),
        kind=event.kind,
        probability=explanation.probability,
        size=detector.scaling.size_in_units(event.size, ranking.channels[0]),
        channels=tuple(detector.channels[channel] for channel in ranking.channels),
        shares=ranking.shares,
        end_row=window_start + event.last_row,
        end_time=time_at(event.last_row),
    )
