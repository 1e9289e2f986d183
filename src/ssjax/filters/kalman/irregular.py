"""The likelihood of a small model on irregular times, such as the usual GP.

There every step has its own transition, and its exponentials cost more than the filter does. They
are computed for a block of rows at once, in vector instructions, ahead of the loop over the block.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ssjax.backend import loops
from ssjax.backend.trees import select
from ssjax.core.results import ForwardPass
from ssjax.core.series import Series
from ssjax.filters.kalman.step import GaussianState
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Transition
from ssjax.models.base import LinearModel

_MOST_STATES = 3
_BLOCK = 512
_SHORTEST = 2 * _BLOCK


def applies(model: LinearModel, series: Series, state: GaussianState) -> bool:
    """Whether this is a long series, at given times, that `likelihood_pass` can take."""
    if series.dts is None or len(series.ys) < _SHORTEST:
        return False
    small = 0 < model.state_size <= _MOST_STATES
    return small and state.belief.start is None and not model.varies_by_step


def likelihood_pass(model: LinearModel, series: Series, state: GaussianState) -> ForwardPass:
    """The Kalman filter's pass, with nothing recorded and the log-likelihood as its objective."""
    assert series.dts is not None
    length = len(series.ys)
    real_length = length if series.length is None else series.length
    first = state.clock.row
    emission = model.emission_at(first)
    no_change = Transition(
        matrix=jnp.eye(model.state_size, dtype=model.dtype),
        offset=jnp.zeros_like(state.belief.mean),
        cov=jnp.zeros_like(state.belief.cov),
    )

    def transition_into(row: Array, dt: Array) -> Transition:
        # The index matters only in that the very first row has no transition into it.
        transition = model.transition_at(jnp.maximum(first, row), dt)
        return select(row < real_length, transition, no_change)

    def take_row(belief: Belief, inputs: tuple[Transition, Array]) -> tuple[Belief, Array]:
        transition, y = inputs
        belief, innovation = gaussian.update(gaussian.predict(belief, transition), emission, y)
        return belief, innovation.log_density

    def take_block(belief: Belief, inputs: tuple[Array, Array, Array]) -> tuple[Belief, Array]:
        rows, dts, ys = inputs
        transitions = jax.vmap(transition_into)(rows, dts)
        belief, log_densities = loops.scan(take_row, belief, (transitions, ys))
        return belief, jnp.sum(log_densities)

    blocks = (
        _in_blocks(jnp.arange(length, dtype=jnp.int32), padding=length),
        _in_blocks(series.dts, padding=1),
        _in_blocks(series.ys, padding=jnp.nan),
    )
    belief, totals = lax.scan(loops.recomputed(take_block), state.belief, blocks)
    log_likelihood = jnp.sum(totals)
    elapsed = jnp.sum(jnp.where(jnp.arange(length) < real_length, series.dts, 0))
    clock = state.clock.after(rows=real_length, elapsed=elapsed)
    return ForwardPass(
        state=GaussianState(belief=belief, clock=clock),
        records=None,
        log_likelihood=log_likelihood,
        objective=log_likelihood,
        ok=jnp.all(jnp.isfinite(belief.mean)),
    )


def _in_blocks(rows: Array, padding: float) -> Array:
    widths = [(0, -len(rows) % _BLOCK)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, widths, constant_values=padding).reshape(-1, _BLOCK, *rows.shape[1:])
