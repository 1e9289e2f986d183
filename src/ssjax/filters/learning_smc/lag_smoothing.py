"""Lining the lag-smoothed outputs of `LearningSMC` up with their own rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ssjax.core.results import FilterResult
from ssjax.filters.learning_smc.method import LearningState
from ssjax.filters.learning_smc.summaries import LagSmoothed, smooth_at_lag
from ssjax.math.sampling import draws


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
    """Drop the first `lag` outputs, which are for rows before the data, and add the last rows."""
    lag = state.particles.lag_buffer.rows - 1

    def join(outputs: Array, latest: Array) -> Array:
        # The oldest of the latest rows is the last of the outputs.
        return jnp.concatenate([outputs, latest[1:]])[lag:]

    return jax.tree.map(join, lagged, _latest_rows(state))


@jax.jit
def _latest_rows(state: LearningState) -> LagSmoothed:
    """The rows in the particles' buffers, oldest first, each given all the rows so far."""
    if state.log_weights.ndim > 1:
        raise ValueError("`lag_smoothed` takes one series. Use `jax.vmap` for a batch of results.")
    particles = state.particles
    particle_weights = jnp.exp(state.log_weights)
    _, key = jax.random.split(state.key)
    uniforms = draws.uniform(key, (2, *particles.gamma_draws.shape), particle_weights.dtype)

    def row_at(lag: Int[Array, ""]) -> LagSmoothed:
        systems = state.row_buffer.systems
        return smooth_at_lag(uniforms, state.mixture, systems, particles, particle_weights, lag)

    return jax.lax.map(row_at, jnp.arange(particles.lag_buffer.rows)[::-1])
