"""Gaussian beliefs, and the predict, update and smoothing steps on them."""

from ssjax.math.gaussian.cells import LOG_TWO_PI
from ssjax.math.gaussian.filtering import observe, predict, update

__all__ = ["LOG_TWO_PI", "observe", "predict", "update"]
