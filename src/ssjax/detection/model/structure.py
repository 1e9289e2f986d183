"""The choice among structural models for one channel, by their penalised likelihood.

Evenly spaced rows are scored in the cosine basis. For any others that only screens the
candidates, and the Kalman filter's likelihood decides.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.backend.trees import take
from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Vector, stack_records
from ssjax.detection.model.cosine import CosineWhitening, cosine_frequencies, cosine_transform
from ssjax.detection.model.innovations import InnovationWhitening, filter_candidates
from ssjax.detection.model.interventions import Intervention, InterventionGLS
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling

# The quadratic term adds nothing if the linear one leaves less than this share of it.
_COLLINEAR_SHARE = 1e-9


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


class _Squares(NamedTuple):
    """For some candidates at unit scale, the terms of the likelihood."""

    candidates: Indices
    flat: Vector
    """The sum of squares of the whitened rows; `sloping` is the same about the best trend."""
    sloping: Vector
    log_determinants: Vector


def intervention_regression(
    structure: StructuralParameters, values: Vector, sampling: Sampling
) -> InterventionGLS:
    """Least squares under this model's noise, with any slope left free."""
    centred = sampling.positions - sampling.positions.mean()
    trends = [centred] if structure.trending else []
    if not sampling.is_even:
        return InterventionGLS(values, InnovationWhitening(structure, sampling), trends)
    if structure.slope_variance > 0:
        # The cosine basis holds the slope at zero at both ends, so freeing it takes two terms.
        trends.append(centred**2)
    return InterventionGLS(values, CosineWhitening(structure, values.size), trends)


def best_structure(values: Vector, sampling: Sampling) -> StructureFit:
    """The model with the least BIC, over a grid of variance ratios, with a slope and without.

    With whitened rows w and scale s, minus the log-likelihood is
    `(log det + sum(log s + w^2 / s)) / 2`. The scale and the trend are concentrated out.
    """
    screened = _Ranking(_spectral_squares(values, sampling.positions), values.size)
    # White noise does not depend on the times.
    is_white = screened.best_candidate == 0 and sampling.has_even_noise
    if sampling.is_even or is_white:
        return screened.best_fit

    def ranked(candidates: Indices, shortest_step: float = 1.0) -> _Ranking:
        squares = _filtered_squares(values, sampling, candidates, shortest_step)
        return _Ranking(squares, values.size, shortest_step)

    tried = _shortlist(screened.costs.min(axis=0))
    best = ranked(tried)
    leader = screened.best_candidate
    for _ in range(tuning.EXACT_SEARCH_ROUNDS):
        if best.best_candidate == leader:
            break
        leader = best.best_candidate
        nearest = _nearest(leader, without=tried)
        tried = np.append(tried, nearest)
        best = min(best, ranked(nearest), key=lambda ranking: ranking.best_fit.cost)

    dts = np.diff(sampling.positions)
    short_steps = dts[(dts > 0) & (dts < tuning.SHORT_STEP)]
    if short_steps.size >= tuning.FEWEST_SHORT_STEPS:
        continuous = ranked(_nearest(best.best_candidate), float(short_steps.min()))
        best = min(best, continuous, key=lambda ranking: ranking.best_fit.cost)
    return best.best_fit


def spectral_cost(values: Vector, positions: Vector) -> float:
    """The cost of the best model in the cosine basis, which is rough if the rows are uneven."""
    return _Ranking(_spectral_squares(values, positions), values.size).best_fit.cost


def spectral_innovations(values: Vector, sampling: Sampling) -> Vector:
    """What the best model in the cosine basis cannot predict of each row, in the rows' units."""
    structure = _Ranking(
        _spectral_squares(values, sampling.positions), values.size
    ).best_fit.structure
    whitening = CosineWhitening(structure, values.size)
    if structure.trending:
        values, _, _ = _less_line(values, sampling.positions)
    return structure.innovation_sd * whitening.by_row(whitening.whiten(values))


