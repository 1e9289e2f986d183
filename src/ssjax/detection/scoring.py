"""The scales that both modes report on: score, alert and probability.

Alert and probability are functions of the evidence, which is minus the log of the rate at which
ordinary rows look as anomalous. For a Gaussian z statistic it is about `z^2 / 2`.
"""

import math
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY_FACTOR, AnyArray

_SENSITIVITY_ROWS = 10_000
_HIGHEST_SENSITIVITY = 1000
# Alert and probability have long reached 1 by here, and their powers must not overflow.
_HIGHEST_EVIDENCE = 1e3
_LEAST_DOUBT = 1e-9


def surprise_by_channel(squares: AnyArray, is_binary: AnyArray | bool, xp: ModuleType = np) -> Any:
    """A row's surprise, `log(1 + mean(squares) / c)`, shared among the channels on the last axis.

    The log lets many moderate rows outweigh one extreme row once they are accumulated. `xp` is
    `numpy` or `jax.numpy`.
    """
    discounted = tuning.BINARY_WEIGHT * xp.minimum(squares, tuning.BINARY_LARGEST_SQUARE)
    weighted = xp.where(is_binary, discounted, squares)
    total = xp.sum(weighted, axis=-1, keepdims=True) + TINY_FACTOR
    channels = weighted.shape[-1]
    return weighted / total * xp.log1p(total / channels / tuning.SURPRISE_SCALE)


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
    return odds / (1 + odds)


def evidence_for(probability: float) -> float:
    """The inverse of `event_probability`."""
    odds = probability / max(1 - probability, _LEAST_DOUBT)
    return tuning.EVIDENCE_AT_EVEN_ODDS * odds ** (1 / tuning.ODDS_POWER)
