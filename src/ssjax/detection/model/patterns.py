"""Estimating the seasonal pattern of one channel, for a given period.

A pattern is a table over the phase, so a week of minutes costs no more than a day of hours, and
a spike that comes every night is as easy to hold as a sine wave.
"""

from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Matrix, Vector

# Rounding keeps a phase that is a whole number of bins from falling just short of it.
_PHASE_DECIMALS = 6


class SeasonalPattern(NamedTuple):
    """One channel's pattern."""

    table: Vector
    held_out: Vector
    """The pattern at each row, estimated without that row's own cycle."""
    harmonics: int
    """How many harmonics stand clear of the noise."""


def bin_count(period: float) -> int:
    """How many entries the table of a period has."""
    return int(min(round(period), tuning.MOST_BINS))


def phases_in_bins(positions: Vector, period: float) -> Vector:
    """Each position's place in the table, from 0 to the number of bins."""
    bins = bin_count(period)
    return np.round(positions % period * (bins / period), _PHASE_DECIMALS) % bins


def estimate_pattern(values: Vector, positions: Vector, period: float) -> SeasonalPattern:
    """The robust mean of the detrended values at each phase, with its noisy harmonics shrunk.

    The cycles are dealt into folds, and each row's held-out value comes from the other folds.
    """
    bins = bin_count(period)
    folds = tuning.SEASON_FOLDS
    phase = phases_in_bins(positions, period)
    nearest_bin = np.round(phase).astype(int) % bins
    fold = ((positions + 0.5 * period / bins) // period).astype(int) % folds

    observed = np.isfinite(values)
    detrended = _detrended(values[observed], positions[observed], nearest_bin[observed], period)
    cells = (fold * bins + nearest_bin)[observed]
    counts = np.bincount(cells, minlength=folds * bins).reshape(folds, bins)
    sums = np.bincount(cells, detrended, minlength=folds * bins).reshape(folds, bins)

    table = _bin_means(sums.sum(axis=0), counts.sum(axis=0))
    weights = _wiener_weights(table, _sampling_error(sums, counts))

    def shrunk(means: Vector) -> Vector:
        return np.fft.irfft(np.fft.rfft(means) * weights, bins)

    held_out = np.zeros(values.size)
    for own in np.unique(fold):
        others = _bin_means(sums.sum(axis=0) - sums[own], counts.sum(axis=0) - counts[own])
        rows = fold == own
        held_out[rows] = np.interp(phase[rows], np.arange(bins), shrunk(others), period=bins)
    harmonics = int(np.sum(weights > tuning.CLEAR_HARMONIC_WEIGHT))
    return SeasonalPattern(table=shrunk(table), held_out=held_out, harmonics=harmonics)


def group_medians(values: Vector, groups: Indices, count: int) -> Vector:
    """The median of each of `count` groups; arbitrary for an empty one."""
    by_value = np.argsort(values)
    # NumPy's stable sort of small integers is a radix sort, which takes linear time.
    small_groups = groups[by_value].astype(np.min_scalar_type(count))
    ranked = values[by_value[np.argsort(small_groups, kind="stable")]]
    sizes = np.bincount(groups, minlength=count)
    starts = np.cumsum(sizes) - sizes
    middles = np.clip([starts + (sizes - 1) // 2, starts + sizes // 2], 0, values.size - 1)
    return ranked[middles].mean(axis=0)


def _detrended(values: Vector, positions: Vector, row_bins: Indices, period: float) -> Vector:
    """The values without their trend, and clipped about the median at their phase.

    Medians keep a spike or a shift from being copied into every cycle.
    """

    def median_at_phase(detrended: Vector) -> Vector:
        return group_medians(detrended, row_bins, bin_count(period))[row_bins]

    rough_pattern = median_at_phase(values - _moving_mean(values, positions, period))
    detrended = values - _trend_through_medians(values - rough_pattern, positions, period)
    pattern = median_at_phase(detrended)
    deviations = detrended - pattern
    usual = np.quantile(np.abs(deviations), tuning.PATTERN_CLIP_QUANTILE)
    limit = tuning.PATTERN_CLIP_FACTOR * usual
    # With one or two cycles there is no majority to tell an outlier by.
    has_majority = np.bincount(row_bins)[row_bins] > 2
    return np.where(has_majority, pattern + np.clip(deviations, -limit, limit), detrended)


def _sampling_error(sums: Matrix, counts: np.ndarray) -> Vector:
    """Half the difference between the tables of odd and even cycles: noise like the table's own."""
    even = _bin_means(sums[0::2].sum(axis=0), counts[0::2].sum(axis=0))
    odd = _bin_means(sums[1::2].sum(axis=0), counts[1::2].sum(axis=0))
    return (even - odd) / 2


def _wiener_weights(table: Vector, error: Vector) -> Vector:
    """`1 - noise / power` for each harmonic, and zero for the constant."""
    power = np.abs(np.fft.rfft(table)[1:]) ** 2
    noise = np.maximum(_local_mean(np.abs(np.fft.rfft(error)[1:]) ** 2), TINY)
    # A strong harmonic stands alone; a sharp feature shows as many weak ones together.
    strong_power = tuning.STRONG_HARMONIC_RATIO * noise
    pooled = _local_mean(np.minimum(power, strong_power))
    pooled = np.where(pooled > tuning.WEAK_HARMONICS_RATIO * noise, pooled, noise)
    return np.append(0, 1 - noise / np.where(power > strong_power, power, pooled))


def _local_mean(powers: Vector) -> Vector:
    """The mean about each harmonic k: from k / 2 to 3k / 2, and a few more on each side."""
    index = np.arange(powers.size)
    first = np.maximum(index // 2 - tuning.HARMONIC_NEIGHBOURS, 0)
    stop = np.minimum(index * 3 // 2 + tuning.HARMONIC_NEIGHBOURS + 1, powers.size)
    totals = np.append(0, np.cumsum(powers))
    return (totals[stop] - totals[first]) / (stop - first)


def _bin_means(sums: Vector, counts: np.ndarray) -> Vector:
    """The mean in each bin. Empty bins are interpolated, around the cycle."""
    filled = np.flatnonzero(counts)
    if not filled.size:
        return np.zeros(sums.size)
    return np.interp(np.arange(sums.size), filled, sums[filled] / counts[filled], period=sums.size)


def _moving_mean(values: Vector, positions: Vector, period: float) -> Vector:
    """The mean over one period about each row; at the ends, over the nearest whole period."""
    start = np.clip(positions - period / 2, positions[0], positions[-1] + 1 - period)
    first = np.searchsorted(positions, start)
    stop = np.searchsorted(positions, start + period)
    totals = np.append(0, np.cumsum(values))
    return (totals[stop] - totals[first]) / np.maximum(stop - first, 1)


def _trend_through_medians(values: Vector, positions: Vector, period: float) -> Vector:
    """A line through the medians of blocks of whole cycles, continued beyond the ends."""
    block_length = period * np.ceil(tuning.SHORTEST_TREND_BLOCK / period)
    blocks = max(int((np.ptp(positions) + 1) / block_length), 1)
    block = np.minimum((positions - positions[0]) // block_length, blocks - 1).astype(int)
    # Number the blocks again, without the empty ones.
    _, block = np.unique(block, return_inverse=True)
    knots = np.bincount(block, positions) / np.bincount(block)
    if knots.size == 1:
        return np.full(values.size, np.median(values))
    levels = group_medians(values, block, knots.size)
    slope = np.median(np.diff(levels) / np.diff(knots))
    return np.interp(positions, knots, levels - slope * knots) + slope * positions
