"""The streaming detector."""

import dataclasses
import sys
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ssjax.backend.checks import require_key
from ssjax.detection.inputs import Matrix, Table, Timeline, as_time, read_table
from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.preprocessing import Survey
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.seasons import phases
from ssjax.detection.online import monitor as monitors
from ssjax.detection.online.alarms import SETTLING_ROWS, Onsets
from ssjax.detection.online.forecaster import Row
from ssjax.detection.online.history import WINDOW, Recent
from ssjax.detection.online.monitor import Monitor, MonitorState, Reading
from ssjax.detection.online.training import check_choices, train
from ssjax.detection.report import BAND, Event, Report
from ssjax.detection.scoring import threshold_for


class Detector(eqx.Module):
    """`detect` for rows that arrive over time. Make one with `Detector.fit(history)`.

    A detector is immutable and of constant size. Each row is judged by the rows before it, and
    the results do not depend on how the rows are cut into calls.
    """

    monitor: Monitor
    state: MonitorState
    timeline: Timeline
    scaling: Scaling
    structures: Float[np.ndarray, "p 6"]
    onsets: Onsets
    recent: Recent
    threshold: Float[np.ndarray, ""]
    channels: tuple[Any, ...] = eqx.field(static=True)
    """The column names, or the column numbers from 0."""
    named: bool = eqx.field(static=True)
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
        table = read_table(history, times)
        return learn(table, model, method, sensitivity, key, timed=times is not None)[0]

    @property
    def rows_seen(self) -> int:
        """How many rows it has taken in, the history included."""
        return int(self.state.row)

    @property
    def pending(self) -> tuple[Event, ...]:
        """The event that has raised its alert but is not settled yet, if there is one."""
        alarms = np.flatnonzero(self.recent.alarms)
        late = alarms[alarms >= WINDOW - SETTLING_ROWS]
        return tuple(self._event(self.recent, int(alarm), self.rows_seen) for alarm in late)

    def update(self, rows: Any, *, times: Any = None) -> tuple["Detector", Report]:
        """Judge one row or a chunk, and learn from it. Returns the new detector and a report.

        `alert` fires at once. The event follows 24 rows later, when an outlier can be told from
        a shift, in the report of the call that takes in that row; until then it is `pending`.
        """
        return self._take(self._read(rows, times))

    def score(self, rows: Any, *, times: Any = None) -> Report:
        """The report that `update` would give, with nothing learned."""
        return self.update(rows, times=times)[1]

    def __repr__(self) -> str:
        return f"Detector(rows_seen={self.rows_seen}). {self.description}"

    def _read(self, rows: Any, times: Any) -> Table:
        """New rows as a table whose columns and times agree with the history's."""
        count, pandas = len(self.channels), sys.modules.get("pandas")
        if pandas is not None and isinstance(rows, pandas.Series) and self._is_one_row(rows):
            rows = rows.to_frame().T if rows.name is not None else rows.to_frame(0).T
        elif np.ndim(rows) == 0 or (np.ndim(rows) == 1 and count > 1):
            rows = np.reshape(np.asanyarray(rows), (-1, np.size(rows) or count))
        table = read_table(rows, times)
        names = table.channels
        if self.named and names and names != self.channels and (count > 1 or len(names) > 1):
            if missing := [name for name in self.channels if name not in names]:
                raise ValueError(f"The rows lack the column {missing[0]!r} of the history.")
            table = table._replace(values=table.values[:, list(map(names.index, self.channels))])
        if table.values.shape[1] != count:
            raise ValueError(
                f"The history had {count} channels, but these rows have {table.values.shape[1]}."
            )
        if self.timeline.style[0] == "rows":
            if times is not None and table.ticks is not None:
                raise ValueError("The history had no times, so `times` cannot be used now.")
            return table._replace(ticks=None)
        if not len(table.values):
            return table._replace(ticks=np.zeros(0))
        if table.ticks is None or (table.style[0] != "number") != self.timeline.dated:
            wanted = "dates" if self.timeline.dated else "numbers"
            raise ValueError(f"The history had times, so these rows need `times` too, as {wanted}.")
        return table

    def _is_one_row(self, series: Any) -> bool:
        return len(self.channels) > 1 or (self.named and tuple(series.index) == self.channels)

    def _take(self, table: Table, held_out: Matrix | None = None) -> tuple["Detector", Report]:
        """`update` on a checked table. Training rows come with their held-out seasonal pattern."""
        first, count, training = self.rows_seen, len(table.values), held_out is not None
        numbers = np.arange(first, first + count)
        ticks = numbers.astype(float) if table.ticks is None else table.ticks
        scaling = self.scaling.completed(table.values)
        rows: Any = self._rows(table.values, scaling, ticks, held_out)
        state, reading = monitors.advance(self.monitor, self.state, rows)
        read: Any = reading
        if not np.isfinite(read.contributions).all():
            row = first + np.flatnonzero(~np.isfinite(read.contributions).all(1))[0]
            raise ValueError(f"The filter failed at row {row}: the model cannot produce the data.")

        evidence = np.full(count, -np.inf) if training else read.evidence
        onsets, alert, alarms = self.onsets.mark(
            evidence, read.sudden, first, float(self.threshold)
        )
        fresh = read.adjusted, read.loudness, read.parts, rows.gap, ticks
        recent = self.recent.followed_by(
            Recent(*fresh, np.maximum(evidence, 0), alarms, rows.training)
        )
        following = dataclasses.replace(
            self, state=state, scaling=scaling, onsets=onsets, recent=recent.before(WINDOW + count)
        )
        ends = np.flatnonzero(recent.alarms) + SETTLING_ROWS - WINDOW
        ends = ends[(ends >= 0) & (ends < count)].tolist()
        alarm = WINDOW - 1 - SETTLING_ROWS
        events = tuple(
            following._event(recent.before(WINDOW + end + 1), alarm, first + end + 1)
            for end in ends
        )
        # A constant channel gains its scale at its first move, which earlier rows cannot know.
        scaled = np.isfinite(self.scaling.scale) | (np.cumsum(np.abs(rows.values) > 0, 0) > 0)
        return following, Report(
            score=read.contributions.sum(1),
            alert=alert,
            events=events,
            description=self.description,
            contributions=read.contributions,
            data=table.values,
            times=numbers if table.labels is None else table.labels,
            channels=self.channels,
            train=count if training else 0,
            first_row=first,
            settled=tuple(first + end for end in ends),
            **following._band(reading, scaled),
        )

    def _rows(self, raw: Matrix, scaling: Scaling, ticks: Vector, held_out: Matrix | None) -> Row:
        forecaster = self.monitor.forecaster
        joined = np.append(self.recent.ticks[-1:] if self.rows_seen else ticks[:1], ticks)
        positions = self.timeline.positions(joined)
        elapsed = np.maximum(np.diff(joined) / self.timeline.per_unit, 0)
        if not self.rows_seen:
            elapsed[:1] = 1
        if forecaster.timed:
            forecaster.model.check_time_deltas(elapsed[not self.rows_seen :])
        parts: Any = (
            scaling.apply(raw),
            raw,
            _gaps(positions),
            elapsed,
            np.stack([phases(positions[1:], float(period)) for period in forecaster.periods], 1),
            np.full(len(raw), held_out is not None),
            np.zeros(raw.shape) if held_out is None else held_out,
        )
        return Row(*parts)

    def _band(self, reading: Reading, scaled: np.ndarray) -> dict[str, Any]:
        level, half = np.asarray(reading.expected), BAND * np.asarray(reading.spread)
        band = {"level": level, "lower": level - half, "upper": level + half}
        if self.monitor.forecaster.model is not None:
            return band
        return {name: self.scaling.undo(part * scaled) for name, part in band.items()}

    def _event(self, window: Recent, alarm: int, stop: int) -> Event:
        """The event of an alarm in the window that ends just before row `stop`."""

        def locate(index: int) -> tuple[int, Any]:
            row, style = stop - WINDOW + index, self.timeline.style
            return row, row if style[0] == "rows" else as_time(window.ticks[index], style)

        precision = np.asarray(self.monitor.precisions[1])
        (kind, first, last, size), order, shares, chance = window.explain(
            alarm, self.structures, precision
        )
        size, channels = (
            self.scaling.in_units(size, order[0]),
            tuple(self.channels[j] for j in order),
        )
        return Event(
            *locate(int(first)), kind, chance, float(size), channels, shares, *locate(int(last))
        )


