"""Back-sampling: proposing an innovative anomaly some rows after it happened.

Each horizon gives its own unbiased estimate of the same anomaly's weight. At the n-th, the new
candidates take a share 1/n and the particles that already hold the anomaly keep the rest, so the
filter targets the same posterior whatever the horizons.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.fusion import materialize
from ssjax.backend.trees import take
from ssjax.filters.cebass.descendants import (
    ObservedSystem,
    ParticleUpdate,
    log_prior_per_descendant,
)
from ssjax.filters.cebass.horizons import HorizonTable
from ssjax.filters.cebass.inflation import InflationDraw, InflationVariates, draw_inflation
from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.filters.cebass.state import (
    AnomalyHistory,
    CEBASSState,
    LatestAnomaly,
    WindowAncestors,
    WindowBuffer,
)
from ssjax.filters.cebass.survivors import Survivor
from ssjax.filters.cebass.windows import (
    Window,
    marginalize_window,
    open_window,
    predict_window,
    update_window,
)
from ssjax.math import linalg

Tree = TypeVar("Tree")

# A window is not used once rounding could move its log-likelihood by this much.
_LARGEST_ROUNDING_ERROR = 0.1


class BackSampled(NamedTuple):
    """The candidates with an anomaly at the first row of a window, and none since."""

    draws: InflationDraw
    """Over (horizons, shocks, descendants, ancestors), with their whole log-weights."""
    shares: Float[Array, "horizons shocks"]
    """1/n at an anomaly's n-th horizon, or zero where it is not proposed."""
    horizons: Int[np.ndarray, " horizons"]
    slots: Int[Array, " horizons"]
    """Where the buffer holds each horizon's window."""


def empty_buffer(history: AnomalyHistory, *, states: int, shocks: int, slots: int) -> WindowBuffer:
    """A buffer with no valid window, for particles whose histories are shaped like `history`."""
    particles = history.sizes.shape[0]

    def zeros(*shape: int) -> Array:
        return jnp.zeros((slots, *shape), history.sizes.dtype)

    windows = Window(
        mean=zeros(states),
        cov=zeros(states, states),
        response=zeros(states, states + shocks),
        information=zeros(states + shocks, states + shocks),
        score=zeros(states + shocks),
        constant=zeros(),
        valid=jnp.zeros(slots, bool),
    )
    ancestors = WindowAncestors(
        offsets=zeros(particles, states),
        factors=zeros(particles, states, states),
        log_weights=zeros(particles),
        scales=zeros(shocks),
        history=jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), history),
    )
    return WindowBuffer(
        windows=windows,
        ancestors=ancestors,
        log_rescaling=zeros(),
        horizons_used=zeros(shocks),
        newest=jnp.zeros((), jnp.int32),
    )


def add_row(
    buffer: WindowBuffer,
    state: CEBASSState,
    system: ObservedSystem,
    prior: AnomalyPrior,
    updates: ParticleUpdate,
) -> WindowBuffer:
    """Open a window after the particles of `state`, in the oldest slot, and add the row to all."""
    beliefs = state.beliefs
    channels = system.y.size
    slot = (buffer.newest + 1) % buffer.log_rescaling.size

    def write_slot(ring: Tree, entry: Tree) -> Tree:
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0), ring, entry
        )

    centre = lax.stop_gradient(jnp.sum(jnp.exp(state.log_weights)[:, None] * beliefs.mean, axis=0))
    new_window = open_window(centre, system.transition, system.shock_directions)
    if beliefs.start is not None:
        # The ancestors keep `cov` alone, which leaves out any weakly identified direction.
        new_window = new_window._replace(valid=jnp.all(beliefs.start.weak == 0))
    new_ancestors = WindowAncestors(
        offsets=beliefs.mean - centre,
        factors=jax.vmap(linalg.psd_factor)(beliefs.cov),
        log_weights=state.log_weights,
        scales=prior.scales[channels:],
        history=state.history,
    )
    # Where this row already shows a shock, the descendants were that shock's first horizon.
    visible = jnp.any(updates.information[:, channels:] > 0, axis=0)

    windows = jax.vmap(predict_window, (0, None))(buffer.windows, system.dynamics)
    windows = write_slot(windows, new_window)
    windows = jax.vmap(update_window, (0, None, None))(windows, system.emission, system.y)
    # A cell that identifies a diffuse state has no density, which windows cannot allow for.
    all_scored = jnp.all(updates.scored_cells == jnp.sum(~jnp.isnan(system.y)))
    return WindowBuffer(
        windows=windows._replace(valid=windows.valid & all_scored),
        ancestors=write_slot(buffer.ancestors, new_ancestors),
        log_rescaling=write_slot(buffer.log_rescaling, jnp.zeros((), centre.dtype)),
        horizons_used=write_slot(buffer.horizons_used, visible.astype(centre.dtype)),
        newest=slot,
    )


