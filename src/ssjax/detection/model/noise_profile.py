"""Noise whose size follows a season, as on weekdays and at weekends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Matrix, Vector
from ssjax.detection.model.calendar import Period, Phases, RowCalendar
from ssjax.detection.model.periods import candidate_periods
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.structure import spectral_innovations


class NoiseProfile(NamedTuple):
    """Each channel's noise variance over one period, relative to its geometric mean."""

    period: Period
    table: Float[np.ndarray, "bins p"]

    @staticmethod
    def flat(channels: int) -> "NoiseProfile":
        """Noise of one size."""
        return NoiseProfile(period=Period(length=1.0), table=np.ones((1, channels)))

    @property
    def varies(self) -> bool:
        """Whether any channel's noise follows the season."""
        return len(self.table) > 1

    def at(self, calendar: RowCalendar) -> Matrix:
        """The `Sampling.noise_scale` of these rows."""
        if not self.varies:
            return np.ones((calendar.positions.size, self.table.shape[1]))
        return self.table[_bins(calendar.phases(self.period))]


def find_noise_profile(
    adjusted: Matrix, resolution: Vector, calendar: RowCalendar, seasons: list[Period]
) -> NoiseProfile:
    """The profile that best predicts the size of the noise in cycles that it was not fitted to.

    Args:
        adjusted: Standardised and without the seasons, in order of time.
        resolution: Each channel's smallest move. No noise is taken to be much smaller.
        calendar: Of those rows.
        seasons: The periods of the mean.
    """
    recent = slice(-tuning.SEASON_SEARCH_ROWS, None)
    calendar = calendar.take(recent)
    periods = calendar.suggested_periods()
    # A profile does not adapt, and one that is out of phase raises alarms. Among many channels some
    # would have one, so those follow only the calendar.
    is_alone = adjusted.shape[1] == 1
    best = NoiseProfile.flat(adjusted.shape[1])
    if not periods and not is_alone:
        return best
    squares = np.full(adjusted[recent].shape, np.nan)
    for channel, column in enumerate(adjusted[recent].T):
        observed = np.isfinite(column)
        if observed.sum() >= tuning.FEWEST_ROWS_FOR_VARIANCE and np.ptp(column[observed]) > 0:
            errors = spectral_innovations(
                column[observed], Sampling.at(calendar.positions[observed])
            )
            squares[observed, channel] = errors**2 + (resolution[channel] / 2) ** 2
    channels = np.flatnonzero(np.isfinite(squares).any(axis=0))
    if not channels.size:
        return best

    log_sizes = np.log(squares + tuning.LOG_SIZE_OFFSET**2 * _low_quantile(squares)) / 2
    if is_alone:
        lengths = candidate_periods(log_sizes, calendar.positions)
        periods += [*seasons, *(_refined(length, log_sizes[:, 0], calendar) for length in lengths)]
    longest = (np.ptp(calendar.positions) + 1) / tuning.FEWEST_CYCLES
    best_gain = 0.0
    for period in dict.fromkeys(periods):
        if not 2 <= period.mean_length <= longest:
            continue
        phases = calendar.phases(period)
        bins = _bins(phases)
        table = np.ones((_bin_count(period), adjusted.shape[1]))
        total_gain = 0.0
        for channel in channels:
            rows = np.isfinite(squares[:, channel])
            if _dependence_on_bin(log_sizes[:, channel], bins) > tuning.PROFILE_SCREEN_SDS:
                sample = (squares[rows, channel], bins[rows], phases.cycle[rows], len(table))
                gain = _held_out_gain(*sample)
                variances = _piecewise_variances(*sample)
                if gain > 0 and variances.max() > tuning.PROFILE_SD_RATIO**2 * variances.min():
                    table[:, channel] = variances / np.exp(np.log(variances[bins[rows]]).mean())
                    total_gain += gain
        if tuning.NEARLY_AS_GOOD * total_gain > best_gain:
            best = NoiseProfile(period=period, table=table)
            best_gain = total_gain
    return best


def _bin_count(period: Period) -> int:
    return min(period.bins, tuning.PROFILE_BINS)


def _bins(phases: Phases) -> Indices:
    return phases.nearest_bin * _bin_count(phases.period) // phases.period.bins


def _low_quantile(squares: Matrix) -> Vector:
    columns = [column[np.isfinite(column)] for column in squares.T]
    return np.array([np.quantile(column, 0.25) + TINY if column.size else 1 for column in columns])


