"""Building the causal monitor from training rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ssjax.detection.inputs import Matrix
from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.preprocessing import Survey, shared_precision
from ssjax.detection.model.seasons import MOST_BINS, MOST_SEASONS
from ssjax.detection.model.state_space import ChannelModel, Follower
from ssjax.detection.model.structure import Structure, best_structure, fit_structure
from ssjax.detection.online import statistics
from ssjax.detection.online.forecaster import Forecaster
from ssjax.detection.online.monitor import Monitor
from ssjax.filters.kalman.standard import Kalman
from ssjax.models.base import Model
from ssjax.models.parameters import unwrap

_ROWS_FITTED = 4096
_ROWS_CORRELATED = 2**15


class Trained(NamedTuple):
    """A monitor, its first seasonal tables, and what it was built from."""

    monitor: Monitor
    tables: np.ndarray
    structures: list[Structure]
    description: str


def check_choices(model: Any, method: Any, channels: int) -> None:
    """Raise unless `model` and `method` are None or fit for data with this many channels."""
    if model is not None and not isinstance(model, Model):
        raise ValueError(f"`model` must be an ssjax model, but got {type(model).__name__}.")
    if model is not None and model.channels != channels:
        raise ValueError(f"The model has {model.channels} channels but the data have {channels}.")
    if method is not None and (isinstance(method, type) or not hasattr(method, "step")):
        raise ValueError(f"`method` must be a method such as `ssjax.Kalman()`, not {method!r}.")


def describe_choices(model: Any, method: Any) -> str:
    """A user's model and method in words."""
    parts = getattr(model, "components", {"": model}).values()
    names = " + ".join(type(part).__name__ for part in parts)
    return f"The given model, {names}, filtered by {type(method).__name__}."


def in_float64(tree: Any) -> Any:
    """A model or method with NumPy leaves, of which the floating ones are float64."""

    def convert(leaf: Any) -> Any:
        return np.asarray(leaf, float if eqx.is_inexact_array(leaf) else None)

    return jax.tree.map(convert, unwrap(tree))


def train(survey: Survey, gaps: Vector, model: Any, method: Any, timed: bool) -> Trained:
    """Choose each channel's structure, and measure how the channels move together."""
    adjusted, clock = survey.values - survey.pattern, np.cumsum(gaps)
    channels = adjusted.shape[1]
    structures, models = [], []
    for column, distinct in zip(adjusted.T, survey.distinct, strict=True):
        values, positions = column[np.isfinite(column)], clock[np.isfinite(column)]
        # Every move of a switch would look like a level shift.
        choose = best_structure if distinct in (1, 2) and values.size >= 4 else fit_structure
        structures.append(choose(values[-_ROWS_FITTED:], positions[-_ROWS_FITTED:]).structure)
        models.append(ChannelModel.of(structures[-1], values, positions))

    tables = np.zeros((MOST_SEASONS, MOST_BINS, channels))
    bins, periods = np.ones(MOST_SEASONS, int), np.ones(MOST_SEASONS)
    for i, season in enumerate(survey.seasons):
        bins[i], periods[i] = len(season.table), season.period
        tables[i, : bins[i]] = season.table
    chosen = method or (Follower() if model is None else Kalman())
    parts: Any = (
        jax.tree.map(lambda *leaves: np.stack(leaves), *models),
        np.array([structure.spread for structure in structures]),
        np.array([structure.trending for structure in structures]),
        *(bins, periods, tables.any(axis=1)),
        *in_float64((chosen, model)),
    )
    joint = [shared_precision(part) for part in _residuals(adjusted[-_ROWS_CORRELATED:])]
    widths = statistics.model_widths(structures if model is None else list(map(_white, structures)))
    arrays: Any = widths, np.stack([precision for precision, _ in joint])
    monitor = Monitor(Forecaster(*parts, timed=timed and model is not None), *arrays)

    varying = [s for s, count in zip(structures, survey.distinct, strict=True) if count > 1]
    if channels > 1:
        varying = [s for s, count in zip(structures, survey.distinct, strict=True) if count > 2]
    description = survey.describe(varying, joint[0][1])
    if model is not None:
        description = describe_choices(model, chosen)
    elif method is not None:
        description += f" Filtered by {type(method).__name__}."
    return Trained(monitor, tables, structures, description)


def _white(structure: Structure) -> Structure:
    return Structure(structure.spread**2, 0, 0, 0, 0, False)


def _residuals(adjusted: Matrix) -> tuple[Matrix, Matrix]:
    """Stand-ins for the errors and the deviations: changes, and distances from a long mean."""
    seen = np.isfinite(adjusted)
    totals, counts = (
        np.cumsum(np.vstack([0 * x[:1], x]), 0) for x in (np.nan_to_num(adjusted), seen)
    )
    rows = np.arange(len(adjusted))

    def from_mean_of(length: int) -> Matrix:
        first = np.maximum(rows - length, 0)
        count = counts[rows] - counts[first]
        mean = (totals[rows] - totals[first]) / np.maximum(count, 1)
        return np.where(count > 0, adjusted - mean, 0)

    return from_mean_of(3), from_mean_of(2 * statistics.BASELINE_ROWS)
