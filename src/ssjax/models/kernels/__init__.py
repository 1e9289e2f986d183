"""Covariance functions of time that have a state-space form. They add and multiply."""

from ssjax.models.kernels.base import Constant, Kernel
from ssjax.models.kernels.brownian import Brownian, IntegratedBrownian
from ssjax.models.kernels.matern import Matern12, Matern32, Matern52
from ssjax.models.kernels.oscillator import DampedOscillator
from ssjax.models.kernels.periodic import Cosine, Periodic
from ssjax.models.kernels.squared_exponential import SquaredExponential

__all__ = [
    "Brownian",
    "Constant",
    "Cosine",
    "DampedOscillator",
    "IntegratedBrownian",
    "Kernel",
    "Matern12",
    "Matern32",
    "Matern52",
    "Periodic",
    "SquaredExponential",
]
