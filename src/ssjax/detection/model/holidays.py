"""Known special days, on which a series may leave its usual pattern.

A holiday's rows teach the model nothing. One is judged only if it lies far outside what the
series did on the other holidays.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Mask, Matrix, PerChannel, Vector
from ssjax.detection.timeline import DAY, Timeline, ticks_of_labels
from ssjax.frames.times import as_labels


class HolidayEffects(NamedTuple):
    """For each channel, how far holidays depart from the level, in standardised units."""

    mean: PerChannel
    sd: PerChannel
    lowest: PerChannel
    """With `highest`, the range of departures that are ordinary on a holiday."""
    highest: PerChannel

    @staticmethod
    def unknown(channels: int) -> "HolidayEffects":
        """Before enough holidays have been seen, any departure is ordinary."""
        zeros = np.zeros(channels)
        return HolidayEffects(
            mean=zeros, sd=zeros.copy(), lowest=zeros - np.inf, highest=zeros + np.inf
        )


def read_holidays(holidays: Any) -> Int[np.ndarray, " days"]:
    """The distinct local dates of a collection, in days since 1970."""
    if holidays is None:
        return np.zeros(0, int)
    if isinstance(holidays, set | frozenset | dict) or hasattr(holidays, "__next__"):
        holidays = list(holidays)
    labels = as_labels(holidays, "holidays")
    if isinstance(labels, np.ndarray):
        labels = labels.ravel()
    if not len(labels):
        return np.zeros(0, int)
    if labels.dtype == object:
        # Dates in several zones would be moved to UTC, and perhaps to the day before.
        labels = np.array([_without_zone(label) for label in labels], object)
    try:
        ticks, style = ticks_of_labels(labels)
    except ValueError as error:
        raise ValueError(str(error).replace("`times`", "`holidays`")) from None
    is_longer_period = style.kind == "period" and style.detail != "D"
    if ticks is None or style.kind not in ("date", "period") or is_longer_period:
        raise ValueError(
            f"`holidays` must be dates, or text such as '2024-12-25', but holds {labels[0]!r}."
        )
    return np.unique(Timeline.of(None, style).local_ticks(ticks) // DAY).astype(int)


def _without_zone(label: Any) -> Any:
    return label.replace(tzinfo=None) if getattr(label, "tzinfo", None) else label


def check_holidays_apply(timeline: Timeline) -> None:
    """Raise unless each row lies within one date."""
    if not timeline.has_dates:
        raise ValueError("`holidays` needs data whose times are dates.")
    if timeline.step > tuning.LONGEST_HOLIDAY_STEP * DAY:
        raise ValueError(
            f"`holidays` needs a row at least once a day, but these are "
            f"{float(timeline.step) / DAY:.3g} days apart."
        )


def holiday_departures(adjusted: Matrix, positions: Vector, is_holiday: Mask) -> Matrix:
    """How far each holiday row lies from the line through the ordinary rows about it.

    The rows are in order of time.
    """
    departures = np.full((is_holiday.sum(), adjusted.shape[1]), np.nan)
    for channel, column in enumerate(adjusted.T):
        ordinary = np.isfinite(column) & ~is_holiday
        if ordinary.any():
            level = np.interp(positions[is_holiday], positions[ordinary], column[ordinary])
            departures[:, channel] = column[is_holiday] - level
    return departures


def holiday_effects(departures: Matrix, days: Indices) -> HolidayEffects:
    """The effects of these holiday rows. The ordinary range always holds an ordinary day."""
    effects = HolidayEffects.unknown(departures.shape[1])
    for channel, column in enumerate(departures.T):
        seen = np.isfinite(column)
        if not seen.any():
            continue
        effects.mean[channel] = column[seen].mean()
        effects.sd[channel] = column[seen].std()
        if np.unique(days[seen]).size >= tuning.FEWEST_HOLIDAYS:
            lowest = min(column[seen].min(), 0)
            highest = max(column[seen].max(), 0)
            margin = tuning.HOLIDAY_MARGIN * (highest - lowest) + tuning.HOLIDAY_MARGIN_MOVES
            effects.lowest[channel] = lowest - margin
            effects.highest[channel] = highest + margin
    return effects


def unlike_other_holidays(departures: Matrix, days: Indices) -> Mask:
    """Which holiday cells lie outside the ordinary range that the other holidays give."""
    unlike = np.zeros(departures.shape, bool)
    # Only the day that holds a channel's extreme can lie outside the range of the rest.
    known = np.nan_to_num(departures)
    extremes = [known.argmin(axis=0), known.argmax(axis=0)] if days.size else []
    for day in np.unique(days[np.ravel(extremes).astype(int)]):
        own = days == day
        others = holiday_effects(departures[~own], days[~own])
        unlike[own] = (departures[own] < others.lowest) | (departures[own] > others.highest)
    return unlike
