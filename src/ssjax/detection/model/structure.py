"""One channel's structural model, and the choice among candidates by their spectral likelihood."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Vector, stack_records
from ssjax.detection.model.interventions import (
    Intervention,
    InterventionGLS,
    cosine_frequencies,
    cosine_transform,
    difference_gain,
)

_QUADRATURE_POINTS = 512


class StructuralParameters(NamedTuple):
    """A local linear trend, an AR(1) term and white noise (Harvey 1989).

    Each variance is that of a component's shock, and a component with none is absent or constant.
    Several sets of parameters may be stacked, so that each field is an array.
    """

    noise_variance: float = 0.0
    level_variance: float = 0.0
    slope_variance: float = 0.0
    ar_variance: float = 0.0
    ar_coefficient: float = 0.0
    trending: bool = False
    """Whether there is a slope at all."""

    def spectrum(self, frequencies: Vector) -> Vector:
        """The variance of the cosine coefficient at each frequency.

        It is `noise + level / g + slope / g^2 + ar / |1 - phi exp(-i w)|^2`, where g is the
        `difference_gain` and phi the AR(1) coefficient.
        """
        gain = difference_gain(frequencies)
        ar_gain = (1 - self.ar_coefficient) ** 2 + self.ar_coefficient * gain
        trend = (self.level_variance + self.slope_variance / gain) / gain
        return self.noise_variance + trend + self.ar_variance / ar_gain

    @property
    def innovation_sd(self) -> float:
        """The standard deviation of a one-step forecast's error.

        Its square is the geometric mean of the spectrum (Kolmogorov 1941).
        """
        frequencies = np.pi * (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
        return float(np.exp(np.mean(np.log(self.spectrum(frequencies))) / 2))

    @property
    def drifts(self) -> bool:
        """Whether the level or the slope is a random walk."""
        return self.level_variance > 0 or self.slope_variance > 0

    def scaled(self, factor: float) -> "StructuralParameters":
        """The parameters with every variance multiplied by `factor`."""
        return self._replace(
            noise_variance=factor * self.noise_variance,
            level_variance=factor * self.level_variance,
            slope_variance=factor * self.slope_variance,
            ar_variance=factor * self.ar_variance,
        )

    def regression(self, values: Vector, positions: Vector) -> InterventionGLS:
        """Least squares under this noise, with the slope at each end left free."""
        degree = int(self.trending) + int(self.slope_variance > 0)
        centred = positions - positions.mean()
        trends = [centred**power for power in range(1, degree + 1)]
        return InterventionGLS(values, self.spectrum(cosine_frequencies(values.size)), trends)


class StructureFit(NamedTuple):
    """A structural model, and the interventions that it needs to explain a series."""

    structure: StructuralParameters
    cost: float
    """Minus the log-likelihood, plus a penalty for each parameter and intervention."""
    interventions: tuple[Intervention, ...] = ()


class _GridPoint(NamedTuple):
    """A candidate model, up to its scale."""

    ratios: StructuralParameters
    parameters: float
    """How many parameters it is charged for."""


class _BandedSpectra(NamedTuple):
    """Each candidate's spectrum, taken as constant within bands of frequency."""

    band_starts: Indices
    precisions: Float[np.ndarray, "candidates bands"]
    log_determinants: Float[np.ndarray, " candidates"]