class _Ranking:
    """The cost of some candidates, without a slope and with one, and the best of them."""

    def __init__(self, terms: _Squares, n: int, shortest_step: float = 1.0) -> None:
        grid = take(_stacked_grid(), terms.candidates)
        slope_drifts = np.asarray(grid.ratios.slope_variance) > 0
        squares = np.maximum([terms.flat, terms.sloping], 0)
        scales = np.maximum(squares / (n - 1), tuning.SMALLEST_NOISE_SD**2)
        costs = ((n - 1) * np.log(scales) + squares / scales + terms.log_determinants) / 2
        costs += grid.parameters * np.log(n) / 2
        costs[0, slope_drifts] = np.inf
        costs[1] += (tuning.SLOPE_PARAMETERS + slope_drifts) * np.log(n) / 2
        self.costs = costs

        trending, best = np.unravel_index(np.argmin(costs), costs.shape)
        self.best_candidate = int(terms.candidates[best])
        structure = _grid()[self.best_candidate].ratios.scaled(float(scales[trending, best]))
        self.best_fit = StructureFit(
            structure=structure._replace(trending=bool(trending), shortest_step=shortest_step),
            cost=float(costs[trending, best]),
        )


def _less_line(values: Vector, positions: Vector) -> tuple[Vector, Vector, float]:
    """The values less their least-squares line, the centred positions, and the line's slope.

    Sums of squares about a steep trend would lose their digits if it were taken out afterwards.
    """
    line = positions - positions.mean()
    slope = float(line @ values / max(line @ line, TINY))
    return values - slope * line, line, slope


def _spectral_squares(values: Vector, positions: Vector) -> _Squares:
    spectra = _banded_spectra(values.size)
    detrended, centred, slope = _less_line(values, positions)
    data, line, curve = map(cosine_transform, (detrended, centred, centred**2))

    def product(first: Vector, second: Vector) -> Vector:
        return spectra.precisions @ np.add.reduceat(first * second, spectra.band_starts)

    data_data = product(data, data)
    data_line = product(data, line)
    line_line = np.maximum(product(line, line), TINY)
    # A slope that drifts differs at the two ends, which takes a quadratic term as well. At uneven
    # times that term overlaps the linear one, and only the rest of it explains anything more.
    line_curve = product(line, curve)
    data_rest = product(data, curve) - data_line * line_curve / line_line
    curve_curve = product(curve, curve)
    rest_rest = curve_curve - line_curve**2 / line_line
    has_curve = np.asarray(_stacked_grid().ratios.slope_variance) > 0
    has_curve &= rest_rest > _COLLINEAR_SHARE * curve_curve
    curved = np.where(has_curve, data_rest**2 / np.where(has_curve, rest_rest, 1), 0)
    return _Squares(
        candidates=np.arange(len(data_data)),
        flat=data_data + 2 * slope * data_line + slope**2 * line_line,
        sloping=data_data - data_line**2 / line_line - curved,
        log_determinants=spectra.log_determinants,
    )


def _filtered_squares(
    values: Vector, sampling: Sampling, candidates: Indices, shortest_step: float
) -> _Squares:
    detrended, line, slope = _less_line(values, sampling.positions)
    ratios = take(_stacked_grid().ratios, candidates)
    sums = filter_candidates(ratios, detrended, line, sampling, shortest_step)
    return _Squares(
        candidates=candidates,
        flat=np.asarray(sums.data_data + 2 * slope * sums.data_line + slope**2 * sums.line_line),
        sloping=np.asarray(sums.data_data - sums.data_line**2 / np.maximum(sums.line_line, TINY)),
        # The cosine basis leaves out `sqrt(n)` times the level, and the filter the level itself.
        log_determinants=sums.log_determinant - np.log(values.size),
    )


def _shortlist(costs: Vector) -> Indices:
    """The best candidate with each set of components, and then the best of the rest."""
    ratios = _stacked_grid().ratios
    variances = [ratios.noise_variance, ratios.level_variance, ratios.slope_variance]
    families = 2 ** np.arange(4) @ (np.array([*variances, ratios.ar_variance]) > 0)
    order = np.argsort(costs, kind="stable")
    _, leaders = np.unique(families[order], return_index=True)
    return np.append(order[leaders], np.delete(order, leaders))[: tuning.EXACT_CANDIDATES]


def _nearest(candidate: int, without: Indices | None = None) -> Indices:
    """The candidates whose log spectra are most like this one's, whatever the scale."""
    log_spectra = np.log(_banded_spectra(tuning.TRAINING_FIT_ROWS).precisions)
    distances = np.var(log_spectra - log_spectra[candidate], axis=1)
    if without is not None:
        distances[without] = np.inf
    return np.argsort(distances, kind="stable")[: tuning.EXACT_CANDIDATES]


@functools.cache
def _grid() -> list[_GridPoint]:
    """The candidates, white noise first. Of two that fit equally well, the earlier is chosen."""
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
