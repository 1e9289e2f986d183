"""What the plots share: axes, the time axis, literal text, and thinning for long series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA, ESTIMATE, ALARM = "#555555", "#0072b2", "#d55e00"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For any text that comes from the data, in which a dollar sign is only that."""

_MOST_POINTS = 3000


def pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return matplotlib.pyplot


def stacked(axes: Any, heights: Sequence[float]) -> "list[Axes]":
    """The caller's axes, or new ones above each other with these heights in inches."""
    if axes is None:
        _, axes = pyplot().subplots(
            len(heights),
            sharex=True,
            height_ratios=heights,
            figsize=(10, sum(heights) + 0.8),
            layout="constrained",
        )
    return exactly(axes, len(heights))


def exactly(axes: Any, count: int) -> "list[Axes]":
    """`axes` as a flat list, which must have this length."""
    axes = list(np.ravel(axes))
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def label(name: Any, most: int = 30) -> str:
    """A name, short enough to leave room for the plot."""
    text = f"channel {name}" if isinstance(name, int | np.integer) else str(name)
    return text if len(text) <= most else text[: most - 1] + "\u2026"


def channel_number(channel: Any, names: Sequence[Any]) -> int:
    """The position of a channel that is given by name or by position."""
    if channel in names:
        return list(names).index(channel)
    if isinstance(channel, int | np.integer) and 0 <= channel < len(names):
        return int(channel)
    raise ValueError(f"There is no channel {channel!r}; there are {list(names)}.")


def one_channel(data: Any, channel: Any, channels: int) -> tuple[int, np.ndarray | None, str]:
    """A channel's position, its values if there are `data`, and its name if it has one."""
    named = isinstance(data, pd.DataFrame)
    names = list(data.columns) if named else [getattr(data, "name", None)] * channels
    number = channel_number(channel, names if named else range(channels))
    name = "" if names[number] is None else label(names[number])
    if data is None:
        return number, None, name
    return number, np.asarray(data, float).reshape(len(data), -1)[:, number], name


def times_of(data: Any, times: Any, length: int) -> pd.Index:
    """`times`, or else the pandas index of `data`, or else the row numbers."""
    if times is None:
        times = data.index if isinstance(data, pd.Series | pd.DataFrame) else range(length)
    index = times if isinstance(times, pd.Index) else pd.Index(times)
    if len(index) != length:
        raise ValueError(f"There are {len(index)} times for {length} rows.")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return index if index.dtype.kind in "iufM" else pd.RangeIndex(length)


def time_axis(ax: "Axes", index: pd.Index) -> np.ndarray:
    """Set up the horizontal axis for `index`, and give each row's position on it."""
    ax.margins(x=0.01)
    if not isinstance(index, pd.DatetimeIndex):
        ax.ticklabel_format(axis="x", useOffset=False)
        return index.to_numpy(float)
    from matplotlib import dates

    ax.xaxis_date(index.tz)
    locator = dates.AutoDateLocator(index.tz)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))
    return np.asarray(dates.date2num((index.tz_convert(None) if index.tz else index).to_numpy()))


def draw_line(ax: "Axes", x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """A line in order of time. A long one keeps each stretch's extremes, so no spike is lost."""
    if len(x) > 2 * _MOST_POINTS:
        x, low, high = _envelope(x, y, y)
        x, y = np.repeat(x, 2), np.column_stack([low, high]).ravel()
    else:
        order = np.argsort(x, kind="stable")
        x, y = x[order], y[order]
    known = np.pad(np.isfinite(y), 1)
    # A value between two gaps has no line to show it.
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        style |= {"marker": ".", "markersize": 2, "markevery": alone}
    ax.plot(x, y, **style)


def draw_band(ax: "Axes", x: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    """A band in the colour of the estimates."""
    low, high = (np.where(np.isfinite(edge), edge, np.nan) for edge in (low, high))
    ax.fill_between(*_envelope(x, low, high), color=ESTIMATE, alpha=0.2, linewidth=0, **style)


def legend(ax: "Axes", handles: Any = None) -> None:
    """A legend in one row above the axes, where it hides nothing."""
    ax.legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=8,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )


def _envelope(
    x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.argsort(x, kind="stable")
    starts = np.arange(0, len(x), -(-len(x) // _MOST_POINTS))
    return (
        x[order][starts],
        np.fmin.reduceat(low[order], starts),
        np.fmax.reduceat(high[order], starts),
    )
