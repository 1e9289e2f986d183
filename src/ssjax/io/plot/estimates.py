"""Plots of smoothed components and of forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssjax.io.plot import canvas
from ssjax.io.plot.canvas import LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ssjax.core.results import Forecast, SmoothResult

_NORMAL_95 = 1.959964


def components(
    smoothed: "SmoothResult",
    data: Any = None,
    *,
    times: Any = None,
    channel: Any = 0,
    axes: Any = None,
) -> "list[Axes]":
    """Each component's share with its 95% band and, given `data`, the fit and the remainder.

    Args:
        smoothed: From `smooth`.
        data: What was smoothed. A pandas index gives the times.
        times: The time of each row.
        channel: A name or a position.
        axes: One for each component, and with `data` two more.
    """
    if not smoothed.components:
        raise ValueError("This result has no components to plot.")
    length, width = next(iter(smoothed.components.values())).mean.shape
    number, values, name = canvas.one_channel(data, channel, width)
    means = {key: np.asarray(share.mean[:, number]) for key, share in smoothed.components.items()}
    index = canvas.times_of(data, times, length)
    axes = canvas.stacked(axes, [1.5] * (len(means) + 2 * (values is not None)))
    x, *_ = [canvas.time_axis(ax, index) for ax in axes]
    for ax, (key, share) in zip(
        axes[values is not None :], smoothed.components.items(), strict=False
    ):
        reach = _NORMAL_95 * np.sqrt(np.maximum(np.asarray(share.cov[:, number, number]), 0))
        canvas.draw_line(ax, x, means[key], color=canvas.ESTIMATE, linewidth=1)
        canvas.draw_band(ax, x, means[key] - reach, means[key] + reach)
        ax.set_ylabel(canvas.label(key), **LITERAL)
    if values is not None:
        fitted = np.sum(list(means.values()), axis=0)
        canvas.draw_line(axes[0], x, values, color=canvas.DATA, linewidth=0.7, label="data")
        canvas.draw_line(axes[0], x, fitted, color=canvas.ESTIMATE, linewidth=1, label="components")
        axes[0].set_ylabel(name or "data", **LITERAL)
        canvas.legend(axes[0])
        axes[-1].axhline(0, color="0.8", linewidth=0.7)
        canvas.draw_line(axes[-1], x, values - fitted, color=canvas.DATA, linewidth=0.7)
        axes[-1].set_ylabel("remainder")
    return axes


def forecast(
    forecast: "Forecast",
    data: Any = None,
    *,
    times: Any = None,
    future_times: Any = None,
    channel: Any = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """A forecast with its interval, after the data that led to it.

    Args:
        forecast: From `forecast`.
        data: The past, or as much of its end as should be shown. A pandas index gives the times.
        times: The time of each row of `data`.
        future_times: The time of each forecast; by default the past goes on at its usual step.
        channel: A name or a position.
        ax: Where to draw.
    """
    steps, width = forecast.mean.shape
    number, values, name = canvas.one_channel(data, channel, width)
    (ax,) = canvas.stacked(ax, [3.0])
    past = canvas.times_of(data, times, 0 if values is None else len(values))
    if future_times is None:
        future_times = _continued(past, steps)
    if values is not None:
        canvas.draw_line(
            ax, canvas.time_axis(ax, past), values, color=canvas.DATA, linewidth=0.7, label="data"
        )
    x = canvas.time_axis(ax, canvas.times_of(None, future_times, steps))
    mean, lower, upper = (
        np.asarray(a[:, number]) for a in (forecast.mean, forecast.lower, forecast.upper)
    )
    canvas.draw_line(ax, x, mean, color=canvas.ESTIMATE, linewidth=1.3, label="forecast")
    canvas.draw_band(ax, x, lower, upper, label="interval")
    ax.set_ylabel(name, **LITERAL)
    canvas.legend(ax)
    return ax


def _continued(past: Any, steps: int) -> Any:
    ahead = np.arange(1, steps + 1)
    past = past.unique().sort_values()
    if len(past) < 2:
        if isinstance(past, pd.DatetimeIndex):
            raise ValueError("One date gives no step to go on by. Pass `future_times`.")
        return ahead + (past[-1] if len(past) else -1)
    # Months and years are steps too, although they differ in length.
    if isinstance(past, pd.DatetimeIndex) and (step := pd.DatetimeIndex(past, freq="infer").freq):
        return pd.date_range(past[-1], periods=steps + 1, freq=step)[1:]
    return past[-1] + pd.Index(ahead) * pd.Series(past).diff().median()
