"""Lining the lag-smoothed outputs of `LearningSMC` up with their own rows."""

import jax
import jax.numpy as jnp

from ssjax.core.results import FilterResult
from ssjax.filters.learning_smc import summaries
from ssjax.filters.learning_smc.method import LearningState
from ssjax.filters.learning_smc.summaries import LagSmoothed
from ssjax.math.sampling.fast_keys import split_off


def lag_smoothed(result: FilterResult | LearningState) -> LagSmoothed:
    """The weights and the state at each row, given the `lag` rows after it too.

    Row t of the answer belongs to row t of the data. The last `lag` rows are smoothed with as
    many later rows as there are.

    Args:
        result: What `filter` returned for `LearningSMC`. Or, when taking one step at a time, the
            state: the answer is then for the latest `lag + 1` rows, the newest last.
    """
    if isinstance(result, LearningState):
        return _latest_rows(result)
    if not isinstance(getattr(result, "state", None), LearningState):
        raise TypeError("`lag_smoothed` needs the result or the state of a `LearningSMC` filter.")
    if result.info is None:
        raise ValueError('`lag_smoothed` needs the result\'s `info`: add "info" to `keep`.')
    return _aligned(result.info.lagged, result.state)


@jax.jit
def _aligned(lagged: LagSmoothed, state: LearningState) -> LagSmoothed:
    def join(early: jax.Array, late: jax.Array) -> jax.Array:
        return jnp.concatenate([early, late[1:]])[late.shape[0] - 1 :]

    return jax.tree.map(join, lagged, _latest_rows(state))


@jax.jit
def _latest_rows(state: LearningState) -> LagSmoothed:
    if state.log_weights.ndim > 1:
        raise ValueError("`lag_smoothed` takes one series. Use `jax.vmap` for a batch of results.")
    weights = jnp.exp(state.log_weights)
    key = split_off(state.key)[1]

    def row(lag: jax.Array) -> LagSmoothed:
        designs = state.history.designs
        return summaries.look_back(key, state.mixture, designs, state.swarm, weights, lag)

    return jax.lax.map(row, jnp.arange(state.swarm.window.sample.shape[1])[::-1])