def learn(
    table: Table, model: Any, method: Any, sensitivity: Any, key: Any, *, timed: bool
) -> tuple[Detector, Report]:
    """A detector that has taken in the training rows, and its report on them."""
    untrained, pattern = build(table, model, method, sensitivity, key, timed=timed)
    return untrained._take(table, pattern)


def build(
    table: Table, model: Any, method: Any, sensitivity: Any, key: Any, *, timed: bool
) -> tuple[Detector, Matrix]:
    """A detector for this table that has seen no row yet, and the table's seasonal pattern."""
    threshold = threshold_for(sensitivity)
    check_choices(model, method, table.values.shape[1])
    survey = Survey.of(table, repeats=4)
    gaps = _gaps(np.append(survey.positions[0], survey.positions))
    trained = train(survey, gaps, model, method, timed and table.ticks is not None)
    key = jax.random.key(0) if key is None else require_key(key, "Detector")
    detector = Detector(
        monitor=trained.monitor,
        state=monitors.start(trained.monitor, trained.tables, key),
        timeline=survey.timeline,
        scaling=survey.scaling,
        structures=np.array(trained.structures, float),
        onsets=Onsets.start(),
        recent=Recent.empty(len(table.names)),
        threshold=np.array(threshold),
        channels=table.names,
        named=table.channels is not None,
        description=trained.description,
    )
    return detector, survey.pattern


def _gaps(positions: Vector) -> Vector:
    """The steps between rows. A clock that is set back is taken to have ticked once."""
    gaps = np.diff(positions)
    return np.where(gaps < 0, 1, gaps)
