"""The particle filter that learns its noises' scales and tails as it goes."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require, require_choice, require_count, require_key
from ssjax.backend.no_gradient import refuse_gradient
from ssjax.backend.trees import take
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.predictive import observed_mixture, quantiles_ahead
from ssjax.core.results import FilterResult, Step
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_particles
from ssjax.filters.learning_smc import bridge, seeding, summaries, trouble, z_score
from ssjax.filters.learning_smc.particles import LagBuffer, Particles, move_hyperparameters
from ssjax.filters.learning_smc.prior import NoisePrior, check_prior
from ssjax.filters.learning_smc.random_inputs import RandomInputs
from ssjax.filters.learning_smc.row_buffer import RowBuffer
from ssjax.filters.learning_smc.scale_estimator import ScaleEstimator, Units
from ssjax.filters.learning_smc.scenario import GivenVariances
from ssjax.filters.learning_smc.simulation_smoother import draw_filtered_noises, simulate_forward
from ssjax.filters.learning_smc.statistics import floored_gamma_draws
from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.filters.learning_smc.sweep import GibbsTarget
from ssjax.filters.learning_smc.system import (
    Predictive,
    UnitScaleSystem,
    cov_from_loadings,
    unit_scale_system,
)
from ssjax.filters.learning_smc.z_score import ProposalContext, ProposalDraw
from ssjax.filters.misfit import warn_of_misfit
from ssjax.math.gaussian.belief import Emission, with_infinite_variance
from ssjax.math.sampling import auxiliary, draws, resampling
from ssjax.math.sampling.quantiles import NormalMixture
from ssjax.math.sampling.resampling import SCHEMES, Scheme
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import FRACTION, REAL
from ssjax.models.inputs import RowsFrom
from ssjax.models.parameters import ParameterLike, checked, parameter

Tree = TypeVar("Tree")

# A restart waits for a multiple of this many rows. Under `vmap` every series pays for each
# seeding, and this makes those of different series coincide.
_RESTART_INTERVAL = 10


class LearningState(NamedTuple):
    """The state of `LearningSMC`. Its size does not depend on how many rows have passed."""

    particles: Particles
    log_weights: Float[Array, " particles"]
    scale_estimator: ScaleEstimator
    row_buffer: RowBuffer
    mixture: StudentMixture
    key: PRNGKeyArray
    clock: Clock


class _PredictedParticles(NamedTuple):
    """The particles before their Kalman step, with the parameters that they use at this row."""

    particles: Particles
    log_weights: Float[Array, " size"]
    predictives: Predictive
    variances: Float[Array, "size m"]
    shares: Float[Array, "size m d"]


class _UpdatedParticles(NamedTuple):
    """The particles after their Kalman step."""

    particles: Particles
    log_weights: Float[Array, " size"]
    log_density: Float[Array, ""]
    variances: Float[Array, "size m"]
    noises: Float[Array, "size m"]
    """A draw of the row's standardised noises, given the rows so far."""


