"""The Gibbs sampler for a model whose noises have unknown scales and tails."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require_count, require_key
from ssjax.backend.trees import take
from ssjax.core.rows import by_row
from ssjax.core.series import Series, prepare
from ssjax.filters.learning_smc import sweep
from ssjax.filters.learning_smc.design import Design, read_row
from ssjax.filters.learning_smc.prior import NoisePrior, check_prior
from ssjax.filters.learning_smc.survey import Survey
from ssjax.filters.learning_smc.sweep import Chains, Passage, Problem
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief, with_diffuse_phase
from ssjax.math.sampling.fast_keys import split_off
from ssjax.models.base import LinearModel
from ssjax.models.parameters import cast, unwrap


class GibbsResult(NamedTuple):
    """Draws from the posterior, given the whole series. Shocks follow `model.shock_names`."""

    posterior: dict[str, Float[Array, "chain draw ..."]]
    """The scales, the shares of the degrees of freedom, the weights and the state."""
    observation_weight: Float[Array, "time p"]
    """The posterior mean, with less Monte Carlo error than the mean of the draws."""
    transition_weight: Float[Array, "time k"]
    unit: Float[Array, " p"]
    """The unit that the prior took for each channel."""
    ok: Bool[Array, ""]
    """False if the computation failed, or the data leave a diffuse state unidentified."""

    @property
    def dims(self) -> dict[str, list[str]]:
        """The names of each variable's axes after the chain and the draw, as ArviZ takes them."""
        axes = {"observation": "channel", "transition": "shock"}
        return {"state": ["time", "state_index"]} | {
            f"{noise}_{name}": dims
            for noise, axis in axes.items()
            for name, dims in [
                ("scale", [axis]),
                ("shares", [axis, "degrees"]),
                ("weight", ["time", axis]),
            ]
        }


def gibbs(
    model: LinearModel,
    ys: Any,
    *,
    key: PRNGKeyArray,
    prior: NoisePrior | None = None,
    chains: int = 4,
    draws: int = 1000,
    burn_in: int = 500,
    thin: int = 1,
    times: Any = None,
) -> GibbsResult:
    """Sample the model of `LearningSMC` offline, given the whole series.

    A sweep filters forward and samples the noises backward, and then draws the weights, the
    hyperparameters and the precisions from their conditional distributions (Petris, Petrone and
    Campagnoli 2009). One Metropolis move with the state integrated out speeds up the mixing. A
    sweep costs O(chains T n^3). It has no gradient.

    Args:
        model: The structure. Its scales are placeholders, except that a zero stays zero.
        ys: The observations, (T, p) or (T,), with NaN for missing cells.
        key: A random key.
        prior: The prior on the noises. By default it is that of `LearningSMC` on the same data.
        chains: How many chains to run side by side.
        draws: How many draws each chain keeps.
        burn_in: How many sweeps come before those.
        thin: How many sweeps there are to a kept draw.
        times: The time of each row, if they are not one unit apart.
    """
    if not isinstance(model, LinearModel):
        raise TypeError(f"`gibbs` needs a linear-Gaussian model, but got {type(model).__name__}.")
    series = prepare(model, ys, times)
    if not series.ys.shape[0]:
        raise ValueError("`ys` has no rows, so there is nothing to learn from.")
    return _gibbs(
        model,
        check_prior(NoisePrior() if prior is None else prior, model),
        series,
        require_key(key, "gibbs"),
        require_count("chains", chains),
        require_count("draws", draws),
        jnp.asarray(require_count("burn_in", burn_in, minimum=0), jnp.int32),
        jnp.asarray(require_count("thin", thin), jnp.int32),
    )


def pose(
    model: LinearModel, prior: NoisePrior, series: Series
) -> tuple[Problem, Bool[Array, " m"]]:
    """What the sweeps work on, and which of the noises the model has."""
    length = series.ys.shape[0]
    rows, model_at = by_row(model, 0, length)

    def read(survey: Survey, inputs: Any) -> tuple[Survey, Design]:
        index, dt, y, row = inputs
        design, reference = read_row(model_at(row), survey.reference, index, dt, y)
        return survey.with_model(design, reference).with_observation(design), design

    inputs = jnp.arange(length, dtype=jnp.int32), series.dts, series.ys, rows
    survey, designs = lax.scan(read, Survey.start(model, series.ys.dtype), inputs)
    units = survey.units(prior)
    origin = survey.in_units(model, model.prior(), units)
    return Problem(prior, units.values, origin, designs), survey.reference > 0


