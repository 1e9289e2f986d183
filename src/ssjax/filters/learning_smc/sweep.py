"""One sweep of the Gibbs sampler, for a stack of chains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.learning_smc.prior import NoisePrior, dirichlet_concentration
from ssjax.filters.learning_smc.simulation_smoother import (
    SimulatedFilter,
    SimulationRecord,
    simulate_backward,
    simulate_forward,
)
from ssjax.filters.learning_smc.statistics import SufficientStatistics, floored_gamma_draws
from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import draws, shrinkage

# How many prior draws of a and b compete with the current pair in each sweep.
_HYPERPARAMETER_CANDIDATES = 4
# How often the Metropolis move shifts a noise's weights in time, and does not rescale it.
_SHIFT_PROBABILITY = 0.25
# A rescaling changes the log variance uniformly within a width. The width is itself log-uniform,
# from the largest down to this share of it, so that it suits both wide and narrow posteriors.
_LARGEST_LOG_STEP = 3
_NARROWEST_STEP_SHARE = 0.1


class GibbsTarget(NamedTuple):
    """The data, the system and the priors: all that defines the posterior to be sampled."""

    prior: NoisePrior
    units: Float[Array, " m"]
    initial_belief: Belief
    """The state before the first row."""
    systems: UnitScaleSystem
    """Stacked over the rows."""

    @property
    def rows(self) -> int:
        """The length of the series."""
        return self.systems.y.shape[0]

    @property
    def state_size(self) -> int:
        """The number of states."""
        return self.initial_belief.mean.size

    @property
    def mixture(self) -> StudentMixture:
        """The distribution of a standardised noise."""
        return StudentMixture(degrees=self.prior.degrees)

    @property
    def active(self) -> Bool[Array, "time m"]:
        """Which noises move an observed cell or the state, at each row."""
        return jax.vmap(lambda system: system.active)(self.systems)


class Chains(NamedTuple):
    """The current draw of each chain."""

    statistics: SufficientStatistics
    variances: Float[Array, "size m"]
    noise_weights: Float[Array, "time size m"]

    @staticmethod
    def start(key: PRNGKeyArray, target: GibbsTarget, size: int) -> "Chains":
        """Scales dispersed between their units and the prior's floor, and no outliers."""
        units = target.units
        exponents = draws.uniform(key, (size, units.size), units.dtype)
        return Chains(
            statistics=SufficientStatistics.start(target.prior, size, units.size),
            variances=units**2 * target.prior.mean_bound**-exponents,
            noise_weights=jnp.ones((target.rows, size, units.size), units.dtype),
        )


class FilteredChains(NamedTuple):
    """A forward pass of each chain. In every leaf, time is the first axis and chains the second."""

    variances: Float[Array, "1 size m"]
    noise_weights: Float[Array, "time size m"]
    filters: SimulatedFilter
    records: SimulationRecord
    log_densities: Float[Array, "time size"]


class PosteriorDraw(NamedTuple):
    """Each chain's joint draw from the posterior, as it stands in the middle of a sweep."""

    shares: Float[Array, "size m d"]
    filtered: FilteredChains
    noises: Float[Array, "time size m"]
    """Standardised, and drawn from `filtered`."""

    @staticmethod
    def zeros(target: GibbsTarget, chains: Chains) -> "PosteriorDraw":
        """Zeros in the shapes of a draw, found without the cost of tracing a sweep."""
        rows, size, m = chains.noise_weights.shape
        n = target.state_size
        p = target.systems.y.shape[1]

        def stacked(*shape: int) -> Array:
            return jnp.zeros((rows, size, *shape), chains.noise_weights.dtype)

        beliefs = jax.tree.map(lambda x: stacked(*x.shape), target.initial_belief)
        filtered = FilteredChains(
            variances=jnp.zeros_like(chains.variances[None]),
            noise_weights=stacked(m),
            filters=SimulatedFilter(belief=beliefs, error=stacked(n)),
            records=SimulationRecord(
                simulated=stacked(m), sensitivity=stacked(m), score=stacked(p), gain=stacked(n, p)
            ),
            log_densities=stacked(),
        )
        shares = jnp.zeros_like(chains.statistics.shares)
        return PosteriorDraw(shares=shares, filtered=filtered, noises=stacked(m))


