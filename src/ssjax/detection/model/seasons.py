"""Choosing the seasons, by how well each candidate predicts cycles that were held out."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.calendar import Period, RowCalendar
from ssjax.detection.model.patterns import estimate_pattern
from ssjax.detection.model.periods import candidate_periods
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.selection import fit_structure, without_spikes
from ssjax.detection.model.structure import best_structure, spectral_cost


class Season(NamedTuple):
    """One period and every channel's pattern."""

    period: Period
    table: Float[np.ndarray, "bins p"]
    """Zero for a channel that does not have this season."""
    held_out: Matrix
    """The pattern at each row, estimated without that row's own cycle."""


def find_seasons(values: Matrix, calendar: RowCalendar, spikes_for_season: int) -> list[Season]:
    """A few seasons, each kept only if it predicts cycles that it was not estimated from.

    Candidates are the periods of the calendar and the peaks of the autocorrelation and the
    spectrum. Evenly spaced spikes make a season if there are `spikes_for_season` of them, or three
    on the calendar. The rows are in order of time.
    """
    seasons: list[Season] = []
    while len(seasons) < tuning.MOST_SEASONS:
        known = [season.period for season in seasons]
        season = _best_season(values, calendar, known, spikes_for_season)
        if season is None:
            break
        seasons.append(season)
        values = values - season.held_out
    return seasons


def refitted_seasons(
    seasons: list[Season], values: Matrix, calendar: RowCalendar, noise_scale: Matrix
) -> list[Season]:
    """The same seasons, each estimated again beside the others and under this noise.

    Loud rows can make a season by chance, so in uneven noise a channel keeps one only if it gains.
    """
    adjusted = values - sum(season.held_out for season in seasons)
    refitted = []
    for season in seasons:
        adjusted = adjusted + season.held_out
        channels = np.flatnonzero(season.table.any(axis=0)).tolist()
        season = _estimate_season(adjusted, calendar, season.period, channels, noise_scale)
        for channel in channels:
            sampling = Sampling(positions=calendar.positions, noise_scale=noise_scale[:, channel])
            pattern = season.held_out[:, channel]
            if not sampling.has_even_noise and not _gains(adjusted[:, channel], pattern, sampling):
                season.table[:, channel] = season.held_out[:, channel] = 0
        adjusted = adjusted - season.held_out
        if season.table.any():
            refitted.append(season)
    return refitted


def _gains(values: Vector, pattern: Vector, sampling: Sampling) -> bool:
    rows = np.flatnonzero(np.isfinite(values))[-tuning.TRAINING_FIT_ROWS :]
    sampling = sampling.take(rows)
    adjusted = without_spikes((values - pattern)[rows], sampling)
    cost_without = best_structure(adjusted + pattern[rows], sampling).cost
    return bool(cost_without - best_structure(adjusted, sampling).cost > np.log(rows.size))


class _SeasonTest:
    """What a season of any period would gain in one channel. Each cost is computed once."""

    def __init__(self, values: Vector, calendar: RowCalendar, spikes_for_season: int) -> None:
        observed = np.flatnonzero(np.isfinite(values))
        self._calendar = calendar.take(observed)
        self._suggested = calendar.suggested_periods()
        self._spikes_for_season = spikes_for_season
        sampling = self._sampling = Sampling.at(self._calendar.positions)
        self._clipped = functools.cache(lambda count: _clipped(values[observed], sampling, count))
        self._plain_cost = functools.cache(
            lambda count: spectral_cost(self._clipped(count), sampling.positions)
        )
        self._plain_cost_with_breaks = functools.cache(
            lambda: _cost_with_breaks(self._clipped(spikes_for_season), sampling)
        )
        self._gains: dict[Period, float] = {}

    def gain(self, period: Period) -> float:
        """The gain in penalised log-likelihood, or zero if there is none."""
        if period not in self._gains:
            self._gains[period] = self._measure_gain(period)
        return self._gains[period]

    def _measure_gain(self, period: Period) -> float:
        on_calendar = period in self._suggested
        positions = self._sampling.positions
        cycles = (np.ptp(positions) + 1) / period.mean_length
        rows = positions.size
        spikes = tuning.SPIKES_FOR_CALENDAR_SEASON if on_calendar else self._spikes_for_season
        # Both costs must be of the same numbers, or clipping alone would gain.
        values = self._clipped(spikes)
        # The median of a few months holds enough of each row to predict heavy-tailed noise.
        phases = self._calendar.phases(period)
        pattern = estimate_pattern(values, self._sampling, phases, clip=not period.follows_dates)
        adjusted = values - pattern.held_out

        # Periods and harmonics that were picked from the data have had their share of luck, and
        # a few cycles can agree by coincidence.
        penalty = np.log(rows) if on_calendar else 2 * np.log(rows)
        harmonics = min(pattern.harmonics, tuning.MOST_HARMONICS_CHARGED)
        penalty += harmonics * np.log(period.bins) / 2
        penalty += _least_gain(rows, cycles, on_calendar)

        gain = self._plain_cost(spikes) - spectral_cost(adjusted, positions) - penalty
        if gain > 0 and cycles < spikes and not on_calendar:
            # A few evenly spaced shifts are also a slope and a sawtooth.
            seasonal_cost = _cost_with_breaks(adjusted, self._sampling) + penalty
            if self._plain_cost_with_breaks() <= seasonal_cost:
                return 0.0
        return max(gain, 0.0)


