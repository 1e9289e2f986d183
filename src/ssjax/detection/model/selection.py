"""Choosing one channel's structural model in a way that its anomalies do not spoil."""

import math

import numpy as np
import scipy.ndimage

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector
from ssjax.detection.model.interventions import OUTLIER, SLOPE_CHANGE, Intervention
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.structure import StructureFit, best_structure, intervention_regression


def fit_structure(
    values: Vector, sampling: Sampling, *, seeks_breaks: bool = False
) -> StructureFit:
    """The model and the interventions that together explain a series with no missing rows best.

    Maximum likelihood explains a level shift away as drift, and then sees no shift. So the search
    alternates between the two from several starts, of which some allow no drift at all.

    With `seeks_breaks`, lasting interventions cost less. Without, drift is the safer mistake: a
    monitor whose model lacks it raises false alarms.
    """
    if values.size < tuning.FEWEST_ROWS_FOR_STRUCTURE:
        return StructureFit(structure=StructuralParameters(noise_variance=1.0), cost=0.0)
    values = without_spikes(values, sampling)
    best = best_structure(values, sampling)
    starts = [best.structure]
    if best.structure.drifts or best.structure.ar_variance > 0:
        # The differences of white noise have twice its variance, and a shift spoils only one.
        pair_scales = sampling.noise_scale[1:] + sampling.noise_scale[:-1]
        for trending in (False, True):
            slope = sampling.usual_slope(values) if trending else 0.0
            squares = np.diff(values - slope * sampling.positions) ** 2 / pair_scales
            variance = max(float(np.mean(squares)), tuning.SMALLEST_NOISE_SD**2)
            starts.append(StructuralParameters(noise_variance=variance, trending=trending))
    for start in starts:
        fit = _forward_select(values, sampling, start, seeks_breaks)
        close_to_best = fit.cost < best.cost + np.log(values.size)
        if fit.interventions and close_to_best:
            fit = _better(fit, _forward_select(values, sampling, fit.structure, seeks_breaks))
        best = _better(best, fit)
    return best


def without_spikes(values: Vector, sampling: Sampling) -> Vector:
    """The series with its gross, brief outliers replaced by a running median."""
    trend = sampling.usual_slope(values) * (sampling.positions - sampling.positions[0])
    detrended = values - trend
    median = scipy.ndimage.median_filter(detrended, tuning.SPIKE_MEDIAN_ROWS, mode="mirror") + trend
    sd = np.sqrt(sampling.noise_scale)
    distance = np.abs(values - median) / sd
    moves = np.abs(np.diff(detrended)) / np.maximum(sd[1:], sd[:-1])
    usual = np.quantile(moves, tuning.USUAL_MOVE_QUANTILE)
    if usual < tuning.SMALLEST_NOISE_SD:
        # In a series that mostly stands still, movement is ordinary unless it is very rare.
        usual = np.quantile(distance, tuning.RARE_MOVE_QUANTILE)
    return np.where(distance > tuning.SPIKE_MOVES * usual, median, values)


def _forward_select(
    values: Vector, sampling: Sampling, structure: StructuralParameters, seeks_breaks: bool
) -> StructureFit:
    """Add interventions greedily under `structure`, and refit the model after each one."""
    penalty = tuning.INTERVENTION_PENALTY + np.log(values.size)
    lenience = _lenience(values.size) if seeks_breaks else 0.0
    least_gain = penalty - lenience * tuning.BREAK_DISCOUNT - tuning.SELECTION_SLACK
    most = min(tuning.SELECTION_MOST_INTERVENTIONS, values.size // tuning.SELECTION_ROWS_EACH)
    regression = intervention_regression(structure, values, sampling)
    best = StructureFit(structure=structure, cost=np.inf)
    for count in range(most):
        intervention, gain = regression.best()
        if gain < least_gain or count > len(best.interventions) + tuning.SELECTION_PATIENCE:
            break
        regression.add(intervention)
        # A break that was placed alone is a compromise between two real ones.
        for earlier in regression.interventions[-tuning.SELECTION_REVISED :]:
            is_revised = earlier.kind == SLOPE_CHANGE or (lenience > 0 and earlier.kind != OUTLIER)
            if is_revised and earlier in regression.interventions:
                regression.revise(earlier, least_gain)
        refitted = best_structure(values - regression.effects().sum(axis=0), sampling)
        cost = refitted.cost + penalty * len(regression.interventions)
        # Breaks that leave the noise strongly correlated have only cut up a drift.
        if refitted.structure.ar_coefficient <= tuning.LARGEST_AR_BETWEEN_BREAKS:
            cost -= lenience * _discount(regression.interventions)
        fit = StructureFit(
            structure=refitted.structure,
            cost=cost,
            interventions=tuple(regression.interventions),
        )
        best = _better(best, fit)
    return best


def _lenience(rows: int) -> float:
    """From 1 for a short series, where drift and breaks are hard to tell apart, to 0."""
    shortest, longest = tuning.BREAK_DISCOUNT_ROWS
    return float(np.clip(np.log(longest / rows) / np.log(longest / shortest), 0, 1))


def _discount(interventions: list[Intervention]) -> float:
    """The rows of k breaks can be chosen in only about `n^k / k!` ways, and need not be exact."""
    breaks = sum(intervention.kind != OUTLIER for intervention in interventions)
    orders = math.factorial(min(breaks, tuning.MOST_EXCHANGED_BREAKS))
    return tuning.BREAK_DISCOUNT * breaks + math.log(orders)


def _better(incumbent: StructureFit, challenger: StructureFit) -> StructureFit:
    return challenger if challenger.cost < incumbent.cost else incumbent
