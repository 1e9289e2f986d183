"""Choosing between additive and multiplicative, by the likelihood of the data in their units.

Skewed noise alone would make a logarithm likelier, and that shrinks the very spikes that are
sought. So a transformation must also gain when it is linearised about the slow level, which it
does only if the noise or the season grows with that level. Poisson counts are the exception.
"""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.calendar import Period, RowCalendar
from ssjax.detection.model.patterns import estimate_pattern
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.scaling import Scaling
from ssjax.detection.model.selection import fit_structure, without_spikes
from ssjax.detection.model.structure import spectral_cost, spectral_innovations
from ssjax.detection.model.transformation import Transformation


def holds_counts(column: Vector) -> bool:
    """Whether every observed value is a whole number, from zero up."""
    return bool(np.all((column == np.round(np.abs(column))) | np.isnan(column)))


def choose_transformation(
    column: Vector, calendar: RowCalendar, periods: list[Period]
) -> Transformation:
    """The transformation of one channel, in the data's units and in order of time."""
    none = Transformation.none(1)
    observed = np.flatnonzero(np.isfinite(column))
    if observed.size < tuning.FEWEST_ROWS_FOR_TRANSFORMATION:
        return none
    candidates = Transformation.candidates(column[observed])
    rows = observed[-tuning.TRANSFORMATION_ROWS :]
    if not candidates or not np.ptp(column[rows]):
        return none
    test = _TransformationTest(column[rows], calendar.take(rows), periods)
    if test.level_moves:
        supported = [one for one in candidates if test.gain(one, linearized=True) > 0]
        best = max(supported, key=test.gain, default=None)
        # Any transformation gains by shrinking a level shift, unless the shift is in the model.
        if best is not None and test.gain(best) > 0 and test.gain(best, with_breaks=True) > 0:
            return best
    square_root = candidates[0]
    is_poisson = holds_counts(column) and test.is_poisson and test.gain(square_root) > 0
    return square_root if is_poisson else none


class _TransformationTest:
    """One channel's observed rows, without the spikes that any transformation gains by."""

    def __init__(self, values: Vector, calendar: RowCalendar, periods: list[Period]) -> None:
        self._sampling = Sampling.at(calendar.positions)
        self._phases = [calendar.phases(period) for period in periods]
        self._unit = float(np.nan_to_num(Scaling.of(values[:, None]).scale[0], nan=1))
        adjusted = self._adjusted(values / self._unit)
        despiked = without_spikes(adjusted, self._sampling)
        lowest, highest = values.min(), values.max()
        self._values = np.clip(values - self._unit * (adjusted - despiked), lowest, highest)[
            :, None
        ]
        window = values.size // tuning.SLOW_LEVEL_WINDOWS
        level = scipy.ndimage.median_filter(self._unit * despiked, window | 1, mode="nearest")
        level = scipy.ndimage.uniform_filter1d(level, window | 1, mode="nearest")
        self._level = np.clip(level, lowest, highest)[:, None]
        innovations = spectral_innovations(despiked, self._sampling)
        self._innovation_variance = self._unit**2 * np.mean(innovations**2)

    @property
    def is_poisson(self) -> bool:
        """Whether the variance of the innovations is near the mean, and that is not tiny."""
        mean = self._values.mean()
        dispersion = tuning.POISSON_DISPERSION
        if mean < tuning.LEAST_POISSON_MEAN:
            return False
        return bool(mean / dispersion < self._innovation_variance < mean * dispersion)

    @property
    def level_moves(self) -> bool:
        """Whether the slow level moves far enough to be told from bursts of noise."""
        least_range = tuning.SLOW_LEVEL_RANGE_SDS * np.sqrt(self._innovation_variance)
        return bool(np.ptp(self._level) > least_range)

    def gain(
        self, transformation: Transformation, *, linearized: bool = False, with_breaks: bool = False
    ) -> float:
        """The penalised log-likelihood that it gains over the values as they are."""
        about = self._level if linearized else self._values
        log_derivative = transformation.log_derivative(about)
        transformed = transformation.apply(about) + np.exp(log_derivative) * (self._values - about)
        measure = self._cost_with_breaks if with_breaks else self._cost_without_breaks
        rows = len(about)
        # The first row only places the diffuse level.
        cost = self._cost(transformed, measure) - (rows - 1) * float(log_derivative.mean())
        penalty = np.log(rows) + tuning.TRANSFORMATION_GAIN * rows
        return self._cost(self._values, measure) - cost - penalty

    def _cost(self, values: Matrix, measure: Callable[[Vector], float]) -> float:
        scaling = Scaling.of(values)
        log_scale = float(np.log(np.nan_to_num(scaling.scale[0], nan=1)))
        adjusted = self._adjusted(scaling.standardize(values)[:, 0])
        return measure(adjusted) + (len(values) - 1) * log_scale

    def _cost_without_breaks(self, values: Vector) -> float:
        return spectral_cost(values, self._sampling.positions)

    def _cost_with_breaks(self, values: Vector) -> float:
        return fit_structure(values, self._sampling).cost

    def _adjusted(self, values: Vector) -> Vector:
        for phases in self._phases:
            values = values - estimate_pattern(values, self._sampling, phases).held_out
        return values