def best_structure(values: Vector, positions: Vector) -> StructureFit:
    """The model with the least BIC, over a grid of variance ratios, with a slope and without.

    With cosine coefficients c and spectrum `s f`, minus the log-likelihood is
    `sum(log(s f) + c^2 / (s f)) / 2`. The scale s and the trend are concentrated out.
    """
    n = values.size
    grid = _stacked_grid()
    spectra = _banded_spectra(n)
    data = cosine_transform(values)

    def weighted_sum(terms: Vector) -> Vector:
        return spectra.precisions @ np.add.reduceat(terms, spectra.band_starts)

    def squares_explained_by(trend: Vector) -> Vector:
        regressor = cosine_transform(trend)
        return weighted_sum(data * regressor) ** 2 / np.maximum(weighted_sum(regressor**2), TINY)

    centred = positions - positions.mean()
    slope_drifts = np.asarray(grid.ratios.slope_variance) > 0
    squares = weighted_sum(data**2)
    # A slope that drifts differs at the two ends, which takes a quadratic term as well.
    quadratic = np.where(slope_drifts, squares_explained_by(centred**2), 0)
    detrended_squares = squares - squares_explained_by(centred) - quadratic

    def fit(squares: Vector, parameters: Vector | float, trending: bool) -> StructureFit:
        squares = np.maximum(squares, 0)
        scales = np.maximum(squares / (n - 1), tuning.SMALLEST_NOISE_SD**2)
        costs = ((n - 1) * np.log(scales) + squares / scales + spectra.log_determinants) / 2
        costs += parameters * np.log(n) / 2
        if not trending:
            costs[slope_drifts] = np.inf
        best = np.argmin(costs)
        structure = _grid()[best].ratios.scaled(float(scales[best]))._replace(trending=trending)
        return StructureFit(structure=structure, cost=float(costs[best]))

    trend_parameters = tuning.SLOPE_PARAMETERS + np.where(slope_drifts, 1, 0)
    flat = fit(squares, grid.parameters, trending=False)
    sloping = fit(detrended_squares, grid.parameters + trend_parameters, trending=True)
    return sloping if sloping.cost < flat.cost else flat


@functools.cache
def _grid() -> list[_GridPoint]:
    """The candidates. Of two that fit equally well, the earlier is chosen."""
    grid = []

    def add(
        parameters: float,
        *,
        noise: float = 0,
        level: float = 0,
        slope: float = 0,
        ar: float = 0,
        phi: float = 0,
    ) -> None:
        ratios = StructuralParameters(
            noise_variance=float(noise),
            level_variance=float(level),
            slope_variance=float(slope),
            ar_variance=float(ar),
            ar_coefficient=float(phi),
        )
        grid.append(_GridPoint(ratios=ratios, parameters=float(parameters)))

    first = tuning.FIRST_RATIO_PARAMETERS
    add(0, noise=1)
    add(1, level=1)
    add(1, slope=1)
    for level in tuning.LEVEL_TO_NOISE_RATIOS:
        add(first, noise=1, level=level)
    for phi in tuning.NEGATIVE_AR_COEFFICIENTS + tuning.POSITIVE_AR_COEFFICIENTS:
        add(first, ar=1, phi=phi)
    for phi, ar in itertools.product(tuning.POSITIVE_AR_COEFFICIENTS, tuning.AR_TO_NOISE_RATIOS):
        add(first + 1, noise=1, ar=ar, phi=phi)
    for phi in tuning.AR_COEFFICIENTS_WITH_LEVEL:
        for level in tuning.LEVEL_TO_AR_RATIOS:
            add(first + 1, level=level, ar=1, phi=phi)
            for ar in tuning.AR_TO_NOISE_RATIOS_WITH_LEVEL:
                add(first + 2, noise=1, level=level * ar, ar=ar, phi=phi)
    for slope in tuning.SLOPE_RATIOS:
        add(first, noise=1, slope=slope)
        add(first, level=1, slope=slope)
        for level in tuning.LEVEL_TO_NOISE_RATIOS_WITH_SLOPE:
            add(first + 1, noise=1, level=level, slope=slope)
        for phi in tuning.AR_COEFFICIENTS_WITH_SLOPE:
            add(first + 1, slope=slope, ar=1, phi=phi)
    return grid


@functools.cache
def _stacked_grid() -> _GridPoint:
    return stack_records(_grid())


@functools.lru_cache(maxsize=4)
def _banded_spectra(length: int) -> _BandedSpectra:
    geometric = np.geomspace(1, length, tuning.GEOMETRIC_BAND_EDGES)
    even = np.linspace(1, length, tuning.EVEN_BAND_EDGES)
    edges = np.unique(np.concatenate([geometric, even]).round().astype(int)) - 1
    widths = np.diff(edges)
    centres = np.add.reduceat(cosine_frequencies(length), edges[:-1]) / widths
    spectra = _stacked_grid().ratios.spectrum(centres[:, None]).T
    return _BandedSpectra(
        band_starts=edges[:-1], precisions=1 / spectra, log_determinants=np.log(spectra) @ widths
    )
