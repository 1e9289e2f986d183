"""Picking one channel, and the times, out of what a plot is given."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ssjax.io.plot.canvas import short_label

PlotData: TypeAlias = pd.DataFrame | pd.Series | ArrayLike
PlotTimes: TypeAlias = pd.Index | ArrayLike


class PlottedChannel(NamedTuple):
    """The channel that a plot shows."""

    position: int
    values: Float[np.ndarray, " time"] | None
    """None if the plot was given no data."""
    label: str
    """Empty if it has no name."""


def channel_position(channel: Hashable, names: Sequence[Hashable]) -> int:
    """The position of a channel that is given by name or by position."""
    if channel in names:
        return list(names).index(channel)
    if isinstance(channel, int | np.integer) and 0 <= channel < len(names):
        return int(channel)
    raise ValueError(f"There is no channel {channel!r}; there are {list(names)}.")


def select_channel(data: PlotData | None, channel: Hashable, channels: int) -> PlottedChannel:
    """One of a result's `channels` channels, with its values and name if `data` has them."""
    if isinstance(data, pd.DataFrame):
        position = channel_position(channel, list(data.columns))
        name = data.columns[position]
    else:
        position = channel_position(channel, range(channels))
        name = getattr(data, "name", None)
    values = None
    if data is not None:
        table = np.asarray(data, float)
        values = table.reshape(len(table), -1)[:, position]
    label = "" if name is None else short_label(name)
    return PlottedChannel(position=position, values=values, label=label)


def plot_index(times: PlotTimes | None, length: int, data: PlotData | None = None) -> pd.Index:
    """Dates or numbers to plot against: `times`, or the index of `data`, or the row numbers."""
    if times is None:
        times = data.index if isinstance(data, pd.Series | pd.DataFrame) else range(length)
    index = times if isinstance(times, pd.Index) else pd.Index(times)
    if len(index) != length:
        raise ValueError(f"There are {len(index)} times for {length} rows.")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    holds_numbers_or_dates = index.dtype.kind in "iufM"
    return index if holds_numbers_or_dates else pd.RangeIndex(length)
