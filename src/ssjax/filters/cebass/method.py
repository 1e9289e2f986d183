"""The CE-BASS method and its settings."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import concrete, require, require_count, require_key
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import warn_of_unused_step
from ssjax.core.predictive import observed_mixture, quantiles_ahead
from ssjax.core.results import FilterResult, ForwardPass, Step
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_particles
from ssjax.filters.cebass.alignment import find_anomalies
from ssjax.filters.cebass.backsampling import empty_buffer
from ssjax.filters.cebass.descendants import ObservedSystem
from ssjax.filters.cebass.duplicates import first_log_weights
from ssjax.filters.cebass.horizons import (
    HorizonSets,
    HorizonsLike,
    HorizonTable,
    parse_horizons,
    tabulate_horizons,
)
from ssjax.filters.cebass.joint import joint_kinds
from ssjax.filters.cebass.prior import AnomalyPrior, component_names, default_scales
from ssjax.filters.cebass.restart import review_first_rows
from ssjax.filters.cebass.scenario import VarianceInflated, draw_extra_variances
from ssjax.filters.cebass.smoother import smooth_with_anomalies
from ssjax.filters.cebass.state import (
    NO_ANOMALY,
    SETTLING_ROWS,
    AnomalyHistory,
    CEBASSState,
    LatestAnomaly,
)
from ssjax.filters.cebass.step import cebass_step
from ssjax.filters.misfit import warn_of_misfit
from ssjax.filters.start.mixture import closed_mixture_start
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling.mixtures import stack_of
from ssjax.math.sampling.quantiles import NormalMixture
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import POSITIVE
from ssjax.models.inputs import RowsFrom
from ssjax.models.parameters import ParameterLike, as_floats, checked, parameter, unwrap

# The default of RobKF, the authors' own implementation.
_DEFAULT_PROBABILITY = 1e-4


class CEBASS(CompiledMethod[CEBASSState]):
    """A particle mixture of Kalman filters that finds outliers and breaks and tells them apart.

    Each row holds at most one anomaly (Fisch, Eckley and Fearnhead 2020): Student t noise added
    to one channel (additive: an outlier) or to one of the model's shocks (innovative: a level
    shift, a trend change). Use it when anomalies are rare and their kind matters; `anomalies`
    gives its estimates for every row. A step costs O(particles * horizons * n^3).

    With several channels, a row may also hold outliers in several, or several shocks at once. The
    first rows of a diffuse start stay open to revision, so an outlier among them is found too.

    Settings that may differ by *component* take one value, or one for each channel followed by
    one for each of `model.shock_names`.

    Args:
        particles: How many hypotheses survive each row.
        horizons: After how many rows, its own included, to propose a shock again. Shocks that
            show slowly, like a small trend change, need long ones. Give the longest, a set, or
            a set for each shock; 1 is always included. By default, up to the number of states.
        descendants: How many sizes to draw for each particle, component and horizon. With one,
            a probability near 0.4 varies by about 0.1 from key to key, and with eight by 0.05.
        lag: How many rows later to report revised anomalies; the longest horizon plus 10.
        probability: The prior probability of an anomaly at a row, by component; 1e-4.
        log_probability: Its log, in place of `probability`, for values too small for a float.
        shape: Half the degrees of freedom of an anomaly's size.
        scale: The scale of that size, by component. By default it is the smallest size that the
            filter can see in its steady state, which makes the components compete fairly.
        keep_particles: Whether `info.particles` holds the mixture at every row.
    """

    stochastic = True

    particles: int = eqx.field(static=True)
    horizons: HorizonSets | None = eqx.field(static=True)
    descendants: int = eqx.field(static=True)
    lag: int | None = eqx.field(static=True)
    keep_particles: bool = eqx.field(static=True)
    log_probability: Float[Array, "*components"]
    shape: Float[Array, ""] = parameter(POSITIVE, learned=False)
    scale: Float[Array, "*components"] | None = parameter(POSITIVE, learned=False)

    def __init__(
        self,
        particles: int = 20,
        *,
        horizons: HorizonsLike | None = None,
        descendants: int = 1,
        lag: int | None = None,
        probability: ParameterLike | None = None,
        log_probability: ParameterLike | None = None,
        shape: ParameterLike = 2.0,
        scale: ParameterLike | None = None,
        keep_particles: bool = False,
    ) -> None:
        self.particles = require_count("particles", particles)
        self.horizons = None if horizons is None else parse_horizons(horizons)
        self.descendants = require_count("descendants", descendants)
        self.lag = None if lag is None else require_count("lag", lag, minimum=0)
        self.keep_particles = bool(keep_particles)
        if log_probability is None:
            log_probability = _log_of_probability(probability)
        elif probability is not None:
            raise ValueError("Give `probability` or `log_probability`, not both.")
        require("log_probability", log_probability, lambda x: x < 0, "negative")
        self.log_probability = as_floats(log_probability)
        self.shape = checked(self, "shape", shape, ndim=0)
        self.scale = None if scale is None else checked(self, "scale", scale)

    def check_model(self, model: Any) -> None:
        super().check_model(model)
        names = component_names(model)
        log_probability = unwrap(self.log_probability)
        for label, value in (("probability", log_probability), ("scale", unwrap(self.scale))):
            if value is not None and value.shape not in ((), (len(names),)):
                raise ValueError(
                    f"CEBASS's `{label}` must be one number, or one for each of {names}, but "
                    f"has shape {value.shape}."
                )
        known = concrete(log_probability)
        if known is not None and np.broadcast_to(np.exp(known), len(names)).sum() >= 1:
            raise ValueError(
                f"The anomaly probabilities of the {len(names)} components must sum to less than 1."
            )

    def warn_of_trouble(self, model: LinearModel, result: FilterResult, ys: np.ndarray) -> None:
        warn_of_misfit(self, model, result, ys)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> CEBASSState:
        key = require_key(key, "CEBASS")
        particles = self.particles
        dtype = model.dtype
        longest = self._horizon_table(model).longest
        lag = longest + SETTLING_ROWS if self.lag is None else self.lag

        shocks = len(model.shock_names)
        kinds = joint_kinds(model.channels, shocks)
        latest = LatestAnomaly(
            component=jnp.full(particles, NO_ANOMALY, jnp.int32),
            age=jnp.ones(particles, jnp.int32),
            size=jnp.zeros(particles, dtype),
            cross_cov=jnp.zeros((particles, model.state_size), dtype),
        )
        history = AnomalyHistory(
            components=jnp.full((particles, lag + 1), NO_ANOMALY, jnp.int32),
            sizes=jnp.zeros((particles, lag + 1), dtype),
        )
        buffer = None
        if longest > 1:
            buffer = empty_buffer(history, states=model.state_size, shocks=shocks, slots=longest)
        return CEBASSState(
            beliefs=stack_of(model.prior(), particles),
            log_weights=first_log_weights(particles, dtype),
            latest=latest,
            history=history,
            ages=jnp.arange(lag + 1, dtype=jnp.int32),
            buffer=buffer,
            mean_dt=jnp.ones((), dtype),
            key=key,
            clock=Clock.start(dtype),
            start=closed_mixture_start(model.prior(), channels=model.channels, shocks=shocks),
            joint_sizes=jnp.zeros((lag + 1, *kinds.shape), dtype) if len(kinds) else None,
        )

    def advance(
        self, model: LinearModel, state: CEBASSState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[CEBASSState, Step]:
        index = state.clock.row
        if dt is None:
            prior = self._anomaly_prior(model, index, None)
        else:
            # No time passes before row 0, so row t brings the t-th time delta.
            running_mean = state.mean_dt + (dt - state.mean_dt) / jnp.maximum(index, 1)
            state = state._replace(mean_dt=jnp.where(index > 0, running_mean, 1))
            prior = self._anomaly_prior(model, index, state.mean_dt)
        system = ObservedSystem(
            transition=model.transition_at(index, dt),
            dynamics=model.dynamics_at(index, dt),
            shock_directions=model.shocks_at(index, dt).directions,
            emission=model.emission_at(index),
            y=y,
        )
        after, step = cebass_step(
            state, system, prior, self._horizon_table(model), self.descendants
        )
        if not self.keep_particles:
            step = step._replace(info=step.info._replace(particles=None))
        state, step = review_first_rows(state, after, step, system, prior)
        return state._replace(clock=state.clock.tick(dt)), step

    def smoothing_pass(
        self,
        model: LinearModel,
        series: Series,
        *,
        key: PRNGKeyArray | None,
        state: CEBASSState | None,
    ) -> tuple[Belief, ForwardPass]:
        if state is not None:
            raise ValueError("Smoothing with CEBASS needs the series from its start: drop `state`.")
        warn_of_unused_step(self, CEBASS, "its smoother")
        found, forward = find_anomalies(model, self, series, key)
        return smooth_with_anomalies(model, series, found), forward

    def forecast_quantiles(
        self,
        model: LinearModel,
        future: Series,
        state: CEBASSState,
        probabilities: Float[Array, " q"],
    ) -> Float[Array, "steps q p"]:
        """Like `expected_cov`, they allow for every anomaly but an outlier in the row itself."""

        def law_of_row(state: CEBASSState, row: Index, dt: TimeDelta) -> NormalMixture:
            emission = model.emission_at(row)
            return observed_mixture(state.log_weights, state.beliefs, lambda _: emission)

        return quantiles_ahead(model, self, future, state, probabilities, law_of_row=law_of_row)

    def draw_scenario(
        self, model: LinearModel, future: Series, state: CEBASSState, key: PRNGKeyArray
    ) -> tuple[VarianceInflated, Float[Array, " n"]]:
        """Each future row may hold an anomaly in one component, an outlier included."""
        state_key, anomaly_key = jax.random.split(key)
        _, present = draw_from_particles(state_key, state.log_weights, state.beliefs)
        mean_dt = None if future.dts is None else state.mean_dt

        def draw_row(index: Index, key: PRNGKeyArray) -> Float[Array, " components"]:
            return draw_extra_variances(key, self._anomaly_prior(model, index, mean_dt))

        first, steps = state.clock.row, len(future.ys)
        extra_variances = jax.vmap(draw_row)(
            first + jnp.arange(steps, dtype=jnp.int32), jax.random.split(anomaly_key, steps)
        )
        return VarianceInflated(model, RowsFrom(extra_variances, first)), present

    def _horizon_table(self, model: LinearModel) -> HorizonTable:
        return tabulate_horizons(self.horizons, model.state_size, model.shock_names)

    def _anomaly_prior(self, model: LinearModel, index: Index, mean_dt: TimeDelta) -> AnomalyPrior:
        if self.scale is None:
            scales = default_scales(model, self._horizon_table(model), index, mean_dt)
        else:
            scales = jnp.broadcast_to(self.scale**2, len(component_names(model)))
        log_probability = jnp.broadcast_to(self.log_probability, scales.shape)
        return AnomalyPrior(
            log_no_anomaly=jnp.log1p(-jnp.sum(jnp.exp(log_probability))),
            log_probability=log_probability,
            scales=scales,
            shape=self.shape,
        )


def _log_of_probability(probability: ParameterLike | None) -> ParameterLike:
    """The log of a checked anomaly probability, or of the default."""
    if probability is None:
        probability = _DEFAULT_PROBABILITY
    require("probability", probability, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
    known = concrete(probability)
    if known is None:
        return jnp.log(as_floats(probability))
    # NumPy works in float64, where a probability too small for float32 still has a log.
    with np.errstate(divide="ignore"):
        return np.log(known)
