"""The tail of a series' ordinary residuals, fitted so that its anomalies do not stretch it.

`online/calibration.py` does the same job from a stream's highest peaks.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Vector

_GAUSSIAN_SIXTH_MOMENT = 15
_POINTS_IN_A_BIN = 4


class StudentTail(NamedTuple):
    """Student's t distribution."""

    tail_index: float
    """The reciprocal of its degrees of freedom."""
    scale: float

    @staticmethod
    def of(statistics: Vector) -> "StudentTail":
        """The t in the best mixture of a t and of rare, far anomalies (Efron 2004)."""
        sizes = np.abs(statistics)
        spikes = sizes[sizes > tuning.SPARSE_SPIKE_SIZE]
        if (
            spikes.size > tuning.SPARSE_FEWEST_SPIKES
            and np.quantile(sizes, tuning.SPARSE_STILL_SHARE) < tuning.SPARSE_STILL_SIZE
        ):
            # A series that stands still between frequent spikes has no noise but the spikes.
            return StudentTail(tail_index=tuning.SPARSE_TAIL_INDEX, scale=float(np.median(spikes)))

        edges = tuning.TAIL_BIN_EDGES
        # In a short series the largest residual alone would make a tail that explains it.
        counts, _ = np.histogram(np.minimum(np.sort(sizes)[:-1], edges[-1]), edges)
        log_likelihoods = _log_bin_probabilities() @ counts
        # The first tail index stands for the Gaussian.
        log_likelihoods[1:] -= tuning.HEAVY_TAIL_PENALTY
        best_tail, best_scale, _ = np.unravel_index(
            np.argmax(log_likelihoods), log_likelihoods.shape
        )
        return StudentTail(
            tail_index=float(max(tuning.TAIL_INDICES[best_tail], _tail_index_of_skew(statistics))),
            scale=float(tuning.TAIL_SCALES[best_scale]) if best_tail > 0 else 1.0,
        )

    def evidence(self, statistic: Vector | float, concentration: float = 1.0) -> np.ndarray:
        """`df / 2 log(1 + z^2 / df)`, which is the counterpart of `z^2 / 2` under this tail.

        A statistic that averages many rows is nearly Gaussian. `concentration` is one over the
        number of rows that it rests on.
        """
        tail_index = np.maximum(self.tail_index * concentration, tuning.TAIL_INDICES[0])
        squares = (statistic / self.scale ** np.sqrt(concentration)) ** 2
        return np.log1p(tail_index * squares) / tail_index / 2


def prominence(errors: Vector) -> Vector:
    """The evidence of each row's size, if the tail beyond a high quantile is no heavier than a t's.

    A tail that is fitted to a heavy-tailed series is heavy enough to explain any peak. This bounds
    it, so that the few rows that stand far above the rest are still reported.
    """
    sizes = np.abs(errors)
    rank = max(round(tuning.PROMINENT_SHARE * sizes.size), tuning.FEWEST_PROMINENT_ROWS)
    if 2 * rank > sizes.size:
        return np.zeros(sizes.size)
    usual = max(np.sort(sizes)[-rank], tuning.LEAST_PROMINENT_SIZE)
    rarity = tuning.PROMINENCE_POWER * np.log(np.maximum(sizes / usual, TINY))
    return np.log(sizes.size / rank) + rarity + tuning.PROMINENCE_CREDIT


def _tail_index_of_skew(statistics: Vector) -> float:
    """Skewed noise, such as counts, has a long tail that a symmetric fit takes for anomalies."""
    body = statistics[np.abs(statistics) < tuning.SKEW_BODY_SIZE]
    if not body.size:
        return 0.0
    standard_error = np.sqrt(_GAUSSIAN_SIXTH_MOMENT / body.size)
    skew = abs(np.mean(body**3)) - tuning.SKEW_MARGIN * standard_error
    return float(min(tuning.SKEW_GAIN * skew, tuning.TAIL_INDICES[-1]))


@functools.cache
def _log_bin_probabilities() -> Float[np.ndarray, "indices scales shares bins"]:
    """The log probability of each bin of size, for every tail index, scale and anomaly share."""
    edges = tuning.TAIL_BIN_EDGES
    # The midpoint rule, within each bin.
    points = np.linspace(edges[:-1], edges[1:], 2 * _POINTS_IN_A_BIN + 1)[1::2]
    tail_index = tuning.TAIL_INDICES[:, None, None, None]
    squares = (points / tuning.TAIL_SCALES[:, None, None]) ** 2
    density = np.exp(-np.log1p(tail_index * squares) * (1 / tail_index + 1) / 2)
    ordinary = density.mean(axis=2) * np.diff(edges)
    ordinary /= ordinary.sum(axis=-1, keepdims=True)

    is_far = edges[:-1] > tuning.SMALLEST_ANOMALY_SIZE
    anomalous = np.where(is_far, 1 / edges[1:] ** tuning.ANOMALY_SIZE_POWER, 0)
    shares = tuning.ANOMALY_SHARES[:, None]
    mixture = (1 - shares) * ordinary[:, :, None] + shares * anomalous / anomalous.sum()
    return np.log(mixture + TINY)
