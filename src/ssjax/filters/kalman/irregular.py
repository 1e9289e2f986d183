"""The likelihood of a small model on irregular times, such as the usual GP.

There every step has its own transition, and its exponentials cost more than the filter does. They
are computed for a block of rows at once, in vector instructions, ahead of the loop over the block.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend import loops
from ssjax.backend.fast_loops import fast_loops_enabled
from ssjax.backend.trees import select
from ssjax.core.results import ForwardPass
from ssjax.core.series import Series
from ssjax.filters.kalman.step import GaussianState
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import matmul, matvec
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

    filter_block = _in_one_loop if fast_loops_enabled() else _in_two_loops

    def take_block(belief: Belief, inputs: tuple[Array, Array, Array]) -> tuple[Belief, Array]:
        rows, dts, ys = inputs
        transitions = jax.vmap(transition_into)(rows, dts)
        belief, log_densities = filter_block(belief, transitions, emission, ys)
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


def _in_one_loop(
    belief: Belief, transitions: Transition, emission: Emission, ys: Float[Array, "rows p"]
) -> tuple[Belief, Float[Array, " rows"]]:
    """The belief after the rows, and their log densities."""

    def take_row(belief: Belief, inputs: tuple[Transition, Array]) -> tuple[Belief, Array]:
        transition, y = inputs
        belief, innovation = gaussian.update(gaussian.predict(belief, transition), emission, y)
        return belief, innovation.log_density

    return loops.scan(take_row, belief, (transitions, ys))


def _in_two_loops(
    belief: Belief, transitions: Transition, emission: Emission, ys: Float[Array, "rows p"]
) -> tuple[Belief, Float[Array, " rows"]]:
    """The same by a loop for the covariances, which need no data, and then one for the means.

    Each is small enough for XLA to compile as one kernel even without fast loops.
    """
    zero = jnp.zeros_like(belief.mean)
    update_each = jax.vmap(gaussian.update, (0, None, 0))

    def next_cov(cov: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        matrix, noise, missing = inputs
        transition = Transition(matrix=matrix, offset=zero, cov=noise)
        predicted = gaussian.predict(Belief(mean=zero, cov=cov), transition)
        filtered, _ = gaussian.update(predicted, emission, jnp.where(missing, jnp.nan, zero[0]))
        return filtered.cov, predicted.cov

    def next_mean(mean: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, offset = inputs
        return matvec(matrix, mean) + offset, mean

    cov, predicted_covs = loops.scan(
        next_cov, belief.cov, (transitions.matrix, transitions.cov, jnp.isnan(ys))
    )
    # Each filtered mean is affine in the one before: (A - K C A) m, plus its value at m = 0.
    from_zero, innovations = update_each(
        Belief(mean=transitions.offset, cov=predicted_covs), emission, ys
    )
    closed_loops = jax.vmap(
        lambda matrix, innovation: matrix - matmul(innovation.gain, matmul(emission.matrix, matrix))
    )(transitions.matrix, innovations)
    mean, earlier_means = loops.scan(next_mean, belief.mean, (closed_loops, from_zero.mean))

    predicted_means = jax.vmap(matvec)(transitions.matrix, earlier_means) + transitions.offset
    _, innovations = update_each(Belief(mean=predicted_means, cov=predicted_covs), emission, ys)
    return Belief(mean=mean, cov=cov), innovations.log_density


def _in_blocks(rows: Array, padding: float) -> Array:
    widths = [(0, -len(rows) % _BLOCK)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, widths, constant_values=padding).reshape(-1, _BLOCK, *rows.shape[1:])
