"""The classes of ssjax that a saved file may hold, and the names that files know them by.

This table is all that ties the format to the code. To move a class, change its module here. To
rename a class or a field, keep the old name as an alias, and to add a field, give its value for
older files. Any other change to what a class holds needs a migration.
Never remove a name: some file has it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple


class SavedClass(NamedTuple):
    """One class, and what earlier releases called it and its fields."""

    name: str
    module: str
    old_names: tuple[str, ...] = ()
    """Format 1 gave a few names to two classes each. Their fields tell them apart."""
    old_fields: Mapping[str, str] = {}
    """From a field's old name to its present one."""
    added_fields: Mapping[str, Any] = {}
    """For each field that older files lack, the value under which the class behaves as it did."""
    class_name: str | None = None
    """The name in the code, if another class has taken that in the files."""


_ONE_CHANNEL = {"channel_count": 1, "correlation": None}
_SMOOTHING_PATHS = {"smoothing_paths": 100}
_ONE_TREND = {"channel_count": 1, "level_correlation": None, "slope_correlation": None}

SAVED_CLASSES = (
    # Parameters and models
    SavedClass("Fixed", "models.parameters"),
    SavedClass("Free", "models.parameters", added_fields={"where": None}),
    SavedClass("MarkedEntries", "models.parameters"),
    SavedClass("StaticLeaf", "models.parameters"),
    SavedClass("LabelledPerStep", "models.components.covariates"),
    SavedClass("PerStep", "models.parameters"),
    SavedClass("Sum", "models.sum"),
    SavedClass("InputColumns", "models.inputs"),
    SavedClass(
        "LinearGaussian",
        "models.linear_gaussian",
        added_fields={"control": None, "feedthrough": None, "inputs": None},
    ),
    SavedClass(
        "Nonlinear",
        "models.nonlinear",
        added_fields={"observation_angles": (), "state_angles": (), "inputs": None},
    ),
    SavedClass("GeneralModel", "models.general", added_fields={"transition_log_density": None}),
    SavedClass("Parametric", "models.parametric"),
    SavedClass("CountModel", "models.counts"),
    SavedClass("Poisson", "models.counts"),
    SavedClass("NegativeBinomial", "models.counts"),
    SavedClass("Binomial", "models.counts"),
    SavedClass("Conjugate", "models.general"),
    SavedClass("LocalLevel", "models.components.trend", added_fields=_ONE_CHANNEL),
    SavedClass("LocalLinearTrend", "models.components.trend", added_fields=_ONE_TREND),
    SavedClass(
        "Seasonal",
        "models.components.seasonal",
        old_fields={"period": "known_period"},
        added_fields={"variable_period": None, **_ONE_CHANNEL},
    ),
    SavedClass("Cycle", "models.components.seasonal", added_fields=_ONE_CHANNEL),
    SavedClass("ARMA", "models.components.arma", added_fields=_ONE_CHANNEL),
    SavedClass("ARIMA", "models.components.arima"),
    SavedClass("VAR", "models.components.var"),
    SavedClass(
        "Regression", "models.components.regression", added_fields={"inputs": None, **_ONE_CHANNEL}
    ),
    SavedClass("Noise", "models.components.white_noise", added_fields={"correlation": None}),
    SavedClass("GP", "models.gp.process"),
    SavedClass("GPFA", "models.gp.gpfa"),
    # Kernels
    SavedClass("Constant", "models.gp.kernels.base"),
    SavedClass("KernelSum", "models.gp.kernels.base"),
    SavedClass("KernelProduct", "models.gp.kernels.base"),
    SavedClass("Brownian", "models.gp.kernels.brownian"),
    SavedClass("IntegratedBrownian", "models.gp.kernels.brownian"),
    SavedClass("Matern12", "models.gp.kernels.matern"),
    SavedClass("Matern32", "models.gp.kernels.matern"),
    SavedClass("Matern52", "models.gp.kernels.matern"),
    SavedClass("DampedOscillator", "models.gp.kernels.oscillator"),
    SavedClass("Cosine", "models.gp.kernels.periodic"),
    SavedClass("Periodic", "models.gp.kernels.periodic"),
    SavedClass("SquaredExponential", "models.gp.kernels.squared_exponential"),
    # Noise families
    SavedClass("Gaussian", "models.noise.symmetric"),
    SavedClass("StudentT", "models.noise.symmetric"),
    SavedClass("Cauchy", "models.noise.symmetric"),
    SavedClass("Laplace", "models.noise.symmetric"),
    SavedClass("PearsonVII", "models.noise.symmetric"),
    SavedClass("Slash", "models.noise.symmetric"),
    SavedClass("VarianceGamma", "models.noise.symmetric"),
    SavedClass("GaussianMixture", "models.noise.skewed"),
    SavedClass("GeneralizedHyperbolic", "models.noise.skewed"),
    SavedClass("SkewT", "models.noise.skewed"),
    SavedClass("SkewVarianceGamma", "models.noise.skewed"),
    # What a model gives a method
    SavedClass("Belief", "math.gaussian.belief"),
    SavedClass("DiffuseFactors", "math.gaussian.belief", old_names=("Start",)),
    SavedClass("Transition", "math.gaussian.belief"),
    SavedClass("Emission", "math.gaussian.belief"),
    SavedClass("Shocks", "models.base"),
    SavedClass("NoisyMap", "models.nonlinear"),
    SavedClass("FactorLoadings", "math.gaussian.factors", old_names=("Mixing",)),
    SavedClass("When", "models.general"),
    # Methods
    SavedClass("Kalman", "filters.kalman.standard"),
    SavedClass("SteadyStateKalman", "filters.kalman.steady_state"),
    SavedClass("SquareRootKalman", "filters.kalman.square_root"),
    SavedClass("ParallelKalman", "filters.kalman.parallel"),
    SavedClass("Extended", "filters.kalman.linearized"),
    SavedClass("Unscented", "filters.kalman.linearized"),
    SavedClass("ACM", "filters.robust.acm", added_fields={"patience": None}),
    SavedClass("ACM2", "filters.robust.acm", added_fields={"patience": None}),
    SavedClass("Huber", "filters.robust.psi"),
    SavedClass("Hampel", "filters.robust.psi"),
    SavedClass("_Function", "filters.robust.psi"),
    SavedClass("RLS", "filters.robust.rls", added_fields={"patience": None}),
    SavedClass("Gate", "filters.robust.gate", added_fields={"patience": None}),
    SavedClass("Cellwise", "filters.robust.cellwise", added_fields={"patience": None}),
    SavedClass("Masreliez", "filters.robust.masreliez", added_fields={"patience": None}),
    SavedClass("StudentTFilter", "filters.robust.student_t", added_fields={"patience": None}),
    SavedClass(
        "WeightedLikelihood", "filters.robust.weighted_likelihood", added_fields={"patience": None}
    ),
    SavedClass(
        "InnovationHuber", "filters.robust.innovation_huber", added_fields={"patience": None}
    ),
    SavedClass("CEBASS", "filters.cebass.method"),
    SavedClass("RBPF", "filters.rbpf.method"),
    SavedClass("IMM", "filters.imm.method"),
    SavedClass("LearningSMC", "filters.learning_smc.method"),
    SavedClass("NoisePrior", "filters.learning_smc.prior"),
    SavedClass("Bootstrap", "filters.particle.methods", added_fields=_SMOOTHING_PATHS),
    SavedClass("Auxiliary", "filters.particle.methods", added_fields=_SMOOTHING_PATHS),
    SavedClass("LiuWest", "filters.particle.methods", added_fields=_SMOOTHING_PATHS),
    SavedClass("Storvik", "filters.particle.methods", added_fields=_SMOOTHING_PATHS),
    SavedClass("LaplaceMethod", "filters.laplace.method", class_name="Laplace"),
    # States
    SavedClass("Clock", "core.clock"),
    SavedClass("GaussianState", "filters.kalman.step"),
    SavedClass("FactorState", "filters.kalman.factored"),
    SavedClass("SquareRootState", "filters.kalman.square_root"),
    SavedClass("RootBelief", "math.gaussian.square_root"),
    SavedClass("SteadyState", "filters.kalman.steady_state"),
    SavedClass("Gain", "math.gaussian.steady"),
    SavedClass("Innovation", "math.gaussian.belief", old_fields={"unmix": "inverse_ldl_factor"}),
    SavedClass(
        "CEBASSState",
        "filters.cebass.state",
        old_fields={"trail": "history", "backlog": "buffer", "mean_gap": "mean_dt"},
        added_fields={"start": None, "joint_sizes": None},
    ),
    SavedClass("LatestAnomaly", "filters.cebass.state", old_fields={"cross": "cross_cov"}),
    SavedClass("AnomalyHistory", "filters.cebass.state", old_names=("AnomalyTrail",)),
    SavedClass(
        "WindowBuffer",
        "filters.cebass.state",
        old_names=("Backlog",),
        old_fields={
            "generations": "ancestors",
            "evidence": "log_rescaling",
            "uses": "horizons_used",
        },
    ),
    SavedClass(
        "WindowAncestors",
        "filters.cebass.state",
        old_names=("Generation",),
        old_fields={"trail": "history"},
    ),
    SavedClass("Window", "filters.cebass.windows"),
    SavedClass("RBPFState", "filters.rbpf.state", added_fields={"start": None}),
    SavedClass("MixingState", "models.noise.markov", old_names=("Mixing",)),
    SavedClass("IMMState", "filters.imm.method", added_fields={"start": None}),
    SavedClass("RobustState", "filters.robust.state"),
    SavedClass("GatedFactorState", "filters.robust.state"),
    SavedClass("RejectedRun", "filters.robust.recovery"),
    SavedClass("RobustStart", "filters.start.augmented"),
    SavedClass("MixtureStart", "filters.start.mixture"),
    SavedClass("ParticleState", "filters.particle.base", old_fields={"exact": "kalman_belief"}),
    SavedClass(
        "LearningState",
        "filters.learning_smc.method",
        old_fields={"swarm": "particles", "survey": "scale_estimator", "history": "row_buffer"},
    ),
    SavedClass(
        "Particles",
        "filters.learning_smc.particles",
        old_names=("Swarm",),
        old_fields={
            "knowledge": "statistics",
            "drawn": "gamma_draws",
            "tracks": "filters",
            "window": "lag_buffer",
        },
    ),
    SavedClass(
        "SufficientStatistics",
        "filters.learning_smc.statistics",
        old_names=("Knowledge",),
        old_fields={"count": "counts", "squares": "sum_of_squares"},
    ),
    SavedClass("SimulatedFilter", "filters.learning_smc.simulation_smoother", old_names=("Track",)),
    SavedClass(
        "LagBuffer",
        "filters.learning_smc.particles",
        old_names=("Memory",),
        old_fields={"trace": "records"},
    ),
    SavedClass(
        "SimulationRecord",
        "filters.learning_smc.simulation_smoother",
        old_names=("Trace",),
        old_fields={"reach": "sensitivity", "pull": "score"},
    ),
    SavedClass(
        "ScaleEstimator",
        "filters.learning_smc.scale_estimator",
        old_names=("Survey",),
        old_fields={
            "reference": "reference_variances",
            "errors": "sorted_errors",
            "magnitude": "first_magnitude",
            "effects": "peak_responses",
            "sightings": "response_counts",
        },
    ),
    SavedClass(
        "RowBuffer",
        "filters.learning_smc.row_buffer",
        old_names=("History",),
        old_fields={
            "designs": "systems",
            "origin": "initial_belief",
            "age": "warmup_rows",
            "seeded": "seeded_units",
        },
    ),
    SavedClass(
        "UnitScaleSystem",
        "filters.learning_smc.system",
        old_names=("Design",),
        old_fields={
            "matrix": "transition_matrix",
            "offset": "transition_offset",
            "shocks": "shock_loadings",
            "mixing": "channel_loadings",
        },
    ),
    SavedClass("ScaleMonitor", "filters.learning_smc.scale_monitor"),
    SavedClass("StudentMixture", "filters.learning_smc.student_mixture"),
    # Results
    SavedClass("Step", "core.results"),
    SavedClass("ForwardPass", "core.results"),
    SavedClass("FilterResult", "core.results"),
    SavedClass("SmoothResult", "core.results", added_fields={"fitted": None, "info": None}),
    SavedClass("Contribution", "core.results", old_names=("Share",)),
    SavedClass("Forecast", "core.results", added_fields={"paths": None}),
    SavedClass("Simulation", "inference.drawing"),
    SavedClass("Diagnostics", "inference.diagnostics"),
    SavedClass("HypothesisTest", "inference.diagnostics"),
    SavedClass("LaplaceInfo", "filters.laplace.step"),
    SavedClass("LaplaceSmootherInfo", "filters.laplace.smoother"),
    SavedClass("ParticleSmootherInfo", "filters.particle.smoother"),
    SavedClass("Explanation", "inference.explain"),
    SavedClass("KalmanInfo", "filters.kalman.step"),
    SavedClass("RobustInfo", "filters.robust.base"),
    SavedClass("CEBASSInfo", "filters.cebass.state"),
    SavedClass("WeightedParticles", "filters.cebass.state"),
    SavedClass("Anomalies", "filters.cebass.alignment"),
    SavedClass("RBPFInfo", "filters.rbpf.state"),
    SavedClass("IMMInfo", "filters.imm.method"),
    SavedClass("ParticleInfo", "filters.particle.base"),
    SavedClass("LearningInfo", "filters.learning_smc.summaries"),
    SavedClass("LagSmoothed", "filters.learning_smc.summaries"),
    SavedClass("ParameterPosterior", "filters.learning_smc.summaries"),
    SavedClass("FitResult", "learning.result", added_fields={"data": None, "log_prior": None}),
    SavedClass("FitData", "learning.result"),
    SavedClass("Summary", "learning.summary"),
    SavedClass("ParameterEstimate", "learning.summary"),
    SavedClass("EMResult", "learning.em.loop"),
    SavedClass("GibbsResult", "learning.gibbs"),
    # Detection
    SavedClass("Detector", "detection.online.detector"),
    SavedClass("Event", "detection.report"),
    SavedClass("Report", "detection.report"),
    SavedClass("InChannel", "detection.model.components"),
    SavedClass("Chart", "detection.charts"),
    SavedClass("CusumChart", "detection.charts"),
    SavedClass("EventScores", "detection.metrics"),
)

FIELDS_ADDED_TO_BASES: dict[str, Mapping[str, Any]] = {
    "RobustFilter": {"patience": None},
    **{saved.name: saved.added_fields for saved in SAVED_CLASSES if saved.added_fields},
}
"""By the name of a class that users derive from, the values of fields that older files lack."""
