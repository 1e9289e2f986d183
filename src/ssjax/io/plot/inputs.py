"""Picking one channel, and the times, out of what a plot is given."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.frames.read import read_concrete
from ssjax.frames.times import as_labels, plain_times
from ssjax.io.plot.canvas import short_label

PlotData: TypeAlias = Any
"""An array, or a series or a frame of any library."""
PlotTimes: TypeAlias = Any
"""An array, an index, or a series of any library."""


class PlottedChannel(NamedTuple):
    """The channel that a plot shows."""

    position: int
    values: Float[np.ndarray, " time"] | None
    """None if the plot was given no data."""
    label: str
    """Empty if it has no name."""
    labels: pd.Index | None
    """The date column or the index of the data; None if they have neither."""


def channel_position(channel: Hashable, names: Sequence[Hashable]) -> int:
    """The position of a channel that is given by name or by position."""
    if channel in names:
        return list(names).index(channel)
    if isinstance(channel, int | np.integer) and 0 <= channel < len(names):
        return int(channel)
    raise ValueError(f"There is no channel {channel!r}; there are {list(names)}.")


def select_channel(data: PlotData | None, channel: Hashable, channels: int) -> PlottedChannel:
    """One of a result's `channels` channels, with its values and name if `data` has them."""
    if data is None:
        position = channel_position(channel, range(channels))
        return PlottedChannel(position=position, values=None, label="", labels=None)
    read = read_concrete(data, "data")
    names = read.column_names
    is_frame = names is not None and read.values.ndim == 2
    position = channel_position(channel, names if names and is_frame else range(channels))
    table = np.asarray(read.values, float).reshape(len(read.values), -1)
    return PlottedChannel(
        position=position,
        values=table[:, position],
        label="" if names is None else short_label(names[position]),
        labels=read.labels,
    )


def plot_index(times: PlotTimes | None, length: int, labels: pd.Index | None = None) -> pd.Index:
    """Dates or numbers to plot against: `times`, or the data's labels, or the row numbers."""
    if times is None:
        times = range(length) if labels is None else labels
    given = as_labels(times)
    plain = plain_times(given)
    index = pd.Index(given if plain is None else plain)
    if len(index) != length:
        raise ValueError(f"There are {len(index)} times for {length} rows.")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    holds_numbers_or_dates = index.dtype.kind in "iufM"
    return index if holds_numbers_or_dates else pd.RangeIndex(length)
