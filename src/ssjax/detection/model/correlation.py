"""How the channels move together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix


class ChannelDependence(NamedTuple):
    """The precision of the channels' residuals, and the number of latent factors behind them."""

    precision: Float[np.ndarray, "p p"]
    factors: int


def estimate_dependence(residuals: Matrix) -> ChannelDependence:
    """A ridge estimate from clipped residuals, of which some may be missing.

    A factor is an eigenvalue of the correlation above what independent channels would give,
    which is `(1 + sqrt(channels / rows))^2` (Marchenko and Pastur 1967).
    """
    rows, channels = residuals.shape
    counts = np.maximum(np.isfinite(residuals).sum(axis=0), 1)
    residuals = np.nan_to_num(residuals)
    large = np.quantile(np.abs(residuals), tuning.CORRELATION_CLIP_QUANTILE, axis=0, method="lower")
    limit = tuning.CORRELATION_CLIP_FACTOR * large
    residuals = np.clip(residuals, -limit, limit)
    sd = np.sqrt(np.sum(residuals**2, axis=0) / counts) + tuning.SD_OFFSET
    scaled = residuals / (sd * np.sqrt(counts))
    correlation = scaled.T @ scaled

    noise_edge = (1 + tuning.FACTOR_MARGIN * np.sqrt(channels / rows)) ** 2
    factors = int(np.sum(np.linalg.eigvalsh(correlation) > noise_edge))

    shortfall = np.maximum(tuning.LEAST_CORRELATION_DIAGONAL - np.diag(correlation), 0)
    ridge = tuning.LEAST_RIDGE + tuning.RIDGE_GAIN * channels / rows + shortfall
    precision = np.linalg.inv(correlation + np.diag(ridge)) / np.outer(sd, sd)
    return ChannelDependence(precision=precision, factors=factors)
