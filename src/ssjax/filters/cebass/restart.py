"""CE-BASS under a diffuse start: beginning again when a row taken on trust was an outlier."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ssjax.backend.branching import all_in_batch, branch_on_cpu
from ssjax.backend.trees import select
from ssjax.core.results import Step
from ssjax.filters.cebass.descendants import ObservedSystem
from ssjax.filters.cebass.duplicates import first_log_weights
from ssjax.filters.cebass.prior import AnomalyPrior
from ssjax.filters.cebass.state import NO_ANOMALY, AnomalyHistory, CEBASSState, LatestAnomaly
from ssjax.filters.start.augmented import StartRow, slot_components
from ssjax.filters.start.mixture import review_mixture
from ssjax.filters.start.selection import Criterion, Estimates
from ssjax.filters.start.step import Review
from ssjax.math.linalg import safe_reciprocal
from ssjax.math.sampling.mixtures import stack_of

# The start takes an anomaly as certain, so it needs these log odds, which are about 20 to 1, and
# this many standard errors. Fainter ones are left to the particles.
_LEAST_LOG_ODDS = 3.0
_LEAST_STANDARD_ERRORS = 4.0
# A row was taken on trust if the probability of any anomaly, as first seen, was below this.
_TRUSTED_BELOW = 0.5


def review_first_rows(
    before: CEBASSState, after: CEBASSState, step: Step, system: ObservedSystem, prior: AnomalyPrior
) -> tuple[CEBASSState, Step]:
    """The particles' step from `before` to `after`, in the light of the robust start."""
    start = before.start
    if start is None:
        return after, step
    row = StartRow(
        row=before.clock.row,
        dynamics=system.dynamics,
        shock_directions=system.shock_directions,
        emission=system.emission,
        y=system.y,
    )

    def reviewed() -> tuple[CEBASSState, Step]:
        trusted = jnp.sum(step.info.probability) < _TRUSTED_BELOW
        result = review_mixture(
            start,
            row,
            _criterion(lax.stop_gradient(prior), before),
            beliefs=before.beliefs,
            log_weights=before.log_weights,
            expected=step.expected,
            trusted=trusted,
        )
        belief = result.review.belief
        state = select(result.restarts, _restarted(after, result.review, row), after)
        revised = step._replace(mean=belief.mean, cov=belief.reported_cov)
        return state._replace(start=result.start), select(result.restarts, revised, step)

    idle = all_in_batch(start.is_idle(before.beliefs))
    return branch_on_cpu(idle, lambda: (after, step), reviewed)


def _criterion(prior: AnomalyPrior, state: CEBASSState) -> Criterion:
    """Whether an anomaly's posterior odds are high, by Laplace's approximation for its size."""
    assert state.start is not None
    component = slot_components(state.start.augmented, prior.scales.size)
    precision = safe_reciprocal(prior.scales)[component]

    def is_large(estimates: Estimates) -> Bool[Array, " slots"]:
        relative_variance = estimates.variance * precision
        relative_size = estimates.size * precision * estimates.size
        log_odds = (
            prior.log_probability[component]
            + (estimates.statistic + jnp.log(relative_variance)) / 2
            - (prior.shape + 0.5) * jnp.log1p(relative_size / (2 * prior.shape))
        )
        is_clear = estimates.statistic > _LEAST_STANDARD_ERRORS**2
        return is_clear & (log_odds > _LEAST_LOG_ODDS)

    return Criterion(is_large=is_large, confirms=lambda component, estimate: jnp.asarray(True))


def _restarted(state: CEBASSState, review: Review, row: StartRow) -> CEBASSState:
    """Every particle with the start's belief and its anomalies, and no window to back-sample."""
    particles = state.log_weights.size
    slots = review.reviewed
    # For each row of the history, the clearest intervention that was selected there.
    at_row = slots.selected & (row.row + 1 - slots.rows == state.ages[:, None])
    clearest = jnp.argmax(jnp.where(at_row, review.estimates.statistic, 0), axis=1)
    found = jnp.any(at_row, axis=1)
    component = jnp.asarray(slot_components(slots, row.components))[clearest]
    shape = state.history.sizes.shape
    history = AnomalyHistory(
        components=jnp.broadcast_to(jnp.where(found, component, NO_ANOMALY), shape),
        sizes=jnp.broadcast_to(jnp.where(found, review.estimates.size[clearest], 0), shape),
    )
    # As old as the history is long, so that it is never written there.
    latest = LatestAnomaly(
        component=jnp.full_like(state.latest.component, NO_ANOMALY),
        age=jnp.full_like(state.latest.age, state.ages.size),
        size=jnp.zeros_like(state.latest.size),
        cross_cov=jnp.zeros_like(state.latest.cross_cov),
    )
    buffer = state.buffer
    if buffer is not None:
        windows = buffer.windows._replace(valid=jnp.zeros_like(buffer.windows.valid))
        buffer = buffer._replace(windows=windows)
    return state._replace(
        beliefs=stack_of(review.belief, particles),
        log_weights=first_log_weights(particles, state.log_weights.dtype),
        latest=latest,
        history=history,
        buffer=buffer,
    )
