"""From the alarms in a detector's recent rows to the events that it reports."""

from typing import Any, NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix
from ssjax.detection.events import value_reached
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.online.history import HistoryBuffer
from ssjax.detection.report import Event
from ssjax.detection.timeline import TimeStyle, label_of_tick

# Where an alarm lies in the window at whose last row its event is settled.
_SETTLED_ALARM_INDEX = tuning.HISTORY_ROWS - 1 - tuning.SETTLING_ROWS


class EventWriter(NamedTuple):
    """What it takes to explain an alarm, and to put it in the data's names, times and units."""

    channels: tuple[Any, ...]
    time_style: TimeStyle
    scaling: Scaling
    structures: StructuralParameters
    """Stacked over channels."""
    precision: Matrix
    """Of the channels' deviations."""

    def settled(self, history: HistoryBuffer, history_start: int) -> dict[int, Event]:
        """The events that the new rows settle, by the row that settles each.

        `history` is the old window, which starts at row `history_start`, and then the new rows.
        """
        events = {}
        for alarm in np.flatnonzero(history.is_alarm).tolist():
            settling = alarm + tuning.SETTLING_ROWS
            if tuning.HISTORY_ROWS <= settling < len(history.is_alarm):
                first = alarm - _SETTLED_ALARM_INDEX
                events[history_start + settling] = self._event_of_alarm(
                    history.window_from(first), _SETTLED_ALARM_INDEX, history_start + first
                )
        return events

    def pending(self, window: HistoryBuffer, window_start: int) -> tuple[Event, ...]:
        """The events whose alarms are too near the end of the latest window to be settled."""
        return tuple(
            self._event_of_alarm(window, alarm, window_start)
            for alarm in np.flatnonzero(window.is_alarm).tolist()
            if alarm > _SETTLED_ALARM_INDEX
        )

    def _event_of_alarm(self, window: HistoryBuffer, alarm: int, window_start: int) -> Event:
        """The event of the alarm at index `alarm` of a window that starts at row `window_start`."""

        def time_at(index: int) -> Any:
            if self.time_style.kind == "rows":
                return window_start + index
            return label_of_tick(window.ticks[index], self.time_style)

        explanation = window.explain(alarm, self.structures, self.precision)
        event = explanation.event
        ranking = explanation.ranking
        leader = ranking.channels[0]
        reached = value_reached(event, window.adjusted[:, leader], window.seasonal[:, leader])
        return Event(
            row=window_start + event.first_row,
            time=time_at(event.first_row),
            kind=event.kind,
            probability=explanation.probability,
            size=self.scaling.size_in_units(event.size, leader, reached),
            channels=tuple(self.channels[channel] for channel in ranking.channels),
            shares=ranking.shares,
            end_row=window_start + event.last_row,
            end_time=time_at(event.last_row),
        )
