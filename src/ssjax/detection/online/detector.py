"""The streaming detector."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require_key
from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Matrix, Vector
from ssjax.detection.inputs import InputTable, read_input
from ssjax.detection.model.calendar import Period, RowCalendar
from ssjax.detection.model.components import ChosenModel
from ssjax.detection.model.copies import without_copies
from ssjax.detection.model.holidays import check_holidays_apply, read_holidays
from ssjax.detection.model.noise_profile import NoiseProfile
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.preprocessing import preprocess
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.shapes import with_breaks_marked
from ssjax.detection.online.alarms import AlarmState, RowEvidence
from ssjax.detection.online.events import EventWriter
from ssjax.detection.online.forecaster import MonitorInput
from ssjax.detection.online.history import HistoryBuffer
from ssjax.detection.online.lookahead import ScoreTerms
from ssjax.detection.online.loop import run_monitor, start_monitor
from ssjax.detection.online.monitor import Monitor, MonitorOutput, MonitorState
from ssjax.detection.online.new_rows import ExpectedRows
from ssjax.detection.online.record import detector_fields, detector_record
from ssjax.detection.online.shapes import ShapeSurprises, ShapeWatch, latest_surprise
from ssjax.detection.online.training import train_monitor
from ssjax.detection.report import Band, Event, Report
from ssjax.detection.scoring import ShapeTerm, score_by_channel, threshold_for
from ssjax.detection.settings import DetectorSettings
from ssjax.detection.timeline import Timeline, steps_between
from ssjax.models.base import Model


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
    noise_table: Matrix
    """With `noise_period`, the `NoiseProfile`."""
    holidays: Indices
    """In days since 1970."""
    model_step: Float[np.ndarray, ""]
    """A step of the timeline, in the units of time of a report's `model`."""
    skips_copies: Bool[np.ndarray, ""]
    """As in `Preprocessed`. It takes the `latest_row`, in the data's units, to tell one."""
    latest_row: Vector
    shapes: tuple[ShapeWatch, ...]
    alarm_state: AlarmState
    history: HistoryBuffer
    threshold: Float[np.ndarray, ""]
    periods: tuple[Period, ...] = eqx.field(static=True)
    """Of the seasons."""
    noise_period: Period = eqx.field(static=True)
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
        holidays: Any = None,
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
            holidays=read_holidays(holidays),
        )
        return trained_detector(table, settings).detector

    @property
    def rows_seen(self) -> int:
        """How many rows it has taken in, the history included."""
        return int(self.state.row)

    @property
    def pending(self) -> tuple[Event, ...]:
        """The events that have raised their alerts but are not settled yet."""
        window_start = self.rows_seen - tuning.HISTORY_ROWS
        return _event_writer(self).pending(self.history, window_start)

    def update(self, rows: Any, *, times: Any = None) -> tuple["Detector", Report]:
        """Judge one row or a chunk, and learn from it. Returns the new detector and a report.

        `alert` fires at once. The event follows 24 rows later, when an outlier can be told from
        a shift, in the report of the call that takes in that row; until then it is `pending`.
        """
        taken = take_rows(self, expected_rows(self).read(rows, times))
        return taken.detector, taken.report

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


class HeldOut(NamedTuple):
    """What the seasons and the shapes make of the training rows, without each row's own part."""

    seasonal: Matrix
    shapes: ShapeSurprises


class TakenRows(NamedTuple):
    """A detector after some rows, and what it made of them."""

    detector: Detector
    report: Report
    terms: ScoreTerms


def trained_detector(table: InputTable, settings: DetectorSettings) -> TakenRows:
    """A detector that has taken in the training rows, and its report on them."""
    detector, held_out = unstarted_detector(table, settings)
    return take_rows(detector, table, training=held_out)


def unstarted_detector(table: InputTable, settings: DetectorSettings) -> tuple[Detector, HeldOut]:
    """A detector for this table that has seen no row yet."""
    settings.check(channels=len(table.channels))
    data = preprocess(
        table, settings.holidays, spikes_for_season=tuning.SPIKES_FOR_SEASON_IN_TRAINING
    )
    trained = train_monitor(data, data.scaling.linear(table.values), settings)
    shapes = data.shapes if settings.model is None else []
    key = jax.random.key(0) if settings.key is None else settings.key
    detector = Detector(
        monitor=trained.monitor,
        state=start_monitor(trained.monitor, trained.season_tables, key),
        timeline=data.calendar.timeline,
        scaling=data.scaling,
        structures=trained.structures,
        noise_table=data.noise.table,
        holidays=settings.holidays,
        model_step=np.array(settings.model_step(data.calendar.timeline)),
        skips_copies=np.array(data.skips_copies and settings.model is None),
        latest_row=np.full(len(table.channels), np.nan),
        periods=tuple(season.period for season in data.seasons),
        noise_period=data.noise.period,
        shapes=tuple(ShapeWatch.start(learned.library) for learned in shapes),
        alarm_state=AlarmState.start(),
        history=HistoryBuffer.empty(len(table.channels)),
        threshold=np.array(settings.threshold),
        channels=table.channels,
        named=table.column_names is not None,
        description=trained.description,
    )
    return detector, HeldOut(
        seasonal=data.seasonal, shapes=[learned.surprises for learned in shapes]
    )


