"""What the plots share: axes, the time axis, literal text, and thinning for long series."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"
"""Whatever `pyplot.subplots` returns, or a list of axes."""
Curve: TypeAlias = Float[np.ndarray, " time"]

DATA_COLOR = "#555555"
ESTIMATE_COLOR = "#0072b2"
ALARM_COLOR = "#d55e00"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For any text that comes from the data, in which a dollar sign is only that."""
FIGURE_WIDTH = 10
"""In inches."""
NORMAL_95 = 1.959964
"""The half-width of a normal distribution's central 95%, in standard deviations."""

_MARGIN_HEIGHT = 0.8
"""Inches for the legend and the time axis."""
_MOST_BINS = 3000
"""A long series is drawn as the extremes of at most so many runs of rows."""


class _Envelope(NamedTuple):
    x: Float[np.ndarray, " bins"]
    low: Float[np.ndarray, " bins"]
    high: Float[np.ndarray, " bins"]


def pyplot() -> ModuleType:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return matplotlib.pyplot


def stacked_axes(axes: "AxesLike | None", heights: Sequence[float]) -> "list[Axes]":
    """The caller's axes, or new ones above each other with these heights in inches."""
    if axes is None:
        _, new_axes = pyplot().subplots(
            len(heights),
            sharex=True,
            height_ratios=heights,
            figsize=(FIGURE_WIDTH, sum(heights) + _MARGIN_HEIGHT),
            layout="constrained",
        )
        return prepare_axes(new_axes, len(heights))
    return prepare_axes(axes, len(heights))


def prepare_axes(axes: AxesLike, count: int) -> "list[Axes]":
    """`axes` as a flat list, which must have this length, without top and right borders."""
    flat = list(np.asarray(axes).ravel())
    if len(flat) != count:
        raise ValueError(f"This plot needs {count} axes, but got {len(flat)}.")
    for ax in flat:
        ax.spines[["top", "right"]].set_visible(False)
    return flat


def short_label(name: object, most: int = 30) -> str:
    """A name, short enough to leave room for the plot."""
    text = f"channel {name}" if isinstance(name, int | np.integer) else str(name)
    return text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


def time_axis(ax: "Axes", index: pd.Index) -> Curve:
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
    in_utc = index.tz_convert(None) if index.tz else index
    return np.asarray(dates.date2num(in_utc.to_numpy()))


def draw_line(ax: "Axes", x: Curve, y: Curve, **style: Any) -> None:
    """A line in order of time. A long one keeps each bin's extremes, so no spike is lost."""
    if len(x) > 2 * _MOST_BINS:
        envelope = _envelope(x, low=y, high=y)
        x = np.repeat(envelope.x, 2)
        y = np.column_stack([envelope.low, envelope.high]).ravel()
    else:
        order = np.argsort(x, kind="stable")
        x = x[order]
        y = y[order]
    # A value between two missing rows has no line to show it.
    observed = np.pad(np.isfinite(y), 1)
    isolated = observed[1:-1] & ~observed[:-2] & ~observed[2:]
    if isolated.any():
        style |= {"marker": ".", "markersize": 2, "markevery": isolated}
    ax.plot(x, y, **style)


def draw_data(ax: "Axes", x: Curve, y: Curve, **style: Any) -> None:
    """A thin line in the colour of the data."""
    draw_line(ax, x, y, color=DATA_COLOR, linewidth=0.7, **style)


def draw_band(ax: "Axes", x: Curve, low: Curve, high: Curve, **style: Any) -> None:
    """A band in the colour of the estimates, left out where it is infinite."""
    low = np.where(np.isfinite(low), low, np.nan)
    high = np.where(np.isfinite(high), high, np.nan)
    band = _envelope(x, low=low, high=high)
    ax.fill_between(
        band.x, band.low, band.high, color=ESTIMATE_COLOR, alpha=0.2, linewidth=0, **style
    )


def legend(ax: "Axes", handles: "Sequence[Artist] | None" = None) -> None:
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


def _envelope(x: Curve, *, low: Curve, high: Curve) -> _Envelope:
    """For each bin of successive rows, its first time, least `low` and greatest `high`."""
    order = np.argsort(x, kind="stable")
    rows_per_bin = math.ceil(len(x) / _MOST_BINS)
    starts = np.arange(0, len(x), rows_per_bin)
    return _Envelope(
        x=x[order][starts],
        low=np.fmin.reduceat(low[order], starts),
        high=np.fmax.reduceat(high[order], starts),
    )
