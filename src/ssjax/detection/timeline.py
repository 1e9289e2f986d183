"""Placing rows in time.

A time has three forms. Its label is what the caller gave. Its tick is the same as a float, in
microseconds for a date or a duration. Its position counts usual steps from the first row.
"""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ssjax.core.times import as_ticks
from ssjax.detection import tuning
from ssjax.detection.arrays import Vector
from ssjax.frames.libraries import Column
from ssjax.frames.times import plain_times, time_array
from ssjax.frames.zones import zone_name, zone_named

_SECOND = 10**6
_HOUR = 3600.0 * _SECOND
DAY = 24 * _HOUR
MEAN_MONTH = 30.436875 * DAY


class TimeStyle(NamedTuple):
    """What it takes to turn a tick back into a label."""

    kind: Literal["rows", "number", "duration", "date", "period"]
    detail: str = ""
    """For numbers, "whole" if they are. For periods, their frequency. For dates, their NumPy
    dtype, or their time zone if they came from pandas."""


NO_TIMES = TimeStyle(kind="rows")


def ticks_of_labels(labels: Column) -> tuple[Vector | None, TimeStyle]:
    """The ticks of a NumPy array or a pandas index; None if its labels are not times."""
    times = plain_times(labels)
    if times is None or times.dtype.kind in "bc":
        return None, NO_TIMES
    if times.dtype.kind in "iuf":
        style = TimeStyle(kind="number", detail="" if times.dtype.kind == "f" else "whole")
        return time_array(times).astype(float), style
    ticks = _microseconds(times)
    if times.dtype.kind == "m":
        return ticks, TimeStyle(kind="duration")
    if isinstance(times, np.ndarray):
        return ticks, TimeStyle(kind="date", detail=str(times.dtype))

    import pandas as pd

    if isinstance(times, pd.PeriodIndex):
        return ticks, TimeStyle(kind="period", detail=times.freqstr)
    zone = getattr(times, "tz", None)
    return ticks, TimeStyle(kind="date", detail="" if zone is None else zone_name(zone))


def _microseconds(labels: Any) -> Vector:
    times = time_array(labels)
    counts, counts_in_a_second = as_ticks(times)
    counts_in_a_tick = counts_in_a_second // _SECOND
    if times.dtype.kind == "m":
        return counts / counts_in_a_tick
    # A float cannot hold a date to the nanosecond, but holds a whole microsecond exactly.
    return (counts // counts_in_a_tick).astype(float)


def label_of_tick(tick: float, style: TimeStyle) -> Any:
    """The label that a tick stands for."""
    if style.kind == "number":
        return int(tick) if style.detail == "whole" and float(tick).is_integer() else float(tick)
    if style.kind == "duration":
        return np.timedelta64(int(tick), "us")
    moment = np.datetime64(int(tick), "us")
    if style.detail.startswith("datetime64"):
        return moment.astype(style.detail)

    import pandas as pd

    stamp = pd.Timestamp(moment)
    assert isinstance(stamp, pd.Timestamp)
    if style.kind == "period":
        return stamp.to_period(style.detail)
    return stamp.tz_localize("UTC").tz_convert(zone_named(style.detail)) if style.detail else stamp


class Timeline(eqx.Module):
    """The first row's tick, and the usual step between rows, in ticks."""

    origin: Float[np.ndarray, ""]
    step: Float[np.ndarray, ""]
    style: TimeStyle = eqx.field(static=True)

    @staticmethod
    def of(ticks: Vector | None, style: TimeStyle) -> "Timeline":
        """The timeline that suits these ticks; it counts rows if there are none."""
        if ticks is None:
            return Timeline(origin=np.array(0.0), step=np.array(1.0), style=style)
        dts = np.diff(np.unique(ticks))
        step = _usual_step(dts) if dts.size else 1.0
        regular = dts[np.abs(dts - step) < tuning.REGULAR_STEP_TOLERANCE * step]
        if regular.size:
            # Rounding in one time delta would add up over the series, and slip a season's phase.
            step = regular.mean()
        return Timeline(origin=np.array(ticks[0]), step=np.array(step), style=style)

    @property
    def dated(self) -> bool:
        """Whether the ticks are microseconds."""
        return self.style.kind in ("date", "period", "duration")

    @property
    def has_dates(self) -> bool:
        """Whether the ticks count from 1970."""
        return self.style.kind in ("date", "period")

    @property
    def _has_zone(self) -> bool:
        detail = self.style.detail
        return self.style.kind == "date" and detail != "" and not detail.startswith("datetime64")

    @property
    def ticks_per_unit(self) -> float:
        """The ticks in one unit of a model's time, which for dates is a second."""
        return float(_SECOND) if self.dated else 1.0

    @property
    def months_per_step(self) -> int:
        """How many months a step is, or 0 if it is no whole number of them."""
        months = float(self.step) / MEAN_MONTH
        if self.dated and abs(months - round(months)) < tuning.WHOLE_MONTH_TOLERANCE:
            return round(months)
        return 0

    def positions(self, ticks: Vector) -> Vector:
        """How many steps after the origin each tick lies."""
        if self.months_per_step:
            return np.round((ticks - self.origin) / MEAN_MONTH) / self.months_per_step
        steps = (ticks - self.origin) / self.step
        nearest = np.round(steps)
        tolerance = tuning.WHOLE_STEP_TOLERANCE
        if self.dated and self.step >= DAY:
            # Daylight saving makes a day an hour longer or shorter.
            tolerance += _HOUR / self.step
        return np.where(np.abs(steps - nearest) < tolerance, nearest, steps)

    def local_ticks(self, ticks: Vector) -> Vector:
        """The ticks as the local clock shows them."""
        if not self._has_zone:
            return ticks

        import pandas as pd

        moments = pd.DatetimeIndex(ticks.astype(np.int64).view("datetime64[us]"), tz="UTC")
        local = moments.tz_convert(zone_named(self.style.detail)).tz_localize(None)
        return np.asarray(local, "datetime64[us]").astype(float)


def _usual_step(dts: Vector) -> float:
    """The median time delta, or the median between bursts of rows that nearly share a time."""
    median, large = np.quantile(dts, [0.5, tuning.BURST_QUANTILE], method="lower")
    if large > tuning.BURST_RATIO * median:
        return float(np.quantile(dts[dts > large / tuning.BURST_RATIO], 0.5, method="lower"))
    return float(median)


def steps_between(positions: Vector) -> Vector:
    """The time delta into each later row. A clock that is set back is taken to have ticked once.

    After a single row that is out of order, time goes on from the row before that one.
    """
    dts = np.diff(positions)
    over_two_rows = positions[2:] - positions[:-2]
    dts[1:] = np.where((dts[:-1] < 0) & (over_two_rows > 0), over_two_rows, dts[1:])
    return np.where(dts < 0, 1, dts)