def gibbs_sweep(
    uniform_key: PRNGKeyArray, gamma_key: PRNGKeyArray, target: GibbsTarget, chains: Chains
) -> tuple[Chains, PosteriorDraw]:
    """Draw every unknown in turn: the noises, their weights, a and b, the shares and variances.

    It takes two independent keys, so that a caller can get both from a split that it makes anyway.
    """
    prior = target.prior
    dtype = target.units.dtype
    rows, size, m = chains.noise_weights.shape
    uniforms = draws.uniform_arrays(
        uniform_key,
        dtype,
        metropolis=(5, size, 1),
        state=(2, size, target.state_size),
        noises=(2, rows, size, m),
        noise_weights=(2, rows, size, m),
        fractions=(2 * _HYPERPARAMETER_CANDIDATES + 1, size, m),
    )

    filtered = _metropolis_move(
        target,
        chains,
        uniforms["metropolis"],
        state_normals=draws.normal_from_pairs(uniforms["state"]),
        noise_normals=draws.normal_from_pairs(uniforms["noises"]),
    )
    noises = draw_smoothed_noises(target, filtered)
    draw = PosteriorDraw(shares=chains.statistics.shares, filtered=filtered, noises=noises)

    noise_weights, degree_indices = target.mixture.draw(
        uniforms["noise_weights"], chains.statistics.shares, noises**2
    )
    has_degree = degree_indices[..., None] == jnp.arange(len(prior.degrees))
    degree_counts = jnp.sum(has_degree, axis=0, dtype=dtype)
    squares = noise_weights * noises**2 * filtered.variances
    statistics = recount_statistics(target, chains.statistics, squares)
    fractions = _draw_fractions(target, statistics, uniforms["fractions"])
    statistics = statistics._replace(fractions=fractions)

    log_shares, log_gammas = draws.log_gamma_arrays(
        gamma_key, dirichlet_concentration(prior) + degree_counts, statistics.posterior_shape(prior)
    )
    moved = Chains(
        statistics=statistics._replace(shares=shrinkage.as_shares(log_shares)),
        variances=statistics.posterior_rate(prior, target.units) / floored_gamma_draws(log_gammas),
        noise_weights=noise_weights,
    )
    return moved, draw


def filter_chains(
    target: GibbsTarget,
    variances: Float[Array, "size m"],
    noise_weights: Float[Array, "time size m"],
    *,
    state_normals: Float[Array, "size n"],
    noise_normals: Float[Array, "time size m"],
) -> FilteredChains:
    """The forward pass of the simulation smoother, over every row."""

    def advance(
        filters: SimulatedFilter, row: tuple[UnitScaleSystem, Array, Array]
    ) -> tuple[SimulatedFilter, tuple[SimulatedFilter, SimulationRecord, Array]]:
        system, row_weights, normals = row
        filters, records, innovations = simulate_forward(
            system, filters, variances, row_weights, normals
        )
        return filters, (filters, records, innovations.log_density)

    start = SimulatedFilter.start(target.initial_belief, state_normals)
    _, outputs = lax.scan(advance, start, (target.systems, noise_weights, noise_normals))
    filters, records, log_densities = outputs
    return FilteredChains(
        variances=variances[None],
        noise_weights=noise_weights,
        filters=filters,
        records=records,
        log_densities=log_densities,
    )


def draw_smoothed_noises(
    target: GibbsTarget, filtered: FilteredChains
) -> Float[Array, "time size m"]:
    """The backward pass: a joint draw of all the standardised noises."""

    def step_back(
        state_scores: Float[Array, "size n"], row: tuple[UnitScaleSystem, SimulationRecord]
    ) -> tuple[Float[Array, "size n"], Float[Array, "size m"]]:
        system, records = row
        return simulate_backward(system, records, state_scores)

    last_scores = jnp.zeros_like(filtered.filters.error[0])
    _, noises = lax.scan(step_back, last_scores, (target.systems, filtered.records), reverse=True)
    return noises


