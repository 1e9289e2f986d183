"""What `LearningSMC` reports, and how each figure is read off the particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.filters.learning_smc.particles import LagBuffer, Particles
from ssjax.filters.learning_smc.simulation_smoother import simulate_backward
from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math import linalg
from ssjax.math.gaussian.belief import with_infinite_variance
from ssjax.math.sampling.mixtures import average, moments

# The probability beyond each end of an interval, and how many bisections find that end.
_TAIL_PROBABILITY = 0.025
_BISECTIONS = 12
# No particle's variance counts for more than this multiple of the particles' geometric mean.
_VARIANCE_CAP = 100.0


class LagSmoothed(NamedTuple):
    """A row as it looks `lag` rows later. An interval is the two ends of the central 95%."""

    observation_weight: Float[Array, "*time p"]
    """The posterior mean. A low one marks an outlier in that channel."""
    observation_weight_interval: Float[Array, "*time p 2"]
    """Its central 95% interval."""
    transition_weight: Float[Array, "*time k"]
    """The posterior mean. A low one marks a break in that shock."""
    transition_weight_interval: Float[Array, "*time k 2"]
    """Its central 95% interval."""
    mean: Float[Array, "*time n"]
    """The state's. One that was still diffuse at its own row keeps an infinite variance."""
    cov: Float[Array, "*time n n"]
    """The state's covariance."""


class ParameterPosterior(NamedTuple):
    """The parameters, given the rows so far. A scale is `precision^(-1/2)`."""

    observation_scale: Float[Array, " p"]
    """The posterior's geometric mean; zero for a noise that the model does not have."""
    observation_scale_interval: Float[Array, "p 2"]
    transition_scale: Float[Array, " k"]
    transition_scale_interval: Float[Array, "k 2"]
    observation_shares: Float[Array, "p d"]
    """The posterior mean of the probability of each of the prior's `degrees`."""
    transition_shares: Float[Array, "k d"]


class LearningInfo(NamedTuple):
    """The own outputs of `LearningSMC`. The k shocks are in the order of `model.shock_names`."""

    observation_weight: Float[Array, " p"]
    """The posterior mean of each channel's weight: near 0 for an outlier, 1 for a missing cell."""
    transition_weight: Float[Array, " k"]
    """The same for each shock into this row: near 0 for a break."""
    lagged: LagSmoothed
    """The row `lag` rows before this one. `lag_smoothed` lines these up with their own rows."""
    parameters: ParameterPosterior
    effective_sample_size: Float[Array, ""]


