"""Finding seasonal periods, and the pattern of each.

A pattern is a table over the phase, so a week of minutes costs no more than a day of hours, and
a spike that comes every night is as easy to hold as a sine wave.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.structure import (
    SMALLEST_NOISE,
    best_structure,
    fit_structure,
    without_spikes,
)

MOST_SEASONS = 2
MOST_BINS = 2048

_FOLDS = 8
_ROWS_SEARCHED = 2**15
_CHANNELS_SEARCHED = 6


class Season(NamedTuple):
    """One period and every channel's pattern."""

    period: float
    """In steps of the timeline."""
    table: Float[np.ndarray, "bins p"]
    """Zero for a channel that does not have this season."""
    held_out: Float[np.ndarray, "time p"]
    """The pattern at each row, estimated without that row's own cycle."""


def bin_count(period: float) -> int:
    """How many entries the table of a period has."""
    return int(min(round(period), MOST_BINS))


def phases(positions: Vector, period: float) -> Vector:
    """Each position's place in the table, from 0 to the number of bins."""
    bins = bin_count(period)
    return np.round(positions % period * (bins / period), 6) % bins


def find_seasons(
    values: Float[np.ndarray, "time p"],
    positions: Vector,
    calendar: tuple[float, ...],
    repeats: int,
) -> list[Season]:
    """Up to two seasons, each kept only if it predicts cycles that it was not estimated from.

    Candidates are the `calendar` periods and the peaks of the autocorrelation and the spectrum.
    Evenly spaced spikes make a season if there are `repeats` of them, or three on the calendar.
    """
    seasons: list[Season] = []
    while len(seasons) < MOST_SEASONS:
        season = _best_season(
            values, positions, calendar, [season.period for season in seasons], repeats
        )
        if season is None:
            break
        seasons.append(season)
        values = values - season.held_out
    return seasons


