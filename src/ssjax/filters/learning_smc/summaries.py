"""What `LearningSMC` reports, and how each figure is read off the particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.learning_smc import simulation
from ssjax.filters.learning_smc.design import Design
from ssjax.filters.learning_smc.particles import Swarm
from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.math import linalg
from ssjax.math.gaussian.belief import with_infinite_variance
from ssjax.math.sampling import draws
from ssjax.math.sampling.mixtures import average, moments

_TAIL = 0.025
_BISECTIONS = 12
_WIDEST = 100.0


class LagSmoothed(NamedTuple):
    """A row as it looks `lag` rows later. An interval is the two ends of the central 95%."""

    observation_weight: Float[Array, "*time p"]
    observation_weight_interval: Float[Array, "*time p 2"]
    transition_weight: Float[Array, "*time k"]
    transition_weight_interval: Float[Array, "*time k 2"]
    mean: Float[Array, "*time n"]
    """The state's. One that was still diffuse at its own row keeps an infinite variance."""
    cov: Float[Array, "*time n n"]


class ParameterPosterior(NamedTuple):
    """The parameters, given the rows so far. A scale is `precision^(-1/2)`."""

    observation_scale: Float[Array, " p"]
    """The posterior's geometric mean; zero for a noise that the model does not have."""
    observation_scale_interval: Float[Array, "p 2"]
    transition_scale: Float[Array, " k"]
    transition_scale_interval: Float[Array, "k 2"]
    observation_shares: Float[Array, "p d"]
    """The posterior mean of the chance of each of the prior's `degrees`."""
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


def capped_moments(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """A mixture's moments, with no variance counted at more than 100 times their geometric mean.

    A Cauchy shock that no observation has tested has no finite variance, and the particles'
    estimate of it would be whatever the widest of them happened to draw.
    """
    unknown = jnp.isinf(linalg.diagonal(covs[0]))
    covs = jnp.where(jnp.isinf(covs), 0, covs)
    variances = linalg.diagonal(covs)
    cap = _WIDEST * jnp.exp(average(weights, jnp.log(jnp.where(variances > 0, variances, 1))))
    over = jnp.all(variances > 0, axis=0) & (variances > cap)
    factors = jnp.sqrt(jnp.where(over, cap / variances, 1))
    covs = covs * factors[:, :, None] * factors[:, None, :]
    mean, cov = moments(weights, means, covs)
    return mean, with_infinite_variance(cov, unknown)


def mean_weights(
    mixture: StudentMixture, weights: Array, shares: Array, noises: Array, active: Array
) -> Float[Array, " m"]:
    """The posterior mean of each weight, averaged exactly over what it could be given its noise."""
    return jnp.where(active, average(weights, mixture.mean_weight(shares, noises**2)), 1)


def _log_summary(weights: Array, values: Float[Array, "size m"]) -> tuple[Array, Array]:
    """The geometric mean and the interval of positive values. Bisection spares a slow sort."""
    logs = jnp.log(values).T
    mean = jnp.sum(weights * logs, axis=1, keepdims=True)
    # By Chebyshev's inequality the interval's ends are no further than this from the mean.
    reach = jnp.sqrt(jnp.sum(weights * (logs - mean) ** 2, axis=1, keepdims=True) / _TAIL)
    levels = jnp.asarray([_TAIL, 1 - _TAIL], values.dtype)

    def halve(_: Array, search: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, stride = search
        below = jnp.sum(jnp.where(logs[:, None] <= ends[..., None], weights, 0), axis=2)
        return ends + jnp.where(below < levels, stride, -stride), stride / 2

    ends, _ = lax.fori_loop(0, _BISECTIONS, halve, (jnp.repeat(mean, 2, axis=1), reach / 2))
    return jnp.exp(mean[:, 0]), jnp.exp(ends)


def parameter_posterior(
    weights: Array, variances: Array, shares: Array, present: Bool[Array, " m"], p: int
) -> ParameterPosterior:
    """The summary of each particle's variances and shares."""
    variance, interval = _log_summary(weights, variances)
    scale = jnp.where(present, jnp.sqrt(variance), 0)
    interval = jnp.where(present[:, None], jnp.sqrt(interval), 0)
    shares = average(weights, shares)
    return ParameterPosterior(
        scale[:p], interval[:p], scale[p:], interval[p:], shares[:p], shares[p:]
    )


def look_back(
    key: PRNGKeyArray,
    mixture: StudentMixture,
    designs: Design,
    swarm: Swarm,
    weights: Float[Array, " size"],
    lag: int | Array,
) -> LagSmoothed:
    """Simulate backward through each particle's window, to the row `lag` before the latest."""
    p, shares = designs.y.shape[1], swarm.knowledge.shares

    def row_at(age: int | Array) -> tuple:
        design = jax.tree.map(lambda x: x[x.shape[0] - 1 - age], designs)
        return design, jax.tree.map(lambda x: x[:, x.shape[1] - 1 - age], swarm.window)

    def retreat(age: Array, slopes: Array) -> Array:
        design, memory = row_at(age)
        return simulation.backward(design, memory.trace, slopes)[0]

    slopes = lax.fori_loop(0, lag, retreat, jnp.zeros_like(swarm.tracks.error))
    design, memory = row_at(lag)
    _, noises = simulation.backward(design, memory.trace, slopes)
    means = mean_weights(mixture, weights, shares, noises, design.active)

    uniforms = draws.uniform(key, (2, *noises.shape), noises.dtype)
    drawn, _ = mixture.draw(uniforms, shares, noises**2)
    interval = jnp.where(design.active[:, None], _log_summary(weights, drawn)[1], 1)

    finite = jnp.where(jnp.isinf(memory.cov), 0, memory.cov)
    mean, cov = moments(weights, memory.sample + jax.vmap(linalg.matvec)(finite, slopes))
    cov = with_infinite_variance(cov, jnp.isinf(linalg.diagonal(memory.cov[0])))
    return LagSmoothed(means[:p], interval[:p], means[p:], interval[p:], mean, cov)