def with_more_holidays(detector: Detector, holidays: Any) -> Detector:
    """The detector that sets these days aside too, as when next year's dates are known."""
    check_holidays_apply(detector.timeline)
    if detector.monitor.forecaster.model is not None:
        raise ValueError("Holidays belong to the automatic model, and this detector has another.")
    return dataclasses.replace(
        detector, holidays=np.union1d(detector.holidays, read_holidays(holidays))
    )


def expected_rows(detector: Detector) -> ExpectedRows:
    """What new rows must have in common with the detector's history."""
    return ExpectedRows(
        channels=detector.channels, named=detector.named, timeline=detector.timeline
    )


def take_rows(
    detector: Detector, table: InputTable, *, training: HeldOut | None = None
) -> TakenRows:
    """`update` on a checked table, which is of training rows if `training` is given."""
    is_training = training is not None
    first_row = detector.rows_seen
    forecaster = detector.monitor.forecaster
    table.check_covariates(
        forecaster.model, first_row, labels_are_times=forecaster.model_takes_times
    )
    length = len(table.values)
    row_numbers = np.arange(first_row, first_row + length)
    ticks = row_numbers.astype(float) if table.ticks is None else table.ticks
    values = table.values
    if detector.skips_copies:
        rows = np.vstack([detector.latest_row, values])
        values = without_copies(rows, np.append(detector.history.ticks[-1], ticks))[1:]
    scaling = detector.scaling.completed(values)
    inputs = _monitor_inputs(detector, values, scaling, ticks, training)

    marked = with_breaks_marked(
        np.asarray(inputs.values), np.asarray(inputs.dt), np.asarray(inputs.is_holiday)
    )
    if training is None:
        shapes = [watch.surprises(marked, first_row) for watch in detector.shapes]
    else:
        shapes = training.shapes
    beats = np.zeros(len(detector.channels), int)
    for watch, surprises in zip(detector.shapes, shapes, strict=True):
        beats[watch.library.channel] = watch.library.beat
        inputs.shape[:, watch.library.channel] = watch.library.standardized(surprises)

    state, output = run_monitor(detector.monitor, detector.state, inputs)
    score_inputs = np.asarray(output.score_inputs)
    shape = latest_surprise(detector.shapes, shapes, table.values.shape)
    contributions = score_by_channel(
        score_inputs.swapaxes(0, 1),
        np.asarray(output.remembered),
        ShapeTerm(
            surprise=shape, channels=len(shapes), among=detector.monitor.frozen.fitted_channels
        ),
    )
    failed_rows = row_numbers[~np.isfinite(contributions).all(axis=1)]
    if failed_rows.size:
        raise ValueError(
            f"The filter failed at row {failed_rows[0]}: the model cannot produce the data."
        )

    evidence = _row_evidence(output, is_training)
    threshold = float(detector.threshold)
    alarm_state, alerts = detector.alarm_state.advance(evidence, first_row, threshold)
    if is_training and output.evidence[-1] >= threshold:
        # What began in the training rows is no news, though its evidence outlasts them.
        alarm_state = alarm_state._replace(last_active=np.array(row_numbers[-1]))
    history = detector.history.followed_by(
        HistoryBuffer(
            adjusted=np.asarray(output.adjusted),
            seasonal=np.asarray(output.seasonal),
            noise_scale=np.asarray(inputs.noise_scale),
            variance_scale=np.asarray(output.variance_scale),
            surprise=np.asarray(output.surprise) + shape,
            odd_beat_rows=np.where(
                output.shape_leads > 0, beats[np.argmax(inputs.shape, axis=1)], 0
            ),
            dt=np.asarray(inputs.dt),
            ticks=ticks,
            evidence=np.maximum(evidence.evidence, 0),
            is_alarm=alerts.is_alarm,
            is_training=np.asarray(inputs.is_training),
        )
    )
    following = dataclasses.replace(
        detector,
        state=state,
        scaling=scaling,
        latest_row=table.values[-1].copy() if length else detector.latest_row,
        shapes=tuple(watch.after(marked) for watch in detector.shapes),
        alarm_state=alarm_state,
        history=history.window_from(length),
    )

    settled = _event_writer(following).settled(
        history, history_start=first_row - tuning.HISTORY_ROWS
    )
    band = _forecast_band(detector, scaling, inputs, output)
    report = Report(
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
        source=_model_source(following),
    )
    return TakenRows(
        detector=following, report=report, terms=ScoreTerms(inputs=score_inputs, shapes=shapes)
    )


