"""The odd beat of a nearly periodic signal: how far a window lies from the nearest ordinary one.

This is the matrix profile (Yeh et al. 2016) against a bounded sample of windows. Windows of half
a beat, one and two are each compared by their distance without the mean, and by their correlation.
Each is reduced to a few means, which are rounded to whole numbers. Their products are then exact,
so that a row's result does not depend on which rows are computed with it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Mask, Matrix, Vector

_MEASURES = 2
# A channel's standard deviation is this many whole units, and a value is clipped at so many of
# those. The sums of products then stay below 2^53.
_UNITS_IN_SD = 2**10
_LARGEST_SDS = 2**6
_UNIT_LENGTH = 2**20
_WINDOWS_AT_ONCE = 32
_EXTREME_QUANTILES = (0.002, 0.998)
_MEDIAN_SIZE_IN_SDS = 0.6745


class ShapeLibrary(NamedTuple):
    """Ordinary windows of one channel."""

    channel: Int[np.ndarray, ""]
    beat: Int[np.ndarray, ""]
    """Its usual length, in rows."""
    unit: Float[np.ndarray, ""]
    """The standardised size of one whole unit."""
    windows: Float[np.ndarray, "lengths windows points"]
    usual: Float[np.ndarray, "lengths measures"]
    """The median distance of an ordinary window from the nearest of the others."""
    centre: Float[np.ndarray, ""]
    """With `sd`, the median and the spread of an ordinary row's `surprise`."""
    sd: Float[np.ndarray, ""]

    @property
    def lengths(self) -> list[int]:
        """Of the windows, in rows."""
        return [round(int(self.beat) * beats) for beats in tuning.SHAPE_WINDOW_BEATS]

    @property
    def stride(self) -> int:
        """Windows end at the multiples of this row number."""
        return max(int(self.beat) // tuning.SHAPE_WINDOWS_IN_A_BEAT, tuning.SHAPE_LEAST_STRIDE)

    @property
    def reach(self) -> int:
        """How many earlier rows a row's surprise can depend on."""
        return max(self.lengths) + self.stride + tuning.SHAPE_LONGEST_GAP

    def surprises(
        self, values: Vector, first_row: int, *, skipped: int = 0, sources: Indices | None = None
    ) -> Float[np.ndarray, "n lengths"]:
        """For each row, the surprise of the latest window of each length; NaN if that has a gap.

        `values` start at the row number `first_row`, and the first `skipped` get no result. If
        the library was made from them, `sources` holds the row at which each of its windows ends,
        so that none matches itself.
        """
        rows = np.arange(skipped, values.size)
        latest = rows - (first_row + rows) % self.stride
        ends, end_of_row = np.unique(latest, return_inverse=True)
        ratios = _distances(self, values, ends, sources) / self.usual
        return np.log1p(ratios / tuning.SURPRISE_SCALE).mean(axis=2)[end_of_row]

    def standardized(self, surprises: Float[np.ndarray, "n lengths"]) -> Vector:
        """How far the mean surprise exceeds an ordinary row's, in standard deviations."""
        return np.maximum(np.nan_to_num((surprises.mean(axis=1) - self.centre) / self.sd), 0)

    def centred(self, surprises: Float[np.ndarray, "n lengths"]) -> Vector:
        """The mean surprise of the windows whose middles lie within a quarter beat of each row."""
        rows = np.arange(len(surprises))
        shifts = [(length + self.stride) // 2 for length in self.lengths]
        later = np.minimum(rows[:, None] + shifts, rows.size - 1)
        mean = np.nan_to_num(np.take_along_axis(surprises, later, axis=0)).mean(axis=1)
        return scipy.ndimage.uniform_filter1d(mean, int(self.beat) // 2)


class LearnedShapes(NamedTuple):
    """A library, and the surprises of the rows that it was made from, each without its own."""

    library: ShapeLibrary
    surprises: Float[np.ndarray, "n lengths"]


def with_breaks_marked(values: Matrix, dt: Vector, is_holiday: Mask) -> Matrix:
    """The values with infinity, which no window may span, on holidays and after absent rows."""
    usual = 1 + tuning.SHAPE_LONGEST_GAP
    return np.where(((dt > usual) | is_holiday)[:, None], np.inf, values)


def learn_shapes(values: Matrix, adjusted: Matrix) -> list[LearnedShapes]:
    """The libraries of the channels whose beats recur, but keep no season's time.

    Of many channels only a few are tried, and kept if all of them have beats, as the leads of one
    heart do. A few among many sensors would have them by chance.
    """
    varying = [
        channel
        for channel, column in enumerate(values[-tuning.SHAPE_TRAINING_ROWS :].T)
        if np.unique(column[np.isfinite(column)]).size > 2
    ]
    learned = []
    for channel in varying[:: math.ceil(len(varying) / tuning.MOST_SHAPE_CHANNELS) or 1]:
        found = _learn_channel(values[:, channel], adjusted[:, channel], channel)
        if found is not None:
            learned.append(found)
        elif len(varying) > tuning.MOST_SHAPE_CHANNELS:
            return []
    return learned


def _learn_channel(values: Vector, adjusted: Vector, channel: int) -> LearnedShapes | None:
    recent = values[-tuning.SHAPE_TRAINING_ROWS :]
    observed = recent[np.isfinite(recent)]
    beat = _beat_length(observed)
    if beat is None:
        return None
    library = ShapeLibrary(
        channel=np.array(channel),
        beat=np.array(beat),
        unit=np.array(_robust_sd(observed) / _UNITS_IN_SD),
        windows=np.zeros(0),
        usual=np.ones((len(tuning.SHAPE_WINDOW_BEATS), _MEASURES)),
        centre=np.array(0.0),
        sd=np.array(1.0),
    )
    ends = np.arange(values.size - recent.size, values.size)
    whole = _in_whole_units(values, library)
    ends = ends[np.isfinite(_reduced(whole, ends, max(library.lengths))).all(axis=1)]
    if ends.size < tuning.SHAPE_FEWEST_BEATS * beat / 2:
        return None
    # A random sample has every phase of the beat, where an even one may not.
    sources = np.sort(np.random.default_rng(0).permutation(ends)[: tuning.SHAPE_WINDOWS])
    windows = np.stack([_reduced(whole, sources, length) for length in library.lengths])
    library = library._replace(windows=windows)

    probes = sources[:: max(sources.size // tuning.SHAPE_PROBES, 1)]
    distances = _distances(library, values, probes, sources)
    usual = np.median(distances, axis=0)
    one_beat = tuning.SHAPE_WINDOW_BEATS.index(1)
    unexplained = _reduced(_in_whole_units(adjusted, library), probes, beat)
    variation = np.median(np.sum(windows[one_beat] ** 2, axis=1))
    # A signal that repeats exactly has no distances but its rounding.
    usual += tuning.SHAPE_LEAST_DISTANCE * np.array([variation, 1])
    recurs = usual[one_beat, 0] < tuning.SHAPE_RECURRENCE * variation
    whole_windows = _reduced(whole, probes, beat)
    left_by_seasons = _left_by_seasons(whole_windows, np.nan_to_num(unexplained))
    if not recurs or usual[one_beat, 0] >= tuning.SHAPE_SHARE_OF_SEASONAL_ERROR * left_by_seasons:
        return None

    library = library._replace(usual=usual)
    surprises = library.surprises(values, 0, sources=sources)
    mean = surprises.mean(axis=1)
    centre = np.nanmedian(mean)
    sd = max(np.nanmedian(np.abs(mean - centre)) / _MEDIAN_SIZE_IN_SDS, tuning.SHAPE_LEAST_SD)
    return LearnedShapes(
        library=library._replace(centre=np.array(centre), sd=np.array(sd)), surprises=surprises
    )


def _left_by_seasons(windows: Matrix, adjusted: Matrix) -> float:
    """A usual window's squared error, given a steady slope and the season at any amplitude."""
    pattern = windows - adjusted
    adjusted = adjusted - adjusted.mean(axis=0)
    explained = np.sum(adjusted * pattern, axis=1) ** 2 / (np.sum(pattern**2, axis=1) + 1)
    return float(np.median(np.sum(adjusted**2, axis=1) - explained))


def _robust_sd(values: Vector) -> float:
    lowest, highest = np.quantile(values, _EXTREME_QUANTILES)
    return float(np.std(np.clip(values, lowest, highest))) + tuning.SMALLEST_NOISE_SD


def _beat_length(values: Vector) -> int | None:
    """The first lag at which the autocorrelation has risen again nearly as far as it ever does."""
    longest = min(values.size // tuning.SHAPE_FEWEST_BEATS, tuning.SHAPE_LONGEST_BEAT)
    if values.size < tuning.SHAPE_FEWEST_ROWS:
        return None
    values = np.clip(values, *np.quantile(values, _EXTREME_QUANTILES))
    centred = values - scipy.ndimage.uniform_filter1d(values, 2 * longest)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * values.size)) ** 2)[: longest + 2]
    correlation = covariance / (covariance[0] + TINY)
    rise = (correlation - np.minimum.accumulate(correlation))[1:-1]
    rise *= (correlation[1:-1] >= correlation[:-2]) & (correlation[1:-1] > correlation[2:])
    lag = 1 + int(np.argmax(rise >= tuning.SHAPE_FIRST_PEAK_SHARE * rise.max()))
    # The autocorrelation of a slow, irregular series has peaks by chance.
    chance = np.sqrt(
        2 * np.sum(correlation[: np.argmin(correlation[:lag] > 0) + 1] ** 2) / values.size
    )
    is_clear = rise.max() > max(tuning.SHAPE_LEAST_RISE, tuning.SHAPE_RISE_SDS * chance)
    return lag if is_clear and lag >= tuning.SHAPE_SHORTEST_BEAT else None


def _in_whole_units(values: Vector, library: ShapeLibrary) -> Vector:
    """Rounded and clipped, with each short gap filled by the value before it."""
    rows = np.arange(values.size)
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, rows))
    filled = np.where(rows - latest <= tuning.SHAPE_LONGEST_GAP, values[latest], np.nan)
    filled[np.isinf(filled)] = np.nan
    limit = _LARGEST_SDS * _UNITS_IN_SD
    return np.round(np.clip(filled / library.unit, -limit, limit))


def _reduced(whole: Vector, ends: Indices, length: int) -> Matrix:
    """The windows that end at these rows, as the means of their parts less their own mean."""
    parts = min(length, tuning.SHAPE_POINTS)
    edges = ends[:, None] + 1 - length + np.arange(parts + 1) * length // parts
    is_inside = edges[:, 0] >= 0
    edges = np.maximum(edges, 0)
    totals = np.append(0, np.cumsum(np.nan_to_num(whole).astype(np.int64)))
    gaps = np.append(0, np.cumsum(np.isnan(whole)))
    means = np.round(np.diff(totals[edges], axis=1) / np.maximum(np.diff(edges, axis=1), 1))
    windows = np.zeros((ends.size, tuning.SHAPE_POINTS))
    windows[:, :parts] = means - np.round(means.mean(axis=1, keepdims=True))
    windows[~is_inside | (gaps[edges[:, -1]] > gaps[edges[:, 0]])] = np.nan
    return windows


def _distances(
    library: ShapeLibrary, values: Vector, ends: Indices, sources: Indices | None
) -> Float[np.ndarray, "ends lengths measures"]:
    """The least squared distance from the library, and one less the greatest correlation."""
    whole = _in_whole_units(values, library)
    distances = np.zeros((ends.size, len(library.lengths), _MEASURES))
    for index, (length, known) in enumerate(zip(library.lengths, library.windows, strict=True)):
        known_squares = np.sum(known**2, axis=1)
        directions = np.round(known * (_UNIT_LENGTH / np.sqrt(known_squares + 1))[:, None])
        windows = _reduced(whole, np.maximum(ends, 0), length)
        for first in range(0, ends.size, _WINDOWS_AT_ONCE):
            batch = slice(first, first + _WINDOWS_AT_ONCE)
            squares = np.sum(windows[batch] ** 2, axis=1)
            closeness = windows[batch] @ known.T
            closeness -= known_squares / 2
            alignment = windows[batch] @ directions.T
            if sources is not None:
                starts, stops = np.searchsorted(
                    sources, [ends[batch] - length, ends[batch] + length]
                )
                for row, overlap in enumerate(map(slice, starts, stops)):
                    closeness[row, overlap] = alignment[row, overlap] = -np.inf
            correlation = alignment.max(axis=1) / _UNIT_LENGTH / np.sqrt(squares + 1)
            distances[batch, index, 0] = squares - 2 * closeness.max(axis=1)
            distances[batch, index, 1] = np.maximum(1 - correlation, 0)
    return distances
