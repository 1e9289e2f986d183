"""The particle filter that learns its noises' scales and tails as it goes."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require, require_choice, require_count, require_key
from ssjax.backend.no_gradient import refuse_gradient
from ssjax.backend.trees import take
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.results import Step
from ssjax.filters.learning_smc import bridge, particles, simulation, summaries, z_score
from ssjax.filters.learning_smc.design import Design, read_row, spread
from ssjax.filters.learning_smc.history import History
from ssjax.filters.learning_smc.particles import Memory, Swarm
from ssjax.filters.learning_smc.prior import NoisePrior, check_prior, log_gammas, usable
from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.filters.learning_smc.survey import Survey, Units
from ssjax.filters.learning_smc.sweep import Problem
from ssjax.filters.learning_smc.z_score import Scene
from ssjax.math.gaussian.belief import with_infinite_variance
from ssjax.math.sampling import auxiliary, draws, fast_keys, resampling
from ssjax.math.sampling.resampling import SCHEMES, Scheme
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.constraints import FRACTION, REAL
from ssjax.models.parameters import ParameterLike, checked, parameter

Tree = TypeVar("Tree")


class LearningState(NamedTuple):
    """The state of `LearningSMC`. Its size does not depend on how many rows have passed."""

    swarm: Swarm
    log_weights: Float[Array, " particles"]
    survey: Survey
    history: History
    mixture: StudentMixture
    key: PRNGKeyArray
    clock: Clock


class LearningSMC(CompiledMethod[LearningState]):
    """Filter with unknown variances, and tell outliers from breaks (Wanjohi 2014, chapter 5).

    Each channel's noise and each named shock is `N(0, 1 / (precision weight))`, with an unknown
    precision and a heavy-tailed weight for every row; see `NoisePrior`. A weight near 0 marks an
    outlier or a break. Use it when the model's structure is known and its scales are not: those
    in the model are placeholders, `Fixed` or not, except that a zero stays zero.

    A particle holds hyperparameters, which move by shrinkage kernels (Liu and West 2001), the
    precisions' sufficient statistics (Storvik 2002), and a Kalman filter. A step costs
    O(particles (n^3 + lag n^2)). It has no gradient.

    Args:
        particles: How many.
        lag: How many later rows the smoothed weights wait for.
        prior: The prior on the noises. By default it takes its units from the data.
        proposal: How a row's weights are drawn: by "z_score", or along a tempered "bridge".
        start: Whether the particles are seeded by a "gibbs" run on the warm-up, or only ever
            come from the "prior".
        warmup: How many rows that run takes, from the first forecast error on.
        shrinkage: How much of a hyperparameter its kernel keeps.
        resampling: The scheme.
        resample_below: Resample when the effective sample size is under this share of the
            particles; at every row if 1.
    """

    stochastic = True

    prior: NoisePrior
    particles: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    proposal: str = eqx.field(static=True)
    start: str = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    resampling: Scheme = eqx.field(static=True)
    shrinkage: Float[Array, ""] = parameter(FRACTION, learned=False)
    resample_below: Float[Array, ""] = parameter(REAL, learned=False)

    def __init__(
        self,
        particles: int = 2000,
        *,
        lag: int = 5,
        prior: NoisePrior | None = None,
        proposal: Literal["z_score", "bridge"] = "z_score",
        start: Literal["gibbs", "prior"] = "gibbs",
        warmup: int = 20,
        shrinkage: ParameterLike = 0.98,
        resampling: Scheme = "systematic",
        resample_below: ParameterLike = 0.5,
    ) -> None:
        self.particles = require_count("particles", particles)
        self.lag = require_count("lag", lag, minimum=0)
        self.warmup = require_count("warmup", warmup)
        self.prior = NoisePrior() if prior is None else check_prior(prior)
        require_choice("proposal", proposal, ("z_score", "bridge"))
        require_choice("start", start, ("gibbs", "prior"))
        require_choice("resampling", resampling, SCHEMES)
        require("resample_below", resample_below, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        self.proposal, self.start, self.resampling = proposal, start, resampling
        self.shrinkage = checked(self, "shrinkage", shrinkage, ndim=0)
        self.resample_below = checked(self, "resample_below", resample_below, ndim=0)

    def check_model(self, model: Any) -> None:
        super().check_model(model)
        check_prior(self.prior, model)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> LearningState:
        key = require_key(key, "LearningSMC")
        size, n, p, dtype = self.particles, model.state_size, model.channels, model.dtype
        survey, clock, origin = Survey.start(model, dtype), Clock.start(dtype), model.prior()
        m = survey.reference.size
        swarm = Swarm.stand_in(self.prior, origin, size, self.lag, p, m)
        design, _ = read_row(model, survey.reference, clock.row, None, jnp.zeros(p, dtype))
        # The first forecast error comes after the n rows that pin the survey's pilot down.
        history = History.start(design, origin, max(self.warmup + n, self.lag + 1))
        log_weights = jnp.full(size, -math.log(size), dtype)
        mixture = self.prior._mixture
        return LearningState(swarm, log_weights, survey, history, mixture, key, clock)

    def advance(
        self, model: LinearModel, state: LearningState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[LearningState, Step]:
        key, fast_key = fast_keys.split_off(state.key)
        seed_key, move_key, look_key = jax.random.split(fast_key, 3)
        design, reference = refuse_gradient(
            "LearningSMC", read_row(model, state.survey.reference, state.clock.row, dt, y)
        )
        survey = state.survey.with_model(design, reference)
        expected = self._forecast(design, state, survey.units(self.prior))
        survey = survey.with_observation(design)
        units = survey.units(self.prior)
        state = self._seeded(seed_key, model, state._replace(survey=survey), units)
        swarm, log_weights, log_density, variances, noises = self._assimilate(
            move_key, design, state, units
        )
        history = state.history.with_row(design, reference)

        weights, shares, p = jnp.exp(log_weights), swarm.knowledge.shares, y.size
        seen = summaries.mean_weights(state.mixture, weights, shares, noises, design.active)
        info = summaries.LearningInfo(
            seen[:p],
            seen[p:],
            summaries.look_back(look_key, state.mixture, history.designs, swarm, weights, self.lag),
            summaries.parameter_posterior(weights, variances, shares, reference > 0, p),
            resampling.effective_sample_size(log_weights),
        )
        filtered = summaries.capped_moments(
            weights, swarm.tracks.belief.mean, swarm.window.cov[:, -1]
        )
        clock = state.clock.tick(dt)
        state = LearningState(swarm, log_weights, survey, history, state.mixture, key, clock)
        return state, Step(*filtered, *expected, log_density, info)

    def _forecast(self, design: Design, state: LearningState, units: Units) -> tuple[Array, Array]:
        """The forecast of an ordinary row, whose weights are 1: a Cauchy noise has no variance."""
        swarm = state.swarm
        outlooks = jax.vmap(design.outlook)(swarm.tracks.belief)
        variances = swarm.knowledge.rate(self.prior, units.values) / swarm.drawn
        covs = outlooks.cov + jax.vmap(spread, (None, 0))(design.loadings, variances)
        mean, cov = summaries.capped_moments(jnp.exp(state.log_weights), outlooks.mean, covs)
        return mean, with_infinite_variance(cov, outlooks.unknown[0])

    def _seeded(
        self, key: PRNGKeyArray, model: LinearModel, state: LearningState, units: Units
    ) -> LearningState:
        """During the warm-up, start afresh from the rows so far whenever they say much more."""
        designs, origin, age, seeded = state.history
        due = state.history.has_new(units)
        if self.start == "gibbs":
            due = due | state.history.has_grown(self.warmup) | state.history.has_drifted(units)
        due = due & (age <= self.warmup)

        def seed(old: tuple[Swarm, Array]) -> tuple[Swarm, Array]:
            start = state.survey.in_units(model, origin, units)
            problem = Problem(self.prior, units.values, start, designs)
            if self.start == "prior":
                return particles.seed_from_prior(key, problem, old[0])
            return particles.seed_by_gibbs(key, problem, old[0])

        swarm, log_weights = _when(due, seed, (state.swarm, state.log_weights))
        age = jnp.minimum(age + state.survey.begun, self.warmup + 1)
        history = History(designs, origin, age, jnp.where(due & units.known, units.values, seeded))
        return state._replace(swarm=swarm, log_weights=log_weights, history=history)

    def _assimilate(
        self, key: PRNGKeyArray, design: Design, state: LearningState, units: Units
    ) -> tuple[Swarm, Array, Array, Array, Array]:
        """Returns the particles, their log-weights, the log density, the variances and noises."""
        swarm, (p, m) = state.swarm, design.loadings.shape
        keys = jax.random.split(key, 6)
        normals = draws.normal(keys[0], (self.particles, p + 2 * m), design.y.dtype)
        tracked, fresh = jnp.split(normals, [m], axis=1)
        variances = swarm.knowledge.rate(self.prior, units.values) / swarm.drawn
        outlooks = jax.vmap(design.outlook)(swarm.tracks.belief)
        scene = Scene.of(state.mixture, design, outlooks.unknown[0], units)
        shares = swarm.knowledge.shares
        trial = z_score.try_cells(keys[5], scene, outlooks, variances, shares)
        guesses = auxiliary.defended(state.log_weights, jnp.sum(trial.log_guess, axis=0))

        def renew(old: tuple) -> tuple:
            log_weights, swarm, trial, *rest = old
            ancestors, new = auxiliary.first_stage(
                keys[1], log_weights, guesses, self.resampling, 1
            )
            knowledge = particles.jittered(
                keys[2], swarm.knowledge, jnp.exp(log_weights), ancestors, self.shrinkage
            )
            swarm = take(swarm, ancestors)._replace(knowledge=knowledge)
            trial = jax.tree.map(lambda x: x[..., ancestors], trial)
            return new, swarm, trial, *take(rest, ancestors)

        size = resampling.effective_sample_size(state.log_weights + guesses)
        needed = (size < self.resample_below * self.particles) | (self.resample_below >= 1)
        # The kernels take effect at the next row: this one keeps the values that were tried.
        log_weights, swarm, trial, outlooks, variances, shares = _when(
            needed, renew, (state.log_weights, swarm, trial, outlooks, variances, shares)
        )
        if self.proposal == "bridge":
            ancestors, weights, log_weights = bridge.cross(
                keys[3], scene, outlooks, variances, shares, log_weights, self.resampling
            )
            swarm, outlooks, variances = take((swarm, outlooks, variances), ancestors)
        else:
            weights, log_ratios = z_score.propose(keys[3], scene, trial, variances, shares)
            log_weights = log_weights + log_ratios

        tracks, traces, innovations = simulation.forward(
            design, swarm.tracks, variances, weights, tracked
        )
        noises = jax.vmap(simulation.filtered_noises, (None, 0, 0, 0, 0, 0))(
            design.loadings, outlooks, innovations, variances, weights, fresh
        )
        counted, knowledge = design.active & units.known, swarm.knowledge
        knowledge = knowledge._replace(
            count=knowledge.count + counted,
            squares=knowledge.squares + jnp.where(counted, weights * noises**2 * variances, 0),
        )
        window = swarm.window.with_row(Memory.of(tracks, traces))
        swarm = Swarm(
            knowledge, usable(*log_gammas(keys[4], knowledge.shape(self.prior))), tracks, window
        )
        log_weights, log_density = resampling.normalize(log_weights + innovations.log_density)
        # With no cell scored, the sum of the weights is only a noisy estimate of 1.
        log_density = jnp.where(jnp.any(innovations.log_density != 0), log_density, 0)
        return swarm, log_weights, log_density, variances, noises


def _when(condition: Bool[Array, ""], change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if the condition holds. Unlike `lax.cond`, this stays lazy under `vmap`."""
    done = jnp.asarray(False)
    return lax.while_loop(lambda c: c[0], lambda c: (done, change(c[1])), (condition, value))[1]
