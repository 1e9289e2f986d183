"""Estimating the seasonal pattern of one channel, for a given period.

A pattern is a table over the phase, so a week of minutes costs no more than a day of hours, and
a spike that comes every night is as easy to hold as a sine wave.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Mask, Matrix, Vector
from ssjax.detection.model.calendar import Period, Phases
from ssjax.detection.model.sampling import Sampling


class SeasonalPattern(NamedTuple):
    """One channel's pattern."""

    table: Vector
    held_out: Vector
    """The pattern at each row, estimated without that row's own cycle."""
    harmonics: int
    """How many harmonics stand clear of the noise."""


def estimate_pattern(
    values: Vector, sampling: Sampling, phases: Phases, *, clip: bool = True
) -> SeasonalPattern:
    """The robust mean of the detrended values at each phase, with its noisy harmonics shrunk.

    The cycles are dealt into folds, and each row's held-out value comes from the other folds.
    With `clip`, outliers are clipped about a median that all the folds share.
    """
    bins = phases.period.bins
    folds = tuning.SEASON_FOLDS
    fold = phases.cycle % folds

    observed = np.isfinite(values)
    row_bins = phases.nearest_bin[observed]
    sampling = sampling.take(observed)
    detrended = _detrended(values[observed], sampling, row_bins, phases.period, clip)
    cells = fold[observed] * bins + row_bins
    counts = np.bincount(cells, minlength=folds * bins).reshape(folds, bins)
    sums = np.bincount(cells, detrended, minlength=folds * bins).reshape(folds, bins)
    total_counts = counts.sum(axis=0)

    table = _bin_means(sums.sum(axis=0), total_counts)
    error = _sampling_error(sums, counts)
    is_peak = _peaks(table, error, total_counts)

    def without_peaks(means: Vector) -> Vector:
        return _bin_means(np.where(is_peak, 0, means), ~is_peak)

    weights = _wiener_weights(without_peaks(table), without_peaks(error))
    # The weights suit the average noise, and would blur a bin that is known far better.
    noise = _bin_means(np.bincount(row_bins, sampling.noise_scale, bins), total_counts)
    shrinkage = np.where(is_peak, 0, np.minimum(noise / noise.mean(), 1))

    def shrunk(means: Vector) -> Vector:
        smooth = without_peaks(means)
        smooth = np.fft.irfft(np.fft.rfft(smooth) * weights, bins) + smooth.mean()
        pattern = means + shrinkage * (smooth - means)
        return pattern - pattern.mean()

    held_out = np.zeros(values.size)
    for own in np.unique(fold):
        others = _bin_means(sums.sum(axis=0) - sums[own], total_counts - counts[own])
        rows = fold == own
        own_phases = phases._replace(phase=phases.phase[rows])
        held_out[rows] = own_phases.interpolate(shrunk(others))
    harmonics = int(np.sum(weights > tuning.CLEAR_HARMONIC_WEIGHT) + is_peak.sum())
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


def _detrended(
    values: Vector, sampling: Sampling, row_bins: Indices, period: Period, clip: bool
) -> Vector:
    """The values without their trend, and clipped about the median at their phase.

    Medians keep a spike or a shift from being copied into every cycle.
    """

    def median_at_phase(detrended: Vector) -> Vector:
        return group_medians(detrended, row_bins, period.bins)[row_bins]

    positions = sampling.positions
    length = period.mean_length
    rough_pattern = median_at_phase(values - _moving_mean(values, positions, length))
    detrended = values - _trend_through_medians(values - rough_pattern, positions, length)
    if not clip:
        return detrended
    pattern = median_at_phase(detrended)
    deviations = detrended - pattern
    sd = np.sqrt(sampling.noise_scale)
    usual = np.quantile(np.abs(deviations) / sd, tuning.PATTERN_CLIP_QUANTILE)
    limit = tuning.PATTERN_CLIP_FACTOR * usual * sd
    # With one or two cycles there is no majority to tell an outlier by.
    has_majority = np.bincount(row_bins)[row_bins] > 2
    return np.where(has_majority, pattern + np.clip(deviations, -limit, limit), detrended)


def _sampling_error(sums: Matrix, counts: np.ndarray) -> Vector:
    """Half the difference between the tables of odd and even cycles: noise like the table's own."""
    even = _bin_means(sums[0::2].sum(axis=0), counts[0::2].sum(axis=0))
    odd = _bin_means(sums[1::2].sum(axis=0), counts[1::2].sum(axis=0))
    return (even - odd) / 2


def _peaks(table: Vector, error: Vector, counts: np.ndarray) -> Mask:
    """The few bins that stand clear of their neighbours in odd and even cycles alike.

    Such a peak is spread thinly over all the harmonics, so shrinking those would cut it down.
    """
    neighbours = scipy.ndimage.median_filter(table, tuning.PEAK_NEIGHBOUR_BINS, mode="wrap")
    heights = np.abs(table - neighbours)
    sd = np.sqrt(np.mean(error**2))
    is_peak = (heights > tuning.PEAK_SDS * sd) & (heights > 2 * np.abs(error)) & (counts > 1)
    return is_peak & (is_peak.mean() <= tuning.MOST_PEAK_SHARE)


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
