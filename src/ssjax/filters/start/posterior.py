"""The state once some interventions have a flat prior. For a cell, that is to delete it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.branching import all_in_batch, branch_on_cpu
from ssjax.filters.start.augmented import RobustStart
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal, dot, matmul, matvec, outer, safe_reciprocal, safe_sqrt

# A library call anywhere in a filter's loop keeps XLA from compiling the loop as one kernel. So up
# to this many interventions are taken one at a time, which needs none.
_MOST_IN_TURN = 64
# With more weak columns than this, it pays to test first whether they are all empty.
_MOST_WITHOUT_TEST = 16


class _Progress(NamedTuple):
    start: RobustStart
    left: Bool[Array, " slots"]
    """The interventions that are yet to be integrated out."""


def integrated_out(start: RobustStart, chosen: Bool[Array, " slots"], most: int) -> RobustStart:
    """The start with the sizes of the `chosen` interventions, at most `most`, integrated out.

    For their information `J = F F'`, their score s and their response B, the mean moves by
    `B J^-1 s`, and the covariance gains `B J^-1 B'`. Other slots lose what they share with them.
    """
    if most > _MOST_IN_TURN:
        (slots,) = jnp.nonzero(chosen, size=most)
        return _integrate_slots(start, slots, used=jnp.arange(most) < jnp.sum(chosen))

    def integrate_next(progress: _Progress, _: None) -> tuple[_Progress, None]:
        slot = jnp.argmax(progress.left)[None]
        following = _integrate_slots(progress.start, slot, used=progress.left[slot])
        left = progress.left & (jnp.arange(chosen.size) != slot)
        return _Progress(start=following, left=left), None

    last, _ = lax.scan(integrate_next, _Progress(start=start, left=chosen), length=most)
    return last.start


def _integrate_slots(
    start: RobustStart, slots: Int[Array, " k"], used: Bool[Array, " k"]
) -> RobustStart:
    """The same for those of these slots that are `used`."""
    shared = jnp.where(used[:, None], start.information[slots], 0)
    lower, pivots = linalg.ldl(jnp.where(used, shared[:, slots], 0))

    def whitened(rows: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """`F^-1 rows`."""
        return safe_sqrt(safe_reciprocal(pivots))[:, None] * linalg.unit_lower_solve(lower, rows)

    coupling = whitened(shared)
    score = whitened(start.score[slots, None])[:, 0]
    spread = whitened(start.response.T[slots]).T
    belief = start.belief._replace(mean=start.belief.mean + matvec(spread, score))
    return start._replace(
        belief=_with_columns(belief, spread),
        response=start.response - matmul(spread, coupling),
        score=start.score - matvec(coupling.T, score),
        information=start.information - matmul(coupling.T, coupling),
    )


def _with_columns(belief: Belief, columns: Float[Array, "n k"]) -> Belief:
    """`belief` with `columns columns'` added to its covariance.

    The columns can be as wide as the weak ones, and `cov` would be lost in their rounding error.
    But what is wide in them lies in the span of the weak ones. So each weak column in turn takes
    the widest row of all that are left, by a reflection (Householder), and only the narrow rest
    joins `cov`. Any reflection leaves the sum as it is, so these need no derivative.
    """
    assert belief.start is not None
    weak = belief.start.weak
    weak_count = weak.shape[1]
    both = jnp.hstack([weak, columns])
    position = jnp.arange(both.shape[1])
    # A row's width is measured against the variance that `cov` already has.
    variances = diagonal(belief.cov) + float(jnp.finfo(both.dtype).eps) * jnp.sum(both**2, axis=1)
    precisions = lax.stop_gradient(safe_reciprocal(variances))

    def reflect(both: Array, index: Int[Array, ""]) -> tuple[Array, None]:
        left = jnp.where(position >= index, lax.stop_gradient(both), 0)
        row = left[jnp.argmax(precisions * jnp.sum(left**2, axis=1))]
        length = jnp.where(row[index] < 0, -1, 1) * jnp.sqrt(dot(row, row))
        # An empty column stays empty, since its diffuse twin may yet need it.
        normal = jnp.where(position == index, row + length, row)
        normal = jnp.where(jnp.any(left[:, index] != 0), normal, 0)
        scaled = 2 * normal * safe_reciprocal(dot(normal, normal))
        return both - outer(matvec(both, normal), scaled), None

    def reflected() -> Array:
        return lax.scan(reflect, both, jnp.arange(weak_count))[0]

    if weak_count > _MOST_WITHOUT_TEST:
        rotated = branch_on_cpu(all_in_batch(jnp.all(weak == 0)), lambda: both, reflected)
    else:
        rotated = reflected()
    narrow = rotated[:, weak_count:]
    return Belief(
        mean=belief.mean,
        cov=belief.cov + matmul(narrow, narrow.T),
        start=belief.start._replace(weak=rotated[:, :weak_count]),
    )
