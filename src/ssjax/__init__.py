"""Differentiable state-space models for data with outliers, breaks and gaps.

A model says how the data arise, a method says how to filter, and a state is all that a method
carries from one observation to the next. The names here are the public API; the modules behind
them are not. Each is imported on first use, so that `ssjax --help` need not wait for JAX.
"""

import importlib
import threading
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "backend.cache": ["enable_cache"],
    "backend.fast_loops": ["enable_fast_loops"],
    "math.gaussian.belief": ["Belief", "Emission", "Transition"],
    "models.base": ["LinearModel", "Model"],
    "models.parameters": ["Fixed", "Free", "PerStep", "parameter"],
    "models.linear_gaussian": ["LinearGaussian"],
    "models.nonlinear": ["Nonlinear"],
    "models.parametric": ["Parametric"],
    "models.counts": ["Binomial", "NegativeBinomial", "Poisson"],
    "models.general": ["Conjugate", "GeneralModel"],
    "models.components.base": ["Component"],
    "models.components.trend": ["LocalLevel", "LocalLinearTrend"],
    "models.components.seasonal": ["Cycle", "Seasonal"],
    "models.components.arma": ["ARMA"],
    "models.components.arima": ["ARIMA"],
    "models.components.var": ["VAR"],
    "models.components.regression": ["Regression"],
    "models.components.white_noise": ["Noise"],
    "models.gp.process": ["GP"],
    "models.gp.gpfa": ["GPFA"],
    "core.clock": ["Clock"],
    "core.method": ["Method"],
    "core.results": ["FilterResult", "Forecast", "ForwardPass", "SmoothResult", "Step"],
    "filters.kalman.standard": ["Kalman"],
    "filters.kalman.steady_state": ["SteadyStateKalman"],
    "filters.kalman.square_root": ["SquareRootKalman"],
    "filters.kalman.parallel": ["ParallelKalman"],
    "filters.kalman.linearized": ["Extended", "Unscented"],
    "filters.robust.base": ["RobustFilter"],
    "filters.robust.acm": ["ACM", "ACM2"],
    "filters.robust.rls": ["RLS"],
    "filters.robust.gate": ["Gate"],
    "filters.robust.weighted_likelihood": ["WeightedLikelihood"],
    "filters.robust.innovation_huber": ["InnovationHuber"],
    "filters.robust.student_t": ["StudentTFilter"],
    "filters.robust.masreliez": ["Masreliez"],
    "filters.robust.cellwise": ["Cellwise"],
    "filters.cebass.method": ["CEBASS"],
    "filters.cebass.anomalies": ["anomalies"],
    "filters.rbpf.method": ["RBPF"],
    "filters.imm.method": ["IMM"],
    "filters.laplace.method": ["Laplace"],
    "filters.learning_smc.method": ["LearningSMC"],
    "filters.learning_smc.prior": ["NoisePrior"],
    "filters.learning_smc.lag_smoothing": ["lag_smoothed"],
    "filters.particle.methods": ["Auxiliary", "Bootstrap", "LiuWest", "Storvik"],
    "inference.filter": ["filter", "log_likelihood"],
    "inference.smooth": ["sample_posterior", "smooth"],
    "inference.forecast": ["forecast"],
    "inference.predict": ["predict"],
    "inference.simulate": ["simulate"],
    "inference.explain": ["explain"],
    "inference.batch.driver": ["batch"],
    "inference.diagnostics": ["diagnostics"],
    "learning.fit": ["fit"],
    "learning.result": ["FitResult"],
    "learning.unconstrain": ["unconstrain"],
    "learning.em.loop": ["em"],
    "learning.gibbs": ["gibbs"],
    "detection.report": ["Event", "Report"],
    "detection.detect": ["detect"],
    "detection.online.detector": ["Detector"],
    "io.saving.archive": ["load", "save"],
    "io.saving.registry": ["register"],
    "io.tables.read": ["read_table"],
}
_NAMESPACES = {
    "kernels": "models.gp.kernels",
    "noise": "models.noise",
    "psi": "filters.robust.psi",
    "charts": "detection.charts",
    "metrics": "detection.metrics",
    "plot": "io.plot",
}

