"""Smoothing in the light of the anomalies that CE-BASS found."""

import jax.numpy as jnp

from ssjax.core.series import Series
from ssjax.filters.cebass.alignment import Anomalies
from ssjax.filters.cebass.scenario import VarianceInflated
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel
from ssjax.models.parameters import PerStep

# Less likely anomalies are left out: a huge one would still add a large variance.
_LEAST_PROBABILITY = 0.05


def smooth_with_anomalies(model: LinearModel, series: Series, found: Anomalies) -> Belief:
    """An approximation: the Kalman smoother, with `probability * size^2` as extra variance."""
    likely = found.probability >= _LEAST_PROBABILITY
    extra_variances = jnp.where(likely, found.probability * found.size**2, 0)
    inflated = VarianceInflated(model=model, extra_variances=PerStep(extra_variances))
    smoothed, _ = kalman_smooth(inflated, series)
    return smoothed
