"""Back-sampling: proposing an innovative anomaly some rows after it happened.

Each horizon gives its own unbiased estimate of the same anomaly's weight. At the n-th, the new
candidates take a share 1/n and the particles that already hold the anomaly keep the rest, so the
filter targets the same posterior whatever the horizons.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.fusion import materialize
from ssjax.backend.trees import take
from ssjax.filters.cebass import inflation, windows
from ssjax.filters.cebass.candidates import AnomalyPrior, Choice, Continuation, Row
from ssjax.filters.cebass.state import AnomalyTrail, Backlog, CEBASSState, Generation, LatestAnomaly
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, Transition

# A window is not used once rounding could move its log-likelihood by this much.
_LARGEST_ROUNDING = 0.1


class Candidates(NamedTuple):
    """The back-sampled candidates, over horizons, shocks, descendants and ancestors."""

    proposal: inflation.Proposal
    shares: Float[Array, "horizons k"]
    slots: Int[Array, " horizons"]


def empty_backlog(beliefs: Belief, trail: AnomalyTrail, shocks: int, slots: int) -> Backlog:
    """A backlog with no valid window."""
    mean, cov = beliefs.mean[0], beliefs.cov[0]
    directions = jnp.zeros((mean.size, shocks), mean.dtype)
    scales = jnp.zeros(shocks, mean.dtype)
    one = (
        windows.open_window(mean, Transition(cov, mean, cov), directions),
        Generation(
            beliefs.mean, beliefs.cov, jnp.zeros(len(beliefs.mean), mean.dtype), scales, trail
        ),
        jnp.zeros((), mean.dtype),
        scales,
    )
    rings = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), one)
    return Backlog(*rings, newest=jnp.zeros((), jnp.int32))


def extend(
    backlog: Backlog, state: CEBASSState, row: Row, prior: AnomalyPrior, now: Continuation
) -> Backlog:
    """Open a window after the particles of `state`, in the oldest slot, and add the row to all."""
    (transition, directions, emission, y), beliefs = row, state.beliefs
    log_weights, trail, scales = state.log_weights, state.trail, prior.scales[y.size :]
    # Where this row already shows a shock, it is that shock's first horizon.
    visible = jnp.any(now.information[:, y.size :] > 0, axis=0)
    slot = (backlog.newest + 1) % backlog.evidence.shape[0]
    centre = jax.lax.stop_gradient(jnp.sum(jnp.exp(log_weights)[:, None] * beliefs.mean, axis=0))
    window = windows.open_window(centre, transition, directions)
    if beliefs.start is not None:
        window = window._replace(valid=jnp.all(beliefs.start.weak == 0))
    factors = jax.vmap(linalg.psd_factor)(beliefs.cov)
    generation = Generation(beliefs.mean - centre, factors, log_weights, scales, trail)
    moved = jax.vmap(windows.predict, (0, None))(backlog.windows, transition)
    opened, generations, evidence, uses = jax.tree.map(
        lambda ring, new: jax.lax.dynamic_update_index_in_dim(ring, new, slot, 0),
        (moved, backlog.generations, backlog.evidence, backlog.uses),
        (window, generation, jnp.zeros((), centre.dtype), visible.astype(centre.dtype)),
    )
    updated = jax.vmap(windows.update, (0, None, None))(opened, emission, y)
    # A cell spent on a diffuse state has no density, which windows cannot allow for.
    all_scored = jnp.all(now.scored == jnp.sum(~jnp.isnan(y)))
    return Backlog(
        updated._replace(valid=updated.valid & all_scored), generations, evidence, uses, slot
    )


def propose(
    backlog: Backlog,
    horizons: np.ndarray,
    wanted: Bool[Array, "horizons k"],
    prior: AnomalyPrior,
    noise: inflation.Noise,
) -> Candidates:
    """Candidates with an anomaly at the first row of each horizon's window and none since."""
    slots = (backlog.newest - jnp.asarray(horizons - 1, jnp.int32)) % backlog.evidence.shape[0]
    ancestors = backlog.generations._replace(trail=None)
    window, ancestors, evidence, uses = take(
        (backlog.windows, ancestors, backlog.evidence, backlog.uses), slots
    )
    over_ancestors = jax.vmap(windows.fit, (None, 0, 0), out_axes=-1)
    fit = jax.vmap(over_ancestors)(window, ancestors.offsets, ancestors.factors)
    fit = fit._replace(score=materialize(fit.score), information=materialize(fit.information))

    shocks = slice(-wanted.shape[1], None)
    noise, log_probability = take((noise, prior.log_probability), shocks)
    visible = linalg.diagonal(window.information)[:, shocks] > 0
    accurate = linalg.rounding_error(jnp.abs(window.constant), 1) < _LARGEST_ROUNDING
    usable = wanted & visible & (window.valid & accurate)[:, None]
    shares = jnp.where(usable, 1 / (uses + 1), 0)

    information = jnp.maximum(fit.information, 0)
    explained = fit.score * linalg.safe_reciprocal(information) * fit.score / 2
    # Erring low keeps the rounding error of a far-off ancestor from passing for evidence.
    likelihood = fit.log_likelihood - linalg.rounding_error(fit.magnitude, 1)
    base = (ancestors.log_weights + evidence[:, None] + likelihood)[:, None] + explained
    base = materialize(base + (log_probability + jnp.log(jax.lax.stop_gradient(shares)))[..., None])
    scales = ancestors.scales[..., None, None]
    drawn = inflation.propose(
        noise, prior.shape, scales, fit.score[:, :, None], information[:, :, None]
    )
    log_weight = jnp.where(usable[..., None, None], base[:, :, None] + drawn.log_weight, -jnp.inf)
    return Candidates(drawn._replace(log_weight=materialize(log_weight)), shares, slots)