def _row_evidence(output: MonitorOutput, is_training: bool) -> RowEvidence:
    leader = np.argmax(output.surprise, axis=1)
    rows = np.arange(leader.size)
    error = np.asarray(output.error)[rows, leader]
    deviation = np.asarray(output.deviation)[rows, leader]
    return RowEvidence(
        evidence=np.where(is_training, -np.inf, output.evidence),
        sudden=np.asarray(output.sudden_evidence),
        seasoned=np.asarray(output.seasoned_evidence),
        size=np.abs(output.residual)[rows, leader],
        approaches=np.abs(deviation) < np.abs(deviation - error),
        signature=np.where(error < 0, -1, 1) * (leader + 1),
    )


def _model_source(detector: Detector) -> ChosenModel | Model:
    """The model as it stands, with the size of noise that has been learned."""
    forecaster = detector.monitor.forecaster
    if forecaster.model is not None:
        return forecaster.model
    state = detector.state.forecaster
    tables = np.asarray(state.season_tables)
    return ChosenModel.of(
        detector.structures.scaled(state.variance_scale),  # pyright: ignore[reportArgumentType]
        spacing=np.asarray(forecaster.channel_models.spacing),
        scaling=detector.scaling,
        level=np.asarray(state.recent_mean),
        seasons=[(period, tables[i, : period.bins]) for i, period in enumerate(detector.periods)],
        mean_noise_scale=detector.noise_table.mean(axis=0),
        step=float(detector.model_step),
    )


def _monitor_inputs(
    detector: Detector,
    values: Matrix,
    scaling: Scaling,
    ticks: Vector,
    training: HeldOut | None,
) -> MonitorInput:
    forecaster = detector.monitor.forecaster
    started = detector.rows_seen > 0
    # A row's time delta may depend on the two rows before it.
    extended = np.append(detector.history.ticks[-2:] if started else ticks[[0, 0]], ticks)
    positions = detector.timeline.positions(extended)
    model_dt = np.maximum(np.diff(extended[1:]) / detector.timeline.ticks_per_unit, 0)
    if not started:
        # No time passes before the first row, and 1 suits every model.
        model_dt[:1] = 1
    if forecaster.model is not None and forecaster.model_takes_times:
        forecaster.model.check_time_deltas(model_dt if started else model_dt[1:])
    calendar = RowCalendar(detector.timeline, ticks)
    phases = np.zeros((len(values), tuning.MOST_SEASONS))
    for index, period in enumerate(detector.periods):
        phases[:, index] = calendar.phases(period).phase
    is_holiday = np.zeros(len(values), bool)
    if detector.holidays.size:
        is_holiday = np.isin(calendar.days, detector.holidays)
    return MonitorInput(
        values=scaling.standardize(values),
        raw_values=values,
        linear=scaling.linear(values),
        shape=np.zeros(values.shape),
        dt=steps_between(positions)[1:],
        model_dt=model_dt,
        phases=phases,
        noise_scale=NoiseProfile(period=detector.noise_period, table=detector.noise_table).at(
            calendar
        ),
        is_holiday=is_holiday,
        is_training=np.full(len(values), training is not None),
        training_seasonal=np.zeros(values.shape) if training is None else training.seasonal,
    )


def _forecast_band(
    detector: Detector, new_scaling: Scaling, inputs: MonitorInput, output: MonitorOutput
) -> Band:
    """The forecasts and their band, in the data's units."""
    holiday_sd = np.where(
        inputs.is_holiday[:, None], detector.monitor.forecaster.holiday_effects.sd, 0
    )
    band = Band.about(np.asarray(output.expected), np.hypot(output.sd, holiday_sd))
    if detector.monitor.forecaster.model is not None:
        return band
    # A constant channel gains its scale at its first move, which earlier rows cannot know.
    has_moved = np.cumsum(np.abs(inputs.values) > 0, axis=0) > 0
    has_scale = np.isfinite(detector.scaling.scale) | has_moved
    return band.map(lambda values: new_scaling.values_in_units(np.where(has_scale, values, 0)))


def _event_writer(detector: Detector) -> EventWriter:
    return EventWriter(
        channels=detector.channels,
        time_style=detector.timeline.style,
        scaling=detector.scaling,
        structures=detector.structures,
        precision=np.asarray(detector.monitor.precisions.deviation),
    )