def _best_season(
    values: Float[np.ndarray, "time p"],
    positions: Vector,
    calendar: tuple[float, ...],
    known: list[float],
    repeats: int,
) -> Season | None:
    sample, places = values[-_ROWS_SEARCHED:], positions[-_ROWS_SEARCHED:]
    counts = np.isfinite(sample).sum(0)
    usable = [
        j for j in np.flatnonzero(counts >= 12).tolist() if np.nanstd(sample[:, j]) > SMALLEST_NOISE
    ]
    if not usable:
        return None
    searched = usable[:: -(-len(usable) // _CHANNELS_SEARCHED)]
    plain = functools.cache(lambda j, spikes: _cost(sample[:, j], places, spikes))
    broken = functools.cache(lambda j: _cost_with_breaks(sample[:, j], places))
    span = np.ptp(places) + 1

    @functools.cache
    def gain(j: int, period: float) -> float:
        _, held_out, harmonics = _pattern(sample[:, j], places, period)
        # Harmonics and periods that were picked from the data have had their share of luck, and
        # a few cycles can agree by coincidence.
        price = (1 + (period not in calendar)) * np.log(counts[j])
        price += min(harmonics, 8) * np.log(bin_count(period)) / 2
        price += counts[j] * _least_gain(span / period, period in calendar)
        spikes = 3 if period in calendar else repeats
        found = plain(j, spikes) - _cost(sample[:, j] - held_out, places, spikes) - price
        if found > 0 and span / period < spikes and period not in calendar:
            # A few evenly spaced shifts are also a slope and a sawtooth.
            rest = _cost_with_breaks(sample[:, j] - held_out, places)
            found *= broken(j) > rest + price
        return max(found, 0)

    periods = dict.fromkeys(map(float, [*calendar, *_candidates(sample[:, searched], places)]))
    periods = [period for period in periods if 2 <= period <= span / 1.9 and period not in known]
    # What is left near a harmonic of a known season is that season changing shape.
    for other in known:
        periods = [
            p for p in periods if p in calendar or not 0 < abs((other / p + 0.5) % 1 - 0.5) < 0.1
        ]
    gains = {period: sum(gain(j, period) for j in searched) for period in periods}
    if not any(gains.values()):
        return None
    best = max(gains, key=gains.__getitem__)
    # A calendar period beats a near miss of it, which would slip out of phase in the end.
    near = [p for p in calendar if abs(p / best - 1) < 0.01 and gains.get(p, 0) > 0.9 * gains[best]]
    best = near[0] if near else best
    # A multiple of the true period fits nearly as well, and learns more slowly.
    period = min(p for p in gains if gains[p] >= 0.9 * gains[best] and (best / p).is_integer())
    table, held_out = np.zeros((bin_count(period), values.shape[1])), np.zeros(values.shape)
    for j in usable:
        if gain(j, period):
            table[:, j], held_out[:, j], _ = _pattern(values[:, j], positions, period)
    return Season(period, table, held_out)


def _least_gain(cycles: float, expected: bool) -> float:
    """The log-likelihood that a season must add for each row."""
    return 0.002 if cycles > 10 else 0.01 if expected else 0.02 if cycles > 5 else 0.35


def _cost(values: Vector, positions: Vector, repeats: int) -> float:
    """How badly the best structure fits, forgiving spikes unless there are `repeats` of them."""
    seen = np.isfinite(values)
    if seen.sum() < 12:
        return 0.0
    values = values[seen]
    calm = without_spikes(values)
    spikes = values - calm
    limit = np.sort(np.abs(spikes))[-repeats]
    return best_structure(calm + np.clip(spikes, -limit, limit), positions[seen]).cost


def _cost_with_breaks(values: Vector, positions: Vector) -> float:
    seen = np.isfinite(values)
    return fit_structure(values[seen], positions[seen]).cost


def _pattern(values: Vector, positions: Vector, period: float) -> tuple[Vector, Vector, int]:
    """One channel's table, its held-out pattern at each row, and how many harmonics it has."""
    bins, phase = bin_count(period), phases(positions, period)
    nearest = np.round(phase).astype(int) % bins
    fold = ((positions + 0.5 * period / bins) // period).astype(int) % _FOLDS
    seen = np.isfinite(values)
    cells, observed, places = (fold * bins + nearest)[seen], values[seen], positions[seen]
    counts = np.bincount(cells, minlength=_FOLDS * bins).reshape(_FOLDS, bins)

    def fold_sums(terms: Vector) -> np.ndarray:
        return np.bincount(cells, terms, _FOLDS * bins).reshape(_FOLDS, bins)

    # Medians first, so that neither a spike nor a shift is copied into every cycle.
    detrended = observed - _moving_mean(observed, places, period)
    usual = _medians(detrended, nearest[seen], bins)[nearest[seen]]
    detrended = observed - _moving_median(observed - usual, places, period)
    usual = _medians(detrended, nearest[seen], bins)[nearest[seen]]
    limit = 2.5 * np.quantile(np.abs(detrended - usual), 0.8)
    deviations = np.clip(detrended - usual, -limit, limit)
    # With one or two cycles there is no majority to tell an outlier by.
    detrended = np.where(counts.sum(0)[nearest[seen]] > 2, usual + deviations, detrended)
    sums = fold_sums(detrended)
    table = _filled(sums.sum(0), counts.sum(0))
    halves = [_filled(sums[i::2].sum(0), counts[i::2].sum(0)) for i in (0, 1)]
    shrinkage = _shrinkage(table, (halves[0] - halves[1]) / 2)
    held_out = np.zeros(values.size)
    for i in np.unique(fold):
        others = _filled(sums.sum(0) - sums[i], counts.sum(0) - counts[i])
        others = np.fft.irfft(np.fft.rfft(others) * shrinkage, bins)
        held_out[fold == i] = np.interp(phase[fold == i], np.arange(bins), others, period=bins)
    return (
        np.fft.irfft(np.fft.rfft(table) * shrinkage, bins),
        held_out,
        int(np.sum(shrinkage > 0.8)),
    )


def _shrinkage(table: Vector, error: Vector) -> Vector:
    """Wiener's weight for each harmonic, from how far odd and even cycles disagree."""
    power, noise = (np.abs(np.fft.rfft(part)[1:]) ** 2 for part in (table, error))

    def local(terms: Vector) -> Vector:
        index = np.arange(terms.size)
        low, high = np.maximum(index // 2 - 3, 0), np.minimum(index * 3 // 2 + 4, terms.size)
        totals = np.append(0, np.cumsum(terms))
        return (totals[high] - totals[low]) / (high - low)

    noise = np.maximum(local(noise), 1e-300)
    # A strong harmonic stands alone; a sharp feature shows as many weak ones together.
    strong = power > 6 * noise
    rest = local(np.where(strong, 6 * noise, power))
    signal = np.where(strong, power, np.where(rest > 1.5 * noise, rest, noise))
    return np.append(0, 1 - noise / signal)


def _filled(sums: Vector, counts: np.ndarray) -> Vector:
    full = np.flatnonzero(counts)
    if not full.size:
        return np.zeros(sums.size)
    return np.interp(np.arange(sums.size), full, sums[full] / counts[full], period=sums.size)


def _medians(values: Vector, groups: np.ndarray, count: int) -> Vector:
    """The median of each group; arbitrary for an empty one."""
    order = np.argsort(values)
    ranked = values[
        order[np.argsort(groups[order].astype(np.min_scalar_type(count)), kind="stable")]
    ]
    sizes = np.bincount(groups, minlength=count)
    starts = np.cumsum(sizes) - sizes
    middle = np.clip([starts + (sizes - 1) // 2, starts + sizes // 2], 0, values.size - 1)
    return ranked[middle].mean(0)


def _moving_mean(values: Vector, positions: Vector, period: float) -> Vector:
    """The mean over one period about each row; at the ends, over the nearest whole period."""
    start = np.clip(positions - period / 2, positions[0], positions[-1] + 1 - period)
    low, high = np.searchsorted(positions, [start, start + period])
    totals = np.append(0, np.cumsum(values))
    return (totals[high] - totals[low]) / np.maximum(high - low, 1)


def _moving_median(values: Vector, positions: Vector, period: float) -> Vector:
    """A line through the medians of whole cycles, continued beyond the ends."""
    length = period * np.ceil(6 / period)
    blocks = max(int((np.ptp(positions) + 1) / length), 1)
    block = np.minimum((positions - positions[0]) // length, blocks - 1).astype(int)
    block = np.unique(block, return_inverse=True)[1]
    knots = np.bincount(block, positions) / np.bincount(block)
    if knots.size == 1:
        return np.full(values.size, np.median(values))
    levels = _medians(values, block, knots.size)
    slope = np.median(np.diff(levels) / np.diff(knots))
    return np.interp(positions, knots, levels - slope * knots) + slope * positions


def _candidates(values: Float[np.ndarray, "time p"], positions: Vector) -> list[float]:
    """Periods at which the channels' autocorrelation or spectrum has a clear peak."""
    slots = np.round(positions - positions[0]).astype(int)
    recent = slots > slots[-1] - 4 * _ROWS_SEARCHED
    values, slots = values[recent], slots[recent] - slots[recent][0]
    n = int(slots[-1]) + 1
    if n < 12:
        return []
    size = 2 ** int(np.ceil(np.log2(4 * n)))
    power = np.zeros(size // 2 + 1)
    for column in values.T:
        seen = np.isfinite(column)
        if seen.sum() < 12:
            continue
        filled = np.interp(np.arange(n), slots[seen], column[seen])
        changes = np.diff(filled, prepend=filled[0])
        changes -= np.median(changes)
        limit = np.sort(np.abs(changes))[-5]
        changes = np.clip(changes, -limit, limit)
        own = np.abs(np.fft.rfft((changes - changes.mean()) * np.hanning(n) ** 0.25, size)) ** 2
        # Dividing by the local median whitens the series and leaves its spectral lines standing.
        band = np.log1p(np.arange(own.size) * n / size / 12) // 0.4
        band = band.astype(int)
        centres = np.bincount(band, np.arange(own.size)) / np.maximum(np.bincount(band), 1)
        floor = np.interp(np.arange(own.size), centres, _medians(own, band, centres.size))
        power += own / np.maximum(floor, 1e-6 * own.mean() + 1e-300)
    if not power.any():
        return []
    correlation = np.fft.irfft(power)[: int(n / 1.9) + 2]
    lags = _peaks(correlation, 2)
    lags = lags[correlation[lags] > 2.5 * correlation[0] / np.sqrt(n)][:3]
    # The highest peak may be a multiple of the period.
    parts = [lag // k for lag in lags[:1] for k in range(2, 33) if lag % k == 0 and lag > k]
    parts = [lag for lag in parts if correlation[lag] > 0.5 * correlation[lags[0]]][-1:]
    periods = [float(lag) for lag in (*parts, *lags)]
    for peak in _peaks(power[: size // 2], int(1.9 * size / n))[:2]:
        if power[peak] > 3 * np.mean(power):
            before, at, after = np.log(power[peak - 1 : peak + 2] + 1e-300)
            period = size / (peak + (before - after) / (before - 2 * at + after) / 2)
            slip = abs(period - round(period)) * n / period**2
            periods += [float(round(period))] * bool(slip < 0.3)
            periods += [round(float(period), 4)] * bool(slip > 0.02)
    return periods


def _peaks(curve: Vector, first: int) -> np.ndarray:
    """The local maxima from index `first` on, highest first."""
    index = np.arange(max(first, 1), curve.size - 1)
    index = index[(curve[index] > curve[index - 1]) & (curve[index] >= curve[index + 1])]
    return index[np.argsort(-curve[index], kind="stable")]