# The same names again, for type checkers and editors.
if TYPE_CHECKING:
    from ssjax.backend.cache import enable_cache as enable_cache
    from ssjax.backend.fast_loops import enable_fast_loops as enable_fast_loops
    from ssjax.core.clock import Clock as Clock
    from ssjax.core.method import Method as Method
    from ssjax.core.results import (
        FilterResult as FilterResult,
        Forecast as Forecast,
        ForwardPass as ForwardPass,
        SmoothResult as SmoothResult,
        Step as Step,
    )
    from ssjax.detection import charts as charts, metrics as metrics
    from ssjax.detection.detect import detect as detect
    from ssjax.detection.online.detector import Detector as Detector
    from ssjax.detection.report import Event as Event, Report as Report
    from ssjax.filters.cebass.anomalies import anomalies as anomalies
    from ssjax.filters.cebass.method import CEBASS as CEBASS
    from ssjax.filters.imm.method import IMM as IMM
    from ssjax.filters.kalman.linearized import Extended as Extended, Unscented as Unscented
    from ssjax.filters.kalman.parallel import ParallelKalman as ParallelKalman
    from ssjax.filters.kalman.square_root import SquareRootKalman as SquareRootKalman
    from ssjax.filters.kalman.standard import Kalman as Kalman
    from ssjax.filters.kalman.steady_state import SteadyStateKalman as SteadyStateKalman
    from ssjax.filters.laplace.method import Laplace as Laplace
    from ssjax.filters.learning_smc.lag_smoothing import lag_smoothed as lag_smoothed
    from ssjax.filters.learning_smc.method import LearningSMC as LearningSMC
    from ssjax.filters.learning_smc.prior import NoisePrior as NoisePrior
    from ssjax.filters.particle.methods import (
        Auxiliary as Auxiliary,
        Bootstrap as Bootstrap,
        LiuWest as LiuWest,
        Storvik as Storvik,
    )
    from ssjax.filters.rbpf.method import RBPF as RBPF
    from ssjax.filters.robust import psi as psi
    from ssjax.filters.robust.acm import ACM as ACM, ACM2 as ACM2
    from ssjax.filters.robust.base import RobustFilter as RobustFilter
    from ssjax.filters.robust.cellwise import Cellwise as Cellwise
    from ssjax.filters.robust.gate import Gate as Gate
    from ssjax.filters.robust.innovation_huber import InnovationHuber as InnovationHuber
    from ssjax.filters.robust.masreliez import Masreliez as Masreliez
    from ssjax.filters.robust.rls import RLS as RLS
    from ssjax.filters.robust.student_t import StudentTFilter as StudentTFilter
    from ssjax.filters.robust.weighted_likelihood import WeightedLikelihood as WeightedLikelihood
    from ssjax.inference.batch.driver import batch as batch
    from ssjax.inference.diagnostics import diagnostics as diagnostics
    from ssjax.inference.explain import explain as explain
    from ssjax.inference.filter import filter as filter, log_likelihood as log_likelihood
    from ssjax.inference.forecast import forecast as forecast
    from ssjax.inference.predict import predict as predict
    from ssjax.inference.simulate import simulate as simulate
    from ssjax.inference.smooth import sample_posterior as sample_posterior, smooth as smooth
    from ssjax.io import plot as plot
    from ssjax.io.saving.archive import load as load, save as save
    from ssjax.io.saving.registry import register as register
    from ssjax.io.tables.read import read_table as read_table
    from ssjax.learning.em.loop import em as em
    from ssjax.learning.fit import fit as fit
    from ssjax.learning.gibbs import gibbs as gibbs
    from ssjax.learning.result import FitResult as FitResult
    from ssjax.learning.unconstrain import unconstrain as unconstrain
    from ssjax.math.gaussian.belief import (
        Belief as Belief,
        Emission as Emission,
        Transition as Transition,
    )
    from ssjax.models import noise as noise
    from ssjax.models.base import LinearModel as LinearModel, Model as Model
    from ssjax.models.components.arima import ARIMA as ARIMA
    from ssjax.models.components.arma import ARMA as ARMA
    from ssjax.models.components.base import Component as Component
    from ssjax.models.components.regression import Regression as Regression
    from ssjax.models.components.seasonal import Cycle as Cycle, Seasonal as Seasonal
    from ssjax.models.components.trend import (
        LocalLevel as LocalLevel,
        LocalLinearTrend as LocalLinearTrend,
    )
    from ssjax.models.components.var import VAR as VAR
    from ssjax.models.components.white_noise import Noise as Noise
    from ssjax.models.counts import (
        Binomial as Binomial,
        NegativeBinomial as NegativeBinomial,
        Poisson as Poisson,
    )
    from ssjax.models.general import Conjugate as Conjugate, GeneralModel as GeneralModel
    from ssjax.models.gp import kernels as kernels
    from ssjax.models.gp.gpfa import GPFA as GPFA
    from ssjax.models.gp.process import GP as GP
    from ssjax.models.linear_gaussian import LinearGaussian as LinearGaussian
    from ssjax.models.nonlinear import Nonlinear as Nonlinear
    from ssjax.models.parameters import (
        Fixed as Fixed,
        Free as Free,
        PerStep as PerStep,
        parameter as parameter,
    )
    from ssjax.models.parametric import Parametric as Parametric
else:
    _MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
    __all__ = sorted(_MODULE_OF | _NAMESPACES)

    # Threads that import overlapping modules in different orders can see one half initialised.
    _importing = threading.RLock()

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'ssjax' has no attribute {name!r}")
        with _importing:
            if name in _NAMESPACES:
                value = importlib.import_module(f"ssjax.{_NAMESPACES[name]}")
            else:
                value = getattr(importlib.import_module(f"ssjax.{_MODULE_OF[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return __all__
