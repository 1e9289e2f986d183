"""The Gibbs sampler for a model whose noises have unknown scales and tails."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.checks import is_traced, require_count, require_key
from ssjax.backend.trees import take
from ssjax.core.rows import by_row, with_series_inputs
from ssjax.core.series import Series, prepare
from ssjax.filters.learning_smc import trouble
from ssjax.filters.learning_smc.prior import NoisePrior, check_prior
from ssjax.filters.learning_smc.scale_estimator import ScaleEstimator
from ssjax.filters.learning_smc.scale_monitor import ScaleChange
from ssjax.filters.learning_smc.sweep import (
    Chains,
    FilteredChains,
    GibbsTarget,
    PosteriorDraw,
    gibbs_sweep,
)
from ssjax.filters.learning_smc.system import UnitScaleSystem, unit_scale_system
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief, with_diffuse_phase
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.parameters import cast, unwrap
from ssjax.models.parametric import built


class GibbsResult(NamedTuple):
    """Draws from the posterior, given the whole series. Shocks follow `model.shock_names`."""

    posterior: dict[str, Float[Array, "chain draw ..."]]
    """The scales, the shares of the degrees of freedom, the weights and the state."""
    observation_weight: Float[Array, "time p"]
    """The posterior mean, with less Monte Carlo error than the mean of the draws."""
    transition_weight: Float[Array, "time k"]
    """The same for each shock."""
    unit: Float[Array, " p"]
    """The unit that the prior took for each channel."""
    ok: Bool[Array, ""]
    """False if the computation failed, or the data leave a diffuse state unidentified."""

    @property
    def dims(self) -> dict[str, list[str]]:
        """The names of each variable's axes after the chain and the draw, as ArviZ takes them."""
        return {
            "state": ["time", "state_index"],
            "observation_scale": ["channel"],
            "observation_shares": ["channel", "degrees"],
            "observation_weight": ["time", "channel"],
            "transition_scale": ["shock"],
            "transition_shares": ["shock", "degrees"],
            "transition_weight": ["time", "shock"],
        }


class _Sampler(NamedTuple):
    """What one sweep hands to the next."""

    key: PRNGKeyArray
    chains: Chains
    draw: PosteriorDraw


class _KeptDraw(NamedTuple):
    """What is stored of each chain, for the m noises of the channels and then the shocks."""

    scales: Float[Array, "... m"]
    shares: Float[Array, "... m d"]
    noise_weights: Float[Array, "... time m"]
    states: Float[Array, "... time n"]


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
    inputs: Any = None,
) -> GibbsResult:
    """Sample the model of `LearningSMC` offline, given the whole series.

    A sweep filters forward and samples the noises backward, and then draws the weights, the
    hyperparameters and the precisions from their conditional distributions (Petris, Petrone and
    Campagnoli 2009). One Metropolis move with the state integrated out speeds up the mixing. A
    sweep costs O(chains T n^3). It has no gradient. Outside `jit` and `vmap` it warns of tied
    values, and of a series whose scale changes part of the way through.

    Args:
        model: The structure. Its scales are placeholders, except that a zero stays zero.
        ys: The observations, (T, p) or (T,), with NaN for missing cells.
        key: A random key.
        prior: The prior on the noises. By default it is the one that `LearningSMC` starts with.
        chains: How many chains to run side by side.
        draws: How many draws each chain keeps.
        burn_in: How many sweeps come before those.
        thin: How many sweeps there are to a kept draw.
        times: The time of each row, if they are not one unit apart.
        inputs: What the model reads at each row, as in `filter`.
    """
    model = built(model)
    if not isinstance(model, LinearModel):
        raise TypeError(f"`gibbs` needs a linear-Gaussian model, but got {type(model).__name__}.")
    series = prepare(model, ys, times, inputs=inputs)
    if not series.ys.shape[0]:
        raise ValueError("`ys` has no rows, so there is nothing to learn from.")
    result, change = _run_chains(
        model,
        check_prior(NoisePrior() if prior is None else prior, model),
        series,
        require_key(key, "gibbs"),
        chain_count=require_count("chains", chains),
        draw_count=require_count("draws", draws),
        # As arrays, so that other values do not compile anew.
        burn_in=jnp.asarray(require_count("burn_in", burn_in, minimum=0), jnp.int32),
        thin=jnp.asarray(require_count("thin", thin), jnp.int32),
    )
    if not is_traced(result.ok):
        _warn_of_trouble(result, change, np.asarray(series.ys))
    return result


def _warn_of_trouble(result: GibbsResult, change: ScaleChange, ys: np.ndarray) -> None:
    scales = np.median(np.asarray(result.posterior["observation_scale"]), axis=(0, 1))
    if not trouble.warn_of_ties("`gibbs`", ys, scales, skips_constant_start=False):
        trouble.warn_of_two_scales(jax.tree.map(np.asarray, change))


