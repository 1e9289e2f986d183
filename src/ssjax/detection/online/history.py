"""The window of recent rows from which the online detector describes its events."""

from typing import NamedTuple

import jax
import numpy as np

from ssjax.backend.trees import take
from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Mask, Matrix, Vector
from ssjax.detection.events import ChannelEvent, kind_by_duration
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.selection import fit_structure
from ssjax.detection.online.diagnosis import diagnose_alarm
from ssjax.detection.report import ChannelRanking, rank_channels
from ssjax.detection.scoring import event_probability


class AlarmExplanation(NamedTuple):
    """What happened at an alarm."""

    event: ChannelEvent
    """In the leading channel, in standardised units and the rows of the window."""
    ranking: ChannelRanking
    probability: float


class HistoryBuffer(NamedTuple):
    """What an event needs of each row. `MonitorInput` and `MonitorOutput` define most fields."""

    adjusted: Matrix
    seasonal: Matrix
    noise_scale: Matrix
    variance_scale: Matrix
    surprise: Matrix
    odd_beat_rows: Indices
    """The length of the beat, where the evidence is of an odd shape, and otherwise 0."""
    dt: Vector
    ticks: Vector
    evidence: Vector
    is_alarm: Mask
    is_training: Mask

    @staticmethod
    def empty(channels: int) -> "HistoryBuffer":
        """A full window of missing rows."""
        rows = tuning.HISTORY_ROWS
        return HistoryBuffer(
            adjusted=np.full((rows, channels), np.nan),
            seasonal=np.zeros((rows, channels)),
            noise_scale=np.ones((rows, channels)),
            variance_scale=np.ones((rows, channels)),
            surprise=np.zeros((rows, channels)),
            odd_beat_rows=np.zeros(rows, int),
            dt=np.zeros(rows),
            ticks=np.zeros(rows),
            evidence=np.zeros(rows),
            is_alarm=np.zeros(rows, bool),
            is_training=np.ones(rows, bool),
        )

    def followed_by(self, later: "HistoryBuffer") -> "HistoryBuffer":
        """These rows and then the later ones."""
        return jax.tree.map(lambda old, new: np.concatenate([old, new]), self, later)

    def window_from(self, first: int) -> "HistoryBuffer":
        """The window that starts at this row, as a copy, so that the other rows can be freed."""
        return jax.tree.map(lambda rows: rows[first : first + tuning.HISTORY_ROWS].copy(), self)

    def explain(
        self, alarm: int, structures: StructuralParameters, precision: Matrix
    ) -> AlarmExplanation:
        """Explain an alarm, given the channels' stacked models and their deviations' precision."""
        later_alarms = alarm + 1 + np.flatnonzero(self.is_alarm[alarm + 1 :])
        if later_alarms.size:
            # Those rows are another event's, which may have begun a little before its alarm.
            stop = later_alarms[0] - tuning.LONGEST_OUTLIER + 1
            return take(self, slice(stop)).explain(alarm, structures, precision)
        evidence = self.evidence[alarm:]
        strong_rows = alarm + np.flatnonzero(evidence >= min(evidence.max() / 2, evidence[0]))
        ranking = rank_channels(self.surprise[strong_rows].sum(axis=0))
        leader = ranking.channels[0]
        own = self.adjusted[:, leader]

        # The size of the noise before the event could inflate it.
        before = slice(max(alarm - tuning.NOISE_BEFORE_ALARM_ROWS, 0), alarm + 1)
        variance_scale = float(np.median(self.variance_scale[before, leader]))
        if self.odd_beat_rows[alarm]:
            # The odd stretch lies in the latest windows, of which the shortest is half a beat.
            first = max(alarm - self.odd_beat_rows[alarm] // 2, self._earliest_start(alarm))
            event = _unexplained_departure(own, int(first), np.arange(first, strong_rows[-1] + 1))
        else:
            structure = take(structures, leader).scaled(variance_scale)
            event = self._diagnose(own, leader, structure, alarm)
        if event is None and len(precision) > 1:
            # The channel may be ordinary in itself, and odd only beside the others.
            usable = np.isfinite(self.adjusted).sum(axis=0) >= np.isfinite(own).sum() / 2
            joint = self.adjusted[:, usable] @ precision[usable, leader] / precision[leader, leader]
            event = self._diagnose(joint, leader, None, alarm)
        if event is None:
            event = _unexplained_departure(own, alarm, strong_rows)
        probability = event_probability(float(evidence.max()) - tuning.ONLINE_EVIDENCE_EXCESS)
        return AlarmExplanation(event=event, ranking=ranking, probability=probability)

    def _diagnose(
        self, column: Vector, channel: int, structure: StructuralParameters | None, alarm: int
    ) -> ChannelEvent | None:
        """`diagnose_alarm` on the observed rows, under a model fitted to them if none is given."""
        observed = np.flatnonzero(np.isfinite(column))
        first = int(np.searchsorted(observed, self._earliest_start(alarm)))
        stop = int(np.searchsorted(observed, alarm + 1))
        if observed.size < tuning.FEWEST_ROWS or first == stop:
            return None
        values = column[observed]
        sampling = Sampling(positions=np.cumsum(self.dt), noise_scale=self.noise_scale[:, channel])
        sampling = sampling.take(observed)
        if structure is None:
            structure = fit_structure(values, sampling).structure
        event = diagnose_alarm(
            values,
            self.seasonal[observed, channel],
            sampling,
            structure,
            earliest=first,
            alarm=stop - 1,
        )
        return None if event is None else event.renumbered(observed)

    def _earliest_start(self, alarm: int) -> int:
        """The first row that is after training, and after the rows of every earlier event."""
        settled_rows = np.flatnonzero(self.is_alarm[:alarm]) + tuning.SETTLING_ROWS
        settled_rows = np.minimum(settled_rows, alarm - tuning.LONGEST_OUTLIER)
        taken_rows = np.concatenate([settled_rows, np.flatnonzero(self.is_training)])
        return int(taken_rows.max(initial=-1)) + 1


def _unexplained_departure(column: Vector, alarm: int, strong_rows: Indices) -> ChannelEvent:
    """The rows that stood out, sized by their farthest value from the median before them."""
    before = column[:alarm][np.isfinite(column[:alarm])]
    during = column[strong_rows][np.isfinite(column[strong_rows])]
    departures = during - (np.median(before) if before.size else 0)
    return ChannelEvent(
        kind=kind_by_duration(strong_rows.size),
        first_row=alarm,
        last_row=int(strong_rows[-1]),
        size=max(departures, key=abs, default=0.0),
    )
