"""Differentiable state-space models for data with outliers, breaks and gaps.

A model says how the data arise, a method says how to filter, and a state is all that a method
carries from one observation to the next. The names here are the public API; the modules behind
them are not. Each is imported on first use, so that `ssjax --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "math.fast_loops": ("enable_fast_loops",),
    "models.parameters": ("Fixed", "Free", "PerStep"),
    "models.linear_gaussian": ("LinearGaussian",),
    "models.trend": ("LocalLevel", "LocalLinearTrend"),
    "models.seasonal": ("Cycle", "Seasonal"),
    "models.arma": ("ARMA",),
    "models.regression": ("Regression",),
    "models.white_noise": ("Noise",),
    "filters.base": ("Method", "Step"),
    "filters.kalman": ("Kalman",),
    "inference.filtering": ("filter", "log_likelihood"),
    "inference.smoothing": ("sample_posterior", "smooth"),
    "inference.forecasting": ("forecast",),
    "inference.simulation": ("simulate",),
    "learning.fitting": ("fit",),
    "detection.report": ("Event", "Report"),
    "detection.detect": ("detect",),
    "detection.detector": ("Detector",),
    "io.saving": ("save", "load"),
    "io.classes": ("register",),
    "io.tables": ("read_table",),
    "models.gp": ("GP",),
    "models.gpfa": ("GPFA",),
    "inference.prediction": ("predict",),
    "inference.explanation": ("explain",),
    "filters.cebass.method": ("CEBASS",),
    "inference.anomalies": ("anomalies",),
    "filters.rbpf.method": ("RBPF",),
    "filters.imm": ("IMM",),
    "filters.acm": ("ACM", "ACM2"),
    "filters.rls": ("RLS",),
    "filters.gate": ("Gate",),
    "filters.weighted_likelihood": ("WeightedLikelihood",),
    "filters.innovation_huber": ("InnovationHuber",),
    "filters.student_t": ("StudentTFilter",),
    "filters.masreliez": ("Masreliez",),
    "filters.cellwise": ("Cellwise",),
    "learning.em": ("em",),
    "models.nonlinear": ("Nonlinear",),
    "filters.linearized": ("Extended", "Unscented"),
    "filters.learning_smc.method": ("LearningSMC",),
    "filters.learning_smc.prior": ("NoisePrior",),
    "inference.lag_smoothing": ("lag_smoothed",),
    "learning.gibbs": ("gibbs",),
    "models.general": ("Conjugate", "GeneralModel"),
    "filters.general.methods": ("Auxiliary", "Bootstrap", "LiuWest", "Storvik"),
    "filters.steady_state": ("SteadyStateKalman",),
    "filters.square_root": ("SquareRootKalman",),
    "inference.parallel": ("ParallelKalman",),
    "inference.batch": ("batch",),
}
_NAMESPACES = {
    "metrics": "detection.metrics",
    "plot": "io.plot",
    "kernels": "models.kernels",
    "noise": "models.noise",
    "psi": "filters.psi",
    "charts": "detection.charts",
}

__all__ = [
    "ACM",
    "ACM2",
    "ARMA",
    "CEBASS",
    "GP",
    "GPFA",
    "IMM",
    "RBPF",
    "RLS",
    "Auxiliary",
    "Bootstrap",
    "Cellwise",
    "Conjugate",
    "Cycle",
    "Detector",
    "Event",
    "Extended",
    "Fixed",
    "Free",
    "Gate",
    "GeneralModel",
    "InnovationHuber",
    "Kalman",
    "LearningSMC",
    "LinearGaussian",
    "LiuWest",
    "LocalLevel",
    "LocalLinearTrend",
    "Masreliez",
    "Method",
    "Noise",
    "NoisePrior",
    "Nonlinear",
    "ParallelKalman",
    "PerStep",
    "Regression",
    "Report",
    "Seasonal",
    "SquareRootKalman",
    "SteadyStateKalman",
    "Step",
    "Storvik",
    "StudentTFilter",
    "Unscented",
    "WeightedLikelihood",
    "anomalies",
    "batch",
    "charts",
    "detect",
    "em",
    "enable_fast_loops",
    "explain",
    "filter",
    "fit",
    "forecast",
    "gibbs",
    "kernels",
    "lag_smoothed",
    "load",
    "log_likelihood",
    "metrics",
    "noise",
    "plot",
    "predict",
    "psi",
    "read_table",
    "register",
    "sample_posterior",
    "save",
    "simulate",
    "smooth",
]

if TYPE_CHECKING:
    from ssjax.detection import charts, metrics
    from ssjax.detection.detect import detect
    from ssjax.detection.detector import Detector
    from ssjax.detection.report import Event, Report
    from ssjax.filters import psi
    from ssjax.filters.acm import ACM, ACM2
    from ssjax.filters.base import Method, Step
    from ssjax.filters.cebass.method import CEBASS
    from ssjax.filters.cellwise import Cellwise
    from ssjax.filters.gate import Gate
    from ssjax.filters.general.methods import Auxiliary, Bootstrap, LiuWest, Storvik
    from ssjax.filters.imm import IMM
    from ssjax.filters.innovation_huber import InnovationHuber
    from ssjax.filters.kalman import Kalman
    from ssjax.filters.learning_smc.method import LearningSMC
    from ssjax.filters.learning_smc.prior import NoisePrior
    from ssjax.filters.linearized import Extended, Unscented
    from ssjax.filters.masreliez import Masreliez
    from ssjax.filters.rbpf.method import RBPF
    from ssjax.filters.rls import RLS
    from ssjax.filters.square_root import SquareRootKalman
    from ssjax.filters.steady_state import SteadyStateKalman
    from ssjax.filters.student_t import StudentTFilter
    from ssjax.filters.weighted_likelihood import WeightedLikelihood
    from ssjax.inference.anomalies import anomalies
    from ssjax.inference.batch import batch
    from ssjax.inference.explanation import explain
    from ssjax.inference.filtering import filter, log_likelihood
    from ssjax.inference.forecasting import forecast
    from ssjax.inference.lag_smoothing import lag_smoothed
    from ssjax.inference.parallel import ParallelKalman
    from ssjax.inference.prediction import predict
    from ssjax.inference.simulation import simulate
    from ssjax.inference.smoothing import sample_posterior, smooth
    from ssjax.io import plot
    from ssjax.io.classes import register
    from ssjax.io.saving import load, save
    from ssjax.io.tables import read_table
    from ssjax.learning.em import em
    from ssjax.learning.fitting import fit
    from ssjax.learning.gibbs import gibbs
    from ssjax.math.fast_loops import enable_fast_loops
    from ssjax.models import kernels, noise
    from ssjax.models.arma import ARMA
    from ssjax.models.general import Conjugate, GeneralModel
    from ssjax.models.gp import GP
    from ssjax.models.gpfa import GPFA
    from ssjax.models.linear_gaussian import LinearGaussian
    from ssjax.models.nonlinear import Nonlinear
    from ssjax.models.parameters import Fixed, Free, PerStep
    from ssjax.models.regression import Regression
    from ssjax.models.seasonal import Cycle, Seasonal
    from ssjax.models.trend import LocalLevel, LocalLinearTrend
    from ssjax.models.white_noise import Noise
else:

    def __getattr__(name: str) -> Any:
        if name in _NAMESPACES:
            value = importlib.import_module(f"ssjax.{_NAMESPACES[name]}")
        elif home := next((home for home, names in _HOMES.items() if name in names), None):
            value = getattr(importlib.import_module(f"ssjax.{home}"), name)
        else:
            raise AttributeError(f"module 'ssjax' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return __all__
