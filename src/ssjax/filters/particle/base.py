"""The step that the general particle filters share: resample, move, weigh."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.checks import concrete, require, require_choice, require_count, require_key
from ssjax.backend.no_gradient import refuse_gradient
from ssjax.backend.trees import take
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.results import Step
from ssjax.filters.kalman.step import GaussianState, kalman_step
from ssjax.filters.particle.dynamics import GeneralRow, LinearRow, Row, States, scatter
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import auxiliary, fast_keys, mixtures, resampling
from ssjax.math.sampling.resampling import SCHEMES, Scheme
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.constraints import REAL
from ssjax.models.general import GeneralModel, When
from ssjax.models.parameters import ParameterLike, checked, parameter


class ParticleState(NamedTuple):
    """The state of a general particle filter."""

    states: Float[Array, "particles n"]
    log_weights: Float[Array, " particles"]
    learned: PyTree
    """Each particle's parameters for `LiuWest`, or its statistics for `Storvik`."""
    exact: Belief | None
    """For a model that starts diffuse, the Kalman filter's belief for as long as that lasts."""
    key: PRNGKeyArray
    clock: Clock


class ParticleInfo(NamedTuple):
    """A general particle filter's own outputs."""

    effective_sample_size: Float[Array, ""]
    parameter_mean: PyTree
    """The posterior mean, shaped like the model's parameters; None if they are not learned."""
    parameter_deviation: PyTree
    """The posterior standard deviation, likewise."""