def capped_moments(
    particle_weights: Float[Array, " size"],
    means: Float[Array, "size n"],
    covs: Float[Array, "size n n"],
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """A mixture's mean and covariance, with each member's variances capped.

    A Cauchy shock that no observation has tested has no finite variance, and the particles'
    estimate of it would be whatever the widest of them happened to draw.
    """
    diffuse = jnp.isinf(linalg.diagonal(covs[0]))
    covs = jnp.where(jnp.isinf(covs), 0, covs)
    variances = linalg.diagonal(covs)
    log_variances = jnp.log(jnp.where(variances > 0, variances, 1))
    cap = _VARIANCE_CAP * jnp.exp(average(particle_weights, log_variances))
    over_cap = jnp.all(variances > 0, axis=0) & (variances > cap)
    factors = jnp.sqrt(jnp.where(over_cap, cap / variances, 1))
    covs = covs * factors[:, :, None] * factors[:, None, :]
    mean, cov = moments(particle_weights, means, covs)
    return mean, with_infinite_variance(cov, diffuse)


def mean_noise_weights(
    mixture: StudentMixture,
    particle_weights: Float[Array, " size"],
    shares: Float[Array, "size m d"],
    noises: Float[Array, "size m"],
    active: Bool[Array, " m"],
) -> Float[Array, " m"]:
    """The posterior mean of each noise weight, from its exact mean given each particle's noise."""
    return jnp.where(active, average(particle_weights, mixture.mean_weight(shares, noises**2)), 1)


def parameter_posterior(
    particle_weights: Float[Array, " size"],
    variances: Float[Array, "size m"],
    shares: Float[Array, "size m d"],
    *,
    present: Bool[Array, " m"],
    channels: int,
) -> ParameterPosterior:
    """The summary of the particles' variances and shares. Noises not `present` get zero scales."""
    variance, variance_interval = _geometric_mean_and_interval(particle_weights, variances)
    scale = jnp.where(present, jnp.sqrt(variance), 0)
    interval = jnp.where(present[:, None], jnp.sqrt(variance_interval), 0)
    mean_shares = average(particle_weights, shares)
    return ParameterPosterior(
        observation_scale=scale[:channels],
        observation_scale_interval=interval[:channels],
        transition_scale=scale[channels:],
        transition_scale_interval=interval[channels:],
        observation_shares=mean_shares[:channels],
        transition_shares=mean_shares[channels:],
    )


def smooth_at_lag(
    uniforms: Float[Array, "2 size m"],
    mixture: StudentMixture,
    systems: UnitScaleSystem,
    particles: Particles,
    particle_weights: Float[Array, " size"],
    lag: Int[Array, ""] | int,
) -> LagSmoothed:
    """Simulate backward through each particle's buffer, to the row `lag` before the latest."""
    channels = systems.y.shape[1]
    shares = particles.statistics.shares

    def row_at(lag: Int[Array, ""] | int) -> tuple[UnitScaleSystem, LagBuffer]:
        system = jax.tree.map(lambda x: x[x.shape[0] - 1 - lag], systems)
        return system, jax.tree.map(lambda x: x[:, x.shape[1] - 1 - lag], particles.lag_buffer)

    def step_back(lag: Int[Array, ""], state_scores: Float[Array, "size n"]) -> Array:
        system, row = row_at(lag)
        state_scores, _ = simulate_backward(system, row.records, state_scores)
        return state_scores

    state_scores = lax.fori_loop(0, lag, step_back, jnp.zeros_like(particles.filters.error))
    system, row = row_at(lag)
    _, noises = simulate_backward(system, row.records, state_scores)

    means = mean_noise_weights(mixture, particle_weights, shares, noises, system.active)
    noise_weights, _ = mixture.draw(uniforms, shares, noises**2)
    _, intervals = _geometric_mean_and_interval(particle_weights, noise_weights)
    intervals = jnp.where(system.active[:, None], intervals, 1)

    # A smoothed draw of the state is the filtered draw plus `cov state_score`.
    finite_covs = jnp.where(jnp.isinf(row.cov), 0, row.cov)
    states = row.sample + jax.vmap(linalg.matvec)(finite_covs, state_scores)
    mean, cov = moments(particle_weights, states)
    return LagSmoothed(
        observation_weight=means[:channels],
        observation_weight_interval=intervals[:channels],
        transition_weight=means[channels:],
        transition_weight_interval=intervals[channels:],
        mean=mean,
        cov=with_infinite_variance(cov, jnp.isinf(linalg.diagonal(row.cov[0]))),
    )


def _geometric_mean_and_interval(
    particle_weights: Float[Array, " size"], values: Float[Array, "size m"]
) -> tuple[Float[Array, " m"], Float[Array, "m 2"]]:
    """The summary of positive values. Bisection on their logs spares a slow sort."""
    logs = jnp.log(values).T
    mean = jnp.sum(particle_weights * logs, axis=1, keepdims=True)
    variance = jnp.sum(particle_weights * (logs - mean) ** 2, axis=1, keepdims=True)
    # By Chebyshev's inequality the interval's ends are no further than this from the mean.
    radius = jnp.sqrt(variance / _TAIL_PROBABILITY)
    levels = jnp.asarray([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY], values.dtype)

    def bisect(_: Array, search: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, step = search
        below = logs[:, None] <= ends[..., None]
        mass_below = jnp.sum(jnp.where(below, particle_weights, 0), axis=2)
        return ends + jnp.where(mass_below < levels, step, -step), step / 2

    ends, _ = lax.fori_loop(0, _BISECTIONS, bisect, (jnp.repeat(mean, 2, axis=1), radius / 2))
    return jnp.exp(mean[:, 0]), jnp.exp(ends)
