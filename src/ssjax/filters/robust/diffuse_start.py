"""A rule's own revision during a diffuse start, where a forecast may rest on a single row.

This widens the covariance for doubtful rows. Gross outliers are for the robust start to delete.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ssjax.backend.trees import select
from ssjax.filters.robust.state import RobustState
from ssjax.filters.robust.update import Revision, UpdateTerms, widened
from ssjax.math.gaussian import diffuse
from ssjax.math.linalg import diagonal_matrix, dot, matvec, safe_reciprocal

# The guard lasts for this many rows for each diffuse state.
_GUARDED_ROWS_PER_STATE = 10
# The share of the guard's added variance that each state gains again, independently of the others.
# An earlier outlier's effect is only roughly along this row's gain, and widening along the gain
# alone leaves a trend or a season rejecting every later row.
_INDEPENDENT_SHARE = 0.02


def is_guarded(state: RobustState) -> Bool[Array, ""]:
    """Whether the next row is in the diffuse phase, or among the first rows of a diffuse start."""
    start = state.belief.start
    diffuse_states = 0 if start is None else start.diffuse.shape[1]
    is_early = state.clock.row < _GUARDED_ROWS_PER_STATE * diffuse_states
    return state.belief.in_diffuse_phase | is_early


def guard_diffuse_start(
    revision: Revision, terms: UpdateTerms, guarded: Bool[Array, ""]
) -> Revision:
    """Amend a revision, to allow for the rows that had to be taken on trust.

    A row that identifies a diffuse state has no forecast to be judged by, so it takes the Kalman
    update. If a later row disagrees with a forecast that rests on one such row, either may be the
    outlier. The refused part of the correction then widens the covariance, and the next row
    decides.
    """
    innovation = terms.innovation
    # The state's share of the forecast variance, in the direction of the innovation, is
    # e' S^-1 C P C' S^-1 e over e' S^-1 e. It is 1/2 or more after one row, and near 1/3 after two.
    from_state = dot(innovation.score, matvec(terms.emission.matrix, terms.correction))
    state_share = from_state * safe_reciprocal(innovation.distance)
    # A ramp from 0 at a share of 1/3 to 1 at a share of 1/2.
    doubt = jnp.clip(6 * state_share - 2, 0, 1)
    refused = jnp.where(guarded, doubt * (terms.kalman.mean - revision.belief.mean), 0)
    belief = widened(revision.belief, refused)
    belief = belief._replace(cov=belief.cov + diagonal_matrix(_INDEPENDENT_SHARE * refused**2))

    identifies = diffuse.unknown_cells(terms.predicted, terms.emission.matrix) & terms.observed
    unrevised = Revision(
        belief=terms.kalman, weight=jnp.ones_like(revision.weight), innovation=innovation
    )
    return select(jnp.any(identifies), unrevised, revision._replace(belief=belief))