@eqx.filter_jit
def _gibbs(
    model: LinearModel,
    prior: NoisePrior,
    series: Series,
    key: PRNGKeyArray,
    size: int,
    draws: int,
    burn_in: Array,
    thin: Array,
) -> GibbsResult:
    model, prior = cast(unwrap((model, prior)), series.ys.dtype)
    problem, present = pose(model, prior, series)
    active = jax.vmap(lambda design: design.active)(problem.designs)
    key, start_key = split_off(key)

    def advance(carry: tuple[Chains, Array], index: Array) -> tuple[Any, Any]:
        chains, total = carry
        sweep_key, state_key = jax.random.split(split_off(jax.random.fold_in(key, index))[1])

        def again(count: Array, carry: tuple) -> tuple:
            chains = carry[0]
            moved = sweep.sweep(jax.random.fold_in(sweep_key, count), problem, chains)
            return *moved, chains.knowledge.shares

        sweeps = thin + jnp.where(index == 0, burn_in, 0)
        start = chains, *_blank_pass(problem, chains), chains.knowledge.shares
        chains, passage, noises, shares = lax.fori_loop(0, sweeps, again, start)
        total = total + jnp.mean(prior._mixture.mean_weight(shares, noises**2), axis=1)
        drawn = {
            "scale": jnp.where(present, jnp.sqrt(passage.variances[0]), 0),
            "shares": shares,
            "weight": jnp.where(active, jnp.swapaxes(passage.weights, 0, 1), 1),
            "state": _draw_states(state_key, problem, passage),
        }
        return (chains, total), drawn

    start = Chains.start(start_key, problem, size), jnp.zeros(active.shape, series.ys.dtype)
    (_, total), drawn = lax.scan(advance, start, jnp.arange(draws))
    drawn = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), drawn)
    p, means = model.channels, jnp.where(active, total / draws, 1)
    posterior = {"state": drawn["state"]}
    for name, axis in [("scale", -1), ("shares", -2), ("weight", -1)]:
        own, shocks = jnp.split(drawn[name], [p], axis=axis)
        posterior |= {f"observation_{name}": own, f"transition_{name}": shocks}
    ok = jnp.all(jnp.isfinite(drawn["state"])) & jnp.all(jnp.isfinite(drawn["scale"]))
    return GibbsResult(posterior, means[:, :p], means[:, p:], problem.units[:p], ok)


def _blank_pass(problem: Problem, chains: Chains) -> tuple[Passage, Array]:
    """Zeros in the shapes of a sweep's pass and noises, found without tracing a second sweep."""
    (length, size, _), n, p = chains.weights.shape, *problem.designs.emission.matrix.shape[:0:-1]
    zeros = jnp.zeros_like(chains.weights)

    def stacked(*shape: int) -> Array:
        return jnp.zeros((length, size, *shape), zeros.dtype)

    beliefs = jax.tree.map(lambda x: stacked(*x.shape), problem.origin)
    traces = sweep.Trace(zeros, zeros, stacked(p), stacked(n, p))
    return Passage(zeros[:1], zeros, sweep.Track(beliefs, stacked(n)), traces, stacked()), zeros


def _draw_states(key: PRNGKeyArray, problem: Problem, passage: Passage) -> Array:
    """Each chain's state path, drawn backward through its filtered beliefs."""
    beliefs = passage.tracks.belief
    normals = jax.random.normal(key, beliefs.mean.shape, beliefs.mean.dtype)[:, :, None]

    def retreat(later: Array, row: tuple[Belief, Array, Design, Array]) -> tuple[Array, Array]:
        filtered, normals, design, variances = row
        transitions = jax.vmap(design.transition)(variances)

        def draw(filtered: Belief) -> tuple[Belief, Array]:
            return filtered, jax.vmap(smoothing.draw_before)(filtered, transitions, later, normals)

        states = with_diffuse_phase(draw, filtered)[1]
        return states, states

    last = jax.vmap(smoothing.draw)(take(beliefs, -1), normals[-1])
    earlier = take((beliefs, normals), slice(None, -1))
    moves = take((problem.designs, passage.variances / passage.weights), slice(1, None))
    _, states = lax.scan(retreat, last, (*earlier, *moves), reverse=True)
    return jnp.swapaxes(jnp.concatenate([states, last[None]])[:, :, 0], 0, 1)