def _best_season(
    values: Matrix, calendar: RowCalendar, known: list[Period], spikes_for_season: int
) -> Season | None:
    """The best season beside those of the `known` periods, which `values` are adjusted for."""
    recent_values = values[-tuning.SEASON_SEARCH_ROWS :]
    recent = calendar.take(slice(-tuning.SEASON_SEARCH_ROWS, None))
    tests = {
        channel: _SeasonTest(column, recent, spikes_for_season)
        for channel, column in enumerate(recent_values.T)
        if np.isfinite(column).sum() >= tuning.FEWEST_ROWS_FOR_SEASON
        and np.nanstd(column) > tuning.SMALLEST_NOISE_SD
    }
    if not tests:
        return None
    stride = math.ceil(len(tests) / tuning.SEASON_SEARCH_CHANNELS)
    searched = list(tests)[::stride]

    span = np.ptp(recent.positions) + 1
    suggested = recent.suggested_periods()
    periods = list(suggested)
    for length in candidate_periods(recent_values[:, searched], recent.positions):
        # A near miss of a calendar period would slip out of phase in the end.
        slips = [abs(length / period.mean_length - 1) * span / length for period in suggested]
        is_near_miss = min(slips, default=1) < tuning.LARGEST_SLIP_OF_CALENDAR_PERIOD
        harmonic = any(_is_near_harmonic(length, period.mean_length) for period in known)
        if not is_near_miss and not harmonic:
            periods.append(recent.period_of(length))
    known_lengths = [period.length for period in known]
    gains = {
        period: sum(tests[channel].gain(period) for channel in searched)
        for period in periods
        if period.length not in known_lengths
        and 2 <= period.mean_length <= span / tuning.FEWEST_CYCLES
    }
    if not any(gains.values()):
        return None

    period = _preferred_period(gains, suggested)
    channels = [channel for channel, test in tests.items() if test.gain(period) > 0]
    return _estimate_season(values, calendar, period, channels, np.ones(values.shape))


def _estimate_season(
    values: Matrix, calendar: RowCalendar, period: Period, channels: list[int], noise_scale: Matrix
) -> Season:
    phases = calendar.phases(period)
    table = np.zeros((period.bins, values.shape[1]))
    held_out = np.zeros(values.shape)
    for channel in channels:
        sampling = Sampling(positions=calendar.positions, noise_scale=noise_scale[:, channel])
        pattern = estimate_pattern(values[:, channel], sampling, phases)
        table[:, channel] = pattern.table
        held_out[:, channel] = pattern.held_out
    return Season(period=period, table=table, held_out=held_out)


def _is_near_harmonic(period: float, known_period: float) -> bool:
    """What is left near a harmonic of a known season is that season changing shape."""
    distance_from_whole = abs((known_period / period + 0.5) % 1 - 0.5)
    return 0 < distance_from_whole < tuning.HARMONIC_TOLERANCE


def _preferred_period(gains: dict[Period, float], suggested: list[Period]) -> Period:
    best = max(gains, key=lambda period: gains[period])
    good = [period for period in gains if gains[period] >= tuning.NEARLY_AS_GOOD * gains[best]]
    if best not in suggested:
        # A calendar period or a whole one beats a near miss of it.
        for period in good:
            close = abs(period.mean_length / best.length - 1) < tuning.CALENDAR_TOLERANCE
            if close and (period in suggested or period.length.is_integer()):
                best = period
                break
    # A multiple of the true period fits nearly as well, and learns more slowly.
    divisors = [
        period
        for period in good
        if period.length < best.length and (best.mean_length / period.mean_length).is_integer()
    ]
    return min(divisors, key=lambda period: (period.length, -gains[period]), default=best)


def _least_gain(rows: int, cycles: float, on_calendar: bool) -> float:
    """The log-likelihood that a season must add, beyond the charge for its parameters."""
    # Sampling a smooth pattern more finely adds rows, but a drifting trend then predicts them too.
    counted = min(rows, tuning.MOST_ROWS_IN_A_CYCLE * cycles)
    if cycles > tuning.MANY_CYCLES:
        return tuning.GAIN_WITH_MANY_CYCLES * counted
    if on_calendar:
        return tuning.GAIN_ON_CALENDAR * counted
    if cycles > tuning.SEVERAL_CYCLES:
        return tuning.GAIN_WITH_SEVERAL_CYCLES * counted
    return tuning.GAIN_WITH_FEW_CYCLES * rows


def _clipped(values: Vector, sampling: Sampling, spikes: int) -> Vector:
    """The values with their spikes clipped to a height that `spikes` of them reach."""
    despiked = without_spikes(values, sampling)
    heights = values - despiked
    limit = np.sort(np.abs(heights))[-spikes]
    return despiked + np.clip(heights, -limit, limit)


def _cost_with_breaks(values: Vector, sampling: Sampling) -> float:
    """The cost of the best model that may have interventions."""
    return fit_structure(values, sampling).cost
