"""Plots that show whether a model fits."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ssjax.io.plot import canvas
from ssjax.io.plot.inputs import PlotData, PlotTimes, plot_index, select_channel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ssjax.core.results import FilterResult

_FEWEST_INNOVATIONS = 3
_HISTOGRAM_LIMIT = 5
"""In standard deviations. Innovations beyond it are counted in the title."""
_MOST_QUANTILES = 2000


def residuals(
    filtered: "FilterResult",
    data: PlotData,
    *,
    times: PlotTimes | None = None,
    channel: Hashable = 0,
    lags: int = 40,
    axes: "canvas.AxesLike | None" = None,
) -> "list[Axes]":
    """The standardised innovations: over time, as a histogram, as quantiles and by lag.

    These are the one-step errors, each divided by its standard deviation, and under the model they
    are independent N(0, 1). Heavy tails in the quantiles call for a robust method, and
    autocorrelation for another component.

    Args:
        filtered: From `filter`, with "expected" and "expected_cov" kept.
        data: What was filtered. Its dates or index are the times.
        times: The time of each row.
        channel: A name or a position.
        lags: How many autocorrelations to show.
        axes: Four.
    """
    if filtered.expected is None or filtered.expected_cov is None:
        raise ValueError('Residuals need a result that has kept "expected" and "expected_cov".')
    length, channels = filtered.expected.shape
    shown = select_channel(data, channel, channels)
    index = plot_index(times, length, shown.labels)
    mean = np.asarray(filtered.expected[:, shown.position])
    variance = np.asarray(filtered.expected_cov[:, shown.position, shown.position])
    # A prediction from a diffuse state has infinite variance, and so no standardised innovation.
    variance = np.where(np.isfinite(variance) & (variance > 0), variance, np.nan)
    innovations = (shown.values - mean) / np.sqrt(variance)
    ordered = np.sort(innovations[np.isfinite(innovations)])
    if len(ordered) < _FEWEST_INNOVATIONS:
        raise ValueError(f"There are only {len(ordered)} residuals to plot.")

    panels = _four_panels(axes)
    over_time, histogram, quantiles, correlogram = panels
    _shade_around_zero(over_time, canvas.NORMAL_95)
    canvas.draw_data(over_time, canvas.time_axis(over_time, index), innovations)
    over_time.set_title("Standardised errors")
    _draw_histogram(histogram, ordered)
    _draw_quantiles(quantiles, ordered)
    _draw_correlogram(correlogram, innovations, min(lags, len(ordered) // 2))
    return panels


def _four_panels(axes: "canvas.AxesLike | None") -> "list[Axes]":
    if axes is not None:
        return canvas.prepare_axes(axes, 4)
    _, grid = canvas.pyplot().subplots(2, 2, figsize=(canvas.FIGURE_WIDTH, 6), layout="constrained")
    return canvas.prepare_axes(grid, 4)


def _shade_around_zero(ax: "Axes", half_width: float) -> None:
    ax.axhspan(-half_width, half_width, color=canvas.ESTIMATE_COLOR, alpha=0.2, linewidth=0)


def _draw_histogram(ax: "Axes", innovations: canvas.Curve) -> None:
    count = len(innovations)
    bins = int(np.clip(2 * np.sqrt(count), 10, 80))
    edges = np.linspace(-_HISTOGRAM_LIMIT, _HISTOGRAM_LIMIT, bins + 1)
    # `density=True` would normalise by the innovations within the limits alone.
    weights = np.full(count, 1 / (count * (edges[1] - edges[0])))
    ax.hist(innovations, edges.tolist(), weights=weights, color="0.7")
    x = np.linspace(-_HISTOGRAM_LIMIT, _HISTOGRAM_LIMIT, 200)
    normal_density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    ax.plot(x, normal_density, color=canvas.ESTIMATE_COLOR)
    title = "Histogram and N(0, 1)"
    beyond = np.sum(np.abs(innovations) > _HISTOGRAM_LIMIT)
    if beyond:
        title += f"; {beyond:,} beyond {_HISTOGRAM_LIMIT}"
    ax.set_title(title)


def _draw_quantiles(ax: "Axes", ordered: canvas.Curve) -> None:
    count = len(ordered)
    # The ranks shown crowd towards both ends, since the tails matter most.
    lower_ranks = np.geomspace(1, count / 2 + 1, _MOST_QUANTILES).astype(int) - 1
    ranks = np.union1d(lower_ranks, count - 1 - lower_ranks)
    normal_quantiles = ndtri((ranks + 0.5) / count)
    ax.axline((0, 0), slope=1, color=canvas.ESTIMATE_COLOR)
    ax.plot(normal_quantiles, ordered[ranks], ".", color=canvas.DATA_COLOR, markersize=4)
    ax.set(title="Quantiles", xlabel="normal", ylabel="errors")


def _draw_correlogram(ax: "Axes", innovations: canvas.Curve, most_lags: int) -> None:
    """r_k = sum_t e_t e_(t-k) / sum_t e_t^2, which for white noise is about N(0, 1 / n)."""
    centred = np.nan_to_num(innovations - np.nanmean(innovations))
    lags = range(1, most_lags + 1)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    sum_of_squares = centred @ centred
    _shade_around_zero(ax, canvas.NORMAL_95 / np.sqrt(np.isfinite(innovations).sum()))
    ax.vlines(lags, 0, products / (sum_of_squares or 1), color=canvas.DATA_COLOR)
    ax.set(title="Autocorrelation", xlabel="lag")
