"""Rows that were delivered twice, which are no second reading."""

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Mask, Matrix, Vector


def can_tell_copies(values: Matrix, ticks: Vector) -> bool:
    """Whether a row so seldom equals the one before that, if its time does too, it is a copy."""
    is_compared = (np.diff(ticks) != 0) & np.isfinite(values[1:]).any(axis=1)
    ties = _equals_previous(values) & is_compared
    return bool(ties.sum() < tuning.MOST_TIES_BESIDE_COPIES * is_compared.sum())


def without_copies(values: Matrix, ticks: Vector) -> Matrix:
    """The rows, with those missing that repeat the time and the values of the row before."""
    is_copy = np.append(False, _equals_previous(values) & (np.diff(ticks) == 0))
    return np.where(is_copy[:, None], np.nan, values)


def _equals_previous(values: Matrix) -> Mask:
    earlier, later = values[:-1], values[1:]
    return np.all((earlier == later) | (np.isnan(earlier) & np.isnan(later)), axis=1)
