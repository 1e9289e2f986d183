"""What both modes learn first: each channel's kind and scale, and the calendar's effects."""

import enum
from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Indices, Mask, Matrix, Vector
from ssjax.detection.inputs import InputTable
from ssjax.detection.model.calendar import RowCalendar
from ssjax.detection.model.copies import can_tell_copies, without_copies
from ssjax.detection.model.holidays import check_holidays_apply
from ssjax.detection.model.noise_profile import NoiseProfile, find_noise_profile
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.seasons import Season, find_seasons, refitted_seasons
from ssjax.detection.model.shapes import LearnedShapes, learn_shapes, with_breaks_marked
from ssjax.detection.model.stabilizing import choose_transformation, holds_counts
from ssjax.detection.model.transformation import IDENTITY, Transformation
from ssjax.detection.timeline import Timeline, steps_between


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


def counts_as_binary(kinds: tuple[ChannelKind, ...]) -> Mask:
    """The channels that have two values at most, and stand beside others."""
    return np.less(kinds, ChannelKind.CONTINUOUS) & (len(kinds) > 1)


class Preprocessed(NamedTuple):
    """A table, standardised and with its seasons found."""

    calendar: RowCalendar
    scaling: Scaling
    values: Matrix
    """Standardised."""
    skips_copies: bool
    """Whether a row that repeats the time and the values of the one before counts as missing."""
    kinds: tuple[ChannelKind, ...]
    is_count: Mask
    """Which channels hold only whole numbers from zero up."""
    is_holiday: Mask
    seasons: list[Season]
    noise: NoiseProfile
    shapes: list[LearnedShapes]

    @property
    def seasonal(self) -> Matrix:
        """The seasons' part of each row, estimated without that row's own cycle."""
        return _total(self.seasons, self.values.shape)


def preprocess(table: InputTable, holidays: Indices, *, spikes_for_season: int) -> Preprocessed:
    """Prepare rows in any order. It takes `spikes_for_season` regular spikes to make a season."""
    ticks = np.arange(len(table.values), dtype=float) if table.ticks is None else table.ticks
    _check_enough_rows(table.values, "")
    skips_copies = can_tell_copies(table.values, ticks)
    if skips_copies:
        table = table._replace(values=without_copies(table.values, ticks))
        _check_enough_rows(table.values, " without the repeated rows")
    calendar = RowCalendar(Timeline.of(table.ticks, table.style), ticks)
    is_holiday = np.zeros(ticks.size, bool)
    if holidays.size:
        check_holidays_apply(calendar.timeline)
        is_holiday = np.isin(calendar.days, holidays)
        _check_enough_rows(table.values[~is_holiday], " outside the holidays")

    scaling = Scaling.of(table.values)
    kinds = tuple(ChannelKind.of(column) for column in scaling.standardize(table.values).T)
    order = np.argsort(calendar.positions, kind="stable")
    ordered = calendar.take(order)
    # Beside continuous channels, binary ones are taken to have no season.
    is_searched = np.equal(kinds, max(kinds)) & ~is_holiday[:, None]
    ordinary = np.where(is_searched, table.values, np.nan)[order]
    seasons = find_seasons(scaling.standardize(ordinary), ordered, spikes_for_season)

    transformation = _choose_transformations(ordinary, kinds, ordered, seasons)
    if np.any(transformation.power != IDENTITY):
        scaling = Scaling.of(table.values, transformation)
        seasons = find_seasons(scaling.standardize(ordinary), ordered, spikes_for_season)

    ordinary = scaling.standardize(ordinary)
    resolution = np.array([_smallest_move(column) for column in ordinary.T])
    periods = [season.period for season in seasons]
    adjusted = ordinary - _total(seasons, ordinary.shape)
    noise = find_noise_profile(adjusted, resolution, ordered, periods)
    if len(seasons) > 1 or (seasons and noise.varies):
        seasons = refitted_seasons(seasons, ordinary, ordered, noise.at(ordered))
    if periods and noise.varies:
        adjusted = ordinary - _total(seasons, ordinary.shape)
        noise = find_noise_profile(adjusted, resolution, ordered, periods)

    input_order = np.argsort(order)
    seasons = [season._replace(held_out=season.held_out[input_order]) for season in seasons]
    values = scaling.standardize(table.values)
    marked = with_breaks_marked(values, np.append(0, steps_between(calendar.positions)), is_holiday)
    shapes = learn_shapes(marked, values - _total(seasons, values.shape))
    # Beats that keep no exact time would slip out of any period that is not the calendar's.
    beating = [int(learned.library.channel) for learned in shapes]
    suggested = calendar.suggested_periods()
    for season in seasons:
        if season.period not in suggested:
            season.table[:, beating] = season.held_out[:, beating] = 0
    if beating and noise.period not in suggested:
        noise = NoiseProfile.flat(len(kinds))
    return Preprocessed(
        calendar=calendar,
        scaling=scaling,
        values=values,
        skips_copies=skips_copies,
        kinds=kinds,
        is_count=np.array([holds_counts(column) for column in table.values.T]),
        is_holiday=is_holiday,
        seasons=[season for season in seasons if season.table.any()],
        shapes=shapes,
        noise=noise,
    )


def _check_enough_rows(values: Matrix, where: str) -> None:
    observed = int(np.isfinite(values).sum(axis=0).max(initial=0))
    if observed < tuning.FEWEST_ROWS:
        raise ValueError(
            f"Too few rows: fitting a model needs at least {tuning.FEWEST_ROWS} observed values, "
            f"but there are {observed}{where}."
        )


def _total(seasons: list[Season], shape: tuple[int, ...]) -> Matrix:
    return sum((season.held_out for season in seasons), np.zeros(shape))


def _choose_transformations(
    values: Matrix, kinds: tuple[ChannelKind, ...], calendar: RowCalendar, seasons: list[Season]
) -> Transformation:
    chosen = []
    for channel, kind in enumerate(kinds):
        periods = [season.period for season in seasons if season.table[:, channel].any()]
        if kind is ChannelKind.CONTINUOUS:
            chosen.append(choose_transformation(values[:, channel], calendar, periods))
        else:
            chosen.append(Transformation.none(1))
    power, offset, floor = np.concatenate(chosen, axis=1)
    return Transformation(power=power, offset=offset, floor=floor)


def _smallest_move(column: Vector) -> float:
    moves = np.abs(np.diff(column[np.isfinite(column)]))
    return float(moves[moves > 0].min()) if np.any(moves > 0) else 0.0
