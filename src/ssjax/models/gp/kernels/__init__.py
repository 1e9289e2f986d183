"""Covariance functions of time that have a state-space form. They add and multiply."""

from ssjax.models.gp.kernels.base import Constant, Kernel
from ssjax.models.gp.kernels.brownian import Brownian, IntegratedBrownian
from ssjax.models.gp.kernels.matern import Matern12, Matern32, Matern52
from ssjax.models.gp.kernels.oscillator import DampedOscillator
from ssjax.models.gp.kernels.periodic import Cosine, Periodic
from ssjax.models.gp.kernels.squared_exponential import SquaredExponential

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
