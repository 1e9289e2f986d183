"""What both modes learn first: each channel's kind and scale, and the seasons."""

import enum
from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.inputs import InputTable
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.seasons import Season, find_seasons
from ssjax.detection.timeline import Timeline


class ChannelKind(enum.IntEnum):
    """How many distinct values a channel takes, counting no further than three."""

    EMPTY = 0
    CONSTANT = 1
    BINARY = 2
    CONTINUOUS = 3

    @staticmethod
    def of(column: Vector) -> "ChannelKind":
        """The kind of a channel that has these values."""
        observed = column[np.isfinite(column)]
        if not observed.size:
            return ChannelKind.EMPTY
        lowest = observed.min()
        highest = observed.max()
        if lowest == highest:
            return ChannelKind.CONSTANT
        if np.any((observed > lowest) & (observed < highest)):
            return ChannelKind.CONTINUOUS
        return ChannelKind.BINARY

    @property
    def varies(self) -> bool:
        """Whether it takes two values or more."""
        return self >= ChannelKind.BINARY


class Preprocessed(NamedTuple):
    """A table, standardised and with its seasons found."""

    timeline: Timeline
    scaling: Scaling
    positions: Vector
    values: Matrix
    """Standardised."""
    kinds: tuple[ChannelKind, ...]
    seasons: list[Season]

    @property
    def seasonal(self) -> Matrix:
        """The seasons' part of each row, estimated without that row's own cycle."""
        return sum((season.held_out for season in self.seasons), np.zeros(self.values.shape))


def preprocess(table: InputTable, *, spikes_for_season: int) -> Preprocessed:
    """Prepare rows in any order. It takes `spikes_for_season` regular spikes to make a season."""
    observed = int(np.isfinite(table.values).sum(axis=0).max(initial=0))
    if observed < tuning.FEWEST_ROWS:
        raise ValueError(
            f"Too few rows: fitting a model needs at least {tuning.FEWEST_ROWS} observed values, "
            f"but there are {observed}."
        )
    timeline = Timeline.of(table.ticks, table.style)
    ticks = np.arange(len(table.values), dtype=float) if table.ticks is None else table.ticks
    positions = timeline.positions(ticks)
    scaling = Scaling.of(table.values)
    values = scaling.standardize(table.values)
    kinds = tuple(ChannelKind.of(column) for column in values.T)

    # Beside continuous channels, binary ones are taken to have no season.
    searched = np.where(np.equal(kinds, max(kinds)), values, np.nan)
    order = np.argsort(positions, kind="stable")
    calendar = tuple(timeline.calendar_periods())
    seasons = find_seasons(searched[order], positions[order], calendar, spikes_for_season)
    input_order = np.argsort(order)
    return Preprocessed(
        timeline=timeline,
        scaling=scaling,
        positions=positions,
        values=values,
        kinds=kinds,
        seasons=[season._replace(held_out=season.held_out[input_order]) for season in seasons],
    )