@eqx.filter_jit
def _run_chains(
    model: LinearModel,
    prior: NoisePrior,
    series: Series,
    key: PRNGKeyArray,
    *,
    chain_count: int,
    draw_count: int,
    burn_in: Int[Array, ""],
    thin: Int[Array, ""],
) -> tuple[GibbsResult, ScaleChange]:
    model, prior = cast(unwrap((model, prior)), series.ys.dtype)
    target, estimator = _build_target(with_series_inputs(model, series), prior, series)
    present = estimator.reference_variances > 0
    active = target.active
    start_key, sweeps_key, states_key = jax.random.split(key, 3)

    def next_sweep(_: Int[Array, ""], sampler: _Sampler) -> _Sampler:
        next_key, uniform_key, gamma_key = jax.random.split(sampler.key, 3)
        chains, draw = gibbs_sweep(uniform_key, gamma_key, target, sampler.chains)
        return _Sampler(key=next_key, chains=chains, draw=draw)

    def next_draw(
        carry: tuple[_Sampler, Float[Array, "time m"]], inputs: tuple[Int[Array, ""], PRNGKeyArray]
    ) -> tuple[tuple[_Sampler, Float[Array, "time m"]], _KeptDraw]:
        sampler, weight_sums = carry
        index, state_key = inputs
        # The burn-in is part of the first draw, so that the sweep is compiled only once.
        sweeps = thin + jnp.where(index == 0, burn_in, 0)
        sampler = lax.fori_loop(0, sweeps, next_sweep, sampler)
        draw = sampler.draw
        mean_weights = target.mixture.mean_weight(draw.shares, draw.noises**2)
        kept = _KeptDraw(
            scales=jnp.where(present, jnp.sqrt(draw.filtered.variances[0]), 0),
            shares=draw.shares,
            noise_weights=jnp.where(active, jnp.swapaxes(draw.filtered.noise_weights, 0, 1), 1),
            states=_draw_states(state_key, target, draw.filtered),
        )
        return (sampler, weight_sums + jnp.mean(mean_weights, axis=1)), kept

    chains = Chains.start(start_key, target, chain_count)
    sampler = _Sampler(key=sweeps_key, chains=chains, draw=PosteriorDraw.zeros(target, chains))
    start = (sampler, jnp.zeros(active.shape, series.ys.dtype))
    inputs = (jnp.arange(draw_count), jax.random.split(states_key, draw_count))
    (_, weight_sums), kept = lax.scan(next_draw, start, inputs)

    by_chain: _KeptDraw = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), kept)
    mean_weights = jnp.where(active, weight_sums / draw_count, 1)
    p = model.channels
    result = GibbsResult(
        posterior={
            "state": by_chain.states,
            "observation_scale": by_chain.scales[..., :p],
            "transition_scale": by_chain.scales[..., p:],
            "observation_shares": by_chain.shares[..., :p, :],
            "transition_shares": by_chain.shares[..., p:, :],
            "observation_weight": by_chain.noise_weights[..., :p],
            "transition_weight": by_chain.noise_weights[..., p:],
        },
        observation_weight=mean_weights[:, :p],
        transition_weight=mean_weights[:, p:],
        unit=target.units[:p],
        ok=jnp.all(jnp.isfinite(by_chain.states)) & jnp.all(jnp.isfinite(by_chain.scales)),
    )
    return result, estimator.monitor.change()


def _build_target(
    model: LinearModel, prior: NoisePrior, series: Series
) -> tuple[GibbsTarget, ScaleEstimator]:
    """What the sweeps sample from, and the estimator after the last row."""
    length = series.ys.shape[0]
    model_rows, model_at = by_row(model, 0, length)

    def next_row(
        estimator: ScaleEstimator, row: tuple[Int[Array, ""], TimeDelta, Float[Array, " p"], PyTree]
    ) -> tuple[ScaleEstimator, UnitScaleSystem]:
        index, dt, y, model_row = row
        system, reference_variances = unit_scale_system(
            model_at(model_row), estimator.reference_variances, index, dt, y
        )
        estimator = estimator.with_system(system, reference_variances)
        return estimator.with_observation(system), system

    rows = (jnp.arange(length, dtype=jnp.int32), series.dts, series.ys, model_rows)
    estimator, systems = lax.scan(next_row, ScaleEstimator.start(model, series.ys.dtype), rows)
    units = estimator.units(prior)
    target = GibbsTarget(
        prior=prior,
        units=units.values,
        initial_belief=estimator.rescale_prior(model, model.prior(), units),
        systems=systems,
    )
    return target, estimator


def _draw_states(
    key: PRNGKeyArray, target: GibbsTarget, filtered: FilteredChains
) -> Float[Array, "chain time n"]:
    """Each chain's state path, drawn backward through its filtered beliefs."""
    beliefs = filtered.filters.belief
    # `smoothing` makes a stack of draws from each belief. Here the stack has one member.
    normals = jax.random.normal(key, beliefs.mean.shape, beliefs.mean.dtype)[:, :, None]

    def step_back(
        later_states: Float[Array, "chain 1 n"], row: tuple[Belief, Array, UnitScaleSystem, Array]
    ) -> tuple[Float[Array, "chain 1 n"], Float[Array, "chain 1 n"]]:
        beliefs, normals, later_system, later_variances = row
        transitions = jax.vmap(later_system.transition)(later_variances)

        def draw(beliefs: Belief) -> tuple[Belief, Float[Array, "chain 1 n"]]:
            states = jax.vmap(smoothing.draw_before)(beliefs, transitions, later_states, normals)
            return beliefs, states

        _, states = with_diffuse_phase(draw, beliefs)
        return states, states

    last_states = jax.vmap(smoothing.draw)(take(beliefs, -1), normals[-1])
    variances = filtered.variances / filtered.noise_weights
    rows = (
        take(beliefs, slice(None, -1)),
        normals[:-1],
        take(target.systems, slice(1, None)),
        variances[1:],
    )
    _, earlier_states = lax.scan(step_back, last_states, rows, reverse=True)
    states = jnp.concatenate([earlier_states, last_states[None]])
    return jnp.swapaxes(states[:, :, 0], 0, 1)
