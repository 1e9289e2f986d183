"""Periods and lengthscales that are given as durations. Like dates, they count in seconds."""

import datetime
from typing import TypeAlias

import numpy as np

Duration: TypeAlias = datetime.timedelta | np.timedelta64
"""A `pandas.Timedelta` is a `datetime.timedelta` too."""


def is_duration(value: object) -> bool:
    """Whether `value` is a single duration."""
    return isinstance(value, Duration)


def in_seconds(duration: Duration) -> float:
    """The length of a duration. NumPy's years and months are those of the mean Gregorian year."""
    if isinstance(duration, datetime.timedelta):
        # Only pandas has this method, and its durations have nanoseconds.
        exact = getattr(duration, "to_timedelta64", None)
        return duration.total_seconds() if exact is None else in_seconds(exact())
    unit, _ = np.datetime_data(duration.dtype)
    if unit == "generic":
        raise ValueError(f"The duration {duration!r} needs a unit, as in `np.timedelta64(7, 'D')`.")
    if unit in ("Y", "M"):
        duration = duration.astype("timedelta64[s]")
    return float(duration / np.timedelta64(1, "s"))
