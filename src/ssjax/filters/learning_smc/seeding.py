"""How the particles of `LearningSMC` are drawn afresh from the first rows."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.filters.learning_smc import sweep
from ssjax.filters.learning_smc.particles import LagBuffer, Particles
from ssjax.filters.learning_smc.prior import dirichlet_concentration
from ssjax.filters.learning_smc.statistics import SufficientStatistics, floored_gamma_draws
from ssjax.filters.learning_smc.sweep import Chains, FilteredChains, GibbsTarget
from ssjax.math.sampling import draws, resampling, shrinkage

# Each chain gives this many particles, after as many sweeps of burn-in.
_DRAWS_PER_CHAIN = 64
_FEWEST_CHAINS = 4


def seed_from_prior(
    key: PRNGKeyArray, target: GibbsTarget, like: Particles
) -> tuple[Particles, Float[Array, " size"]]:
    """Particles drawn from the prior, and their log-weights given the rows so far."""
    prior = target.prior
    dtype = target.units.dtype
    size, m = like.gamma_draws.shape
    uniform_key, gamma_key = jax.random.split(key)
    uniforms = draws.uniform_arrays(
        uniform_key,
        dtype,
        fractions=(size, m, 2),
        noise_weights=(2, target.rows, size, m),
        state=(2, size, target.state_size),
        noises=(2, target.rows, size, m),
    )

    statistics = SufficientStatistics.start(prior, size, m)
    statistics = statistics._replace(fractions=uniforms["fractions"])
    concentration = jnp.broadcast_to(dirichlet_concentration(prior), statistics.shares.shape)
    log_shares, log_gammas = draws.log_gamma_arrays(
        gamma_key, concentration, statistics.posterior_shape(prior)
    )
    statistics = statistics._replace(shares=shrinkage.as_shares(log_shares))
    variances = statistics.posterior_rate(prior, target.units) / floored_gamma_draws(log_gammas)
    noise_weights, _ = target.mixture.draw(uniforms["noise_weights"], statistics.shares)

    filtered = sweep.filter_chains(
        target,
        variances,
        noise_weights,
        state_normals=draws.normal_from_pairs(uniforms["state"]),
        noise_normals=draws.normal_from_pairs(uniforms["noises"]),
    )
    noises = sweep.draw_smoothed_noises(target, filtered)
    log_weights, _ = resampling.normalize(jnp.sum(filtered.log_densities, axis=0))
    return _as_particles(target, statistics, filtered, noises, like.lag_buffer.rows), log_weights


def seed_by_gibbs(
    key: PRNGKeyArray, target: GibbsTarget, like: Particles
) -> tuple[Particles, Float[Array, " size"]]:
    """Particles from the second halves of many chains, and their log-weights."""
    size = like.gamma_draws.shape[0]
    chain_count = max(math.ceil(size / _DRAWS_PER_CHAIN), _FEWEST_CHAINS)
    sweep_count = 2 * _DRAWS_PER_CHAIN
    keys = jax.random.split(key, 1 + 2 * sweep_count)
    start_key = keys[0]
    uniform_keys, gamma_keys = keys[1:].reshape(2, sweep_count)

    def advance(index: Int[Array, ""], carry: tuple[Chains, Particles]) -> tuple[Chains, Particles]:
        chains, kept = carry
        moved, draw = sweep.gibbs_sweep(uniform_keys[index], gamma_keys[index], target, chains)
        new = _as_particles(
            target, chains.statistics, draw.filtered, draw.noises, like.lag_buffer.rows
        )
        # The second half of the sweeps overwrites the burn-in.
        slot = index % _DRAWS_PER_CHAIN
        kept = jax.tree.map(
            lambda slots, value: lax.dynamic_update_index_in_dim(slots, value, slot, 0), kept, new
        )
        return moved, kept

    def empty_slots(leaf: Array) -> Array:
        return jnp.zeros((_DRAWS_PER_CHAIN, chain_count, *leaf.shape[1:]), leaf.dtype)

    def latest_draws(slots: Array) -> Array:
        return slots.reshape(_DRAWS_PER_CHAIN * chain_count, *slots.shape[2:])[-size:]

    chains = Chains.start(start_key, target, chain_count)
    _, kept = lax.fori_loop(0, sweep_count, advance, (chains, jax.tree.map(empty_slots, like)))
    return jax.tree.map(latest_draws, kept), jnp.full(size, -math.log(size), target.units.dtype)


def _as_particles(
    target: GibbsTarget,
    statistics: SufficientStatistics,
    filtered: FilteredChains,
    noises: Float[Array, "time size m"],
    buffered_rows: int,
) -> Particles:
    """One particle for each chain, with the hyperparameters of `statistics`."""
    squares = filtered.noise_weights * noises**2 * filtered.variances
    statistics = sweep.recount_statistics(target, statistics, squares)
    latest = slice(-buffered_rows, None)
    lag_buffer = jax.vmap(LagBuffer.of_row, out_axes=1)(
        take(filtered.filters, latest), take(filtered.records, latest)
    )
    return Particles(
        statistics=statistics,
        gamma_draws=statistics.posterior_rate(target.prior, target.units) / filtered.variances[0],
        filters=take(filtered.filters, -1),
        lag_buffer=lag_buffer,
    )