class ParticleFilter(CompiledMethod[ParticleState]):
    """Sequential importance resampling. A subclass says what differs from the bootstrap filter."""

    stochastic = True

    particles: int = eqx.field(static=True)
    resampling: Scheme = eqx.field(static=True)
    resample_below: Float[Array, ""] = parameter(REAL, learned=False)

    _looks_ahead: ClassVar[bool] = False
    _needs: ClassVar[str | None] = None
    """The field of a `GeneralModel` that the method learns parameters from."""

    def __init__(
        self,
        particles: int = 1000,
        *,
        resampling: Scheme = "systematic",
        resample_below: ParameterLike = 0.5,
    ) -> None:
        require_choice("resampling", resampling, SCHEMES)
        require("resample_below", resample_below, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        self.resample_below = checked(self, "resample_below", resample_below, ndim=0)
        self.particles = require_count("particles", particles)
        self.resampling = resampling

    def _first_learned(self, model: Any, key: PRNGKeyArray) -> PyTree:
        """What each particle knows of the parameters before any row."""
        return None

    def _centres(self, model: Any, state: ParticleState) -> PyTree:
        """Each particle's parameters, for looking ahead and forecasting."""
        shared = model.parameters if isinstance(model, GeneralModel) else None
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.particles, *x.shape)), shared)

    def _parameters(
        self, key: PRNGKeyArray, model: Any, state: ParticleState, ancestors: Int[Array, " size"]
    ) -> PyTree:
        """The parameters with which each descendant moves."""
        return self._centres(model, state)

    def _learn(
        self, row: Any, old: PyTree, parameters: PyTree, previous: States, states: States, y: Array
    ) -> PyTree:
        """What each particle knows of the parameters after the row."""
        return None

    def check_model(self, model: Any) -> None:
        name = type(self).__name__
        if self._needs is not None and getattr(model, self._needs, None) is None:
            raise TypeError(
                f"{name} learns parameters, so it needs a GeneralModel with `{self._needs}`. To "
                "learn the scales of a linear model, use LearningSMC."
            )
        if not isinstance(model, GeneralModel | LinearModel):
            raise TypeError(
                f"{name} needs a GeneralModel or a linear model, but got {type(model).__name__}."
            )
        if isinstance(model, LinearModel):
            noise = concrete(linalg.diagonal(model.emission_at(jnp.asarray(0)).cov))
            if noise is not None and not noise.all():
                raise ValueError(
                    f"{name} needs observation noise on every channel: no particle can hit an "
                    "exact observation. Add `Noise`, or use Kalman."
                )

    def initial_state(self, model: Any, key: PRNGKeyArray | None) -> ParticleState:
        key, first = fast_keys.split_off(require_key(key, type(self).__name__))
        log_weights = jnp.full(self.particles, -math.log(self.particles), model.dtype)
        learned, clock = self._first_learned(model, first), Clock.start(model.dtype)
        if isinstance(model, LinearModel):
            prior = model.prior()
            exact = None if prior.start is None else prior
            return ParticleState(self._drawn(first, prior), log_weights, learned, exact, key, clock)

        def any_state(state: ParticleState) -> Array:
            parameters = self._parameters(key, model, state, jnp.arange(self.particles))
            return jnp.atleast_1d(model.initial(key, jax.tree.map(lambda x: x[0], parameters)))

        # The first row draws the states, with the parameters that it weighs them by.
        state = ParticleState(log_weights, log_weights, learned, None, key, clock)
        shape = jax.eval_shape(any_state, state).shape
        if len(shape) != 1:
            raise ValueError(f"`initial` must return a vector, but returns shape {shape}.")
        return state._replace(states=jnp.zeros((self.particles, *shape), model.dtype))

    def _drawn(self, key: PRNGKeyArray, belief: Belief) -> States:
        means = jnp.broadcast_to(belief.mean, (self.particles, belief.mean.size))
        return scatter(key, means, belief.finite_cov)

    def advance(
        self, model: Any, state: ParticleState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[ParticleState, Step]:
        index = state.clock.row
        if self._needs is not None:
            y, _ = refuse_gradient(type(self).__name__, (y, model.parameters))
        if isinstance(model, GeneralModel):
            row = GeneralRow(model, When(index, jnp.ones((), y.dtype) if dt is None else dt))
        else:
            row = LinearRow(model.transition_at(index, dt), model.emission_at(index))
        key, spent = fast_keys.split_off(state.key)

        def sampled() -> tuple[ParticleState, Step]:
            return self._advance(spent, model, row, state, y)

        def exactly() -> tuple[ParticleState, Step]:
            # A diffuse state cannot be sampled, so the particles begin where it ends.
            assert state.exact is not None and isinstance(model, LinearModel)
            after, step = kalman_step(model, GaussianState(state.exact, state.clock), y, dt)
            info = ParticleInfo(jnp.asarray(self.particles, y.dtype), None, None)
            states = self._drawn(spent, after.belief)
            return state._replace(states=states, exact=after.belief), step._replace(info=info)

        if state.exact is None or state.exact.start is None:
            new, step = sampled()
        else:
            new, step = lax.cond(state.exact.in_diffuse_phase, exactly, sampled)
        return new._replace(key=key, clock=state.clock.tick(dt)), step

    def _advance(
        self, key: PRNGKeyArray, model: Any, row: Row, state: ParticleState, y: Array
    ) -> tuple[ParticleState, Step]:
        keys = jax.random.split(key, 5)
        guesses = jnp.zeros_like(state.log_weights)
        if self._looks_ahead:
            centres = self._centres(model, state)
            guesses = row.log_densities(centres, row.look_ahead(keys[0], centres, state.states), y)
            if isinstance(row, GeneralRow):
                guesses = jnp.where(row.when.row == 0, 0, guesses)
            guesses = auxiliary.defended(state.log_weights, guesses)
        ancestors, before = auxiliary.first_stage(
            keys[1], state.log_weights, guesses, self.resampling, self.resample_below
        )
        parameters = self._parameters(keys[2], model, state, ancestors)
        previous, old = take((state.states, state.learned), ancestors)
        states = row.move(keys[3], parameters, previous)
        log_weights, log_density = resampling.normalize(
            before + row.log_densities(parameters, states, y)
        )
        if self._looks_ahead:
            # These particles were chosen with the observation in view, and a forecast must not be.
            centres = self._centres(model, state)
            ahead = (
                state.log_weights,
                row.observe(centres, row.move(keys[4], centres, state.states)),
            )
        else:
            ahead = before, row.observe(parameters, states)
        expected = mixtures.moments_if_known(jnp.exp(ahead[0]), *ahead[1])
        weights = jnp.exp(log_weights)
        info = ParticleInfo(
            resampling.effective_sample_size(log_weights),
            *_mean_and_deviation(weights, None if self._needs is None else parameters),
        )
        log_density = jnp.where(jnp.all(jnp.isnan(y)), 0, log_density)
        learned = self._learn(row, old, parameters, previous, states, y)
        state = state._replace(states=states, log_weights=log_weights, learned=learned)
        return state, Step(*mixtures.moments(weights, states), *expected, log_density, info)


def _mean_and_deviation(weights: Array, parameters: PyTree) -> tuple[PyTree, PyTree]:
    def deviation(x: Array, mean: Array) -> Array:
        return linalg.safe_sqrt(mixtures.average(weights, (x - mean) ** 2))

    means = jax.tree.map(lambda x: mixtures.average(weights, x), parameters)
    return means, jax.tree.map(deviation, parameters, means)
