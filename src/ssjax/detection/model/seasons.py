"""Choosing the seasons, by how well each candidate predicts cycles that were held out."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.patterns import bin_count, estimate_pattern
from ssjax.detection.model.periods import candidate_periods
from ssjax.detection.model.selection import fit_structure, without_spikes
from ssjax.detection.model.structure import best_structure


class Season(NamedTuple):
    """One period and every channel's pattern."""

    period: float
    """In steps of the timeline."""
    table: Float[np.ndarray, "bins p"]
    """Zero for a channel that does not have this season."""
    held_out: Matrix
    """The pattern at each row, estimated without that row's own cycle."""


def find_seasons(
    values: Matrix, positions: Vector, calendar: tuple[float, ...], spikes_for_season: int
) -> list[Season]:
    """Up to two seasons, each kept only if it predicts cycles that it was not estimated from.

    Candidates are the `calendar` periods and the peaks of the autocorrelation and the spectrum.
    Evenly spaced spikes make a season if there are `spikes_for_season` of them, or three on the
    calendar.
    """
    seasons: list[Season] = []
    while len(seasons) < tuning.MOST_SEASONS:
        known = [season.period for season in seasons]
        season = _best_season(values, positions, calendar, known, spikes_for_season)
        if season is None:
            break
        seasons.append(season)
        values = values - season.held_out
    return seasons


class _SeasonTest:
    """What a season of any period would gain in one channel. Each cost is computed once."""

    def __init__(
        self, values: Vector, positions: Vector, calendar: tuple[float, ...], spikes_for_season: int
    ) -> None:
        self._values = values
        self._positions = positions
        self._calendar = calendar
        self._spikes_for_season = spikes_for_season
        self._plain_cost = functools.cache(lambda spikes: _cost(values, positions, spikes))
        self._plain_cost_with_breaks = functools.cache(lambda: _cost_with_breaks(values, positions))
        self._gains: dict[float, float] = {}

    def gain(self, period: float) -> float:
        """The gain in penalised log-likelihood, or zero if there is none."""
        if period not in self._gains:
            self._gains[period] = self._measure_gain(period)
        return self._gains[period]

    def _measure_gain(self, period: float) -> float:
        on_calendar = period in self._calendar
        cycles = (np.ptp(self._positions) + 1) / period
        rows = np.isfinite(self._values).sum()
        pattern = estimate_pattern(self._values, self._positions, period)
        adjusted = self._values - pattern.held_out

        # Periods and harmonics that were picked from the data have had their share of luck, and
        # a few cycles can agree by coincidence.
        penalty = np.log(rows) if on_calendar else 2 * np.log(rows)
        harmonics = min(pattern.harmonics, tuning.MOST_HARMONICS_CHARGED)
        penalty += harmonics * np.log(bin_count(period)) / 2
        penalty += rows * _least_gain_per_row(cycles, on_calendar)

        spikes = tuning.SPIKES_FOR_CALENDAR_SEASON if on_calendar else self._spikes_for_season
        gain = self._plain_cost(spikes) - _cost(adjusted, self._positions, spikes) - penalty
        if gain > 0 and cycles < spikes and not on_calendar:
            # A few evenly spaced shifts are also a slope and a sawtooth.
            seasonal_cost = _cost_with_breaks(adjusted, self._positions) + penalty
            if self._plain_cost_with_breaks() <= seasonal_cost:
                return 0.0
        return max(gain, 0.0)


def _best_season(
    values: Matrix,
    positions: Vector,
    calendar: tuple[float, ...],
    known: list[float],
    spikes_for_season: int,
) -> Season | None:
    """The best season beside those of the `known` periods, which `values` are adjusted for."""
    recent_values = values[-tuning.SEASON_SEARCH_ROWS :]
    recent_positions = positions[-tuning.SEASON_SEARCH_ROWS :]
    tests = {
        channel: _SeasonTest(column, recent_positions, calendar, spikes_for_season)
        for channel, column in enumerate(recent_values.T)
        if np.isfinite(column).sum() >= tuning.FEWEST_ROWS_FOR_SEASON
        and np.nanstd(column) > tuning.SMALLEST_NOISE_SD
    }
    if not tests:
        return None
    stride = math.ceil(len(tests) / tuning.SEASON_SEARCH_CHANNELS)
    searched = list(tests)[::stride]

    longest = (np.ptp(recent_positions) + 1) / tuning.FEWEST_CYCLES
    gains = {}
    for period in [*calendar, *candidate_periods(recent_values[:, searched], recent_positions)]:
        if period in known or not 2 <= period <= longest:
            continue
        if period in calendar or not any(_is_near_harmonic(period, other) for other in known):
            gains[float(period)] = sum(tests[channel].gain(period) for channel in searched)
    if not any(gains.values()):
        return None

    period = _preferred_period(gains, calendar)
    table = np.zeros((bin_count(period), values.shape[1]))
    held_out = np.zeros(values.shape)
    for channel, test in tests.items():
        if test.gain(period) > 0:
            pattern = estimate_pattern(values[:, channel], positions, period)
            table[:, channel] = pattern.table
            held_out[:, channel] = pattern.held_out
    return Season(period=period, table=table, held_out=held_out)


def _is_near_harmonic(period: float, known_period: float) -> bool:
    """What is left near a harmonic of a known season is that season changing shape."""
    distance_from_whole = abs((known_period / period + 0.5) % 1 - 0.5)
    return 0 < distance_from_whole < tuning.HARMONIC_TOLERANCE


def _preferred_period(gains: dict[float, float], calendar: tuple[float, ...]) -> float:
    best = max(gains, key=lambda period: gains[period])
    # A calendar period beats a near miss of it, which would slip out of phase in the end.
    for period in calendar:
        close = abs(period / best - 1) < tuning.CALENDAR_TOLERANCE
        if close and gains.get(period, 0) > tuning.NEARLY_AS_GOOD * gains[best]:
            best = period
            break
    # A multiple of the true period fits nearly as well, and learns more slowly.
    return min(
        period
        for period, gain in gains.items()
        if gain >= tuning.NEARLY_AS_GOOD * gains[best] and (best / period).is_integer()
    )


def _least_gain_per_row(cycles: float, on_calendar: bool) -> float:
    """The log-likelihood that a season must add for each row."""
    if cycles > tuning.MANY_CYCLES:
        return tuning.GAIN_WITH_MANY_CYCLES
    if on_calendar:
        return tuning.GAIN_ON_CALENDAR
    if cycles > tuning.SEVERAL_CYCLES:
        return tuning.GAIN_WITH_SEVERAL_CYCLES
    return tuning.GAIN_WITH_FEW_CYCLES


def _cost(values: Vector, positions: Vector, spikes: int) -> float:
    """The cost of the best model, with spikes clipped to a height that `spikes` of them reach."""
    observed = np.isfinite(values)
    if observed.sum() < tuning.FEWEST_ROWS_FOR_SEASON:
        return 0.0
    despiked = without_spikes(values[observed])
    heights = values[observed] - despiked
    limit = np.sort(np.abs(heights))[-spikes]
    return best_structure(despiked + np.clip(heights, -limit, limit), positions[observed]).cost


def _cost_with_breaks(values: Vector, positions: Vector) -> float:
    """The cost of the best model that may have interventions."""
    observed = np.isfinite(values)
    return fit_structure(values[observed], positions[observed]).cost