def share_taken(
    candidates: Candidates, horizons: np.ndarray, latest: LatestAnomaly, channels: int
) -> Float[Array, " particles"]:
    """The share of each particle's weight that new candidates for its latest anomaly take over."""
    same_row = latest.age[:, None, None] + 1 == horizons[:, None]
    same_shock = latest.component[:, None, None] == channels + np.arange(candidates.shares.shape[1])
    return jnp.sum(jnp.where(same_row & same_shock, candidates.shares, 0), axis=(1, 2))


def choose(
    backlog: Backlog,
    candidates: Candidates,
    horizons: np.ndarray,
    channels: int,
    indices: Int[Array, " particles"],
) -> Choice:
    """The candidates at flat `indices`. Only these need a mean and a covariance."""
    where = jnp.unravel_index(indices, candidates.proposal.size.shape)
    horizon, shock, _, ancestor = where
    slot, generations = candidates.slots[horizon], backlog.generations
    offsets, factors, trail = take(
        (generations.offsets, generations.factors, generations.trail), (slot, ancestor)
    )
    fit = jax.vmap(windows.fit)(take(backlog.windows, slot), offsets, factors)
    return Choice(
        fit.belief,
        jax.vmap(lambda effects, j: effects[:, j])(fit.effects, shock),
        (channels + shock).astype(jnp.int32),
        jnp.asarray(horizons, jnp.int32)[horizon],
        candidates.proposal.size[where],
        candidates.proposal.variance[where],
        trail,
    )


def close(backlog: Backlog, candidates: Candidates, log_factor: Float[Array, ""]) -> Backlog:
    """Count the horizons just used, and scale the older generations as the particles were."""
    slots = jnp.arange(backlog.evidence.shape[0])
    used = (slots[:, None, None] == candidates.slots[:, None]) & (candidates.shares > 0)
    return backlog._replace(
        evidence=backlog.evidence + log_factor, uses=backlog.uses + jnp.any(used, axis=1)
    )
