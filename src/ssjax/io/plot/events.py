"""Plots of a detection report."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssjax.detection.report import Event, Report
from ssjax.io.plot import canvas
from ssjax.io.plot.canvas import PLAIN_TEXT
from ssjax.io.plot.inputs import channel_position, plot_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _EventStyle(NamedTuple):
    marker: str
    color: str


# Okabe and Ito's colours, and a shape for each kind, so that colour is never the only cue.
_EVENT_STYLES = {
    "outlier": _EventStyle(marker="o", color="#d55e00"),
    "level_shift": _EventStyle(marker="s", color="#cc79a7"),
    "trend_change": _EventStyle(marker="^", color="#009e73"),
    "variance_change": _EventStyle(marker="D", color="#e69f00"),
    "excursion": _EventStyle(marker="v", color="#8b1a1a"),
}
_OTHER_EVENT_STYLE = _EventStyle(marker="X", color=canvas.ALARM_COLOR)

_DEFAULT_PANELS = 4
_MAP_COLUMNS = 600
_MAP_ROWS = 50
# From these counts on, lines are thinner and markers smaller.
_MANY_ROWS = 1000
_MANY_EVENTS = 20
_BAND_MARGIN = 0.15
"""How far the band may widen a panel on each side, as a share of the data's range."""

# In inches.
_SINGLE_PANEL_HEIGHT = 2.8
_PANEL_HEIGHT = 1.6
_SCORE_HEIGHT = 1.0
_MAP_ROW_HEIGHT = 0.14
_LEAST_MAP_HEIGHT = 1.5
_EVENT_STRIP_HEIGHT = 0.2


def report(
    report: Report,
    *,
    channels: Sequence[Hashable] | None = None,
    axes: "canvas.AxesLike | None" = None,
) -> "list[Axes]":
    """The data, the estimated level with its band and the events, above the score.

    Args:
        report: From `detect` or a `Detector`.
        channels: Names or positions. By default, the four that lead the most events.
        axes: One for each channel, and one more for the score.
    """
    if channels is None:
        shown = _most_involved_channels(report, _DEFAULT_PANELS)
    else:
        channels = [channels] if isinstance(channels, str | int) else channels
        shown = [channel_position(channel, report.channels) for channel in channels]
    height = _SINGLE_PANEL_HEIGHT if len(shown) == 1 else _PANEL_HEIGHT
    panels = canvas.stacked_axes(axes, [height] * len(shown) + [_SCORE_HEIGHT])
    index = plot_index(report.times, len(report.score))
    for ax, channel in zip(panels[:-1], shown, strict=True):
        _draw_channel(ax, report, channel, canvas.time_axis(ax, index))
    score_panel = panels[-1]
    _draw_score(score_panel, report, canvas.time_axis(score_panel, index))

    # One legend for all the panels, with each label once.
    handle_by_label = {}
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        handle_by_label.update(zip(labels, handles, strict=True))
    canvas.legend(panels[0], list(handle_by_label.values()))
    return panels


def contributions(report: Report, *, ax: "Axes | None" = None) -> "Axes":
    """A map, channel by time, of each channel's part of the score, with the events above it.

    Where rows share a pixel, their largest part is shown. Of more than 50 channels, the 50 that
    are most involved are shown.
    """
    shown = _most_involved_channels(report, _MAP_ROWS)
    height = max(_LEAST_MAP_HEIGHT, _MAP_ROW_HEIGHT * len(shown))
    (ax,) = canvas.stacked_axes(ax, [height])
    from matplotlib.colors import PowerNorm

    x = canvas.time_axis(ax, plot_index(report.times, len(report.score)))
    order = np.argsort(x, kind="stable")
    # Columns of equal width in time, with those that hold no row joined to the one before.
    even_edges = np.linspace(x.min(), x.max(), _MAP_COLUMNS, endpoint=False)
    starts = np.unique(np.searchsorted(x[order], even_edges))
    peaks = np.maximum.reduceat(report.contributions[:, shown][order], starts)
    mean_step = (np.ptp(x) or 1) / len(x)
    time_edges = np.append(x[order][starts], x.max() + mean_step)
    channel_edges = np.arange(len(shown) + 1) - 0.5

    # The colours saturate at a high quantile, so that a few huge values leave the rest visible.
    norm = PowerNorm(gamma=0.6, vmin=0, vmax=np.quantile(peaks, 0.999) or peaks.max() or 1)
    mesh = ax.pcolormesh(
        time_edges, channel_edges, peaks.T, cmap="magma_r", norm=norm, rasterized=True
    )
    names = [canvas.short_label(report.channels[channel]) for channel in shown]
    ax.set_yticks(range(len(shown)), names, fontsize="x-small", **PLAIN_TEXT)

    # The axis counts channels downwards, and the events go in a strip above the first.
    top = channel_edges[0]
    strip = _EVENT_STRIP_HEIGHT * len(shown) / height
    _mark_events(ax, report, report.events, x, np.full(len(x), top - strip / 2), shade=False)
    ax.set_ylim(channel_edges[-1], top - strip)
    ax.figure.colorbar(mesh, ax=ax, label="part of the score", extend="max", pad=0.01)
    if report.events:
        canvas.legend(ax)
    return ax