class LearningSMC(CompiledMethod[LearningState]):
    """Filter with unknown variances, and tell outliers from breaks (Wanjohi 2014, chapter 5).

    Each channel's noise and each named shock is `N(0, 1 / (precision weight))`, with an unknown
    precision and a heavy-tailed weight for every row; see `NoisePrior`. A weight near 0 marks an
    outlier or a break. Use it when the model's structure is known and its scales are not: those
    in the model are placeholders, `Fixed` or not, except that a zero stays zero.

    A particle holds hyperparameters, which move by shrinkage kernels (Liu and West 2001), the
    precisions' sufficient statistics (Storvik 2002), and a Kalman filter. A step costs
    O(particles (n^3 + lag n^2)). It has no gradient.

    The scales are taken to be constant, so unusual first rows would bias them. When the forecast
    errors change in size for good, as after a quiet or a noisy start, the filter restarts: it
    takes new units and new particles from the latest rows, and forgets the earlier ones.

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
        self.proposal = proposal
        self.start = start
        self.resampling = resampling
        self.shrinkage = checked(self, "shrinkage", shrinkage, ndim=0)
        self.resample_below = checked(self, "resample_below", resample_below, ndim=0)

    def check_model(self, model: Any) -> None:
        super().check_model(model)
        check_prior(self.prior, model)

    def warn_of_trouble(self, model: LinearModel, result: FilterResult, ys: np.ndarray) -> None:
        """Warn of tied values, of a change of scale that was not followed, or of other misfit."""
        state: LearningState = result.state
        statistics = jax.tree.map(np.asarray, state.particles.statistics)
        variances = statistics.sum_of_squares / np.maximum(statistics.counts, 1)
        scales = np.sqrt(np.exp(np.asarray(state.log_weights)) @ variances)[: model.channels]
        ys = np.reshape(ys, (-1, model.channels))
        if trouble.warn_of_ties("`LearningSMC`", ys, scales, skips_constant_start=True):
            return
        monitor = jax.tree.map(np.asarray, state.scale_estimator.monitor)
        if not trouble.warn_of_unfollowed_change(monitor.change()):
            warn_of_misfit(self, model, result, ys)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> LearningState:
        key = require_key(key, "LearningSMC")
        dtype = model.dtype
        belief = model.prior()
        clock = Clock.start(dtype)
        estimator = ScaleEstimator.start(model, dtype)
        particles = Particles.start(
            self.prior,
            belief,
            size=self.particles,
            lag=self.lag,
            channels=model.channels,
            noises=estimator.reference_variances.size,
        )
        system, _ = unit_scale_system(
            model, estimator.reference_variances, clock.row, None, jnp.zeros(model.channels, dtype)
        )
        # The first forecast error comes after the rows that end the pilot filter's diffuse phase.
        buffered_rows = max(self.warmup + model.state_size, self.lag + 1)
        return LearningState(
            particles=particles,
            log_weights=jnp.full(self.particles, -math.log(self.particles), dtype),
            scale_estimator=estimator,
            row_buffer=RowBuffer.start(system, belief, buffered_rows),
            mixture=StudentMixture(degrees=self.prior.degrees),
            key=key,
            clock=clock,
        )

    def advance(
        self, model: LinearModel, state: LearningState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[LearningState, Step]:
        estimator = state.scale_estimator
        system, reference_variances = refuse_gradient(
            "LearningSMC",
            unit_scale_system(model, estimator.reference_variances, state.clock.row, dt, y),
        )
        random = RandomInputs.draw(state.key, system, self.particles, self.proposal)

        # The forecast comes first, since the observation may change the units.
        estimator = estimator.with_system(system, reference_variances)
        expected, expected_cov = self._forecast(system, state, estimator.units(self.prior))
        estimator = estimator.with_observation(system)
        restart = estimator.monitor.calls_for_restart(state.row_buffer.rows)
        restart = restart & (state.clock.row % _RESTART_INTERVAL == 0)
        estimator = _apply_if(restart, ScaleEstimator.restarted, estimator)
        units = estimator.units(self.prior)
        state = state._replace(scale_estimator=estimator)
        state = self._reseed_if_due(random.seeding_key, model, state, units, restart)

        predicted, noise_weights = self._resample_and_propose(random, system, state, units)
        updated = self._update(random, system, predicted, noise_weights, units)
        state = state._replace(
            particles=updated.particles,
            log_weights=updated.log_weights,
            row_buffer=state.row_buffer.with_row(system, reference_variances),
            key=random.next_key,
            clock=state.clock.tick(dt),
        )
        mean, cov = summaries.capped_moments(
            jnp.exp(state.log_weights),
            state.particles.filters.belief.mean,
            state.particles.lag_buffer.cov[:, -1],
        )
        return state, Step(
            mean=mean,
            cov=cov,
            expected=expected,
            expected_cov=expected_cov,
            log_density=updated.log_density,
            info=self._info(random, system, state, updated),
        )

    def forecast_quantiles(
        self,
        model: LinearModel,
        future: Series,
        state: LearningState,
        probabilities: Float[Array, " q"],
    ) -> Float[Array, "steps q p"]:
        """Unlike `expected_cov`, they include the noises' heavy tails."""
        channels = model.channels

        def law_of_row(state: LearningState, row: Index, dt: TimeDelta) -> NormalMixture:
            estimator = state.scale_estimator
            particles = state.particles
            system, _ = unit_scale_system(
                model, estimator.reference_variances, row, dt, future.ys[0]
            )
            # The beliefs have had their shocks, so only the channels' weights are left to draw.
            variances = particles.variances(self.prior, estimator.units(self.prior).values)
            shape = (2, self.particles, channels)
            uniforms = draws.uniform(jax.random.fold_in(state.key, row), shape, variances.dtype)
            weights, _ = state.mixture.draw(uniforms, particles.statistics.shares[:, :channels])

            def emission_of(variances: Float[Array, " p"]) -> Emission:
                cov = cov_from_loadings(system.channel_loadings, variances)
                return system.emission.with_cov(cov, independent=system.emission.independent)

            beliefs = particles.filters.belief
            own_variances = variances[:, :channels] / weights
            return observed_mixture(state.log_weights, beliefs, emission_of, own_variances)

        return quantiles_ahead(model, self, future, state, probabilities, law_of_row=law_of_row)

    def draw_scenario(
        self, model: LinearModel, future: Series, state: LearningState, key: PRNGKeyArray
    ) -> tuple[GivenVariances, Float[Array, " n"]]:
        """One particle's scales and tails hold for the whole path."""
        state_key, weight_key = jax.random.split(key)
        particles, estimator = state.particles, state.scale_estimator
        chosen, present = draw_from_particles(
            state_key, state.log_weights, particles.filters.belief
        )
        variances = particles.variances(self.prior, estimator.units(self.prior).values)[chosen]
        uniforms = draws.uniform(weight_key, (2, len(future.ys), variances.size), variances.dtype)
        weights, _ = state.mixture.draw(uniforms, particles.statistics.shares[chosen])
        by_row = RowsFrom(variances / weights, state.clock.row)
        return GivenVariances(model, estimator.reference_variances, by_row), present

    def _forecast(
        self, system: UnitScaleSystem, state: LearningState, units: Units
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The forecast of a row whose noise weights are 1: a Cauchy noise has no variance."""
        predictives = jax.vmap(system.predictive)(state.particles.filters.belief)
        variances = state.particles.variances(self.prior, units.values)
        noise_covs = jax.vmap(cov_from_loadings, in_axes=(None, 0))(system.loadings, variances)
        mean, cov = summaries.capped_moments(
            jnp.exp(state.log_weights), predictives.mean, predictives.cov + noise_covs
        )
        return mean, with_infinite_variance(cov, predictives.diffuse[0])

    def _reseed_if_due(
        self,
        key: PRNGKeyArray,
        model: LinearModel,
        state: LearningState,
        units: Units,
        restart: Bool[Array, ""],
    ) -> LearningState:
        """Seed from the buffer at a restart, and in the warm-up whenever it says much more."""
        buffer = state.row_buffer
        estimator = state.scale_estimator
        due = buffer.has_new_unit(units)
        if self.start == "gibbs":
            due = due | buffer.has_grown(self.warmup) | buffer.has_moved_unit(units)
        due = restart | (due & (buffer.warmup_rows <= self.warmup))

        def reseed(weighted: tuple[Particles, Array]) -> tuple[Particles, Array]:
            particles, _ = weighted
            target = GibbsTarget(
                prior=self.prior,
                units=units.values,
                initial_belief=estimator.rescale_prior(model, buffer.initial_belief, units),
                systems=buffer.systems,
            )
            if self.start == "prior":
                return seeding.seed_from_prior(key, target, like=particles)
            return seeding.seed_by_gibbs(key, target, like=particles)

        particles, log_weights = _apply_if(due, reseed, (state.particles, state.log_weights))
        new_buffer = buffer._replace(
            warmup_rows=jnp.minimum(
                buffer.warmup_rows + estimator.data_have_varied, self.warmup + 1
            ),
            seeded_units=jnp.where(due & units.known, units.values, buffer.seeded_units),
        )
        return state._replace(particles=particles, log_weights=log_weights, row_buffer=new_buffer)

    def _resample_and_propose(
        self, random: RandomInputs, system: UnitScaleSystem, state: LearningState, units: Units
    ) -> tuple[_PredictedParticles, Float[Array, "size m"]]:
        """The particles that go on, weighted by all but the likelihood, and their noise weights."""
        predicted = _PredictedParticles(
            particles=state.particles,
            log_weights=state.log_weights,
            predictives=jax.vmap(system.predictive)(state.particles.filters.belief),
            variances=state.particles.variances(self.prior, units.values),
            shares=state.particles.statistics.shares,
        )
        # All particles are diffuse in the same cells.
        context = ProposalContext.of(state.mixture, system, predicted.predictives.diffuse[0], units)
        draw = z_score.attribute_cells(
            random.for_cells, context, predicted.predictives, predicted.variances, predicted.shares
        )
        predicted, draw = self._first_stage(random, predicted, draw)

        if self.proposal == "bridge":
            sample = bridge.sample_bridge(
                random.bridge_key,
                random.for_noise_weights,
                context,
                predictives=predicted.predictives,
                variances=predicted.variances,
                shares=predicted.shares,
                log_weights=predicted.log_weights,
                scheme=self.resampling,
            )
            predicted = take(predicted, sample.ancestors)
            return predicted._replace(log_weights=sample.log_weights), sample.noise_weights
        noise_weights, log_ratios = z_score.propose_noise_weights(
            random.for_noise_weights, context, draw, predicted.variances, predicted.shares
        )
        return predicted._replace(log_weights=predicted.log_weights + log_ratios), noise_weights

    def _first_stage(
        self, random: RandomInputs, predicted: _PredictedParticles, draw: ProposalDraw
    ) -> tuple[_PredictedParticles, ProposalDraw]:
        """If need be, resample with the observation in view and move the hyperparameters.

        The moves take effect at the next row: this one keeps the values that `draw` was made with.
        """
        log_look_ahead = auxiliary.defensive_mixture(
            predicted.log_weights, jnp.sum(draw.log_predictive, axis=0)
        )

        def resample(
            before: tuple[_PredictedParticles, ProposalDraw],
        ) -> tuple[_PredictedParticles, ProposalDraw]:
            old, old_draw = before
            ancestors, log_weights = auxiliary.first_stage(
                random.resampling_key, old.log_weights, log_look_ahead, self.resampling, threshold=1
            )
            statistics = move_hyperparameters(
                random.kernel_key,
                old.particles.statistics,
                jnp.exp(old.log_weights),
                ancestors,
                self.shrinkage,
            )
            new = take(old, ancestors)
            new = new._replace(
                particles=new.particles._replace(statistics=statistics), log_weights=log_weights
            )
            return new, jax.tree.map(lambda x: x[..., ancestors], old_draw)

        sample_size = resampling.effective_sample_size(predicted.log_weights + log_look_ahead)
        needed = (sample_size < self.resample_below * self.particles) | (self.resample_below >= 1)
        return _apply_if(needed, resample, (predicted, draw))

    def _update(
        self,
        random: RandomInputs,
        system: UnitScaleSystem,
        predicted: _PredictedParticles,
        noise_weights: Float[Array, "size m"],
        units: Units,
    ) -> _UpdatedParticles:
        """Take each particle's Kalman step, and add a draw of its noises to its statistics."""
        particles = predicted.particles
        variances = predicted.variances
        filters, records, innovations = simulate_forward(
            system, particles.filters, variances, noise_weights, random.smoother_normals
        )
        noises = jax.vmap(draw_filtered_noises, in_axes=(None, 0, 0, 0, 0, 0))(
            system.loadings,
            predicted.predictives,
            innovations,
            variances,
            noise_weights,
            random.statistics_normals,
        )

        counted = system.active & units.known
        squares = jnp.where(counted, noise_weights * noises**2 * variances, 0)
        statistics = particles.statistics._replace(
            counts=particles.statistics.counts + counted,
            sum_of_squares=particles.statistics.sum_of_squares + squares,
        )
        shapes = statistics.posterior_shape(self.prior)
        log_gammas = draws.log_gamma(random.gamma_key, shapes, shapes.shape, shapes.dtype)
        particles = Particles(
            statistics=statistics,
            gamma_draws=floored_gamma_draws(log_gammas),
            filters=filters,
            lag_buffer=particles.lag_buffer.with_row(LagBuffer.of_row(filters, records)),
        )

        log_weights, log_sum = resampling.normalize(predicted.log_weights + innovations.log_density)
        return _UpdatedParticles(
            particles=particles,
            log_weights=log_weights,
            # With no cell scored, the sum of the weights is only a noisy estimate of 1.
            log_density=jnp.where(jnp.any(innovations.log_density != 0), log_sum, 0),
            variances=variances,
            noises=noises,
        )

    def _info(
        self,
        random: RandomInputs,
        system: UnitScaleSystem,
        state: LearningState,
        updated: _UpdatedParticles,
    ) -> summaries.LearningInfo:
        """The method's own outputs, from the state after the row."""
        channels = system.y.size
        particle_weights = jnp.exp(state.log_weights)
        shares = state.particles.statistics.shares
        noise_weights = summaries.mean_noise_weights(
            state.mixture, particle_weights, shares, updated.noises, system.active
        )
        lagged = summaries.smooth_at_lag(
            random.for_lagged_weights,
            state.mixture,
            state.row_buffer.systems,
            state.particles,
            particle_weights,
            self.lag,
        )
        present = state.scale_estimator.reference_variances > 0
        return summaries.LearningInfo(
            observation_weight=noise_weights[:channels],
            transition_weight=noise_weights[channels:],
            lagged=lagged,
            parameters=summaries.parameter_posterior(
                particle_weights, updated.variances, shares, present=present, channels=channels
            ),
            effective_sample_size=resampling.effective_sample_size(state.log_weights),
        )


def _apply_if(condition: Bool[Array, ""], change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if the condition holds, as a loop that runs once or not at all.

    Under `vmap`, `lax.cond` would always compute the change. A loop does so only if it is needed
    somewhere in the batch.
    """

    def is_pending(carry: tuple[Array, Tree]) -> Array:
        pending, _ = carry
        return pending

    def apply(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        _, value = carry
        return jnp.asarray(False), change(value)

    _, value = lax.while_loop(is_pending, apply, (condition, value))
    return value
