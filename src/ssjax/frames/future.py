"""The row labels that come after those of the data."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# Numbers such as 1949 + 1 / 12 are evenly spaced only to the digits that they were written with.
_STEP_TOLERANCE = 1e-3


def following_labels(past: "pd.Index", steps: int) -> "pd.Index | None":
    """`steps` more labels at the calendar frequency or the even step of `past`; None if neither."""
    import pandas as pd

    if past.empty or past.hasnans or not (past.is_monotonic_increasing and past.is_unique):
        return None
    ahead = np.arange(1, steps + 1)
    if isinstance(past, pd.DatetimeIndex):
        # Months and years are steps too, although they differ in length.
        frequency = past.freq or pd.DatetimeIndex(past, freq="infer").freq
        if frequency is None:
            return None
        return pd.date_range(past[-1], periods=steps + 1, freq=frequency, name=past.name)[1:]
    if isinstance(past, pd.PeriodIndex):
        ordinals = following_labels(pd.Index(past.astype("int64")), steps)
        if ordinals is None:
            return None
        return pd.PeriodIndex.from_ordinals(ordinals, freq=past.freq, name=past.name)
    values = np.asarray(past)
    if values.dtype.kind not in "iufm" or (len(values) == 1 and values.dtype.kind == "m"):
        return None
    if len(values) == 1:
        return pd.Index(values[0] + ahead, name=past.name)
    span = values[-1] - values[0]
    step = span / (len(values) - 1) if values.dtype.kind == "f" else span // (len(values) - 1)
    if not step or np.abs(np.diff(values) / step - 1).max() > _STEP_TOLERANCE:
        return None
    return pd.Index(values[-1] + ahead * step, name=past.name)
