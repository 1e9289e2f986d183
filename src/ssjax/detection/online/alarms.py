"""Marking the onset of an event once, however long its evidence lasts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ssjax.detection import tuning
from ssjax.detection.arrays import Mask, Vector
from ssjax.detection.scoring import alert_level

_LONG_AGO = -(2**40)


class Alerts(NamedTuple):
    """For each row, the report's `alert`, and whether it is an alarm: the onset of an event."""

    level: Vector
    is_alarm: Mask


class AlarmState(NamedTuple):
    """The latest row at which each of four things happened."""

    last_alarm: Int[np.ndarray, ""]
    last_active: Int[np.ndarray, ""]
    """The latest event's evidence still lasted."""
    last_sudden: Int[np.ndarray, ""]
    """The row's own residual was nearly enough for an alarm, or more."""
    last_near_miss: Int[np.ndarray, ""]
    """The evidence was enough for a near miss, or more."""

    @staticmethod
    def start() -> "AlarmState":
        """Before any row."""
        never = np.array(_LONG_AGO)
        return AlarmState(
            last_alarm=never, last_active=never, last_sudden=never, last_near_miss=never
        )

    def advance(
        self, evidence: Vector, sudden_evidence: Vector, first_row: int, threshold: float
    ) -> tuple["AlarmState", Alerts]:
        """The state after some rows, and their alerts.

        While an event's evidence lasts, only a new sudden move can raise another alarm.
        """
        last_alarm = int(self.last_alarm)
        last_active = int(self.last_active)
        last_sudden = int(self.last_sudden)
        last_near_miss = int(self.last_near_miss)
        lower_threshold = threshold - tuning.ALARM_HYSTERESIS
        is_alarm = np.zeros(evidence.size, bool)
        is_near_miss = np.zeros(evidence.size, bool)
        for index in np.flatnonzero(evidence > threshold - tuning.ONLINE_NEAR_MISS).tolist():
            row = first_row + index
            active = row - last_active <= tuning.SETTLING_ROWS
            recently_sudden = row - max(last_sudden, last_alarm) <= tuning.SETTLING_ROWS
            starts_event = evidence[index] >= threshold and not active
            is_new_move = sudden_evidence[index] >= threshold and not recently_sudden
            if starts_event or is_new_move:
                is_alarm[index] = True
                last_alarm = row
                last_active = row
            elif active and evidence[index] > lower_threshold:
                last_active = row
            if sudden_evidence[index] > lower_threshold:
                last_sudden = row
            if evidence[index] < threshold and row - last_near_miss > tuning.NEAR_MISS_ROWS:
                is_near_miss[index] = True
            last_near_miss = row

        following = AlarmState(
            last_alarm=np.array(last_alarm),
            last_active=np.array(last_active),
            last_sudden=np.array(last_sudden),
            last_near_miss=np.array(last_near_miss),
        )
        level = np.where(is_alarm | is_near_miss, alert_level(evidence, threshold), 0)
        return following, Alerts(level=level, is_alarm=is_alarm)
