"""Candidate periods for a season, from the peaks of the autocorrelation and the periodogram."""

import numpy as np
import scipy

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Matrix, Vector
from ssjax.detection.model.patterns import group_medians

_PERIOD_DECIMALS = 4


def candidate_periods(values: Matrix, positions: Vector) -> list[float]:
    """Periods at which the channels' autocorrelation or periodogram has a clear peak."""
    steps = np.round(positions - positions[0]).astype(int)
    recent = steps > steps[-1] - tuning.PERIODOGRAM_STEPS
    steps = steps[recent] - steps[recent][0]
    length = int(steps[-1]) + 1
    if length < tuning.FEWEST_ROWS_FOR_SEASON:
        return []
    fft_size = 2 ** int(np.ceil(np.log2(tuning.PERIODOGRAM_PADDING * length)))
    power = np.zeros(fft_size // 2 + 1)
    for column in values[recent].T:
        observed = np.isfinite(column)
        if observed.sum() >= tuning.FEWEST_ROWS_FOR_SEASON:
            regular = np.interp(np.arange(length), steps[observed], column[observed])
            power += _whitened_periodogram(regular, fft_size)
    if not power.any():
        return []
    return _autocorrelation_periods(power, length) + _periodogram_periods(power, length, fft_size)


def _whitened_periodogram(values: Vector, fft_size: int) -> Vector:
    """The periodogram of the clipped differences, over its local median: only lines stand out."""
    differences = np.diff(values, prepend=values[0])
    differences -= np.median(differences)
    limit = np.sort(np.abs(differences))[-tuning.PERIODOGRAM_CLIP_RANK]
    differences = np.clip(differences, -limit, limit)
    taper = np.hanning(values.size) ** tuning.TAPER_POWER
    power = np.abs(np.fft.rfft((differences - differences.mean()) * taper, fft_size)) ** 2

    index = np.arange(power.size)
    cycles = index * values.size / fft_size
    band = np.log1p(cycles / tuning.WHITENING_CYCLES) // tuning.WHITENING_LOG_WIDTH
    band = band.astype(int)
    centres = np.bincount(band, index) / np.maximum(np.bincount(band), 1)
    background = np.interp(index, centres, group_medians(power, band, centres.size))
    return power / np.maximum(background, tuning.LEAST_BACKGROUND * power.mean() + TINY)


def _autocorrelation_periods(power: Vector, length: int) -> list[float]:
    covariance = np.fft.irfft(power)[: int(length / tuning.FEWEST_CYCLES) + 2]
    lags = _peaks_by_height(covariance, first=2)
    # The autocorrelations of white noise have standard deviation `1 / sqrt(length)`.
    significant = covariance[lags] > tuning.AUTOCORRELATION_SDS * covariance[0] / np.sqrt(length)
    periods = [float(lag) for lag in lags[significant][: tuning.AUTOCORRELATION_PEAKS]]
    if not periods:
        return []
    # The highest peak may be a multiple of the period, so its shortest good divisor is tried too.
    highest = int(periods[0])
    for multiple in range(min(tuning.LARGEST_PERIOD_MULTIPLE, highest - 1), 1, -1):
        lag, remainder = divmod(highest, multiple)
        if not remainder and covariance[lag] > tuning.DIVISOR_PEAK_SHARE * covariance[highest]:
            return [float(lag), *periods]
    return periods


def _periodogram_periods(power: Vector, length: int, fft_size: int) -> list[float]:
    peaks = _peaks_by_height(power[:-1], first=int(tuning.FEWEST_CYCLES * fft_size / length))
    periods = []
    for peak in peaks[: tuning.PERIODOGRAM_PEAKS]:
        if power[peak] <= tuning.PERIODOGRAM_PEAK_RATIO * np.mean(power):
            continue
        # The vertex of the parabola through three log powers places the peak between them.
        before, at, after = np.log(power[peak - 1 : peak + 2] + TINY)
        period = fft_size / (peak + (before - after) / (before - 2 * at + after) / 2)
        # The cycles by which the nearest whole period would slip over the series.
        slip = abs(period - round(period)) * length / period**2
        if slip < tuning.LARGEST_SLIP_OF_WHOLE_PERIOD:
            periods.append(float(round(period)))
        if slip > tuning.NEGLIGIBLE_SLIP:
            periods.append(round(float(period), _PERIOD_DECIMALS))
    return periods


def _peaks_by_height(curve: Vector, first: int) -> Indices:
    """The local maxima from index `first` on, highest first. A flat one is at its left edge."""
    # `scipy.signal` is slow to import, and SciPy loads it here, on first use.
    _, properties = scipy.signal.find_peaks(curve, plateau_size=1)
    peaks = properties["left_edges"]
    peaks = peaks[peaks >= first]
    return peaks[np.argsort(-curve[peaks], kind="stable")]