def back_sample(
    buffer: WindowBuffer,
    horizons: HorizonTable,
    prior: AnomalyPrior,
    variates: InflationVariates,
    row_observed: Bool[Array, ""],
) -> BackSampled:
    """Weigh an anomaly in each shock at each horizon, after each of that window's ancestors.

    The horizons all use this row's `variates`, which leaves each one's estimate unbiased.
    """
    shocks = slice(-horizons.used_by.shape[1], None)
    rows_back = jnp.asarray(horizons.lengths - 1, jnp.int32)
    slots = (buffer.newest - rows_back) % buffer.log_rescaling.size
    windows = take(buffer.windows, slots)
    ancestors = take(buffer.ancestors._replace(history=None), slots)

    visible = linalg.diagonal(windows.information)[:, shocks] > 0
    accurate = linalg.rounding_error(jnp.abs(windows.constant), 1) < _LARGEST_ROUNDING_ERROR
    # A missing row brings no news, and sampling again there would only add noise to its density.
    usable = row_observed & horizons.used_by & visible & (windows.valid & accurate)[:, None]
    shares = jnp.where(usable, 1 / (buffer.horizons_used[slots] + 1), 0)

    over_ancestors = jax.vmap(marginalize_window, (None, 0, 0), out_axes=-1)
    marginals = jax.vmap(over_ancestors)(windows, ancestors.offsets, ancestors.factors)
    # These run over (horizons, shocks, ancestors).
    score = materialize(marginals.score)
    information = jnp.maximum(materialize(marginals.information), 0)
    least_squares_gain = score * linalg.safe_reciprocal(information) * score / 2

    # Erring low keeps the rounding error of a far-off ancestor from passing for evidence.
    log_likelihood = marginals.log_likelihood - linalg.rounding_error(marginals.magnitude, 1)
    by_ancestor = ancestors.log_weights + buffer.log_rescaling[slots][:, None] + log_likelihood
    log_prior = log_prior_per_descendant(prior, variates)[shocks]
    by_shock = log_prior + jnp.log(lax.stop_gradient(shares))
    shared_log_weight = materialize(by_ancestor[:, None] + least_squares_gain + by_shock[..., None])

    drawn = draw_inflation(
        take(variates, shocks),
        shape=prior.shape,
        scale=ancestors.scales[..., None, None],
        score=score[:, :, None],
        information=information[:, :, None],
    )
    log_weight = shared_log_weight[:, :, None] + drawn.log_weight
    log_weight = materialize(jnp.where(usable[..., None, None], log_weight, -jnp.inf))
    return BackSampled(
        draws=drawn._replace(log_weight=log_weight),
        shares=shares,
        horizons=horizons.lengths,
        slots=slots,
    )


def share_taken(
    candidates: BackSampled, latest: LatestAnomaly, channels: int
) -> Float[Array, " particles"]:
    """The share of each particle's weight that new candidates for its latest anomaly take over."""
    shock_components = channels + np.arange(candidates.shares.shape[1])
    same_row = latest.age[:, None, None] + 1 == candidates.horizons[:, None]
    same_shock = latest.component[:, None, None] == shock_components
    return jnp.sum(jnp.where(same_row & same_shock, candidates.shares, 0), axis=(1, 2))


def back_sampled_at(
    buffer: WindowBuffer, candidates: BackSampled, channels: int, indices: Int[Array, " particles"]
) -> Survivor:
    """The candidates at flat `indices`, stacked."""
    position = jnp.unravel_index(indices, candidates.draws.size.shape)
    horizon, shock, _, ancestor = position
    slot = candidates.slots[horizon]
    marginals = jax.vmap(marginalize_window)(
        take(buffer.windows, slot),
        buffer.ancestors.offsets[slot, ancestor],
        buffer.ancestors.factors[slot, ancestor],
    )
    return Survivor(
        belief=marginals.belief,
        effect=jax.vmap(lambda effects, column: effects[:, column])(marginals.effects, shock),
        component=(channels + shock).astype(jnp.int32),
        horizon=jnp.asarray(candidates.horizons, jnp.int32)[horizon],
        size=candidates.draws.size[position],
        variance=candidates.draws.variance[position],
        history=take(buffer.ancestors.history, (slot, ancestor)),
    )


def finish_row(
    buffer: WindowBuffer, candidates: BackSampled, log_rescaling: Float[Array, ""]
) -> WindowBuffer:
    """Count the horizons just used, and rescale the ancestors' weights as the particles' were."""
    all_slots = jnp.arange(buffer.log_rescaling.size)
    used = (all_slots[:, None, None] == candidates.slots[:, None]) & (candidates.shares > 0)
    return buffer._replace(
        log_rescaling=buffer.log_rescaling + log_rescaling,
        horizons_used=buffer.horizons_used + jnp.any(used, axis=1),
    )
