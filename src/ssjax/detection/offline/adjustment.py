"""Taking the seasons and the holidays out of a whole series, whose rows are in order of time."""

from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix
from ssjax.detection.events import ChannelEvent
from ssjax.detection.model.amplitude import Amplitudes, find_amplitudes
from ssjax.detection.model.holidays import (
    holiday_departures,
    holiday_effects,
    unlike_other_holidays,
)
from ssjax.detection.model.preprocessing import Preprocessed
from ssjax.detection.model.seasons import Season, refitted_seasons
from ssjax.detection.offline.merge import ScoredChannelEvent


class Adjustment(NamedTuple):
    """What the calendar explains, in standardised units."""

    adjusted: Matrix
    """The rest. It is missing where a holiday is like the others."""
    explained: Matrix
    holiday_sd: Matrix
    """How much holidays differ from each other, and zero on other days."""
    amplitude_changes: list[ScoredChannelEvent]


def adjust_for_calendar(data: Preprocessed) -> Adjustment:
    """The series without its seasons, at the amplitude that each stretch has, and its holidays."""
    explained = data.seasonal
    ordinary = np.where(data.is_holiday[:, None], np.nan, data.values)
    changes = []
    for channel in range(ordinary.shape[1]):
        seasons = [
            season._replace(
                table=season.table[:, [channel]], held_out=season.held_out[:, [channel]]
            )
            for season in data.seasons
            if season.table[:, channel].any()
        ]
        if not seasons:
            continue
        values = ordinary[:, [channel]]
        amplitudes = _amplitudes(values, seasons, data)
        if not amplitudes.changes:
            continue
        # The pattern was an average over stretches that have it and stretches that do not.
        is_strong = amplitudes.gain * tuning.AMPLITUDE_RATIO > amplitudes.gain.max()
        strong = np.where(is_strong[:, None], values, np.nan)
        seasons = refitted_seasons(seasons, strong, data.calendar, np.ones(values.shape))
        if not seasons:
            continue
        amplitudes = _amplitudes(values, seasons, data)
        if amplitudes.changes:
            explained[:, channel] = amplitudes.gain * sum(s.held_out[:, 0] for s in seasons)
        for change in amplitudes.changes:
            event = ChannelEvent.at(change.row, kind="variance_change", size=change.size)
            changes.append(
                ScoredChannelEvent(event=event, evidence=change.evidence, channel=channel)
            )

    adjusted = data.values - explained
    holiday_sd = np.zeros(adjusted.shape)
    if data.is_holiday.any():
        days = data.calendar.days[data.is_holiday]
        departures = holiday_departures(adjusted, data.calendar.positions, data.is_holiday)
        unlike = unlike_other_holidays(departures, days)
        effects = holiday_effects(np.where(unlike, np.nan, departures), days)
        explained[data.is_holiday] += effects.mean
        holiday_sd[data.is_holiday] = effects.sd
        remainder = adjusted[data.is_holiday] - effects.mean
        adjusted[data.is_holiday] = np.where(unlike, remainder, np.nan)
    return Adjustment(
        adjusted=adjusted, explained=explained, holiday_sd=holiday_sd, amplitude_changes=changes
    )


def _amplitudes(values: Matrix, seasons: list[Season], data: Preprocessed) -> Amplitudes:
    """Those of one channel, in the table's rows."""
    observed = np.flatnonzero(np.isfinite(values[:, 0]))
    pattern = np.sum([season.held_out[observed, 0] for season in seasons], axis=0)
    strongest = max(seasons, key=lambda season: season.table.std())
    cycles = data.calendar.phases(strongest.period).cycle[observed]
    found = find_amplitudes(values[observed, 0], pattern, np.maximum.accumulate(cycles))
    latest = np.maximum(np.searchsorted(observed, np.arange(len(values)), side="right") - 1, 0)
    changes = [change._replace(row=int(observed[change.row])) for change in found.changes]
    return Amplitudes(gain=found.gain[latest], changes=changes)
