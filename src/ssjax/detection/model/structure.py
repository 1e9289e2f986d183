"""Choosing one channel's structural model in a way that its anomalies do not spoil."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ssjax.detection.model import interventions
from ssjax.detection.model.interventions import BEND, Intervention, Regression, Vector

SMALLEST_NOISE = 1e-3
"""In units of a channel's scale. A series with no noise at all is given this much."""

_BANDS = 48
_MOST_INTERVENTIONS = 16
# The log prior odds against a series having a given outlier, shift or bend somewhere, with the
# cost of its unknown size. The place costs log(rows) more.
_PRICE = 3.0


class Structure(NamedTuple):
    """A level with a slope, an AR(1) term and white noise. The first four are shock variances."""

    noise: float
    level: float
    slope: float
    transient: float
    persistence: float
    """The AR(1) coefficient."""
    trending: bool
    """Whether there is a slope at all."""

    def variances(self, angles: Vector) -> Vector:
        """The spectrum: the variance of the cosine coefficient at each angle."""
        curvature = 2 - 2 * np.cos(angles)
        memory = (1 - self.persistence) ** 2 + self.persistence * curvature
        walks = (self.level + self.slope / curvature) / curvature
        return self.noise + walks + self.transient / memory

    @property
    def spread(self) -> float:
        """The standard deviation of a one-step forecast's error (Kolmogorov 1941)."""
        angles = np.pi * (np.arange(512) + 0.5) / 512
        return float(np.exp(np.mean(np.log(self.variances(angles))) / 2))

    def louder(self, factor: float) -> "Structure":
        """The structure with every variance multiplied by `factor`."""
        noise, level, slope, transient = (factor * variance for variance in self[:4])
        return self._replace(noise=noise, level=level, slope=slope, transient=transient)

    def regression(self, values: Vector, positions: Vector) -> Regression:
        """Least squares under this noise, with the slope at each end left free."""
        trends = _trends(positions)[: int(self.trending) + int(self.slope > 0)]
        return Regression(values, self.variances(interventions.frequencies(values.size)), trends)


class Fit(NamedTuple):
    """A structure, and the interventions that it needs to explain a series."""

    structure: Structure
    cost: float
    """Minus the log-likelihood, plus a price for each parameter and intervention."""
    found: tuple[Intervention, ...] = ()


def fit_structure(values: Vector, positions: Vector) -> Fit:
    """The cheapest explanation of a series with no gaps, by structure and interventions together.

    Maximum likelihood explains a level shift away as drift, and then sees no shift. So the search
    alternates between the two from several starts, of which some allow no drift at all.
    """
    if values.size < 4:
        return Fit(Structure(1.0, 0.0, 0.0, 0.0, 0.0, False), 0.0)
    values = without_spikes(values)
    plain = best_structure(values, positions)
    noise = max(float(np.mean(np.diff(values) ** 2)) / 2, SMALLEST_NOISE**2)
    calm = [Structure(noise, 0, 0, 0, 0, trending) for trending in (False, True)]
    starts = [plain.structure, *calm] if any(plain.structure[1:4]) else [plain.structure]
    best = plain
    for structure in starts:
        fit = _climb(values, positions, structure)
        if fit.found and fit.cost < best.cost + np.log(values.size):
            fit = min(fit, _climb(values, positions, fit.structure), key=lambda fit: fit.cost)
        best = min(best, fit, key=lambda fit: fit.cost)
    return best


def best_structure(values: Vector, positions: Vector) -> Fit:
    """The structure with the best penalised likelihood, over a grid of variance ratios."""
    n = values.size
    grid, prices = _grid()
    edges, weights, log_determinants = _spectra(n)
    data = interventions.transform(values)

    def total(terms: Vector) -> Vector:
        return weights @ np.add.reduceat(terms, edges)

    gains = []
    for trend in map(interventions.transform, _trends(positions)):
        gains.append(total(data * trend) ** 2 / np.maximum(total(trend**2), 1e-300))
    drifting = grid.slope > 0
    level = total(data**2)
    squares = np.maximum([level, level - gains[0] - drifting * gains[1]], 0)
    scales = np.maximum(squares / (n - 1), SMALLEST_NOISE**2)
    costs = ((n - 1) * np.log(scales) + squares / scales + log_determinants) / 2
    costs += (prices + np.array([[0], [1.5]]) + drifting) * np.log(n) / 2
    costs[0, drifting] = np.inf
    trending, best = np.unravel_index(np.argmin(costs), costs.shape)
    shape = Structure._make([*(float(np.asarray(part)[best]) for part in grid[:5]), bool(trending)])
    return Fit(shape.louder(float(scales[trending, best])), float(costs[trending, best]))