def _draw_channel(ax: "Axes", report: Report, channel: int, x: canvas.Curve) -> None:
    name = report.channels[channel]
    data = report.data[:, channel]
    level = report.level[:, channel]
    canvas.draw_data(ax, x, data, label="data")
    linewidth = 1.5 if len(x) < _MANY_ROWS else 0.6
    canvas.draw_line(ax, x, level, color=canvas.ESTIMATE_COLOR, linewidth=linewidth, label="level")

    # The band may widen the limits only a little: before the level is known it can be vast.
    bottom, top = ax.get_ylim()
    margin = _BAND_MARGIN * (top - bottom)
    canvas.draw_band(ax, x, report.lower[:, channel], report.upper[:, channel], label="95% band")
    bottom, top = np.clip(ax.get_ylim(), bottom - margin, top + margin)
    ax.set_ylim(bottom, top)

    events = [event for event in report.events if name in event.channels]
    _mark_events(ax, report, events, x, np.where(np.isnan(data), level, data))
    ax.set_ylabel(canvas.short_label(name), **PLAIN_TEXT)


def _draw_score(ax: "Axes", report: Report, x: canvas.Curve) -> None:
    canvas.draw_data(ax, x, report.score)
    _mark_events(ax, report, report.events, x, report.score)
    if report.train:
        ax.axvspan(x[0], x[report.train - 1], color="0.9", zorder=0, label="training")
    ax.set_ylabel("score")


def _most_involved_channels(report: Report, most: int) -> list[int]:
    """The channels that lead the most events and, among equals, add most to the score."""
    leaders = [event.channels[0] for event in report.events if event.channels]
    totals = report.contributions.sum(axis=0)
    ranked = sorted(
        range(len(totals)), key=lambda i: (-leaders.count(report.channels[i]), -totals[i])
    )
    return sorted(ranked[:most])


def _mark_events(
    ax: "Axes",
    report: Report,
    events: Sequence[Event],
    x: canvas.Curve,
    y: canvas.Curve,
    *,
    shade: bool = True,
) -> None:
    """A marker at (x, y) of each event's first row and, if `shade`, a tint over all its rows."""

    def positions(rows: list[int]) -> np.ndarray:
        # A detector may settle an event that began before these rows.
        return np.clip(np.array(rows) - report.first_row, 0, len(x) - 1)

    for kind in dict.fromkeys(event.kind for event in events):
        style = _EVENT_STYLES.get(kind, _OTHER_EVENT_STYLE)
        starts = positions([event.row for event in events if event.kind == kind])
        ends = positions([event.end_row for event in events if event.kind == kind])
        ax.scatter(
            x[starts],
            y[starts],
            s=60 if len(events) < _MANY_EVENTS else 25,
            marker=style.marker,
            facecolor="none",
            edgecolor=style.color,
            linewidth=1.5,
            zorder=3,
            clip_on=False,
            label=kind.replace("_", " "),
        )
        if shade:
            spans = [
                (float(x[start]), float(x[end] - x[start]))
                for start, end in zip(starts, ends, strict=True)
                if start != end
            ]
            full_height = ax.get_xaxis_transform()
            ax.broken_barh(
                spans, (0, 1), transform=full_height, color=style.color, alpha=0.15, linewidth=0
            )
