"""Reading arrays and pandas objects, and placing their rows in time."""

import sys
from typing import Any, NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ssjax.detection.model.interventions import Vector

Matrix = Float[np.ndarray, "time p"]

_MICROSECONDS = 1e6
_DAY = 86_400 * _MICROSECONDS
_MONTH = 30.436875 * _DAY


class Table(NamedTuple):
    """Checked input."""

    values: Matrix
    channels: tuple[Any, ...] | None
    """The column names, if there are any."""
    labels: Any
    """The times or the pandas index as given, or None."""
    ticks: Vector | None
    """The times as numbers, with dates in microseconds; None if the labels are not times."""
    style: tuple[str, str]
    """What `as_time` needs to turn a tick back into a label."""

    def take(self, rows: Any) -> "Table":
        """The same table with only these rows."""
        labels, ticks = (None if part is None else part[rows] for part in (self.labels, self.ticks))
        return self._replace(values=self.values[rows], labels=labels, ticks=ticks)

    @property
    def names(self) -> tuple[Any, ...]:
        """The column names, or else their numbers."""
        return self.channels or tuple(range(self.values.shape[1]))

    def time_at(self, row: int) -> Any:
        """The label of a row, or else its number."""
        label = row if self.labels is None else self.labels[row]
        return label if isinstance(label, np.datetime64 | np.timedelta64) else _plain(label)


def read_table(data: Any, times: Any = None) -> Table:
    """`data` as a float64 matrix, with its times and column names."""
    pandas = sys.modules.get("pandas")
    channels = None
    if pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame):
        if data.ndim == 2 or data.name is not None:
            channels = tuple(map(_name, data.columns if data.ndim == 2 else [data.name]))
        frame = pandas.DataFrame(data).infer_objects()
        for name, dtype in frame.dtypes.items():
            if dtype.kind not in "biuf" and frame[name].notna().to_numpy().any():
                raise ValueError(
                    f"Column {name!r} is {dtype}, not numeric. Drop it, or make it the index."
                )
        if times is None and not frame.index.equals(pandas.RangeIndex(len(frame))):
            times = frame.index
        data = frame.to_numpy(dtype=float, na_value=np.nan)
    values = _numbers(data)
    if times is None:
        return Table(values, channels, None, None, ("rows", ""))
    if pandas is not None and isinstance(times, pandas.Series | pandas.Index):
        labels = times if isinstance(times, pandas.Index) else pandas.Index(times)
    else:
        labels = np.atleast_1d(times)
    if labels.shape != values.shape[:1]:
        raise ValueError(
            f"`times` must have one entry for each of {len(values)} rows, but has {labels.shape}."
        )
    ticks, style = _ticks(labels)
    if ticks is not None and not np.isfinite(ticks).all():
        raise ValueError(f"`times` is missing at row {np.flatnonzero(~np.isfinite(ticks))[0]}.")
    return Table(values, channels, labels, ticks, style)


def as_time(tick: float, style: tuple[str, str]) -> Any:
    """The label that a tick stands for."""
    kind, detail = style
    if kind == "number":
        return int(tick) if detail == "whole" and float(tick).is_integer() else float(tick)
    if kind == "duration":
        return np.timedelta64(int(tick), "us")
    moment = np.datetime64(int(tick), "us")
    if detail.startswith("datetime64"):
        return moment.astype(detail)
    import pandas as pd

    stamp: Any = pd.Timestamp(moment)
    if kind == "period":
        return stamp.to_period(detail)
    return stamp.tz_localize("UTC").tz_convert(detail) if detail else stamp


class Timeline(eqx.Module):
    """A clock that counts the usual step between rows."""

    origin: Float[np.ndarray, ""]
    step: Float[np.ndarray, ""]
    """In ticks."""
    style: tuple[str, str] = eqx.field(static=True)

    @staticmethod
    def of(table: Table) -> "Timeline":
        """The timeline that suits a table; it counts rows if the table has no times."""
        if table.ticks is None:
            return Timeline(np.array(0.0), np.array(1.0), table.style)
        gaps = np.diff(np.unique(table.ticks))
        step = np.quantile(gaps, 0.5, method="lower") if gaps.size else 1.0
        regular = gaps[np.abs(gaps - step) < 1e-3 * step]
        # Rounding in one gap would add up over the series, and slip the phase of a season.
        step = regular.mean() if regular.size else step
        return Timeline(np.array(table.ticks[0]), np.array(step), table.style)

    @property
    def dated(self) -> bool:
        """Whether the ticks are microseconds."""
        return self.style[0] in ("date", "period", "duration")

    @property
    def per_unit(self) -> float:
        """The ticks in one unit of a model's time, which for dates is a second."""
        return _MICROSECONDS if self.dated else 1.0

    @property
    def _months(self) -> int:
        """How many months a step is, or 0 if it is no whole number of them."""
        months = float(self.step) / _MONTH
        return round(months) if self.dated and abs(months - round(months)) < 0.1 else 0

    def positions(self, ticks: Vector) -> Vector:
        """How many steps after the origin each tick lies."""
        if self._months:
            return np.round((ticks - self.origin) / _MONTH) / self._months
        steps = (ticks - self.origin) / self.step
        return np.where(np.abs(steps - np.round(steps)) < 1e-2, np.round(steps), steps)

    def calendar(self) -> dict[float, str]:
        """The periods that the times suggest, in steps, with their names."""
        if self._months:
            return {12 / self._months: "a year"}
        days = {1 / 24: "an hour", 1: "a day", 7: "a week", 365.25: "a year"} if self.dated else {}
        return {round(count * _DAY / float(self.step), 3): name for count, name in days.items()}


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _name(label: Any) -> Any:
    """A column name in a form that can be saved."""
    label = _plain(label)
    if isinstance(label, tuple):
        return tuple(map(_name, label))
    return label if isinstance(label, str | int | float) else str(label)


def _numbers(data: Any) -> Matrix:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        values = np.asarray(data)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {values.dtype}")
        values = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The data must be an array of real numbers, but {error}.") from None
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"The data must have shape (T,) or (T, channels), not {values.shape}.")
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"The data are infinite at row {row}. Use NaN for a missing value.")
    return values


def _ticks(labels: Any) -> tuple[Vector | None, tuple[str, str]]:
    dtype, style = labels.dtype, None
    if dtype.kind in "iuf":
        whole = "whole" if dtype.kind in "iu" else ""
        return np.asarray(labels, dtype=float), ("number", whole)
    if dtype.kind in "OSU":
        import pandas as pd

        labels = pd.Index(labels).infer_objects()
        if isinstance(labels, pd.PeriodIndex):
            labels, style = labels.to_timestamp(), ("period", labels.freqstr)
        elif labels.dtype.kind not in "Mm":
            try:
                labels = pd.to_datetime(labels, format="ISO8601")
            except (TypeError, ValueError):
                return None, ("rows", "")
    if labels.dtype.kind == "m":
        return np.asarray(labels) / np.timedelta64(1, "us"), ("duration", "")
    if labels.dtype.kind != "M":
        return None, ("rows", "")
    zone, index = getattr(labels, "tz", None), cast(Any, labels)
    style = style or ("date", str(labels.dtype if isinstance(labels, np.ndarray) else zone or ""))
    moments = np.asarray(index.tz_convert(None) if zone else labels).astype("datetime64[us]")
    return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "us"), style
