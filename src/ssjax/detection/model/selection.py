"""Choosing one channel's structural model in a way that its anomalies do not spoil."""

import numpy as np
import scipy.ndimage

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector
from ssjax.detection.model.interventions import SLOPE_CHANGE
from ssjax.detection.model.structure import StructuralParameters, StructureFit, best_structure


def fit_structure(values: Vector, positions: Vector) -> StructureFit:
    """The model and the interventions that together explain a series with no missing rows best.

    Maximum likelihood explains a level shift away as drift, and then sees no shift. So the search
    alternates between the two from several starts, of which some allow no drift at all.
    """
    if values.size < tuning.FEWEST_ROWS_FOR_STRUCTURE:
        return StructureFit(structure=StructuralParameters(noise_variance=1.0), cost=0.0)
    values = without_spikes(values)
    best = best_structure(values, positions)
    starts = [best.structure]
    if best.structure.drifts or best.structure.ar_variance > 0:
        # The differences of white noise have twice its variance, and a shift spoils only one.
        variance = max(float(np.mean(np.diff(values) ** 2)) / 2, tuning.SMALLEST_NOISE_SD**2)
        starts.append(StructuralParameters(noise_variance=variance))
        starts.append(StructuralParameters(noise_variance=variance, trending=True))
    for start in starts:
        fit = _forward_select(values, positions, start)
        close_to_best = fit.cost < best.cost + np.log(values.size)
        if fit.interventions and close_to_best:
            fit = _better(fit, _forward_select(values, positions, fit.structure))
        best = _better(best, fit)
    return best


def without_spikes(values: Vector) -> Vector:
    """The series with its gross, brief outliers replaced by a running median."""
    trend = np.median(np.diff(values)) * np.arange(values.size)
    detrended = values - trend
    median = scipy.ndimage.median_filter(detrended, tuning.SPIKE_MEDIAN_ROWS, mode="mirror") + trend
    distance = np.abs(values - median)
    usual = np.quantile(np.abs(np.diff(detrended)), tuning.USUAL_MOVE_QUANTILE)
    if usual < tuning.SMALLEST_NOISE_SD:
        # In a series that mostly stands still, movement is ordinary unless it is very rare.
        usual = np.quantile(distance, tuning.RARE_MOVE_QUANTILE)
    return np.where(distance > tuning.SPIKE_MOVES * usual, median, values)


def _forward_select(
    values: Vector, positions: Vector, structure: StructuralParameters
) -> StructureFit:
    """Add interventions greedily under `structure`, and refit the model after each one."""
    penalty = tuning.INTERVENTION_PENALTY + np.log(values.size)
    least_gain = penalty - tuning.SELECTION_SLACK
    most = min(tuning.SELECTION_MOST_INTERVENTIONS, values.size // tuning.SELECTION_ROWS_EACH)
    regression = structure.regression(values, positions)
    best = StructureFit(structure=structure, cost=np.inf)
    for count in range(most):
        intervention, gain = regression.best()
        if gain < least_gain or count > len(best.interventions) + tuning.SELECTION_PATIENCE:
            break
        regression.add(intervention)
        # A slope change that was placed alone is a compromise between two real ones.
        for earlier in regression.interventions[-tuning.SELECTION_REVISED :]:
            if earlier.kind == SLOPE_CHANGE:
                regression.revise(earlier, least_gain)
        refitted = best_structure(values - regression.effects().sum(axis=0), positions)
        fit = StructureFit(
            structure=refitted.structure,
            cost=refitted.cost + penalty * len(regression.interventions),
            interventions=tuple(regression.interventions),
        )
        best = _better(best, fit)
    return best


def _better(incumbent: StructureFit, challenger: StructureFit) -> StructureFit:
    return challenger if challenger.cost < incumbent.cost else incumbent
