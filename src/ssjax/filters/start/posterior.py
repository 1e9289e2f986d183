"""The state once some interventions have a flat prior. For a cell, that is to delete it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.filters.start.augmented import RobustStart
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal, matmul, matvec, safe_reciprocal, safe_sqrt


def integrated_out(start: RobustStart, chosen: Bool[Array, " slots"], most: int) -> RobustStart:
    """The start with the sizes of the `chosen` interventions, at most `most`, integrated out.

    For their information `J = F F'`, their score s and their response B, the mean moves by
    `B J^-1 s`, and the covariance gains `B J^-1 B'`. Other slots lose what they share with them.
    """
    # Row i picks the i-th chosen slot, and is zero if there are not so many.
    picks = chosen & (jnp.cumsum(chosen) == jnp.arange(1, most + 1)[:, None])
    used = jnp.any(picks, axis=1)
    slots = jnp.argmax(picks, axis=1)
    shared = jnp.where(used[:, None], start.information[slots], 0)
    lower, pivots = linalg.ldl(jnp.where(used, shared[:, slots], 0))

    def whitened(rows: Float[Array, "most k"]) -> Float[Array, "most k"]:
        """`F^-1 rows`."""
        return safe_sqrt(safe_reciprocal(pivots))[:, None] * linalg.unit_lower_solve(lower, rows)

    both = whitened(jnp.hstack([start.score[slots, None], start.response.T[slots]]))
    score = both[:, 0]
    spread = both[:, 1:].T
    coupling = whitened(shared)
    belief = start.belief._replace(mean=start.belief.mean + matvec(spread, score))
    return start._replace(
        belief=_with_columns(belief, spread),
        response=start.response - matmul(spread, coupling),
        score=start.score - matvec(coupling.T, score),
        information=start.information - matmul(coupling.T, coupling),
    )


def _with_columns(belief: Belief, columns: Float[Array, "n k"]) -> Belief:
    """`belief` with `columns columns'` added to its covariance.

    The columns U can be as wide as the weak ones W, and `cov` would be lost in their rounding
    error. But what is wide in them is a combination `W a`. So `[U, W]` is rotated until its first
    k columns span `U - W a`, and only those join `cov`. Any rotation leaves the sum as it is, so
    this one needs no derivative.
    """
    assert belief.start is not None
    count = columns.shape[1]
    both = jnp.hstack([columns, belief.start.weak])
    rotation = _separating_rotation(lax.stop_gradient(both), lax.stop_gradient(belief.cov), count)
    rotated = matmul(both, rotation)
    narrow = rotated[:, :count]
    return Belief(
        mean=belief.mean,
        cov=belief.cov + matmul(narrow, narrow.T),
        start=belief.start._replace(weak=rotated[:, count:]),
    )


def _separating_rotation(
    both: Float[Array, "n k+d"], cov: Float[Array, "n n"], count: int
) -> Float[Array, "k+d k+d"]:
    """An orthogonal matrix whose first k columns span `[I; -a]`. It leaves empty weak columns be.

    The coefficients a are a ridge regression, in units of the deviations that `cov` already has.
    """
    dtype = both.dtype
    states = len(both)
    weak_count = both.shape[1] - count
    variances = diagonal(cov) + float(jnp.finfo(dtype).eps) * jnp.sum(both**2, axis=1)
    scaled = safe_sqrt(safe_reciprocal(variances))[:, None] * both
    weak = scaled[:, count:]
    basis, triangle = jnp.linalg.qr(jnp.vstack([weak, jnp.eye(weak_count, dtype=dtype)]))
    projected = matmul(basis[:states].T, scaled[:, :count])
    coefficients = lax.linalg.triangular_solve(triangle, projected, left_side=True, lower=False)
    coefficients = jnp.where(jnp.any(weak != 0, axis=0)[:, None], coefficients, 0)
    spanned = jnp.vstack([jnp.eye(count, dtype=dtype), -coefficients])
    rotation, _ = jnp.linalg.qr(spanned, mode="complete")
    return rotation
