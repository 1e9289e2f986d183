"""One sweep of the Gibbs sampler, for a stack of chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.learning_smc import simulation
from ssjax.filters.learning_smc.design import Design
from ssjax.filters.learning_smc.prior import Knowledge, NoisePrior, log_gammas, usable
from ssjax.filters.learning_smc.simulation import Trace, Track
from ssjax.filters.learning_smc.student_mixture import pick
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import draws, shrinkage

_CANDIDATES = 4
_SHIFT_CHANCE = 0.25


class Problem(NamedTuple):
    """All that a sweep holds fixed."""

    prior: NoisePrior
    units: Float[Array, " m"]
    origin: Belief
    """The state before the first row."""
    designs: Design
    """Stacked over the rows."""


class Chains(NamedTuple):
    """The current draw of each chain."""

    knowledge: Knowledge
    variances: Float[Array, "size m"]
    weights: Float[Array, "time size m"]

    @staticmethod
    def start(key: PRNGKeyArray, problem: Problem, size: int) -> "Chains":
        """Scales dispersed between their units and the prior's floor, and no outliers."""
        prior, units = problem.prior, problem.units
        shape = size, units.size
        variances = units**2 * prior.mean_bound ** -draws.uniform(key, shape, units.dtype)
        weights = jnp.ones((problem.designs.y.shape[0], *shape), units.dtype)
        return Chains(Knowledge.typical(prior, *shape), variances, weights)


class Passage(NamedTuple):
    """A forward pass of each chain. Time is the first axis, and the chains are the second."""

    variances: Float[Array, "1 size m"]
    weights: Float[Array, "time size m"]
    tracks: Track
    traces: Trace
    log_densities: Float[Array, "time size"]


def filter_forward(
    key: PRNGKeyArray, problem: Problem, variances: Array, weights: Array
) -> Passage:
    """Filter every row."""
    keys, shape = jax.random.split(key), (variances.shape[0], problem.origin.mean.size)
    first = draws.normal(keys[0], shape, weights.dtype)
    normals = draws.normal(keys[1], weights.shape, weights.dtype)

    def advance(tracks: Track, row: tuple[Design, Array, Array]) -> tuple[Track, Any]:
        tracks, traces, innovations = simulation.forward(row[0], tracks, variances, *row[1:])
        return tracks, (tracks, traces, innovations.log_density)

    start = Track.start(problem.origin, first)
    _, records = lax.scan(advance, start, (problem.designs, weights, normals))
    return Passage(variances[None], weights, *records)


def sample_backward(problem: Problem, passage: Passage) -> Float[Array, "time size m"]:
    """A joint draw of all the noises, in units of their scales."""

    def retreat(slopes: Array, row: tuple[Design, Trace]) -> tuple[Array, Array]:
        return simulation.backward(*row, slopes)

    last = jnp.zeros_like(passage.tracks.error[0])
    return lax.scan(retreat, last, (problem.designs, passage.traces), reverse=True)[1]


def summed(problem: Problem, knowledge: Knowledge, squares: Array) -> Knowledge:
    """`knowledge` with the statistics of these values of `weight noise^2`, one for each row."""
    active = jax.vmap(lambda design: design.active)(problem.designs)[:, None]
    total = jnp.sum(jnp.where(active, squares, 0), axis=0)
    count = jnp.sum(active, axis=0, dtype=total.dtype)
    return knowledge._replace(count=jnp.broadcast_to(count, total.shape), squares=total)


def sweep(key: PRNGKeyArray, problem: Problem, chains: Chains) -> tuple[Chains, Passage, Array]:
    """Draw every unknown in turn.

    Also returns the forward pass and the noises drawn from it. Together with the hyperparameters
    from before the sweep, those are a draw from the posterior as well.
    """
    prior, dtype = problem.prior, problem.units.dtype
    length, size, m = chains.weights.shape
    keys = jax.random.split(key, 5)
    passage = _move_and_filter(keys[1], keys[2], problem, chains)
    uniforms = draws.uniform(keys[3], (2, length, size, m), dtype)
    hyper = draws.uniform(keys[4], (2 * _CANDIDATES + 1, size, m), dtype)
    noises = sample_backward(problem, passage)
    weights, chosen = prior._mixture.draw(uniforms, chains.knowledge.shares, noises**2)
    counts = jnp.sum(chosen[..., None] == jnp.arange(len(prior.degrees)), axis=0, dtype=dtype)
    knowledge = summed(problem, chains.knowledge, weights * noises**2 * passage.variances)
    knowledge = knowledge._replace(fractions=_redraw_fractions(problem, knowledge, hyper))
    shares, precisions = log_gammas(keys[0], prior._pseudocounts + counts, knowledge.shape(prior))
    knowledge = knowledge._replace(shares=shrinkage.as_shares(shares))
    variances = knowledge.rate(prior, problem.units) / usable(precisions)
    return Chains(knowledge, variances, weights), passage, noises


def _move_and_filter(
    move_key: PRNGKeyArray, pass_key: PRNGKeyArray, problem: Problem, chains: Chains
) -> Passage:
    """A Metropolis move with the state integrated out, and the forward pass of its outcome.

    Given the noises, a small variance and the row of a break can barely change. So one noise
    either has its variance rescaled, or its weights shifted by a row.
    """
    size, m = chains.variances.shape
    which, kind, step, stride, test = draws.uniform(move_key, (5, size, 1), problem.units.dtype)
    chosen = jnp.arange(m) == jnp.floor(which * m)
    shifting = kind < _SHIFT_CHANCE
    change = jnp.where(chosen & ~shifting, 0.1**stride * (6 * step - 3), 0)
    later, earlier = (jnp.roll(chains.weights, rows, axis=0) for rows in (1, -1))
    shifted = jnp.where(step < 0.5, later, earlier)
    both = filter_forward(
        pass_key,
        problem,
        jnp.concatenate([chains.variances, chains.variances * jnp.exp(-change)]),
        jnp.concatenate([chains.weights, jnp.where(chosen & shifting, shifted, chains.weights)], 1),
    )
    shape, rate = chains.knowledge.gamma_prior(problem.prior)
    prior_gain = shape * change - rate * problem.units**2 / chains.variances * jnp.expm1(change)
    before, after = jnp.split(both.log_densities, 2, axis=1)
    accepted = jnp.log(test[:, 0]) < jnp.sum(after - before, axis=0) + jnp.sum(prior_gain, axis=1)

    def outcome(x: Array) -> Array:
        taken = jnp.expand_dims(accepted, range(1, x.ndim - 1))
        return jnp.where(taken, x[:, size:], x[:, :size])

    return jax.tree.map(outcome, both)


def _redraw_fractions(problem: Problem, knowledge: Knowledge, uniforms: Array) -> Array:
    """Choose among the current a and b and a few prior draws, by their marginal likelihood."""
    fresh = jnp.stack(jnp.split(uniforms[1:], 2), axis=-1)
    candidates = jnp.concatenate([knowledge.fractions[None], fresh])
    logs = knowledge._replace(fractions=candidates).log_evidence(problem.prior, problem.units)
    chosen = pick(uniforms[0], jnp.unstack(jnp.exp(logs - jnp.max(logs, axis=0))))
    return jnp.take_along_axis(candidates, chosen[None, ..., None], axis=0, mode="clip")[0]
