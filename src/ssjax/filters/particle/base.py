"""The step that the general particle filters share: resample, move, weigh."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.branching import branch_on_cpu
from ssjax.backend.checks import concrete, require, require_choice, require_count, require_key
from ssjax.backend.no_gradient import refuse_gradient
from ssjax.backend.trees import take
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import run, starting_state
from ssjax.core.predictive import quantiles_ahead
from ssjax.core.results import FilterResult, SmootherOutputs, SmoothingPass, SmoothResult, Step
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_state
from ssjax.core.suitable import refusal
from ssjax.filters.kalman.step import GaussianState, kalman_step
from ssjax.filters.laplace.step import CountsGivenNormal, laplace_step
from ssjax.filters.misfit import warn_of_misfit
from ssjax.filters.particle.count_dynamics import CountDynamics
from ssjax.filters.particle.dynamics import (
    GeneralDynamics,
    LinearDynamics,
    States,
    draw_around,
)
from ssjax.filters.particle.row import Dynamics, ParticleModel, dynamics_at
from ssjax.filters.particle.smoother import (
    FilteredParticles,
    ParticleSmootherInfo,
    smooth_particles,
)
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import auxiliary, mixtures, resampling
from ssjax.math.sampling.quantiles import HasQuantiles, NormalMixture
from ssjax.math.sampling.resampling import SCHEMES, Scheme
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import REAL
from ssjax.models.counts import CountModel
from ssjax.models.general import GeneralModel
from ssjax.models.marks import warn_of_idle_mark
from ssjax.models.nonlinear import Nonlinear
from ssjax.models.parameters import Free, ParameterLike, checked, parameter

# `smooth` draws from a stream of its own, so that it leaves the filter's draws as they are.
_SMOOTHER_STREAM = 1
# A smoothed variance that rests on fewer particles than this is mostly Monte Carlo error.
_FEWEST_EFFECTIVE_PARTICLES = 5


class ParticleState(NamedTuple):
    """The state of a general particle filter."""

    states: Float[Array, "particles n"]
    log_weights: Float[Array, " particles"]
    learned: PyTree
    """Each particle's parameters for `LiuWest`, or its statistics for `Storvik`."""
    kalman_belief: Belief | None
    """For a model that starts diffuse, the Gaussian filter's belief for as long as that lasts."""
    key: PRNGKeyArray
    clock: Clock


class ParticleInfo(NamedTuple):
    """A general particle filter's own outputs."""

    effective_sample_size: Float[Array, ""]
    parameter_mean: PyTree
    """The posterior mean, shaped like the model's parameters; None if they are not learned."""
    parameter_deviation: PyTree
    """The posterior standard deviation, likewise."""


class _Either(NamedTuple):
    """One of two distributions."""

    first_applies: Bool[Array, ""]
    first: HasQuantiles
    second: HasQuantiles

    def quantiles(self, probabilities: Float[Array, " q"]) -> Float[Array, "q p"]:
        first = self.first.quantiles(probabilities)
        return jnp.where(self.first_applies, first, self.second.quantiles(probabilities))


class _StepKeys(NamedTuple):
    """The keys of one step, from one split: on the CPU each use of a key is a loop of its own."""

    next_step: PRNGKeyArray
    look_ahead: PRNGKeyArray
    resampling: PRNGKeyArray
    parameters: PRNGKeyArray
    move: PRNGKeyArray
    forecast: PRNGKeyArray

    @staticmethod
    def split(key: PRNGKeyArray) -> "_StepKeys":
        next_step, look_ahead, resampling, parameters, move, forecast = jax.random.split(key, 6)
        return _StepKeys(
            next_step=next_step,
            look_ahead=look_ahead,
            resampling=resampling,
            parameters=parameters,
            move=move,
            forecast=forecast,
        )


