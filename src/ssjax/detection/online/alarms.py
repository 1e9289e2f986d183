"""Marking the onset of an event once, however long its evidence lasts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Mask, Vector
from ssjax.detection.scoring import alert_level

_LONG_AGO = -(2**40)


class RowEvidence(NamedTuple):
    """What decides the alerts of some rows. `MonitorOutput` defines the first three."""

    evidence: Vector
    sudden: Vector
    seasoned: Vector
    size: Vector
    """Of the leading channel's residual."""
    approaches: Mask
    """Whether the leading channel moves towards its baseline, as when an excursion ends."""
    signature: Indices
    """The leading channel, counted from 1, with the sign of its error."""


class Alerts(NamedTuple):
    """For each row, the report's `alert`, and whether it is an alarm: the onset of an event."""

    level: Vector
    is_alarm: Mask


class AlarmState(NamedTuple):
    """The latest row at which each of five things happened, and the latest alarms."""

    last_alarm: Int[np.ndarray, ""]
    last_active: Int[np.ndarray, ""]
    """The latest event's evidence still lasted."""
    last_sudden: Int[np.ndarray, ""]
    """The row alone was nearly enough for an alarm, or more."""
    last_onset: Int[np.ndarray, ""]
    """A row jumped, after some quiet ones."""
    last_near_miss: Int[np.ndarray, ""]
    """The evidence was enough for a near miss, or more."""
    latest_sizes: Float[np.ndarray, " rows"]
    signatures: Int[np.ndarray, " alarms"]
    evidences: Float[np.ndarray, " alarms"]

    @staticmethod
    def start() -> "AlarmState":
        """Before any row."""
        never = np.array(_LONG_AGO)
        return AlarmState(
            last_alarm=never,
            last_active=never,
            last_sudden=never,
            last_onset=never,
            last_near_miss=never,
            latest_sizes=np.zeros(tuning.ONSET_ROWS),
            signatures=np.zeros(tuning.ALARMS_REMEMBERED, int),
            evidences=np.zeros(tuning.ALARMS_REMEMBERED),
        )

    def advance(
        self, rows: RowEvidence, first_row: int, threshold: float
    ) -> tuple["AlarmState", Alerts]:
        """The state after some rows, and their alerts.

        While an event's evidence lasts, only a new sudden move can raise another alarm. An alarm
        that is like recent ones has an alert nearer to one half.
        """
        last_alarm = int(self.last_alarm)
        last_active = int(self.last_active)
        last_sudden = int(self.last_sudden)
        last_onset = int(self.last_onset)
        last_near_miss = int(self.last_near_miss)
        signatures = self.signatures
        evidences = self.evidences
        sizes = np.append(self.latest_sizes, rows.size)
        near_miss = threshold - tuning.ONLINE_NEAR_MISS
        onset_evidence = threshold - tuning.ONSET_SHORTFALL
        is_alarm = np.zeros(rows.evidence.size, bool)
        shown = np.zeros(rows.evidence.size)
        for index in np.flatnonzero(rows.evidence > near_miss).tolist():
            row = first_row + index
            evidence = rows.evidence[index]
            quiet = tuning.SETTLING_ROWS if rows.approaches[index] else tuning.QUIET_ROWS
            if row - max(last_sudden, last_alarm) > quiet and rows.sudden[index] > onset_evidence:
                latest = sizes[index : index + tuning.ONSET_ROWS]
                usual = tuning.ONSET_RATIO * np.quantile(latest, 0.5, method="lower")
                if rows.size[index] > max(tuning.GATE_SDS, usual):
                    last_onset = row
            if rows.sudden[index] > threshold - tuning.SUDDEN_HYSTERESIS:
                last_sudden = row
            active = row - last_active <= tuning.SETTLING_ROWS
            is_new_move = last_onset > last_alarm and row - last_onset < tuning.LONGEST_OUTLIER
            if evidence >= threshold and (is_new_move or not active):
                is_alarm[index] = True
                last_alarm = last_active = last_near_miss = row
                is_alike = signatures == rows.signature[index]
                familiar = np.sum(is_alike & (evidences > tuning.FAMILIAR_SHARE * evidence))
                shown[index] = threshold + (evidence - threshold) / (1 + familiar) ** 2
                signatures = np.append(signatures[1:], rows.signature[index])
                evidences = np.append(evidences[1:], evidence)
            elif active and evidence > threshold - tuning.ALARM_HYSTERESIS:
                last_active = row
            if rows.seasoned[index] > near_miss:
                if row - last_near_miss > tuning.NEAR_MISS_ROWS and evidence < threshold:
                    shown[index] = rows.seasoned[index]
                last_near_miss = row

        following = AlarmState(
            last_alarm=np.array(last_alarm),
            last_active=np.array(last_active),
            last_sudden=np.array(last_sudden),
            last_onset=np.array(last_onset),
            last_near_miss=np.array(last_near_miss),
            latest_sizes=sizes[-tuning.ONSET_ROWS :].copy(),
            signatures=signatures,
            evidences=evidences,
        )
        return following, Alerts(level=alert_level(shown, threshold), is_alarm=is_alarm)
