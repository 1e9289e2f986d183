"""Fitting one block of a channel: its model, its interventions and its changes of variance."""

from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector
from ssjax.detection.model.cosine import cosine_frequencies
from ssjax.detection.model.interventions import (
    COMPARED_DECIMALS,
    LEVEL_SHIFT,
    OUTLIER,
    SLOPE_CHANGE,
    Intervention,
    InterventionGLS,
)
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.detection.model.sampling import Sampling
from ssjax.detection.model.selection import fit_structure
from ssjax.detection.model.structure import StructureFit, best_structure, intervention_regression
from ssjax.detection.offline.merge import ScoredChannelEvent
from ssjax.detection.offline.proposals import Proposer
from ssjax.detection.offline.variance import find_variance_changes


class InterventionEstimate(NamedTuple):
    """An intervention, with what the regression says of it."""

    intervention: Intervention
    size: float
    statistic: float
    concentration: float
    """One over the number of rows that the statistic rests on."""

    @property
    def row(self) -> int:
        """The intervention's row."""
        return self.intervention.row

    def moved(self, rows: int) -> "InterventionEstimate":
        """The same estimate, this many rows later."""
        return self._replace(intervention=self.intervention._replace(row=self.row + rows))


class BlockAnalysis(NamedTuple):
    """The analysis of one block, in its own rows."""

    structure: StructuralParameters
    level: Vector
    sd: Vector
    """The standard deviation of ordinary observations about the level."""
    residual: Vector
    """Each row's z statistic as an outlier."""
    estimates: list[InterventionEstimate]
    variance_changes: list[ScoredChannelEvent]


def analyse_block(
    values: Vector, sampling: Sampling, least_gain: float, proposer: Proposer
) -> BlockAnalysis:
    """Fit a block with no missing rows, and keep the interventions that gain `least_gain`."""
    fit = fit_structure(values, sampling, seeks_breaks=True)
    structure = fit.structure
    most = min(tuning.BLOCK_MOST_INTERVENTIONS, values.size // tuning.BLOCK_ROWS_EACH)
    regression = _best_regression(values, sampling, fit, proposer, least_gain, most)

    variance = find_variance_changes(regression, structure)
    if variance.changes:
        # What looked like anomalies where the variance is high may be noise, which raises it more.
        for _ in range(tuning.VARIANCE_REFITS):
            regression.sd_scale = variance.sd_scale
            regression.search(least_gain, most)
            variance = find_variance_changes(regression, structure)
    regression.sd_scale = variance.sd_scale

    estimates = _estimate_interventions(values, sampling, structure, regression)
    residual = regression.statistics[OUTLIER]
    for estimate in estimates:
        if estimate.intervention.kind == OUTLIER:
            residual[estimate.row] = estimate.statistic

    spectrum = structure.stationary_part.spectrum(cosine_frequencies(values.size))
    sd = max(np.sqrt(spectrum.mean()), structure.innovation_sd) * np.sqrt(sampling.noise_scale)
    stationary = regression.whitening.stationary_part(regression.residual)
    return BlockAnalysis(
        structure=structure,
        level=values - regression.effects()[OUTLIER] - stationary,
        sd=sd * variance.sd_scale,
        residual=residual,
        estimates=estimates,
        variance_changes=variance.changes,
    )


def _best_regression(
    values: Vector,
    sampling: Sampling,
    fit: StructureFit,
    proposer: Proposer,
    least_gain: float,
    most: int,
) -> InterventionGLS:
    """The better of two searches: from the fit's interventions, and from those of CE-BASS.

    CE-BASS sees through runs of anomalies that mask each other, and the search of the whole block
    sees changes too slow for its horizon.
    """

    def search_from(interventions: list[Intervention]) -> InterventionGLS:
        regression = intervention_regression(fit.structure, values, sampling)
        for intervention in interventions:
            regression.add(intervention)
        regression.search(least_gain, most)
        return regression

    def cost(regression: InterventionGLS) -> float:
        squares = float(regression.residual @ regression.residual)
        return squares / 2 + least_gain * len(regression.interventions)

    screened = search_from(list(fit.interventions))
    strengths = np.abs(screened.estimates().statistics).round(COMPARED_DECIMALS)
    suspect_rows = [screened.interventions[index].row for index in np.argsort(-strengths)]
    # CE-BASS's model has one size of noise, and would propose every loud row.
    if not sampling.has_even_noise:
        return screened
    proposals = proposer.propose(values, sampling.positions, fit.structure, suspect_rows)
    if not proposals:
        return screened
    proposed = search_from(proposals[:most])
    return screened if cost(screened) < cost(proposed) else proposed


def _estimate_interventions(
    values: Vector, sampling: Sampling, structure: StructuralParameters, regression: InterventionGLS
) -> list[InterventionEstimate]:
    n = values.size
    # A mean over k rows on each side of a step has k / 2 times the information of one row. So the
    # ratio of the information of successive kinds, at mid-block, counts the rows that they rest on.
    information = np.median(regression.whitening.information[:, n // 3 : n - n // 3], axis=1)
    least_concentration = {
        OUTLIER: 1,
        LEVEL_SHIFT: information[OUTLIER] / information[LEVEL_SHIFT] / 2,
        SLOPE_CHANGE: information[LEVEL_SHIFT] / information[SLOPE_CHANGE] / 2,
    }
    cleaned = values - regression.effects().sum(axis=0)
    cleaned_cost = best_structure(cleaned, sampling).cost
    gls = regression.estimates()

    estimates = []
    for intervention, size, statistic in zip(
        regression.interventions, gls.sizes, gls.statistics, strict=True
    ):
        # A shift that is soon undone rests on few rows, which its standard error shows.
        concentration = information[OUTLIER] * (size / statistic) ** 2
        concentration = min(max(least_concentration[intervention.kind], concentration), 1)
        if intervention.kind != OUTLIER:
            # A break is only as sure as the best model without it, which may drift, is poor.
            without = best_structure(
                cleaned + size * intervention.regressor(sampling.moves), sampling
            )
            if without.structure.drifts:
                limit = np.sqrt(2 * max(without.cost - cleaned_cost, 0))
                statistic = np.clip(statistic, -limit, limit)
        sd_scale = regression.sd_scale[max(intervention.row - 1, 0) : intervention.row + 2].max()
        estimates.append(
            InterventionEstimate(
                intervention=intervention,
                size=float(size),
                statistic=float(statistic / sd_scale),
                concentration=concentration,
            )
        )
    return estimates
