"""The method: its settings, its state and its step."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import require, require_choice, require_count, require_key
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import run, starting_state, warn_of_unused_step
from ssjax.core.results import ForwardPass, Step
from ssjax.core.series import Series
from ssjax.filters.rbpf import proposal as guided
from ssjax.filters.rbpf.bank import Bank, scalings_at
from ssjax.filters.rbpf.smoother import smooth_by_backward_simulation
from ssjax.filters.rbpf.state import RBPFInfo, RBPFState
from ssjax.math.gaussian.belief import Belief, with_diffuse_phase
from ssjax.math.sampling import draws, resampling
from ssjax.math.sampling.fast_keys import split_off
from ssjax.math.sampling.mixtures import reported_moments, stack_of
from ssjax.math.sampling.resampling import SCHEMES, Scheme, keep_gradient
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.constraints import PERSISTENCE, REAL
from ssjax.models.noise import Family, Gaussian, StudentT
from ssjax.models.noise.markov import KernelName, MixingState
from ssjax.models.noise.sources import PerComponent, Source, attach, check_noises
from ssjax.models.parameters import ParameterLike, checked, parameter


class RBPF(CompiledMethod[RBPFState]):
    """The noise-adaptive Rao-Blackwellised particle filter (Saha 2015).

    Each noise is Gaussian given a mixing variable v. Particles carry the variables, and a Kalman
    filter for each carries the state: `p(x | y) = sum_i w_i N(m_i, P_i)`. Use it for heavy-tailed
    or skewed noise, or noise whose size comes and goes. It is exact as the particles grow in
    number, and its likelihood estimate is unbiased. The gradient of the log-likelihood is a
    consistent estimate of the score (Scibior and Wood 2021). A step costs about two Kalman steps
    for each particle.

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
    proposal: str = eqx.field(static=True)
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
        forward = run(model, self, series, state=start, record=lambda state, _: state)
        smoothed = smooth_by_backward_simulation(
            model, self._sources(model), series, start, forward.records, self.smoothing_paths
        )
        return smoothed, forward

    def _sources(self, model: LinearModel) -> dict[str, Source]:
        families = self.transition_noise, self.observation_noise
        return attach(model, *families, self.correlation, self.kernel, self.per_component)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> RBPFState:
        size, sources = self.particles, self._sources(model)
        key, fast = split_off(require_key(key, "RBPF"))
        keys = jax.random.split(fast, len(sources))
        mixing, log_weights = {}, jnp.full(size, -math.log(size), model.dtype)
        for own_key, (name, source) in zip(keys, sources.items(), strict=True):
            value = source.kernel.law.draw(own_key, (size, source.count))
            mixing[name] = MixingState(value, jnp.zeros_like(value))
            log_weights += keep_gradient(jnp.sum(source.kernel.law.log_density(value), axis=1))
        beliefs = stack_of(model.prior(), size)
        return RBPFState(beliefs, mixing, log_weights, key, Clock.start(model.dtype))

    def advance(
        self, model: LinearModel, state: RBPFState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[RBPFState, Step]:
        row, sources = state.clock.row, self._sources(model)
        bank = Bank(
            sources, model.transition_at(row, dt), model.shocks_at(row, dt), model.emission_at(row)
        )
        key, fast = split_off(state.key)
        resampling_key, *keys = jax.random.split(fast, 1 + 3 * len(sources))
        ancestors, log_weights = resampling.resample_if_needed(
            resampling_key, state.log_weights, self.resampling, self.resample_below
        )
        previous = {name: state.mixing[name].value[ancestors] for name in sources}
        drawn, uniforms = _draw(keys, sources, previous, guided.UNIFORMS * self._guided)

        def advance(beliefs: Belief) -> tuple[Belief, tuple[dict[str, MixingState], Array, Step]]:
            expected = bank.forecast(beliefs, jnp.exp(log_weights), previous, drawn)
            mixing, correction = drawn, 0
            if sources and self._guided:
                fixed, held = lax.stop_gradient((bank, beliefs))
                base = {n: guided.baseline(s, previous[n]) for n, s in fixed.sources.items()}
                surprises = fixed.surprises(held, base, lax.stop_gradient(y))
                mixing, correction = guided.propose(fixed.sources, drawn, base, surprises, uniforms)
            beliefs, innovations = bank.update(beliefs, scalings_at(sources, mixing), y)
            prior = log_weights + correction + _score_of_move(sources, previous, mixing)
            posterior, log_density = resampling.normalize(prior + innovations.log_density)
            info = self._describe(model, sources, mixing, posterior)
            moments = reported_moments(jnp.exp(posterior), beliefs)
            return beliefs, (mixing, posterior, Step(*moments, *expected, log_density, info))

        beliefs = jax.tree.map(lambda x: x[ancestors], state.beliefs)
        beliefs, (mixing, posterior, step) = with_diffuse_phase(advance, beliefs)
        # A gap scores exactly zero, but its gradient is part of the telescoping sum.
        gap = jnp.where(jnp.all(jnp.isnan(y)), keep_gradient(step.log_density), step.log_density)
        state = RBPFState(beliefs, mixing, posterior, key, state.clock.tick(dt))
        return state, step._replace(log_density=gap)

    @property
    def _guided(self) -> bool:
        return self.proposal == "guided"

    def _describe(
        self,
        model: LinearModel,
        sources: dict[str, Source],
        mixing: dict[str, MixingState],
        log_weights: Array,
    ) -> RBPFInfo:
        scalings, weights = scalings_at(sources, mixing), jnp.exp(log_weights)[:, None]

        def score(name: str, size: int) -> Array:
            shape = (size,) if self.per_component in (True, name) else ()
            if name not in scalings:
                return jnp.ones(shape, weights.dtype)
            return jnp.sum(weights * scalings[name].variance, axis=0).reshape(shape)

        return RBPFInfo(
            score("observation", model.channels),
            score("transition", len(model.shock_names)),
            resampling.effective_sample_size(log_weights),
        )


def _draw(
    keys: list[PRNGKeyArray], sources: dict[str, Source], previous: dict[str, Array], spare: int
) -> tuple[dict[str, MixingState], dict[str, Array]]:
    """Mixing variables from the kernels, and `spare` uniform draws for each of them."""
    drawn, uniforms = {}, {}
    for index, (name, source) in enumerate(sources.items()):
        uniform_key, link_key, value_key = keys[3 * index : 3 * index + 3]
        before = previous[name]
        block = draws.uniform(uniform_key, (1 + spare, *before.shape), before.dtype)
        link = source.kernel.draw_link(link_key, block[0], before)
        drawn[name], uniforms[name] = source.kernel.step(value_key, link, before), block[1:]
    return drawn, uniforms


def _score_of_move(
    sources: dict[str, Source], previous: dict[str, Array], mixing: dict[str, MixingState]
) -> Array | int:
    """Zeros with the gradient of the kernels' log density, through which tails are learned."""
    total = 0
    for name, source in sources.items():
        kernel, now = source.kernel, mixing[name]
        fresh = jnp.where(kernel.holds(now.link), 0, kernel.given(now.link).log_density(now.value))
        total += keep_gradient(jnp.sum(kernel.log_link(now, previous[name]) + fresh, axis=1))
    return total
