"""Marking the onset of an incident once, however long its evidence lasts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ssjax.detection.model.interventions import Vector
from ssjax.detection.scoring import alert_level

SETTLING_ROWS = 24
"""An event is described this many rows after its alarm, and no other can start before then."""

# An incident goes on while its evidence stays within this of the threshold.
_HYSTERESIS = 2.5
# A near miss is evidence within this of the threshold, after this many rows with none.
_NEAR_MISS, _NEAR_MISS_ROWS = 4.2, 50


class Onsets(NamedTuple):
    """The latest row with an alarm, with an incident's evidence, a sudden move and a near miss."""

    latest: Int[np.ndarray, "4"]

    @staticmethod
    def start() -> "Onsets":
        """Before any row."""
        return Onsets(np.full(4, -(2**40)))

    def mark(
        self, evidence: Vector, sudden: Vector, first_row: int, threshold: float
    ) -> tuple["Onsets", Vector, Bool[np.ndarray, " n"]]:
        """Each row's alert, and whether it is an alarm.

        While an incident's evidence lasts, only a new sudden move can raise another alarm.
        """
        alarm, active, moved, near = map(int, self.latest)
        marked, alarms = np.zeros(evidence.size, bool), np.zeros(evidence.size, bool)
        for index in np.flatnonzero(evidence > threshold - _NEAR_MISS):
            row = first_row + int(index)
            fresh = evidence[index] >= threshold and row - active > SETTLING_ROWS
            fresh |= sudden[index] >= threshold and row - max(moved, alarm) > SETTLING_ROWS
            if fresh:
                alarm = active = row
            elif evidence[index] > threshold - _HYSTERESIS and row - active <= SETTLING_ROWS:
                active = row
            if sudden[index] > threshold - _HYSTERESIS:
                moved = row
            alarms[index] = fresh
            marked[index] = fresh or (row - near > _NEAR_MISS_ROWS and evidence[index] < threshold)
            near = row
        alert = np.where(marked, alert_level(evidence, threshold), 0)
        return Onsets(np.array([alarm, active, moved, near])), alert, alarms
