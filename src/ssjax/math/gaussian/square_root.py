"""The Gaussian predict, update and backward step on a factored covariance `L diag(d) L'`.

No variance is ever found by subtraction, so none can turn negative, and a covariance may have
about the square of the condition number that its plain form could hold.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.branching import branch
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Emission, Innovation, Transition
from ssjax.math.gaussian.cells import Cell, CellUpdate, update_by_cell
from ssjax.math.linalg import matmul, matvec, outer, safe_reciprocal

Extra = TypeVar("Extra")


class RootBelief(NamedTuple):
    """A `Belief` whose covariance is `lower diag(pivots) lower'`, with a unit diagonal in L."""

    mean: Float[Array, " n"]
    lower: Float[Array, "n n"]
    pivots: Float[Array, " n"]
    start: DiffuseFactors | None = None

    @staticmethod
    def of(belief: Belief) -> "RootBelief":
        """The factors of a belief."""
        lower, pivots = linalg.ldl(belief.cov)
        return RootBelief(mean=belief.mean, lower=lower, pivots=pivots, start=belief.start)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, multiplied out."""
        return _product(self.lower, self.pivots)

    @property
    def root(self) -> Float[Array, "n n"]:
        """The lower triangular square root of the covariance."""
        return self.lower * linalg.safe_sqrt(self.pivots)

    @property
    def plain(self) -> Belief:
        """The same distribution, not factored."""
        return Belief(mean=self.mean, cov=self.cov, start=self.start)


def predict(
    belief: RootBelief, transition: Transition, directions: Array, variances: Array
) -> RootBelief:
    """The next state, where the noise is independent shocks along `directions` (Thornton 1976)."""
    columns = jnp.hstack([matmul(transition.matrix, belief.lower), directions])
    lower, pivots = _triangulate(columns, jnp.concatenate([belief.pivots, variances]))
    mean = matvec(transition.matrix, belief.mean) + transition.offset
    return RootBelief(mean=mean, lower=lower, pivots=pivots, start=belief.start)


def observe(belief: RootBelief, emission: Emission) -> Belief:
    """The distribution of the observation."""
    cov = _product(matmul(emission.matrix, belief.lower), belief.pivots) + emission.cov
    return Belief(mean=matvec(emission.matrix, belief.mean) + emission.offset, cov=cov)


def update(belief: RootBelief, emission: Emission, y: Array) -> tuple[RootBelief, Innovation]:
    """Condition on the cells of `y` that are not NaN (Bierman 1977)."""
    return update_by_cell(_scalar_update, belief, emission, y)


def smoother_step(filtered: RootBelief, transition: Transition, later: RootBelief) -> RootBelief:
    """The step of Rauch, Tung and Striebel (1965), as a sum of two factored covariances."""
    given, innovation = update(filtered, Emission.of(transition), later.mean)
    carried = Transition(matrix=innovation.gain, offset=jnp.zeros_like(later.mean), cov=given.cov)
    return predict(later, carried, given.lower, given.pivots)._replace(mean=given.mean)


def factored_unless_diffuse(
    factored: Callable[[], tuple[RootBelief, Extra]],
    unfactored: Callable[[Belief], tuple[Belief, Extra]],
    belief: RootBelief,
) -> tuple[RootBelief, Extra]:
    """`factored()`, or `unfactored(belief.plain)` while the diffuse phase lasts."""
    if belief.start is None:
        return factored()

    def in_diffuse_phase() -> tuple[RootBelief, Extra]:
        result, extra = unfactored(belief.plain)
        return RootBelief.of(result), extra

    return branch(~belief.plain.in_diffuse_phase, factored, in_diffuse_phase)


def _product(columns: Float[Array, "n k"], weights: Float[Array, " k"]) -> Float[Array, "n n"]:
    return linalg.symmetrize(matmul(columns * weights, columns.T))


def _triangulate(columns: Float[Array, "n k"], weights: Float[Array, " k"]) -> tuple[Array, Array]:
    """The factors of `columns diag(weights) columns'`, by weighted Gram-Schmidt on the rows."""
    size, width = columns.shape
    index = jnp.arange(size)
    noise = matvec(linalg.rounding_error(columns, width) ** 2, weights)

    def pivot_on(rest: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        products = matvec(rest, weights * rest[j])
        pivot = linalg.flushed(products[j], noise[j])
        column = jnp.where(index > j, products * safe_reciprocal(pivot), 0)
        return rest - outer(column, rest[j]), (column, pivot)

    _, (below, pivots) = linalg.sweep(pivot_on, columns, size)
    return below.T + jnp.eye(size, dtype=columns.dtype), pivots


def _scalar_update(belief: RootBelief, cell: Cell) -> tuple[RootBelief, CellUpdate]:
    """Bierman's recursion over the columns of L, with its running sums taken all at once."""
    loading = matvec(belief.lower.T, cell.row)
    weighted = belief.pivots * loading
    # The cell's variance from the noise and the columns after each one, then with that one too.
    excluding = cell.noise + linalg.sum_after(weighted * loading)
    including = excluding + weighted * loading
    variance = including[0]
    # Factors leave the square of the rounding error that a covariance would.
    known = variance <= linalg.rounding_error(cell.least_variance, belief.mean.size)
    gain = jnp.where(known, 0, matvec(belief.lower, weighted) / jnp.where(known, 1, variance))

    unchanged = known | (including == 0)
    shrunk = belief.pivots / jnp.where(unchanged, 1, including) * excluding
    partial_gains = linalg.sum_after(belief.lower * weighted)
    multipliers = jnp.where(known, 0, loading * safe_reciprocal(excluding))
    result = cell.scored_against(belief.mean, gain, variance, known=known, scored=~known)
    updated = RootBelief(
        mean=belief.mean + gain * result.residual,
        lower=belief.lower - partial_gains * multipliers,
        pivots=jnp.where(unchanged, belief.pivots, shrunk),
        start=belief.start,
    )
    return updated, result
