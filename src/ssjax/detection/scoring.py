"""The scales that both modes report on: score, alert and probability."""

import math
from numbers import Real
from typing import Any

import numpy as np

SCORE_MEMORIES = np.array([1.0, 6.0, 64.0])
SCORE_WEIGHTS = np.array([0.1, 0.3, 0.6])
"""The score mixes moving averages of the surprise, with these lengths in rows and these weights."""

# A switch that flips says less than a measurement that moves, however rarely it flips.
_SWITCH_WEIGHT, _SWITCH_LIMIT = 0.1, 9.0
# The rate of false events is itself an estimate, so the threshold keeps this margin in log odds.
_MARGIN = 1.5
# On simulated series, in both modes, the odds that an event is real are this power of its evidence.
_EVEN_ODDS, _ODDS_POWER = 10.0, 7


def surprise_parts(squares: Any, switches: Any, xp: Any = np) -> Any:
    """A row's surprise, `log(1 + mean(squares) / 4)`, shared among the channels on the last axis.

    The log lets many moderate rows outweigh one extreme row once they are accumulated.
    """
    squares = xp.where(switches, _SWITCH_WEIGHT * xp.minimum(squares, _SWITCH_LIMIT), squares)
    total = xp.sum(squares, axis=-1, keepdims=True) + 1e-30
    return squares / total * xp.log1p(total / squares.shape[-1] / 4)


def threshold_for(sensitivity: Any) -> float:
    """The evidence that makes an event, for at most `sensitivity` false ones in 10,000 rows."""
    if isinstance(sensitivity, bool) or not isinstance(sensitivity, Real):
        raise ValueError(f"`sensitivity` must be a number, but got {sensitivity!r}.")
    if not 0 < float(sensitivity) <= 1000:
        raise ValueError(f"`sensitivity` must be above 0 and at most 1000, but got {sensitivity}.")
    return math.log(10_000 / float(sensitivity)) + _MARGIN


def alert_level(evidence: Any, threshold: float) -> Any:
    """From 0 to 1, and one half at the threshold. It rises slowly enough to rank strong alerts."""
    odds = (np.clip(evidence, 0, 1e3) / threshold) ** 3
    return odds / (1 + odds)


def probability(evidence: float) -> float:
    """The probability that an event with this evidence is real."""
    odds = (min(max(evidence, 0), 1e3) / _EVEN_ODDS) ** _ODDS_POWER
    return odds / (1 + odds)


def evidence_for(chance: float) -> float:
    """The inverse of `probability`."""
    return _EVEN_ODDS * (chance / max(1 - chance, 1e-9)) ** (1 / _ODDS_POWER)
