"""The Gaussian predict, update and backward step on a factored covariance `L diag(d) L'`.

No variance is ever found by subtraction, so none can turn negative, and a covariance may have
about the square of the condition number that its plain form could hold.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import gaussian, linalg
from ssjax.math.belief import Belief, Emission, Innovation, Start, Transition
from ssjax.math.linalg import matmul, matvec, outer, safe_reciprocal
from ssjax.math.loops import branch

Extra = TypeVar("Extra")


class RootBelief(NamedTuple):
    """A `Belief` whose covariance is `lower diag(pivots) lower'`, with a unit diagonal in L."""

    mean: Float[Array, " n"]
    lower: Float[Array, "n n"]
    pivots: Float[Array, " n"]
    start: Start | None = None

    @staticmethod
    def of(belief: Belief) -> "RootBelief":
        """The factors of a belief."""
        return RootBelief(belief.mean, *linalg.ldl(belief.cov), belief.start)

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
        return Belief(self.mean, self.cov, self.start)


def predict(
    belief: RootBelief, transition: Transition, directions: Array, variances: Array
) -> RootBelief:
    """The next state, where the noise is independent shocks along `directions` (Thornton 1976)."""
    columns = jnp.hstack([matmul(transition.matrix, belief.lower), directions])
    lower, pivots = _triangulate(columns, jnp.concatenate([belief.pivots, variances]))
    mean = matvec(transition.matrix, belief.mean) + transition.offset
    return RootBelief(mean, lower, pivots, belief.start)


def observe(belief: RootBelief, emission: Emission) -> Belief:
    """The distribution of the observation."""
    cov = _product(matmul(emission.matrix, belief.lower), belief.pivots) + emission.cov
    return Belief(matvec(emission.matrix, belief.mean) + emission.offset, cov)


def update(belief: RootBelief, emission: Emission, y: Array) -> tuple[RootBelief, Innovation]:
    """Condition on the cells of `y` that are not NaN (Bierman 1977)."""
    return gaussian.update_by_cell(_update_cell, belief, emission, y)


def smoother_step(filtered: RootBelief, transition: Transition, later: RootBelief) -> RootBelief:
    """The step of Rauch, Tung and Striebel (1965), as a sum of two factored covariances."""
    given, innovation = update(filtered, Emission(*transition), later.mean)
    carried = Transition(innovation.gain, jnp.zeros_like(later.mean), given.cov)
    return predict(later, carried, given.lower, given.pivots)._replace(mean=given.mean)


def after_start(
    advance: Callable[[], tuple[RootBelief, Extra]],
    plainly: Callable[[Belief], tuple[Belief, Extra]],
    belief: RootBelief,
) -> tuple[RootBelief, Extra]:
    """`advance()`, or `plainly(belief.plain)` in a diffuse start, which has factors of its own."""
    if belief.start is None:
        return advance()

    def in_start() -> tuple[RootBelief, Extra]:
        result, extra = plainly(belief.plain)
        return RootBelief.of(result), extra

    return branch(~belief.plain.starting, advance, in_start)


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


def _update_cell(belief: RootBelief, cell: gaussian.Cell) -> tuple[RootBelief, gaussian.Outcome]:
    mean, lower, pivots, start = belief
    loading = matvec(lower.T, cell.row)
    pull = pivots * loading
    # The cell's variance from the noise and the columns after each one, then with that one too.
    without = cell.noise + linalg.sum_after(pull * loading)
    within = without + pull * loading
    variance, pulls = within[0], linalg.sum_after(lower * pull)
    # Factors leave the square of the rounding error that a covariance would.
    known = variance <= linalg.rounding_error(cell.floor, mean.size)
    gain = jnp.where(known, 0, matvec(lower, pull) / jnp.where(known, 1, variance))
    still = known | (within == 0)
    pivots = jnp.where(still, pivots, pivots / jnp.where(still, 1, within) * without)
    lower = lower - pulls * jnp.where(known, 0, loading * safe_reciprocal(without))
    outcome = cell.outcome(mean, gain, variance, known, scored=~known)
    return RootBelief(mean + gain * outcome.residual, lower, pivots, start), outcome