def running_median(values: Vector, width: int) -> Vector:
    """The median of the `width` values about each row, for an odd width."""
    padded = np.pad(values, width // 2, mode="reflect")
    return np.partition(sliding_window_view(padded, width), width // 2)[:, width // 2]


def without_spikes(values: Vector) -> Vector:
    """The series with its gross, brief outliers replaced by their neighbours' median."""
    drift = np.median(np.diff(values)) * np.arange(values.size)
    centre = running_median(values - drift, 5) + drift
    distance = np.abs(values - centre)
    usual = np.quantile(np.abs(np.diff(values - drift)), 0.75)
    if usual < SMALLEST_NOISE:
        # In a series that mostly stands still, movement is ordinary unless it is very rare.
        usual = np.quantile(distance, 0.98)
    return np.where(distance > 3.5 * usual, centre, values)


def _climb(values: Vector, positions: Vector, structure: Structure) -> Fit:
    """Add interventions greedily under `structure`, and refit it after each one."""
    price = _PRICE + np.log(values.size)
    regression, best = structure.regression(values, positions), Fit(structure, np.inf)
    for count in range(min(_MOST_INTERVENTIONS, values.size // 6)):
        intervention, gain = regression.best()
        if gain < price - 1 or count > len(best.found) + 3:
            break
        regression.add(intervention)
        # A bend that was placed alone is a compromise between two real ones.
        for earlier in [found for found in regression.found[-4:] if found.kind == BEND]:
            regression.revise(earlier, price - 1)
        fit = best_structure(values - regression.effects().sum(0), positions)
        cost = fit.cost + price * len(regression.found)
        if cost < best.cost:
            best = Fit(fit.structure, cost, tuple(regression.found))
    return best


def _trends(positions: Vector) -> list[Vector]:
    centred = positions - positions.mean()
    return [centred, centred**2]


@functools.cache
def _grid() -> tuple[Structure, Vector]:
    """Candidate structures, as one Structure of columns, and each one's count of parameters."""
    fine = [-0.8, -0.6, -0.4, -0.2, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98]
    coarse = [0.3, 0.6, 0.8, 0.9, 0.97]
    rows = [(1, 0, 0, 0, 0, 0), (0, 1, 0, 0, 0, 1), (0, 0, 1, 0, 0, 1)]
    rows += [(1, level, 0, 0, 0, 1.5) for level in np.logspace(-6, 1.5, 31)]
    rows += [(0, 0, 0, 1, ar, 1.5) for ar in fine]
    for ar, ratio in itertools.product(fine[4:], np.logspace(-2, 1, 7)):
        rows.append((1, 0, 0, ratio, ar, 2.5))
    for ar, level in itertools.product(coarse, np.logspace(-5, 0, 6)):
        rows.append((0, level, 0, 1, ar, 2.5))
        rows += [(1, level * ratio, 0, ratio, ar, 3.5) for ratio in (0.03, 0.2, 1)]
    for slope in np.logspace(-9, 1.5, 22):
        rows += [(1, 0, slope, 0, 0, 1.5), (0, 1, slope, 0, 0, 1.5)]
        rows += [(1, level, slope, 0, 0, 2.5) for level in (0.01, 0.1, 1)]
        rows += [(0, 0, slope, 1, ar, 2.5) for ar in coarse[:3]]
    *columns, prices = np.array(rows, float).T
    return Structure._make([*columns, False]), prices


@functools.lru_cache(maxsize=4)
def _spectra(length: int) -> tuple[np.ndarray, np.ndarray, Vector]:
    """Bands of frequency, and each candidate's precision in them and its log determinant."""
    geometric, even = np.geomspace(1, length, _BANDS), np.linspace(1, length, _BANDS // 2)
    edges = np.unique(np.concatenate([geometric, even]).round().astype(int)) - 1
    counts = np.diff(edges)
    angles = np.add.reduceat(interventions.frequencies(length), edges[:-1]) / counts
    variances = _grid()[0].variances(angles[:, None]).T
    return edges[:-1], 1 / variances, np.log(variances) @ counts
