"""The RBPF method and its settings."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import require, require_choice, require_count, require_key
from ssjax.backend.trees import take
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import run, starting_state, warn_of_unused_step
from ssjax.core.predictive import observed_mixture, quantiles_ahead
from ssjax.core.results import FilterResult, ForwardPass, Step
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_particles
from ssjax.filters.misfit import warn_of_misfit
from ssjax.filters.rbpf.bank import KalmanBank, scalings_at
from ssjax.filters.rbpf.smoother import smooth_by_backward_simulation
from ssjax.filters.rbpf.state import RBPFInfo, RBPFState
from ssjax.filters.rbpf.step import rbpf_step
from ssjax.filters.start.mixture import closed_mixture_start
from ssjax.filters.start.verdicts import SlotRecord, without_cells
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling.mixtures import stack_of
from ssjax.math.sampling.quantiles import NormalMixture
from ssjax.math.sampling.resampling import SCHEMES, Scheme, effective_sample_size, keep_gradient
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import PERSISTENCE, REAL
from ssjax.models.noise import Family, Gaussian, StudentT
from ssjax.models.noise.markov import KernelName, MixingState, draw_chain
from ssjax.models.noise.sources import (
    Conditioned,
    PerComponent,
    Source,
    attach,
    check_noises,
    scale_emission,
)
from ssjax.models.parameters import ParameterLike, checked, parameter

# A forecast copies the particles until it has this many paths, as its quantiles lie in the tails.
_FORECAST_PATHS = 4000


class RBPF(CompiledMethod[RBPFState]):
    """The noise-adaptive Rao-Blackwellised particle filter (Saha 2015).

    Each noise is Gaussian given a mixing variable v. Particles carry the variables, and a Kalman
    filter for each carries the state: `p(x | y) = sum_i w_i N(m_i, P_i)`. Use it for heavy-tailed
    or skewed noise, or noise whose size comes and goes. It is exact as the particles grow in
    number, and its likelihood estimate is unbiased. The gradient of the log-likelihood is a
    consistent estimate of the score (Scibior and Wood 2021). A step costs about two Kalman steps
    for each particle. If later rows show that a row of a diffuse start was a gross outlier, the
    Kalman filters restart without it, and the results are then approximate.

    Args:
        particles: The number of Kalman filters.
        observation_noise: A family from `ssjax.noise`, with the model's R as its scale matrix.
            By default `StudentT(df=4)`, or Gaussian if `transition_noise` is given.
        transition_noise: A family with the model's Q as its scale matrix; Gaussian by default.
        correlation: Between a mixing variable at one row and at the next; 0 is independence.
        kernel: How the variables persist. "sticky" ones stay exactly as they are, with probability
            `correlation`. "autoregressive" ones drift, and need a gamma or inverse-gamma law.
        per_component: Whether each channel and each shock has a mixing variable of its own, in
            place of one for the vector. "observation" or "transition" says so of one noise.
        proposal: "guided" looks at the observation. "bootstrap" draws from the kernel alone, which
            is cheaper, but collapses on an outlier that no particle has drawn.
        resampling: "multinomial", "stratified", "systematic" or "residual".
        resample_below: Resample when the effective sample size is under this share of the
            particles: 1 is always, and 0 never.
        smoothing_paths: How many paths of the mixing variables `smooth` averages over.
    """

    stochastic = True

    particles: int = eqx.field(static=True)
    observation_noise: Family
    transition_noise: Family
    kernel: KernelName = eqx.field(static=True)
    per_component: PerComponent = eqx.field(static=True)
    proposal: Literal["guided", "bootstrap"] = eqx.field(static=True)
    resampling: Scheme = eqx.field(static=True)
    smoothing_paths: int = eqx.field(static=True)
    correlation: Float[Array, ""] = parameter(PERSISTENCE, learned=False)
    resample_below: Float[Array, ""] = parameter(REAL, learned=False)

    def __init__(
        self,
        particles: int = 100,
        *,
        observation_noise: Family | None = None,
        transition_noise: Family | None = None,
        correlation: ParameterLike = 0.0,
        kernel: KernelName = "sticky",
        per_component: PerComponent = False,
        proposal: Literal["guided", "bootstrap"] = "guided",
        resampling: Scheme = "systematic",
        resample_below: float = 0.5,
        smoothing_paths: int = 32,
    ) -> None:
        if observation_noise is None:
            observation_noise = StudentT() if transition_noise is None else Gaussian()
        if transition_noise is None:
            transition_noise = Gaussian()
        check_noises(transition_noise, observation_noise, correlation, kernel, per_component)
        require_choice("proposal", proposal, ("guided", "bootstrap"))
        require_choice("resampling", resampling, SCHEMES)
        require("resample_below", resample_below, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        self.particles = require_count("particles", particles)
        self.observation_noise = observation_noise
        self.transition_noise = transition_noise
        self.correlation = checked(self, "correlation", correlation, ndim=0)
        self.kernel = kernel
        self.per_component = per_component
        self.proposal = proposal
        self.resampling = resampling
        self.resample_below = checked(self, "resample_below", resample_below, ndim=0)
        self.smoothing_paths = require_count("smoothing_paths", smoothing_paths)

    def warn_of_trouble(self, model: LinearModel, result: FilterResult, ys: np.ndarray) -> None:
        warn_of_misfit(self, model, result, ys)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> RBPFState:
        sources = self._sources(model)
        next_key, *source_keys = jax.random.split(require_key(key, "RBPF"), 1 + len(sources))
        mixing = {}
        log_weights = jnp.full(self.particles, -math.log(self.particles), model.dtype)
        for source_key, (name, source) in zip(source_keys, sources.items(), strict=True):
            law = source.kernel.law
            value = law.draw(source_key, (self.particles, source.count))
            mixing[name] = MixingState(value=value, link=jnp.zeros_like(value))
            # Draws carry no gradient, so the weights take that of their density.
            log_weights += keep_gradient(jnp.sum(law.log_density(value), axis=1))
        start = None
        if "observation" in sources:
            shocks = len(model.shock_names)
            start = closed_mixture_start(model.prior(), channels=model.channels, shocks=shocks)
        return RBPFState(
            beliefs=stack_of(model.prior(), self.particles),
            mixing=mixing,
            log_weights=log_weights,
            key=next_key,
            clock=Clock.start(model.dtype),
            start=start,
        )

    def advance(
        self, model: LinearModel, state: RBPFState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[RBPFState, Step]:
        index = state.clock.row
        bank = KalmanBank(
            sources=self._sources(model),
            transition=model.dynamics_at(index, dt),
            shocks=model.shocks_at(index, dt),
            emission=model.emission_at(index),
        )
        state, step = rbpf_step(
            state,
            bank,
            y,
            guided=self.proposal == "guided",
            scheme=self.resampling,
            resample_below=self.resample_below,
        )
        info = self._info(model, bank.sources, state)
        return state._replace(clock=state.clock.tick(dt)), step._replace(info=info)

    def smoothing_pass(
        self,
        model: LinearModel,
        series: Series,
        *,
        key: PRNGKeyArray | None,
        state: RBPFState | None,
    ) -> tuple[Belief, ForwardPass]:
        warn_of_unused_step(self, RBPF, "its smoother")
        start = starting_state(model, self, series, key, state)

        def record(state: RBPFState, step: Step) -> tuple[RBPFState, SlotRecord | None]:
            if state.start is None:
                return state, None
            withdrawn = state.start.withdrawn.astype(series.ys.dtype)
            slots = SlotRecord(rows=state.start.augmented.rows, values=withdrawn)
            return state._replace(start=None), slots

        forward = run(model, self, series, state=start, record=record)
        states, slots = forward.records
        if slots is not None:
            components = model.channels + len(model.shock_names)
            series = without_cells(series, slots, components, start.clock.row)
        smoothed = smooth_by_backward_simulation(
            model,
            self._sources(model),
            series,
            start._replace(start=None),
            states,
            self.smoothing_paths,
        )
        return smoothed, forward._replace(records=states)

    def forecast_quantiles(
        self,
        model: LinearModel,
        future: Series,
        state: RBPFState,
        probabilities: Float[Array, " q"],
    ) -> Float[Array, "steps q p"]:
        sources = self._sources(model)

        def law_of_row(state: RBPFState, row: Index, dt: TimeDelta) -> NormalMixture:
            return observed_mixture(
                state.log_weights,
                state.beliefs,
                lambda scalings: scale_emission(model.emission_at(row), scalings),
                scalings_at(sources, state.mixing),
            )

        copies = math.ceil(_FORECAST_PATHS / self.particles)
        originals = jnp.repeat(jnp.arange(self.particles), copies)
        paths = RBPFState(
            beliefs=take(state.beliefs, originals),
            mixing=take(state.mixing, originals),
            log_weights=state.log_weights[originals] - math.log(copies),
            key=state.key,
            clock=state.clock,
        )
        return quantiles_ahead(model, self, future, paths, probabilities, law_of_row=law_of_row)

    def draw_scenario(
        self, model: LinearModel, future: Series, state: RBPFState, key: PRNGKeyArray
    ) -> tuple[Conditioned, Float[Array, " n"]]:
        sources = self._sources(model)
        state_key, *source_keys = jax.random.split(key, 1 + len(sources))
        particle, present = draw_from_particles(state_key, state.log_weights, state.beliefs)
        paths = {}
        for source_key, (name, source) in zip(source_keys, sources.items(), strict=True):
            latest = state.mixing[name].value[particle]
            chain = draw_chain(source_key, source.kernel, len(future.ys), source.count, latest)
            paths[name] = source.at(chain)
        return Conditioned(model, paths, first=state.clock.row), present

    def _sources(self, model: LinearModel) -> dict[str, Source]:
        return attach(
            model,
            self.transition_noise,
            self.observation_noise,
            self.correlation,
            self.kernel,
            self.per_component,
        )

    def _info(self, model: LinearModel, sources: dict[str, Source], state: RBPFState) -> RBPFInfo:
        scalings = scalings_at(sources, state.mixing)
        weights = jnp.exp(state.log_weights)[:, None]

        def posterior_mean(name: str, components: int) -> Array:
            shape = (components,) if self.per_component in (True, name) else ()
            if name not in sources:
                # The mixing variable of a Gaussian noise is always 1.
                return jnp.ones(shape, weights.dtype)
            return jnp.sum(weights * scalings[name].variance, axis=0).reshape(shape)

        return RBPFInfo(
            observation_mixing=posterior_mean("observation", model.channels),
            transition_mixing=posterior_mean("transition", len(model.shock_names)),
            effective_sample_size=effective_sample_size(state.log_weights),
        )
