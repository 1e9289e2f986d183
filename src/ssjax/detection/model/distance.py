"""The distance from the training distribution, which no later row can teach.

It is Mahalanobis's, with one allowance. In a direction in which the training rows were still
wandering or climbing, their spread says little of later rows, so it widens with the time since.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, AnyArray, Mask, Matrix, PerChannel


class TrainingDistribution(NamedTuple):
    """The whitening of some training rows."""

    mean: PerChannel
    whitening: Float[AnyArray, "p p"]
    """From a row less the mean to the principal directions, in which the variance is about 1."""
    directions: Float[AnyArray, "p p"]
    """The rotation from those back to one number for each channel."""
    growth: PerChannel
    """What each direction's variance gains over a time as long as the training's."""

    @staticmethod
    def none(channels: int) -> "TrainingDistribution":
        """That from which every row has distance zero."""
        zeros = np.zeros(channels)
        identity = np.eye(channels)
        return TrainingDistribution(
            mean=zeros, whitening=0 * identity, directions=identity, growth=zeros
        )

    @staticmethod
    def of(
        values: Matrix, is_binary: Mask, adjusted: Matrix | None = None
    ) -> "TrainingDistribution":
        """That of standardised rows. Given them without their seasons too, it may widen."""
        rows, channels = values.shape
        mean = clipped_mean(values)
        centred = clipped(values - mean)
        observed = np.isfinite(values).astype(float)
        # Each pair of channels is measured on the rows that have both.
        cov = centred.T @ centred / np.maximum(observed.T @ observed, 1)
        sd = np.sqrt(np.diag(cov)) + tuning.SD_OFFSET
        correlation = cov / np.outer(sd, sd)
        correlation *= np.outer(~is_binary, ~is_binary) | np.eye(channels, dtype=bool)
        shortfall = np.maximum(tuning.LEAST_CORRELATION_DIAGONAL - np.diag(correlation), 0)
        variances, vectors = np.linalg.eigh(correlation + np.diag(shortfall))
        variances = np.maximum(variances, 0) + tuning.LEAST_RIDGE
        whitening = (vectors / np.sqrt(variances)) @ vectors.T / sd
        usual = np.mean((centred @ whitening.T)[:, ~is_binary] ** 2) if not is_binary.all() else 1
        whitening /= np.sqrt(max(usual, tuning.LEAST_USUAL_DISTANCE))

        growth = np.zeros(channels)
        directions = np.eye(channels)
        if adjusted is not None and rows >= 2 * tuning.WANDERING_BLOCKS:
            whitened = clipped(adjusted - clipped_mean(adjusted)) @ whitening.T
            between, directions = np.linalg.eigh(_between_blocks(whitened))
            shares = between / (np.mean((whitened @ directions) ** 2, axis=0) + TINY)
            lowest, highest = tuning.WANDERING_SHARES
            weights = np.clip((shares - lowest) / (highest - lowest), 0, 1)
            growth = tuning.WANDERING_GROWTH * np.maximum(between, 0) * weights
        return TrainingDistribution(
            mean=mean, whitening=directions.T @ whitening, directions=directions, growth=growth
        )

    def squares(self, centred: AnyArray, horizon: AnyArray | float, xp: ModuleType = np) -> Any:
        """Each channel's part of the squared distance of complete rows, less the mean.

        `horizon` is the time since training, as a multiple of its length.
        """
        principal = centred @ self.whitening.T
        principal /= xp.sqrt(1 + self.growth * horizon * (1 + horizon))
        return (principal @ self.directions.T) ** 2


def clipped(centred: Matrix) -> Matrix:
    """With missing cells as zero, and the wildest values clipped."""
    centred = np.nan_to_num(centred)
    large = np.quantile(np.abs(centred), tuning.CORRELATION_CLIP_QUANTILE, axis=0, method="lower")
    limit = tuning.FROZEN_CLIP_FACTOR * large
    return np.clip(centred, -limit, limit)


def clipped_mean(values: Matrix) -> PerChannel:
    """The mean of the observed values, clipped about their median; zero if there are none."""
    observed = np.isfinite(values)
    median = np.nanmedian(np.where(observed.any(axis=0), values, 0), axis=0)
    return median + clipped(values - median).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)


def _between_blocks(values: Matrix) -> Float[np.ndarray, "p p"]:
    """The covariance of the means of a few consecutive blocks of rows."""
    means = np.array(
        [block.mean(axis=0) for block in np.array_split(values, tuning.WANDERING_BLOCKS)]
    )
    means -= means.mean(axis=0)
    return means.T @ means / len(means)