class ParticleFilter(CompiledMethod[ParticleState]):
    """Sequential importance resampling. A subclass says what differs from the bootstrap filter."""

    stochastic = True

    particles: int = eqx.field(static=True)
    resampling: Scheme = eqx.field(static=True)
    resample_below: Float[Array, ""] = parameter(REAL, learned=False)
    smoothing_paths: int = eqx.field(static=True, default=100, kw_only=True)

    _looks_ahead: ClassVar[bool] = False
    """Whether the method resamples with the next observation in view."""
    _learns_from: ClassVar[str | None] = None
    """The field of a `GeneralModel` that the method learns parameters from."""

    def __init__(
        self,
        particles: int = 1000,
        *,
        resampling: Scheme = "systematic",
        resample_below: ParameterLike = 0.5,
        smoothing_paths: int = 100,
    ) -> None:
        self.smoothing_paths = require_count("smoothing_paths", smoothing_paths)
        require_choice("resampling", resampling, SCHEMES)
        if isinstance(resample_below, Free):
            warn_of_idle_mark("`resample_below` has no gradient, so `Free` on it learns nothing.")
        require("resample_below", resample_below, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        self.resample_below = checked(self, "resample_below", resample_below, ndim=0)
        self.particles = require_count("particles", particles)
        self.resampling = resampling

    def _initial_learned(self, model: Any, key: PRNGKeyArray) -> PyTree:
        """`ParticleState.learned` before any row."""
        return None

    def _expected_parameters(self, model: Any, state: ParticleState) -> PyTree:
        """Each particle's parameters, for looking ahead and forecasting."""
        shared = model.parameters if isinstance(model, GeneralModel) else None
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.particles, *x.shape)), shared)

    def _draw_parameters(
        self, key: PRNGKeyArray, model: Any, state: ParticleState, ancestors: Int[Array, " size"]
    ) -> PyTree:
        """The parameters with which each descendant moves."""
        return self._expected_parameters(model, state)

    def _update_learned(
        self,
        dynamics: Any,
        learned: PyTree,
        parameters: PyTree,
        previous_states: States,
        states: States,
        y: Float[Array, " p"],
    ) -> PyTree:
        """`ParticleState.learned` after the row, from that of each particle's ancestor."""
        return None

    def check_model(self, model: Any) -> None:
        name = type(self).__name__
        field = self._learns_from
        if field is not None and getattr(model, field, None) is None:
            raise TypeError(
                f"{name} learns parameters, so it needs a GeneralModel with `{field}`. To "
                "learn the scales of a linear model, use LearningSMC."
            )
        if not isinstance(model, ParticleModel):
            raise refusal(self, "a GeneralModel, a Nonlinear or a linear model", model)
        if isinstance(model, LinearModel | Nonlinear):
            variances = concrete(linalg.diagonal(model.emission_at(jnp.asarray(0)).cov))
            if variances is not None and not variances.all():
                raise ValueError(
                    f"{name} needs observation noise on every channel: no particle can hit an "
                    "exact observation. Add `Noise`, or use Kalman."
                )

    def warn_of_trouble(self, model: ParticleModel, result: FilterResult, ys: np.ndarray) -> None:
        warn_of_misfit(self, model, result, ys)

    def initial_state(self, model: ParticleModel, key: PRNGKeyArray | None) -> ParticleState:
        next_key, initial_key = jax.random.split(require_key(key, type(self).__name__))
        state = ParticleState(
            states=jnp.zeros((self.particles, 0), model.dtype),
            log_weights=jnp.full(self.particles, -math.log(self.particles), model.dtype),
            learned=self._initial_learned(model, initial_key),
            kalman_belief=None,
            key=next_key,
            clock=Clock.start(model.dtype),
        )
        if not isinstance(model, GeneralModel):
            prior = (model.signal if isinstance(model, CountModel) else model).prior()
            return state._replace(
                states=self._draw_from(initial_key, prior),
                kalman_belief=None if prior.start is None else prior,
            )
        # The first row draws the states, with the parameters that it weighs them by.
        state_size = self._state_size(model, state)
        return state._replace(states=jnp.zeros((self.particles, state_size), model.dtype))

    def _state_size(self, model: GeneralModel, state: ParticleState) -> int:
        """The length of what the model's `initial` returns, found without computing it."""

        def first_state(state: ParticleState) -> Array:
            parameters = self._draw_parameters(state.key, model, state, jnp.arange(self.particles))
            return jnp.atleast_1d(model.initial(state.key, take(parameters, 0)))

        shape = jax.eval_shape(first_state, state).shape
        if len(shape) != 1:
            raise ValueError(f"`initial` must return a vector, but returns shape {shape}.")
        return shape[0]

    def _draw_from(self, key: PRNGKeyArray, belief: Belief) -> States:
        means = jnp.broadcast_to(belief.mean, (self.particles, belief.mean.size))
        return draw_around(key, means, belief.finite_cov)

    def advance(
        self, model: ParticleModel, state: ParticleState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[ParticleState, Step]:
        if isinstance(model, GeneralModel) and self._learns_from is not None:
            y, _ = refuse_gradient(type(self).__name__, (y, model.parameters))
        dynamics = dynamics_at(model, state.clock.row, dt, y.dtype)
        keys = _StepKeys.split(state.key)

        def by_particles() -> tuple[ParticleState, Step]:
            return self._particle_step(keys, model, dynamics, state, y)

        def by_kalman() -> tuple[ParticleState, Step]:
            # A diffuse state cannot be sampled, so the particles begin where that phase ends.
            assert state.kalman_belief is not None and isinstance(model, LinearModel | CountModel)
            before = GaussianState(belief=state.kalman_belief, clock=state.clock)
            if isinstance(model, CountModel):
                after, step = laplace_step(model, before, y, dt)
            else:
                after, step = kalman_step(model, before, y, dt)
            info = ParticleInfo(
                effective_sample_size=jnp.asarray(self.particles, y.dtype),
                parameter_mean=None,
                parameter_deviation=None,
            )
            states = self._draw_from(keys.move, after.belief)
            new_state = state._replace(states=states, kalman_belief=after.belief)
            return new_state, step._replace(info=info)

        if state.kalman_belief is None or state.kalman_belief.start is None:
            new_state, step = by_particles()
        else:
            is_diffuse = state.kalman_belief.in_diffuse_phase
            new_state, step = branch_on_cpu(is_diffuse, by_kalman, by_particles)
        return new_state._replace(key=keys.next_step, clock=state.clock.tick(dt)), step

    def smoothing_pass(
        self, model: ParticleModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> SmoothingPass:
        name = type(self).__name__
        if self._learns_from is not None:
            raise TypeError(
                f"{name} has no smoother, since its parameters change as it learns. Put their "
                "posterior mean into the model, and smooth with `Bootstrap`."
            )
        if isinstance(model, GeneralModel) and model.transition_log_density is None:
            raise TypeError(
                f"To smooth, {name} needs the density of a transition. Give the GeneralModel a "
                "`transition_log_density`."
            )
        start = starting_state(model, self, series, key, state)

        def record(state: ParticleState, step: Step) -> FilteredParticles:
            return FilteredParticles(
                states=state.states,
                log_weights=state.log_weights,
                kalman_belief=state.kalman_belief,
            )

        forward = run(model, self, series, state=start, record=record)
        own_key = jax.random.fold_in(forward.state.key, _SMOOTHER_STREAM)
        smoothed, info = smooth_particles(
            model, series, start.clock.row, forward.records, own_key, self.smoothing_paths
        )
        return smoothed, forward._replace(records=SmootherOutputs(info=info))

    def smoothing_trouble(self, model: ParticleModel, result: SmoothResult) -> str | None:
        if not isinstance(result.info, ParticleSmootherInfo):
            return None
        sizes = np.asarray(result.info.effective_sample_size)
        if not sizes.min() < _FEWEST_EFFECTIVE_PARTICLES:
            return None
        return (
            f"The smoothed state at row {sizes.argmin()} rests on about {sizes.min():.0f} "
            "particles, so its variance is too small. Take more `particles` and `smoothing_paths`. "
            "If some state moves without noise, paths can only follow their ancestors: use "
            "another smoother, such as that of `Kalman`, `Laplace` or `Unscented`."
        )

    def draw_scenario(
        self, model: ParticleModel, future: Series, state: ParticleState, key: PRNGKeyArray
    ) -> tuple[ParticleModel, Float[Array, " n"]]:
        return model, draw_from_state(key, state)

    def forecast_quantiles(
        self,
        model: ParticleModel,
        future: Series,
        state: ParticleState,
        probabilities: Float[Array, " q"],
    ) -> Float[Array, "steps q p"]:
        """Given a particle, counts are drawn. Any other row is taken to be normal."""

        def law_of_row(state: ParticleState, row: Index, dt: TimeDelta) -> HasQuantiles:
            dynamics = dynamics_at(model, row, dt, future.ys.dtype)
            if isinstance(model, CountModel):
                assert isinstance(dynamics, CountDynamics)
                key = jax.random.fold_in(state.key, row)
                drawn = dynamics.draw_counts(key, state.states, state.log_weights)
                if state.kalman_belief is None:
                    return drawn
                return _Either(
                    first_applies=state.kalman_belief.in_diffuse_phase,
                    first=CountsGivenNormal.at(model, row, state.kalman_belief),
                    second=drawn,
                )
            means, covs = dynamics.observe(self._expected_parameters(model, state), state.states)
            variances = linalg.diagonal(covs)
            if state.kalman_belief is not None and isinstance(dynamics, LinearDynamics):
                exact = gaussian.observe(state.kalman_belief, dynamics.emission)
                is_diffuse = state.kalman_belief.in_diffuse_phase
                means = jnp.where(is_diffuse, exact.mean, means)
                variances = jnp.where(is_diffuse, linalg.diagonal(exact.reported_cov), variances)
            return NormalMixture(log_weights=state.log_weights, means=means, variances=variances)

        return quantiles_ahead(model, self, future, state, probabilities, law_of_row=law_of_row)

    def _particle_step(
        self,
        keys: _StepKeys,
        model: ParticleModel,
        dynamics: Dynamics,
        state: ParticleState,
        y: Float[Array, " p"],
    ) -> tuple[ParticleState, Step]:
        """Resample if need be, move, and weigh."""
        log_look_ahead = self._log_look_ahead(keys.look_ahead, model, dynamics, state, y)
        ancestors, resampled_log_weights = auxiliary.first_stage(
            keys.resampling, state.log_weights, log_look_ahead, self.resampling, self.resample_below
        )
        parameters = self._draw_parameters(keys.parameters, model, state, ancestors)
        previous_states = state.states[ancestors]
        states = dynamics.move(keys.move, parameters, previous_states)
        if isinstance(dynamics, CountDynamics):
            dynamics = dynamics._replace(noise_key=jax.random.fold_in(keys.move, 1))
        log_weights, log_density = resampling.normalize(
            resampled_log_weights + dynamics.log_densities(parameters, states, y)
        )

        if self._looks_ahead:
            # These particles were chosen with the observation in view, and a forecast must not be.
            expected_parameters = self._expected_parameters(model, state)
            forecast_states = dynamics.move(keys.forecast, expected_parameters, state.states)
            means, covs = dynamics.observe(expected_parameters, forecast_states)
            forecast_weights = jnp.exp(state.log_weights)
        else:
            means, covs = dynamics.observe(parameters, states)
            forecast_weights = jnp.exp(resampled_log_weights)
        expected, expected_cov = mixtures.moments_if_known(forecast_weights, means, covs)

        mean, cov = mixtures.moments(jnp.exp(log_weights), states)
        step = Step(
            mean=mean,
            cov=cov,
            expected=expected,
            expected_cov=expected_cov,
            log_density=jnp.where(jnp.all(jnp.isnan(y)), 0, log_density),
            info=_particle_info(log_weights, None if self._learns_from is None else parameters),
        )
        learned = self._update_learned(
            dynamics, take(state.learned, ancestors), parameters, previous_states, states, y
        )
        return state._replace(states=states, log_weights=log_weights, learned=learned), step

    def _log_look_ahead(
        self,
        key: PRNGKeyArray,
        model: ParticleModel,
        dynamics: Dynamics,
        state: ParticleState,
        y: Float[Array, " p"],
    ) -> Float[Array, " size"]:
        """The log of each particle's look-ahead likelihood; zero if the method has none."""
        if not self._looks_ahead:
            return jnp.zeros_like(state.log_weights)
        parameters = self._expected_parameters(model, state)
        expected_states = dynamics.look_ahead(key, parameters, state.states)
        log_likelihoods = dynamics.log_densities(parameters, expected_states, y)
        if isinstance(dynamics, GeneralDynamics):
            # Before the first row there are no states to look ahead from.
            log_likelihoods = jnp.where(dynamics.when.row == 0, 0, log_likelihoods)
        return auxiliary.defensive_mixture(state.log_weights, log_likelihoods)


def _particle_info(log_weights: Float[Array, " size"], parameters: PyTree) -> ParticleInfo:
    weights = jnp.exp(log_weights)

    def deviation(values: Array, mean: Array) -> Array:
        return linalg.safe_sqrt(mixtures.average(weights, (values - mean) ** 2))

    means = jax.tree.map(lambda values: mixtures.average(weights, values), parameters)
    return ParticleInfo(
        effective_sample_size=resampling.effective_sample_size(log_weights),
        parameter_mean=means,
        parameter_deviation=jax.tree.map(deviation, parameters, means),
    )
