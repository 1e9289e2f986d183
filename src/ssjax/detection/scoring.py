"""The scales that both modes report on: score, alert and probability.

Alert and probability are functions of the evidence, which is minus the log of the rate at which
ordinary rows look as anomalous. For a Gaussian z statistic it is about `z^2 / 2`.
"""

import math
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float
from numpy.typing import ArrayLike

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY_FACTOR, AnyArray, Matrix

_SENSITIVITY_ROWS = 10_000
_HIGHEST_SENSITIVITY = 1000
# Alert and probability have long reached 1 by here, and their powers must not overflow.
_HIGHEST_EVIDENCE = 1e3
_LEAST_DOUBT = 1e-9
_NEGLIGIBLE_WEIGHT = 1e-3

ROW_TERMS = 2
"""How many of the `Surprises.score_inputs` enter the score as they are."""


class Surprises(NamedTuple):
    """How odd one row, or each of many, looks in several views, shared among the channels."""

    own: AnyArray
    """Beside the model's forecast, in all the scored statistics together."""
    error: AnyArray
    deviation: AnyArray
    distance: AnyArray
    """From the training distribution."""
    innovation: AnyArray
    """Of the frozen autoregression."""

    def score_inputs(self, xp: ModuleType = np) -> Float[AnyArray, "terms ... p"]:
        """The row's own surprise, how abrupt it is, and the input of each moving average."""

        def capped(parts: AnyArray) -> AnyArray:
            total = xp.sum(parts, axis=-1, keepdims=True)
            return parts * xp.minimum(1, tuning.LARGEST_REMEMBERED_SURPRISE / (total + TINY_FACTOR))

        def weighted(weights: dict[str, float]) -> Any:
            return sum(weight * capped(getattr(self, name)) for name, weight in weights.items())

        def beyond(allowance: float, parts: AnyArray) -> AnyArray:
            total = xp.sum(parts, axis=-1, keepdims=True)
            return parts * xp.maximum(1 - allowance / (total + TINY_FACTOR), 0)

        # An error counts for less if it leaves the series within its usual range.
        error = xp.sum(self.error, axis=-1, keepdims=True)
        deviation = xp.sum(self.deviation, axis=-1, keepdims=True)
        size = xp.clip(deviation, error - tuning.IN_RANGE_DISCOUNT, error)
        abrupt = xp.maximum(size - tuning.ABRUPT_SURPRISE, 0) * self.error / (error + TINY_FACTOR)
        lasting = weighted(tuning.LASTING_WEIGHTS)
        allowance = tuning.SURPRISE_ALLOWANCE
        recent = beyond(
            allowance * sum(tuning.RECENT_WEIGHTS.values()), weighted(tuning.RECENT_WEIGHTS)
        )
        return xp.stack([beyond(allowance, self.own), abrupt, recent, lasting, lasting])


class ShapeTerm(NamedTuple):
    """The shapes' part in the score of some rows."""

    surprise: Matrix
    """Zero in a channel that has no shapes."""
    channels: int
    """How many have them, `among` so many that are not binary."""
    among: int


def surprise_by_channel(squares: AnyArray, is_binary: AnyArray | bool, xp: ModuleType = np) -> Any:
    """A row's surprise, `log(1 + mean(squares) / c)`, shared among the channels on the last axis.

    The log lets many moderate rows outweigh one extreme row once they are accumulated. `xp` is
    `numpy` or `jax.numpy`.
    """
    discounted = tuning.BINARY_WEIGHT * xp.minimum(squares, tuning.BINARY_LARGEST_SQUARE)
    return shared_surprise(xp.where(is_binary, discounted, squares), squares.shape[-1], xp)


def shared_surprise(squares: AnyArray, channels: AnyArray | int, xp: ModuleType = np) -> Any:
    """`surprise_by_channel` with no discount, where only so many channels count in the mean."""
    total = xp.sum(squares, axis=-1, keepdims=True) + TINY_FACTOR
    return squares / total * xp.log1p(total / xp.maximum(channels, 1) / tuning.SURPRISE_SCALE)


def score_by_channel(
    inputs: Float[np.ndarray, "terms n p"], remembered: Matrix, shapes: ShapeTerm | None
) -> Matrix:
    """Each channel's part of the score.

    What is remembered of other rows counts only as far as the row is abrupt itself, so that a spike
    lifts no ordinary row above a smaller spike. Where channels have shapes, their surprise counts
    for more than their poor forecasts.
    """
    own, abrupt = inputs[:ROW_TERMS]
    limit = tuning.MEMORY_LIMIT + tuning.MEMORY_LIMIT_GAIN * abrupt.sum(axis=1, keepdims=True)
    score = tuning.OWN_WEIGHT * own + tuning.ABRUPT_WEIGHT * abrupt
    score += remembered / (1 + remembered.sum(axis=1, keepdims=True) / limit)
    if shapes is not None and shapes.channels:
        score *= 1 - shapes.channels / shapes.among * (1 - tuning.WEIGHT_BESIDE_SHAPES)
        score += tuning.SHAPE_WEIGHT * shapes.surprise / shapes.among
    return np.maximum(score, 0)


def two_sided_score(inputs: Float[np.ndarray, "terms n p"], shapes: ShapeTerm | None) -> Matrix:
    """`score_by_channel` from `Surprises.score_inputs`, with each average centred on its row."""
    reach = tuning.TWO_SIDED_REACH
    remembered = np.zeros(inputs.shape[1:])
    for rows, memory in zip(inputs[ROW_TERMS:], tuning.SCORE_MEMORIES, strict=True):
        kernel = (1 - 2 / (memory + 1)) ** np.abs(np.arange(-reach, reach + 1))
        kernel = kernel[kernel > _NEGLIGIBLE_WEIGHT]
        remembered += scipy.ndimage.convolve1d(rows, kernel / kernel.sum(), axis=0, mode="reflect")
    return score_by_channel(inputs, remembered, shapes)


def threshold_for(sensitivity: Any) -> float:
    """The evidence that makes an event, for at most `sensitivity` false ones in 10,000 rows."""
    if isinstance(sensitivity, bool) or not isinstance(sensitivity, Real):
        raise ValueError(f"`sensitivity` must be a number, but got {sensitivity!r}.")
    if not 0 < float(sensitivity) <= _HIGHEST_SENSITIVITY:
        raise ValueError(
            f"`sensitivity` must be above 0 and at most {_HIGHEST_SENSITIVITY}, "
            f"but got {sensitivity}."
        )
    return math.log(_SENSITIVITY_ROWS / float(sensitivity)) + tuning.THRESHOLD_MARGIN


def alert_level(evidence: ArrayLike, threshold: float) -> np.ndarray:
    """From 0 to 1, and one half at the threshold."""
    odds = (np.clip(evidence, 0, _HIGHEST_EVIDENCE) / threshold) ** tuning.ALERT_POWER
    return odds / (1 + odds)


def event_probability(evidence: float) -> float:
    """The probability that an event with this evidence is real."""
    evidence = min(max(evidence, 0), _HIGHEST_EVIDENCE)
    odds = (evidence / tuning.EVIDENCE_AT_EVEN_ODDS) ** tuning.ODDS_POWER
    return float(odds / (1 + odds))


def evidence_for(probability: float) -> float:
    """The inverse of `event_probability`."""
    odds = probability / max(1 - probability, _LEAST_DOUBT)
    return tuning.EVIDENCE_AT_EVEN_ODDS * odds ** (1 / tuning.ODDS_POWER)
