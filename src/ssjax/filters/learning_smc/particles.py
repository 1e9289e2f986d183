"""The particles of `LearningSMC`, and how they are seeded from the first rows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.filters.learning_smc import sweep
from ssjax.filters.learning_smc.prior import Knowledge, NoisePrior, log_gammas, usable
from ssjax.filters.learning_smc.simulation import Trace, Track
from ssjax.filters.learning_smc.sweep import Chains, Passage, Problem
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import draws, resampling, shrinkage
from ssjax.math.sampling.mixtures import stack_of

_DRAWS_A_CHAIN = 64
_FEWEST_CHAINS = 4


class Memory(NamedTuple):
    """What a particle keeps of each row in the smoother's window."""

    trace: Trace
    sample: Float[Array, "... n"]
    """A draw from the filtered belief."""
    cov: Float[Array, "... n n"]

    @staticmethod
    def of(tracks: Track, traces: Trace) -> "Memory":
        """The memory of one row, for a stack of particles."""
        cov = jax.vmap(lambda belief: belief.reported_cov)(tracks.belief)
        return Memory(traces, tracks.belief.mean + tracks.error, cov)

    def with_row(self, row: "Memory") -> "Memory":
        """A window with one more row, and without its oldest."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a[:, 1:], b[:, None]], axis=1), self, row)


class Swarm(NamedTuple):
    """Every leaf has the particles on its first axis."""

    knowledge: Knowledge
    drawn: Float[Array, "size m"]
    """The Gamma draws that make the next row's variances; see `Knowledge.rate`."""
    tracks: Track
    window: Memory
    """The latest `lag + 1` rows, on the second axis."""

    @staticmethod
    def stand_in(prior: NoisePrior, origin: Belief, size: int, lag: int, p: int, m: int) -> "Swarm":
        """Identical particles, for the rows before any unit is known."""
        knowledge, (n,) = Knowledge.typical(prior, size, m), origin.mean.shape
        shapes = [(n,), (m,), (m,), (p,), (n, p)]
        errors, *trace = (jnp.zeros((size, *shape), origin.mean.dtype) for shape in shapes)
        tracks = Track(stack_of(origin, size), errors)
        memory = Memory.of(tracks, Trace(*trace))
        window = jax.tree.map(lambda x: jnp.repeat(x[:, None], lag + 1, axis=1), memory)
        return Swarm(knowledge, knowledge.shape(prior), tracks, window)


def jittered(
    key: PRNGKeyArray,
    knowledge: Knowledge,
    weights: Float[Array, " size"],
    ancestors: Int[Array, " size"],
    shrink: Float[Array, ""],
) -> Knowledge:
    """The ancestors' knowledge, after Beta kernels on a and b and a Dirichlet kernel on shares."""
    pairs = jnp.stack([knowledge.fractions, 1 - knowledge.fractions], axis=-1)
    kernels = [
        shrinkage.dirichlet_parameters(weights, x, shrink) for x in (pairs, knowledge.shares)
    ]
    pairs, shares = map(shrinkage.as_shares, log_gammas(key, *take(kernels, ancestors)))
    return take(knowledge, ancestors)._replace(fractions=pairs[..., 0], shares=shares)


def seed_from_prior(key: PRNGKeyArray, problem: Problem, like: Swarm) -> tuple[Swarm, Array]:
    """Particles drawn from the prior, and their log-weights given the rows so far."""
    prior, dtype = problem.prior, problem.units.dtype
    size, m = like.drawn.shape
    shape = (problem.designs.y.shape[0], size, m)
    keys = jax.random.split(key, 4)
    fractions = draws.uniform(keys[0], (size, m, 2), dtype)
    knowledge = Knowledge.typical(prior, size, m)._replace(fractions=fractions)
    counts = jnp.broadcast_to(prior._pseudocounts, knowledge.shares.shape)
    shares, precisions = log_gammas(keys[1], counts, knowledge.shape(prior))
    knowledge = knowledge._replace(shares=shrinkage.as_shares(shares))
    variances = knowledge.rate(prior, problem.units) / usable(precisions)
    weights, _ = prior._mixture.draw(draws.uniform(keys[2], (2, *shape), dtype), knowledge.shares)
    passage = sweep.filter_forward(keys[3], problem, variances, weights)
    swarm = _as_swarm(problem, knowledge, passage, sweep.sample_backward(problem, passage), like)
    return swarm, resampling.normalize(jnp.sum(passage.log_densities, axis=0))[0]


def seed_by_gibbs(key: PRNGKeyArray, problem: Problem, like: Swarm) -> tuple[Swarm, Array]:
    """Particles from the second halves of many chains, and their log-weights."""
    size = like.drawn.shape[0]
    count = max(math.ceil(size / _DRAWS_A_CHAIN), _FEWEST_CHAINS)
    start_key, sweep_key = jax.random.split(key)

    def advance(index: Array, carry: tuple[Chains, Swarm]) -> tuple[Chains, Swarm]:
        chains, kept = carry
        moved, passage, noises = sweep.sweep(jax.random.fold_in(sweep_key, index), problem, chains)
        new = _as_swarm(problem, chains.knowledge, passage, noises, like)
        slot = index % _DRAWS_A_CHAIN
        store = jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, slot, 0), kept, new)
        return moved, store

    empty = jax.tree.map(lambda x: jnp.zeros((_DRAWS_A_CHAIN, count, *x.shape[1:]), x.dtype), like)
    start = Chains.start(start_key, problem, count), empty
    _, kept = lax.fori_loop(0, 2 * _DRAWS_A_CHAIN, advance, start)
    swarm = jax.tree.map(lambda x: x.reshape(_DRAWS_A_CHAIN * count, *x.shape[2:])[-size:], kept)
    return swarm, jnp.full(size, -math.log(size), problem.units.dtype)


def _as_swarm(
    problem: Problem, knowledge: Knowledge, passage: Passage, noises: Array, like: Swarm
) -> Swarm:
    """The particles that a pass leaves."""
    knowledge = sweep.summed(problem, knowledge, passage.weights * noises**2 * passage.variances)
    rows = like.window.sample.shape[1]
    recent = jax.tree.map(lambda x: x[-rows:], (passage.tracks, passage.traces))
    window = jax.vmap(Memory.of, out_axes=1)(*recent)
    tracks = jax.tree.map(lambda x: x[-1], passage.tracks)
    drawn = knowledge.rate(problem.prior, problem.units) / passage.variances[0]
    return Swarm(knowledge, drawn, tracks, window)