def _refined(length: float, log_sizes: Vector, calendar: RowCalendar) -> Period:
    """The best whole period near this one. A few cycles place a spectral peak only roughly."""
    reach = int(min(length**2 / (np.ptp(calendar.positions) + 1) / 4, tuning.PROFILE_PERIOD_REACH))
    lengths = range(max(round(length) - reach, 2), round(length) + reach + 1)
    periods = [calendar.period_of(whole) for whole in lengths]
    if not reach:
        periods.append(calendar.period_of(length))

    def dependence(period: Period) -> float:
        # The same number of bins for all, or the shortest period would have the fewest to pay for.
        bins = (
            _bins(calendar.phases(period))
            * min(length, tuning.PROFILE_SEARCH_BINS)
            // _bin_count(period)
        )
        return _dependence_on_bin(log_sizes, bins.astype(int))

    return max(periods, key=dependence)


def _dependence_on_bin(log_sizes: Vector, bins: Indices) -> float:
    """The z statistic of a one-way analysis of variance, which spares most channels the fit."""
    observed = np.isfinite(log_sizes)
    centred = log_sizes[observed] - log_sizes[observed].mean()
    counts = np.bincount(bins[observed])
    between = np.sum(np.bincount(bins[observed], centred) ** 2 / np.maximum(counts, 1))
    df = max(np.count_nonzero(counts) - 1, 1)
    return float((between / (np.mean(centred**2) + TINY) - df) / np.sqrt(2 * df))


def _held_out_gain(squares: Vector, bins: Indices, cycles: Indices, count: int) -> float:
    """The penalised gain of the odd cycles' profile on the even ones, or the reverse if less.

    It is measured by the sizes' logs, which one outlier cannot sway.
    """
    gains = []
    for fitted in (cycles % 2 == 0, cycles % 2 == 1):
        if fitted.all() or not fitted.any():
            return 0.0
        variances = _piecewise_variances(squares[fitted], bins[fitted], cycles[fitted], count)
        # A cycle that is louder throughout says nothing of the profile.
        _, cycle = np.unique(cycles[~fitted], return_inverse=True)
        plain = np.log(squares[~fitted] + TINY)
        spreads = []
        for logs in (plain, plain - np.log(variances[bins[~fitted]])):
            centred = logs - (np.bincount(cycle, logs) / np.bincount(cycle))[cycle]
            spreads.append(np.mean(centred**2) + TINY)
        per_row = np.log(spreads[0] / spreads[1]) / 2 - tuning.PROFILE_GAIN
        gains.append(plain.size * per_row - np.log(squares.size))
    return float(min(gains))


def _piecewise_variances(squares: Vector, bins: Indices, cycles: Indices, count: int) -> Vector:
    """The best step function of the bin, by optimal partitioning (Jackson et al. 2005)."""
    rows = np.append(0, np.cumsum(np.bincount(bins, minlength=count)))
    totals = np.append(0, np.cumsum(np.bincount(bins, _winsorized(squares, bins, cycles), count)))
    least = max(totals[-1] / rows[-1] / tuning.PROFILE_LARGEST_SD_RATIO**2, TINY)
    penalty = tuning.PROFILE_STEP_PENALTY + np.log(squares.size)
    costs = np.zeros(count + 1)
    starts = np.zeros(count + 1, int)
    for stop in range(1, count + 1):
        sizes = rows[stop] - rows[:stop]
        variances = np.maximum((totals[stop] - totals[:stop]) / np.maximum(sizes, 1), least)
        options = costs[:stop] + sizes * np.log(variances) / 2 + penalty
        starts[stop] = np.argmin(options)
        costs[stop] = options[starts[stop]]

    table = np.zeros(count)
    stop = count
    while stop:
        first = starts[stop]
        table[first:stop] = (totals[stop] - totals[first]) / max(rows[stop] - rows[first], 1)
        stop = first
    return np.maximum(table, least)


def _winsorized(squares: Vector, bins: Indices, cycles: Indices) -> Vector:
    """The squares, cut to a multiple of the largest that any other cycle has in the same bin."""
    largest = np.zeros(bins.max() + 1)
    np.maximum.at(largest, bins, squares)
    loudest_cycle = np.zeros(largest.size, int)
    is_largest = squares == largest[bins]
    loudest_cycle[bins[is_largest]] = cycles[is_largest]
    others = cycles != loudest_cycle[bins]
    second = np.zeros(largest.size)
    np.maximum.at(second, bins[others], squares[others])
    limit = tuning.PROFILE_CLIP_SDS**2 * np.maximum(second, np.median(squares))
    return np.minimum(squares, np.where(second > 0, limit, np.inf)[bins])
