"""Plots of smoothed components and of forecasts."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssjax.frames.future import following_labels
from ssjax.io.plot import canvas
from ssjax.io.plot.canvas import PLAIN_TEXT
from ssjax.io.plot.inputs import PlotData, PlotTimes, plot_index, select_channel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ssjax.core.results import Forecast, SmoothResult

# In inches.
_COMPONENT_HEIGHT = 1.5
_FORECAST_HEIGHT = 3.0
# How many rounding errors of the largest value a smoother without noise may miss the data by.
_ROUNDING_ERRORS = 100


def components(
    smoothed: "SmoothResult",
    data: PlotData | None = None,
    *,
    times: PlotTimes | None = None,
    channel: Hashable = 0,
    axes: "canvas.AxesLike | None" = None,
) -> "list[Axes]":
    """Each component's contribution with its 95% band and, given `data`, the fit and the remainder.

    Args:
        smoothed: From `smooth`.
        data: What was smoothed. Its dates or index are the times.
        times: The time of each row.
        channel: A name or a position.
        axes: One for each component, and with `data` two more.
    """
    if not smoothed.components:
        raise ValueError("This result has no components to plot.")
    length, channels = next(iter(smoothed.components.values())).mean.shape
    shown = select_channel(data, channel, channels)
    index = plot_index(times, length, shown.labels)
    # With data, the fit is drawn above the components and the remainder below them.
    extra_panels = 0 if shown.values is None else 2
    panels = canvas.stacked_axes(
        axes, [_COMPONENT_HEIGHT] * (len(smoothed.components) + extra_panels)
    )
    component_panels = panels[1:-1] if extra_panels else panels

    means = []
    for ax, (name, component) in zip(component_panels, smoothed.components.items(), strict=True):
        mean = np.asarray(component.mean[:, shown.position])
        variance = np.asarray(component.cov[:, shown.position, shown.position])
        half_width = canvas.NORMAL_95 * np.sqrt(np.maximum(variance, 0))
        x = canvas.time_axis(ax, index)
        canvas.draw_line(ax, x, mean, color=canvas.ESTIMATE_COLOR, linewidth=1)
        canvas.draw_band(ax, x, mean - half_width, mean + half_width)
        ax.set_ylabel(canvas.short_label(name), **PLAIN_TEXT)
        means.append(mean)
    if shown.values is not None:
        fitted = np.sum(means, axis=0)
        if smoothed.fitted is not None:
            fitted = np.asarray(smoothed.fitted)[:, shown.position]
        _draw_fit(panels[0], index, shown.values, fitted, shown.label or "data")
        _draw_remainder(panels[-1], index, shown.values, fitted)
    return panels


def _draw_fit(
    ax: "Axes", index: pd.Index, values: canvas.Curve, fitted: canvas.Curve, label: str
) -> None:
    x = canvas.time_axis(ax, index)
    canvas.draw_data(ax, x, values, label="data")
    canvas.draw_line(ax, x, fitted, color=canvas.ESTIMATE_COLOR, linewidth=1, label="components")
    ax.set_ylabel(label, **PLAIN_TEXT)
    canvas.legend(ax)


def _draw_remainder(
    ax: "Axes", index: pd.Index, values: canvas.Curve, fitted: canvas.Curve
) -> None:
    remainder = values - fitted
    # A model without noise leaves only rounding error, which the axis would magnify to its height.
    rounding = _ROUNDING_ERRORS * np.finfo(fitted.dtype).eps * np.abs(fitted).max()
    if not np.any(np.abs(remainder) > rounding):
        remainder = np.where(np.isnan(remainder), np.nan, 0)
        half_height = np.ptp(fitted) / 2 or 1
        ax.set_ylim(-half_height, half_height)
    x = canvas.time_axis(ax, index)
    ax.axhline(0, color="0.8", linewidth=0.7)
    canvas.draw_data(ax, x, remainder)
    ax.set_ylabel("remainder")


def forecast(
    forecast: "Forecast",
    data: PlotData | None = None,
    *,
    times: PlotTimes | None = None,
    future_times: PlotTimes | None = None,
    channel: Hashable = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """A forecast with its interval, after the data that led to it.

    Args:
        forecast: From `forecast`.
        data: The past, or as much of its end as should be shown. Its dates or index are the times.
        times: The time of each row of `data`.
        future_times: The time of each forecast. By default they are the forecast's own `times`, or
            else the past goes on at its usual step.
        channel: A name or a position.
        ax: Where to draw.
    """
    steps, channels = forecast.mean.shape
    shown = select_channel(data, channel, channels)
    (ax,) = canvas.stacked_axes(ax, [_FORECAST_HEIGHT])
    past = plot_index(times, 0 if shown.values is None else len(shown.values), shown.labels)
    if future_times is None:
        future_times = forecast.times
    if future_times is None:
        future_times = _extrapolate_times(past, steps)
    if shown.values is not None:
        canvas.draw_data(ax, canvas.time_axis(ax, past), shown.values, label="data")
    x = canvas.time_axis(ax, plot_index(future_times, steps))
    mean = np.asarray(forecast.mean[:, shown.position])
    lower = np.asarray(forecast.lower[:, shown.position])
    upper = np.asarray(forecast.upper[:, shown.position])
    canvas.draw_line(ax, x, mean, color=canvas.ESTIMATE_COLOR, linewidth=1.3, label="forecast")
    canvas.draw_band(ax, x, lower, upper, label="interval")
    ax.set_ylabel(shown.label, **PLAIN_TEXT)
    canvas.legend(ax)
    return ax


def _extrapolate_times(past: pd.Index, steps: int) -> PlotTimes:
    """`steps` more times after `past`, at its regular step or else its median one."""
    distinct = pd.Index(past.drop_duplicates().sort_values())
    if distinct.empty:
        return np.arange(steps)
    if isinstance(past, pd.DatetimeIndex) and len(distinct) == 1:
        raise ValueError("One date gives no step to go on by. Pass `future_times`.")
    regular = following_labels(distinct, steps)
    if regular is not None:
        return regular
    return distinct[-1] + pd.Index(np.arange(1, steps + 1)) * pd.Series(distinct).diff().median()
