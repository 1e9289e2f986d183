"""The clocks that a season may follow, and the periods that dates suggest."""

import enum
import functools
from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Vector
from ssjax.detection.timeline import DAY, MEAN_MONTH, Timeline

_NAMED_DAYS = {"an hour": 1 / 24, "a day": 1, "a week": 7, "a year": 365.25}
_LONGEST_MONTH = 31
_LEAP_YEAR = 366
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# Rounding keeps a phase that is a whole number of bins from falling just short of it.
_PHASE_DECIMALS = 6


class SeasonClock(enum.IntEnum):
    """What a season's phase is read from. A saved detector holds these numbers."""

    ELAPSED = 0
    """The steps since the first row."""
    LOCAL = 1
    """The same on the local clock, which jumps for daylight saving."""
    MONTH = 2
    """The day of the month, as if each had 31."""
    MONTH_END = 3
    """The same, counted back from the month's last day."""
    YEAR = 4
    """The date, as if each year had a 29 February."""


_CLOCK_NAMES = {
    SeasonClock.MONTH: "the days of the month",
    SeasonClock.MONTH_END: "the days to the month's end",
    SeasonClock.YEAR: "the dates of the year",
}


class Period(NamedTuple):
    """The length of a season, in steps on its clock."""

    length: float
    clock: SeasonClock = SeasonClock.ELAPSED

    @property
    def bins(self) -> int:
        """How many entries its table has."""
        return int(min(round(self.length), tuning.MOST_BINS))

    @property
    def follows_dates(self) -> bool:
        """Whether its cycles are months or years, which differ in length."""
        return self.clock in _CLOCK_NAMES

    @property
    def mean_length(self) -> float:
        """The steps that a cycle takes on average."""
        if self.clock == SeasonClock.YEAR:
            return self.length * _NAMED_DAYS["a year"] / _LEAP_YEAR
        if self.follows_dates:
            return self.length * MEAN_MONTH / DAY / _LONGEST_MONTH
        return self.length


class Phases(NamedTuple):
    """Where some rows lie in a season."""

    period: Period
    phase: Vector
    """The place in the table, from 0 to the number of bins."""
    cycle: Indices

    @property
    def nearest_bin(self) -> Indices:
        """The nearest entry of the table."""
        return np.round(self.phase).astype(int) % self.period.bins

    def interpolate(self, table: Vector) -> Vector:
        """A table's value at each row."""
        return np.interp(self.phase, np.arange(table.size), table, period=table.size)


class RowCalendar:
    """Some rows' times, as each clock reads them."""

    def __init__(self, timeline: Timeline, ticks: Vector) -> None:
        self.timeline = timeline
        self.ticks = ticks
        self.positions = timeline.positions(ticks)

    def take(self, rows: slice | Indices) -> "RowCalendar":
        """Only these rows."""
        return RowCalendar(self.timeline, self.ticks[rows])

    @functools.cached_property
    def local_ticks(self) -> Vector:
        """The times on the local clock."""
        return self.timeline.local_ticks(self.ticks)

    @property
    def days(self) -> Indices:
        """Each row's local date, in days since 1970."""
        return (self.local_ticks // DAY).astype(int)

    def phases(self, period: Period) -> Phases:
        """Where the rows lie in a season of this period."""
        readings = self._readings(period.clock)
        bins = period.bins
        length = period.length
        return Phases(
            period=period,
            phase=np.round(readings % length * (bins / length), _PHASE_DECIMALS) % bins,
            cycle=((readings + 0.5 * length / bins) // length).astype(int),
        )

    def suggested_periods(self) -> list[Period]:
        """The periods of the calendar. Of two that fit equally well, the earlier is preferred."""
        lengths = named_lengths(self.timeline)
        periods = [
            Period(length=float(length), clock=SeasonClock.LOCAL)
            if self._is_within_days
            else self.period_of(length)
            for length in lengths
        ]
        if np.any(self._local_positions != self.positions):
            # A machine's schedule may ignore daylight saving.
            periods += [Period(length=length) for length in lengths]
        steps = self._steps_in_a_day
        if steps:
            periods.append(Period(length=_LONGEST_MONTH * steps, clock=SeasonClock.MONTH))
            periods.append(Period(length=_LONGEST_MONTH * steps, clock=SeasonClock.MONTH_END))
            periods.append(Period(length=_LEAP_YEAR * steps, clock=SeasonClock.YEAR))
        return list(dict.fromkeys(periods))

    def period_of(self, length: float) -> Period:
        """A period of this length: on the local clock, if it is a whole part of a week."""
        week = _NAMED_DAYS["a week"] * self._steps_in_a_day
        is_local = week > 0 and (week / length).is_integer()
        return Period(
            length=float(length), clock=SeasonClock.LOCAL if is_local else SeasonClock.ELAPSED
        )

    @property
    def _is_within_days(self) -> bool:
        """Whether the times are dates, and so close that a change of the clocks moves them."""
        return self.timeline.has_dates and bool(self.timeline.step < DAY)

    @property
    def _steps_in_a_day(self) -> float:
        """Zero unless the times are dates, and a day is a whole number of steps."""
        steps = round(DAY / float(self.timeline.step), tuning.CALENDAR_DECIMALS)
        return steps if self.timeline.has_dates and steps.is_integer() else 0.0

    @functools.cached_property
    def _local_positions(self) -> Vector:
        if not self._is_within_days:
            return self.positions
        origin = np.reshape(self.timeline.origin, 1)
        origin_offset = self.timeline.local_ticks(origin) - origin
        return self.timeline.positions(self.local_ticks - origin_offset)

    def _readings(self, clock: SeasonClock) -> Vector:
        if clock == SeasonClock.ELAPSED:
            return self.positions
        if clock == SeasonClock.LOCAL:
            return self._local_positions
        dates = self.days.astype("datetime64[D]")
        months = dates.astype("datetime64[M]")
        month = months.astype(int)
        if clock == SeasonClock.MONTH_END:
            day = _LONGEST_MONTH * (month + 1) + (dates - (months + 1)).astype(int)
        elif clock == SeasonClock.MONTH:
            day = _LONGEST_MONTH * month + (dates - months).astype(int)
        else:
            day = _LEAP_YEAR * (month // 12) + _DAYS_BEFORE_MONTH[month % 12]
            day += (dates - months).astype(int)
        steps = self._steps_in_a_day
        return day * steps + self.local_ticks % DAY * steps // DAY


def named_lengths(timeline: Timeline) -> dict[float, str]:
    """The lengths in steps of an hour, a day, a week and a year, with their names."""
    if not timeline.dated:
        return {}
    if timeline.months_per_step:
        return {12 / timeline.months_per_step: "a year"}
    steps = DAY / float(timeline.step)
    lengths = {
        round(days * steps, tuning.CALENDAR_DECIMALS): name for name, days in _NAMED_DAYS.items()
    }
    return {length: name for length, name in lengths.items() if length >= 2}


def period_in_words(period: Period, timeline: Timeline) -> str:
    """As in "a day (24 steps)"."""
    if period.follows_dates:
        return _CLOCK_NAMES[period.clock]
    name = named_lengths(timeline).get(period.length)
    return f"{name} ({period.length:g} steps)" if name else f"{period.length:g} steps"
