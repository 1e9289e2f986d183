"""The sets that the robust filters' settings live in. Each includes the value that turns it off."""

import dataclasses
from typing import Any

import numpy as np

from ssjax.math.checks import require
from ssjax.models.constraints import Fraction, Positive, Real


@dataclasses.dataclass(frozen=True)
class Threshold(Positive):
    """A positive number, or infinity."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x > 0, "positive")


@dataclasses.dataclass(frozen=True)
class Chance(Fraction):
    """A probability below 1, or zero."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: (x >= 0) & (x < 1), "at least 0 and less than 1")


@dataclasses.dataclass(frozen=True)
class LowerBound(Real):
    """A finite number, or minus infinity."""

    def check(self, name: str, value: Any) -> None:
        require(name, value, lambda x: x < np.inf, "finite, or minus infinity")


THRESHOLD = Threshold()
CHANCE = Chance()
LOWER_BOUND = LowerBound()
