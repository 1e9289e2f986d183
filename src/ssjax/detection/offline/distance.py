"""Each row's distance from the usual rows, when no rows are known to be ordinary."""

import numpy as np

from ssjax.detection.arrays import Mask, Matrix
from ssjax.detection.model.distance import TrainingDistribution
from ssjax.detection.offline.merge import ScoredChannelEvent


def squared_distances(
    adjusted: Matrix,
    level: Matrix,
    noise_scale: Matrix,
    is_binary: Mask,
    events: list[ScoredChannelEvent],
) -> Matrix:
    """Each channel's part of the distance from the usual rows. A missing cell is at its level."""
    is_missing = np.isnan(adjusted)
    completed = np.where(is_missing, level, adjusted)
    # A level shift would widen the distribution, and hide the stretch that it moves.
    shifts = np.zeros(adjusted.shape)
    for scored in events:
        if scored.event.kind == "level_shift":
            shifts[scored.event.first_row, scored.channel] += scored.event.size
    shifts = np.cumsum(shifts, axis=0)
    shifts -= np.quantile(shifts, 0.5, axis=0, method="lower")
    distribution = TrainingDistribution.of(completed - shifts, is_binary)
    centred = (completed - distribution.mean) / np.sqrt(np.maximum(noise_scale, 1))
    return np.where(is_missing, 0, distribution.squares(centred, 0.0))
