"""Plots of a detection report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ssjax.detection.report import Event, Report
from ssjax.io.plot import canvas
from ssjax.io.plot.canvas import LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, and a shape for each kind, so that colour is never the only cue.
_MARKS = {
    "outlier": ("o", "#d55e00"),
    "level_shift": ("s", "#cc79a7"),
    "trend_change": ("^", "#009e73"),
    "variance_change": ("D", "#e69f00"),
    "excursion": ("v", "#8b1a1a"),
}
_PANELS = 4
_MAP_COLUMNS = 600
_MAP_ROWS = 50


def report(
    report: Report, *, channels: Sequence[Any] | None = None, axes: Any = None
) -> "list[Axes]":
    """The data, the estimated level with its band and the events, above the score.

    Args:
        report: From `detect` or a `Detector`.
        channels: Names or positions. By default, the four that lead the most events.
        axes: One for each channel, and one more for the score.
    """
    if channels is None:
        shown = _busiest(report, _PANELS)
    else:
        channels = [channels] if isinstance(channels, str | int) else channels
        shown = [canvas.channel_number(channel, report.channels) for channel in channels]
    *panels, below = canvas.stacked(axes, [2.8 if len(shown) == 1 else 1.6] * len(shown) + [1.0])
    index = canvas.times_of(None, report.times, len(report.score))
    for ax, channel in zip(panels, shown, strict=True):
        x, name = canvas.time_axis(ax, index), report.channels[channel]
        data, level = report.data[:, channel], report.level[:, channel]
        canvas.draw_line(ax, x, data, color=canvas.DATA, linewidth=0.7, label="data")
        canvas.draw_line(
            ax,
            x,
            level,
            color=canvas.ESTIMATE,
            linewidth=1.5 if len(x) < 1000 else 0.6,
            label="level",
        )
        # The band is left out of the limits: before the level is known it can be vast.
        limits = ax.get_ylim()
        canvas.draw_band(
            ax, x, report.lower[:, channel], report.upper[:, channel], label="95% band"
        )
        reach = 0.15 * (limits[1] - limits[0])
        ax.set_ylim(*np.clip(ax.get_ylim(), limits[0] - reach, limits[1] + reach))
        events = [event for event in report.events if name in event.channels]
        _mark(ax, report, events, x, np.where(np.isnan(data), level, data))
        ax.set_ylabel(canvas.label(name), **LITERAL)
    x = canvas.time_axis(below, index)
    canvas.draw_line(below, x, report.score, color=canvas.DATA, linewidth=0.7)
    _mark(below, report, report.events, x, report.score)
    if report.train:
        below.axvspan(x[0], x[report.train - 1], color="0.9", zorder=0, label="training")
    below.set_ylabel("score")
    handles = {
        h.get_label(): h for ax in (*panels, below) for h in ax.get_legend_handles_labels()[0]
    }
    canvas.legend([*panels, below][0], list(handles.values()))
    return [*panels, below]


def contributions(report: Report, *, ax: "Axes | None" = None) -> "Axes":
    """A map, channel by time, of each channel's part of the score, with the events above it.

    Where rows share a pixel, their largest part is shown. Of more than 50 channels, the 50 that
    are most involved are shown.
    """
    shown = _busiest(report, _MAP_ROWS)
    (ax,) = canvas.stacked(ax, [max(1.5, 0.14 * len(shown))])
    x = canvas.time_axis(ax, canvas.times_of(None, report.times, len(report.score)))
    order = np.argsort(x, kind="stable")
    # Columns of equal width in time, with those that hold no row joined to the one before.
    grid = np.linspace(x.min(), x.max(), _MAP_COLUMNS, endpoint=False)
    starts = np.unique(np.searchsorted(x[order], grid))
    peaks = np.maximum.reduceat(report.contributions[:, shown][order], starts)
    edges = np.append(x[order][starts], x.max() + (np.ptp(x) or 1) / len(x))
    from matplotlib.colors import PowerNorm

    # A few huge values must not bleach the rest.
    norm = PowerNorm(0.6, 0, np.quantile(peaks, 0.999) or peaks.max() or 1)
    rows = np.arange(len(shown) + 1) - 0.5
    mesh = ax.pcolormesh(edges, rows, peaks.T, cmap="magma_r", norm=norm, rasterized=True)
    names = [canvas.label(report.channels[channel]) for channel in shown]
    ax.set_yticks(range(len(shown)), names, fontsize="x-small", **LITERAL)
    strip = 0.2 * len(shown) / max(1.5, 0.14 * len(shown))
    _mark(ax, report, report.events, x, np.full(len(x), -0.5 - strip / 2), spans=False)
    ax.set_ylim(len(shown) - 0.5, -0.5 - strip)
    ax.figure.colorbar(mesh, ax=ax, label="part of the score", extend="max", pad=0.01)
    if report.events:
        canvas.legend(ax)
    return ax


def _busiest(report: Report, most: int) -> list[int]:
    """The channels that lead the most events and, among equals, add most to the score."""
    leads = [event.channels[0] for event in report.events if event.channels]
    totals = report.contributions.sum(axis=0)
    ranked = sorted(
        range(len(totals)), key=lambda i: (-leads.count(report.channels[i]), -totals[i])
    )
    return sorted(ranked[:most])


def _mark(
    ax: "Axes",
    report: Report,
    events: Sequence[Event],
    x: np.ndarray,
    y: np.ndarray,
    spans: bool = True,
) -> None:
    for kind in dict.fromkeys(event.kind for event in events):
        marker, color = _MARKS.get(kind, ("X", canvas.ALARM))
        rows = np.array([(e.row, e.end_row) for e in events if e.kind == kind]) - report.first_row
        # A detector may settle an event that began before these rows.
        first, last = np.clip(rows, 0, len(x) - 1).T
        style = {"marker": marker, "facecolor": "none", "edgecolor": color, "linewidth": 1.5}
        ax.scatter(
            x[first],
            y[first],
            60 if len(events) < 20 else 25,
            zorder=3,
            clip_on=False,
            label=kind.replace("_", " "),
            **style,
        )
        if spans:
            extents: list[Any] = [
                (x[a], x[b] - x[a]) for a, b in zip(first, last, strict=True) if a != b
            ]
            whole = ax.get_xaxis_transform()
            ax.broken_barh(extents, (0, 1), transform=whole, color=color, alpha=0.15, linewidth=0)
