"""Plots that show whether a model fits."""

import statistics
from typing import TYPE_CHECKING, Any

import numpy as np

from ssjax.io.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ssjax.core.results import FilterResult

_NORMAL = statistics.NormalDist()
_MOST_QUANTILES = 2000


def residuals(
    filtered: "FilterResult",
    data: Any,
    *,
    times: Any = None,
    channel: Any = 0,
    lags: int = 40,
    axes: Any = None,
) -> "list[Axes]":
    """The standardised one-step errors: over time, as a histogram, as quantiles and by lag.

    Under the model they are independent N(0, 1). Bent quantiles call for a robust method, and
    autocorrelation for another component.

    Args:
        filtered: From `filter`, with "expected" and "expected_cov" kept.
        data: What was filtered. A pandas index gives the times.
        times: The time of each row.
        channel: A name or a position.
        lags: How many autocorrelations to show.
        axes: Four.
    """
    if filtered.expected is None or filtered.expected_cov is None:
        raise ValueError('Residuals need a result that has kept "expected" and "expected_cov".')
    length, width = filtered.expected.shape
    number, values, _ = canvas.one_channel(data, channel, width)
    index = canvas.times_of(data, times, length)
    variance = np.asarray(filtered.expected_cov[:, number, number])
    # A forecast from a diffuse state has no error to speak of.
    variance = np.where(np.isfinite(variance) & (variance > 0), variance, np.nan)
    errors = (values - np.asarray(filtered.expected[:, number])) / np.sqrt(variance)
    known = np.sort(errors[np.isfinite(errors)])
    if len(known) < 3:
        raise ValueError(f"There are only {len(known)} residuals to plot.")
    if axes is None:
        _, axes = canvas.pyplot().subplots(2, 2, figsize=(10, 6), layout="constrained")
    course, histogram, quantiles, correlations = axes = canvas.exactly(axes, 4)

    course.axhspan(-1.96, 1.96, color=canvas.ESTIMATE, alpha=0.2, linewidth=0)
    canvas.draw_line(
        course, canvas.time_axis(course, index), errors, color=canvas.DATA, linewidth=0.7
    )
    course.set_title("Standardised errors")
    _histogram(histogram, known)
    _quantiles(quantiles, known)
    _correlations(correlations, errors, min(lags, len(known) // 2))
    return axes


def _histogram(ax: "Axes", errors: np.ndarray) -> None:
    edges = np.linspace(-5, 5, int(np.clip(2 * np.sqrt(len(errors)), 10, 80)) + 1)
    weights = np.full(len(errors), 1 / (len(errors) * (edges[1] - edges[0])))
    ax.hist(errors, edges.tolist(), weights=weights, color="0.7")
    grid = np.linspace(-5, 5, 200)
    ax.plot(grid, [_NORMAL.pdf(x) for x in grid], color=canvas.ESTIMATE)
    beyond = np.sum(np.abs(errors) > 5)
    ax.set_title("Histogram and N(0, 1)" + f"; {beyond:,} beyond 5" * bool(beyond))


def _quantiles(ax: "Axes", errors: np.ndarray) -> None:
    # Ranks crowd towards both ends, since the tails are the point.
    half = np.geomspace(1, len(errors) / 2 + 1, _MOST_QUANTILES).astype(int) - 1
    ranks = np.union1d(half, len(errors) - 1 - half)
    expected = [_NORMAL.inv_cdf((rank + 0.5) / len(errors)) for rank in ranks]
    ax.axline((0, 0), slope=1, color=canvas.ESTIMATE)
    ax.plot(expected, errors[ranks], ".", color=canvas.DATA, markersize=4)
    ax.set(title="Quantiles", xlabel="normal", ylabel="errors")


def _correlations(ax: "Axes", errors: np.ndarray, lags: int) -> None:
    centred = np.nan_to_num(errors - np.nanmean(errors))
    steps = range(1, lags + 1)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in steps])
    reach = 1.96 / np.sqrt(np.isfinite(errors).sum())
    ax.axhspan(-reach, reach, color=canvas.ESTIMATE, alpha=0.2, linewidth=0)
    ax.vlines(steps, 0, products / (centred @ centred or 1), color=canvas.DATA)
    ax.set(title="Autocorrelation", xlabel="lag")
