"""The likelihood of a small model on irregular times, such as the usual GP.

There every step has its own transition, and its exponentials cost more than the filter does. They
are computed for a block of rows at once, in vector instructions, ahead of the loop over the block.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.filters.base import Clock, Method
from ssjax.filters.kalman import GaussianState, Kalman
from ssjax.inference.series import Series
from ssjax.math import gaussian, loops
from ssjax.math.belief import Belief, Transition
from ssjax.models.base import LinearModel

_MOST_STATES = 3
_BLOCK = 512
_SHORTEST = 2 * _BLOCK


def applies(method: Method, model: Any, series: Series, state: Any) -> bool:
    """Whether this is a long pass of the plain Kalman filter that `log_likelihood` can take."""
    plain = type(method) is Kalman and isinstance(state, GaussianState)
    if not plain or series.gaps is None or series.length is not None:
        return False
    small, long = 0 < model.state_size <= _MOST_STATES, len(series.ys) >= _SHORTEST
    return small and long and state.belief.start is None and not model.varies_by_step


def log_likelihood(
    model: LinearModel, series: Series, state: GaussianState
) -> tuple[GaussianState, Float[Array, ""], Bool[Array, ""]]:
    """The last state, the log-likelihood, and whether the means stayed finite."""
    assert series.gaps is not None
    length, (first, time) = len(series.ys), state.clock
    emission = model.emission_at(first)
    zeros = map(jnp.zeros_like, state.belief[:2])
    still = Transition(jnp.eye(model.state_size, dtype=model.dtype), *zeros)

    def transition(row: Array, dt: Array) -> Transition:
        # The index matters only in that the very first row has no move into it.
        return loops.select(row < length, model.transition_at(jnp.maximum(first, row), dt), still)

    def step(belief: Belief, inputs: tuple[Transition, Array]) -> tuple[Belief, Array]:
        move, y = inputs
        belief, innovation = gaussian.update(gaussian.predict(belief, move), emission, y)
        return belief, innovation.log_density

    def block(belief: Belief, inputs: tuple[Array, Array, Array]) -> tuple[Belief, Array]:
        rows, gaps, ys = inputs
        belief, densities = loops.scan(step, belief, (jax.vmap(transition)(rows, gaps), ys))
        return belief, jnp.sum(densities)

    def in_blocks(x: Array, fill: float) -> Array:
        widths = [(0, -length % _BLOCK)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, constant_values=fill).reshape(-1, _BLOCK, *x.shape[1:])

    rows = in_blocks(jnp.arange(length, dtype=jnp.int32), length)
    inputs = rows, in_blocks(series.gaps, 1), in_blocks(series.ys, jnp.nan)
    belief, totals = lax.scan(loops.recomputed(block), state.belief, inputs)
    clock = Clock(first + jnp.minimum(length, jnp.iinfo(jnp.int32).max - first), time)
    return GaussianState(belief, clock), jnp.sum(totals), jnp.all(jnp.isfinite(belief.mean))
