"""Times in any form, as plain numbers, dates or durations."""

import datetime
import decimal
import numbers
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ssjax.frames.cells import missing_cells
from ssjax.frames.libraries import Column, columns_of, is_table, library_of

if TYPE_CHECKING:
    import pandas as pd

# A number in text that is neither a year nor a date such as 20240101. pandas takes 2024.5 for May.
_NUMBER_BUT_NO_DATE = re.compile(r"(?!(\d{4}|\d{8})$)[-+]?\d+\.?\d*")


def as_labels(times: Any, name: str = "times") -> Column:
    """Concrete times or other row labels, from any library, with their values as given."""
    library = library_of(times)
    if library is None:
        if np.ma.is_masked(times):
            _refuse_missing(np.ma.getmaskarray(times), name)
        return np.asarray(times)
    if is_table(times) or len(getattr(times, "shape", [0])) != 1:
        raise ValueError(f"`{name}` must be one column, with an entry for each row.")

    import pandas as pd

    if isinstance(times, pd.Index) and not isinstance(times.dtype, pd.ArrowDtype):
        return times
    return pd.Index(columns_of(times, name).columns[0])


def plain_times(labels: Column, name: str = "times") -> "Column | None":
    """Labels as numbers, dates, durations or periods; None if they only name their rows.

    Text is a time if it is a date in ISO 8601. Dates in several zones are given in UTC.
    """
    if labels.dtype.kind not in "OSTU":
        return labels

    import pandas as pd

    if isinstance(labels, pd.PeriodIndex):
        return labels
    cells = np.asarray(labels)
    cells = (cells.astype(str) if cells.dtype.kind == "S" else cells).astype(object)
    missing = missing_cells(cells)
    types = set(map(type, cells[~missing]))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(one, kinds) for one in types)

    if not types:
        return np.full(len(cells), np.nan)
    cells[missing] = None
    if all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(cells)
    if all_are(numbers.Integral) and not missing.any():
        return cells.astype(np.int64)
    if all_are(numbers.Real, decimal.Decimal):
        return np.where(missing, np.nan, cells).astype(float)
    if all_are(pd.Period):
        return pd.PeriodIndex(cells)
    if all_are(str):
        return _dates_of_text(cells, name)
    if all_are(datetime.date, np.datetime64, str):
        return _dates_of_objects(cells, name)
    return None


def time_array(times: Any, name: str = "times") -> np.ndarray:
    """Concrete times as a NumPy array of finite numbers, durations, or dates in UTC."""
    labels = as_labels(times, name)
    plain = plain_times(labels.ravel() if labels.ndim != 1 else labels, name)
    if plain is None:
        first = np.ravel(labels)[:1].item()
        raise TypeError(
            f"`{name}` must hold numbers or dates, but starts with {first!r}. Text must all be in "
            "ISO 8601, such as 2024-01-31T12:00. Convert any other text first."
        )
    values = without_zone(plain).reshape(labels.shape)
    _refuse_missing(~np.isfinite(values), name)
    return values


def without_zone(times: Column) -> np.ndarray:
    """Plain times in NumPy: a date in a zone is given in UTC, and a period by its start."""
    if isinstance(times, np.ndarray):
        return times

    import pandas as pd

    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        times = times.tz_convert(None)
    return np.asarray(times)


def _refuse_missing(missing: np.ndarray, name: str) -> None:
    if missing.any():
        raise ValueError(f"`{name}` is missing or infinite at row {np.flatnonzero(missing)[0]}.")


def _dates_of_text(cells: np.ndarray, name: str) -> "pd.Index | None":
    import pandas as pd

    if any(_NUMBER_BUT_NO_DATE.fullmatch(cell) for cell in cells if cell is not None):
        return None
    try:
        dates = pd.to_datetime(cells, format="ISO8601")
    except ValueError:
        # pandas refuses mixed offsets, and before version 3 any date before 1678.
        return _dates_of_objects(cells, name)
    return dates if isinstance(dates, pd.DatetimeIndex) else _dates_of_objects(cells, name)


def _dates_of_objects(cells: np.ndarray, name: str) -> "pd.Index | None":
    import pandas as pd

    try:
        dates = [
            datetime.datetime.fromisoformat(cell.strip()) if isinstance(cell, str) else cell
            for cell in cells
        ]
    except ValueError:
        return None
    index = pd.Index(dates, dtype=object).infer_objects()
    if isinstance(index, pd.DatetimeIndex):
        return index
    has_zone = {getattr(date, "tzinfo", None) is not None for date in dates if date is not None}
    if len(has_zone) > 1:
        raise ValueError(
            f"Some of `{name}` have a time zone or an offset and some have none, so their order "
            "is unknown. Give each one an offset, or none."
        )
    if True in has_zone:
        return pd.to_datetime(dates, utc=True)
    # Nanoseconds would wrap around outside the years 1678 to 2262.
    return pd.DatetimeIndex(np.array(dates, "datetime64[us]"))