def recount_statistics(
    target: GibbsTarget, statistics: SufficientStatistics, squares: Float[Array, "time size m"]
) -> SufficientStatistics:
    """The same hyperparameters, with the statistics of these values of `weight noise^2`."""
    active = target.active[:, None]
    sum_of_squares = jnp.sum(jnp.where(active, squares, 0), axis=0)
    counts = jnp.sum(active, axis=0, dtype=sum_of_squares.dtype)
    return statistics._replace(
        counts=jnp.broadcast_to(counts, sum_of_squares.shape), sum_of_squares=sum_of_squares
    )


def _metropolis_move(
    target: GibbsTarget,
    chains: Chains,
    uniforms: Float[Array, "5 size 1"],
    *,
    state_normals: Float[Array, "size n"],
    noise_normals: Float[Array, "time size m"],
) -> FilteredChains:
    """A Metropolis move with the state integrated out, and the forward pass of its outcome.

    Given the noises, a small variance and the row of a break can barely change. So one noise
    either has its variance rescaled, or its weights shifted by a row. Both proposals are
    symmetric, and a shift leaves the weights' prior density as it is.
    """
    size, m = chains.variances.shape
    for_noise, for_kind, for_step, for_width, for_acceptance = uniforms
    chosen = jnp.arange(m) == jnp.floor(for_noise * m)
    shifting = for_kind < _SHIFT_PROBABILITY

    widest_step = 2 * _LARGEST_LOG_STEP * for_step - _LARGEST_LOG_STEP
    step = _NARROWEST_STEP_SHARE**for_width * widest_step
    log_precision_change = jnp.where(chosen & ~shifting, step, 0)
    proposed_variances = chains.variances * jnp.exp(-log_precision_change)

    later = jnp.roll(chains.noise_weights, 1, axis=0)
    earlier = jnp.roll(chains.noise_weights, -1, axis=0)
    shifted = jnp.where(for_step < 0.5, later, earlier)
    proposed_weights = jnp.where(chosen & shifting, shifted, chains.noise_weights)

    # One pass filters the current and the proposed values side by side. They can share their
    # normal draws, since only one is kept and the choice does not depend on those.
    both = filter_chains(
        target,
        jnp.concatenate([chains.variances, proposed_variances]),
        jnp.concatenate([chains.noise_weights, proposed_weights], axis=1),
        state_normals=jnp.concatenate([state_normals, state_normals]),
        noise_normals=jnp.concatenate([noise_normals, noise_normals], axis=1),
    )
    current, proposed = jnp.split(both.log_densities, 2, axis=1)
    log_likelihood_ratio = jnp.sum(proposed - current, axis=0)
    # The log of a Gamma variable x has the log density `shape log(x) - rate x`, plus a constant.
    shape, rate = chains.statistics.gamma_prior(target.prior)
    rate_term = rate * target.units**2 / chains.variances * jnp.expm1(log_precision_change)
    log_prior_ratio = jnp.sum(shape * log_precision_change - rate_term, axis=1)
    accepted = jnp.log(for_acceptance[:, 0]) < log_likelihood_ratio + log_prior_ratio

    def outcome(leaf: Array) -> Array:
        mask = jnp.expand_dims(accepted, range(1, leaf.ndim - 1))
        return jnp.where(mask, leaf[:, size:], leaf[:, :size])

    return jax.tree.map(outcome, both)


def _draw_fractions(
    target: GibbsTarget, statistics: SufficientStatistics, uniforms: Float[Array, "_ size m"]
) -> Float[Array, "size m 2"]:
    """Choose among the current a and b and a few prior draws, by their marginal likelihood."""
    for_choice = uniforms[0]
    from_prior = jnp.stack(jnp.split(uniforms[1:], 2), axis=-1)
    candidates = jnp.concatenate([statistics.fractions[None], from_prior])
    with_candidates = statistics._replace(fractions=candidates)
    log_likelihoods = with_candidates.log_marginal_likelihood(target.prior, target.units)
    likelihoods = jnp.exp(log_likelihoods - jnp.max(log_likelihoods, axis=0))
    chosen = draws.categorical_from_uniform(for_choice, jnp.unstack(likelihoods))
    return jnp.take_along_axis(candidates, chosen[None, ..., None], axis=0, mode="clip")[0]
