"""The likelihood's gradient from one pass of the disturbance smoother (Koopman and Shephard 1992).

It gives the slopes in the covariances and the offsets, which are all that a structural model
learns. Nothing is taped but each cell's gain, and no loop is differentiated.

With de Jong's r and N at a predicted state, the slope in that state's mean is r, and the slope in
its covariance is `(r r' - N) / 2`. The same holds in the diffuse phase, with the diffuse gains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend import loops
from ssjax.core.series import Series
from ssjax.filters.kalman.provisional.identification import by_cell
from ssjax.filters.kalman.provisional.rows import ProvisionalRows, filter_rows
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Dynamics, Transition
from ssjax.math.gaussian.smoothing import BackwardInformation
from ssjax.models.base import LinearModel


class _Slopes(NamedTuple):
    """The log-likelihood's slopes in the mean and the covariance of a noise, or of a state."""

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"] | Float[Array, " k"]

    @staticmethod
    def at_state(backward: BackwardInformation) -> "_Slopes":
        score, information = backward
        return _Slopes(mean=score, cov=(linalg.outer(score, score) - information) / 2)

    def times(self, mean: Array, cov: Array) -> Float[Array, ""]:
        return jnp.sum(self.mean * mean) + jnp.sum(self.cov * cov)


def applies(model: LinearModel, series: Series) -> bool:
    """Whether every row after the first has the same equations."""
    return series.dts is None and not model.varies_by_step


def log_likelihood(model: LinearModel, series: Series) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log-likelihood, and whether it kept enough of its digits.

    Its gradient leaves out what passes through the transition and observation matrices and the
    diffuse directions, so these must be constants.
    """
    arrays, structure = jax.tree.flatten(model)
    held = structure.unflatten(
        lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in arrays
    )
    rows = filter_rows(held, series)
    first_row, later_row = jnp.arange(2, dtype=jnp.int32)
    of_first, of_shocks, of_noise = _slopes(held.dynamics_at(later_row), rows, series)

    first = gaussian.predict(model.prior()._replace(start=None), model.transition_at(first_row))
    transition = model.transition_at(later_row)
    emission = model.emission_at(later_row)
    linear_part = (
        of_first.times(first.mean, first.cov)
        + of_shocks.times(transition.offset, transition.cov)
        + of_noise.times(emission.offset, linalg.diagonal(emission.cov))
    )
    return rows.log_likelihood + (linear_part - lax.stop_gradient(linear_part)), rows.reliable


def _slopes(
    dynamics: Dynamics, rows: ProvisionalRows, series: Series
) -> tuple[_Slopes, _Slopes, _Slopes]:
    """In the first row's predicted state, in the later rows' process noise, and in the cells'."""

    def through_cell(
        later: BackwardInformation, cell: tuple[Array, ...]
    ) -> tuple[BackwardInformation, _Slopes]:
        loading, gain, residual, precision = cell
        # Durbin and Koopman's u and D: the cell's smoothed noise over its variance, and Var(u).
        error = precision * residual - linalg.dot(gain, later.score)
        spread = linalg.matvec(later.information, gain)
        variance = precision + linalg.dot(gain, spread)
        half = linalg.stored(variance / 2 * loading - spread)
        before = BackwardInformation(
            score=later.score + error * loading,
            information=later.information
            + (linalg.outer(loading, half) + linalg.outer(half, loading)),
        )
        return before, _Slopes(mean=error, cov=(error**2 - variance) / 2)

    def through_row(
        carry: tuple[BackwardInformation, _Slopes], cells: tuple[Array, ...]
    ) -> tuple[tuple[BackwardInformation, _Slopes], _Slopes]:
        later, of_shocks = carry
        of_shocks = jax.tree.map(jnp.add, of_shocks, _Slopes.at_state(later))
        before, of_noise = by_cell(through_cell, _moved_back(later, dynamics), cells, reverse=True)
        return (before, of_shocks), of_noise

    nothing = BackwardInformation(
        score=jnp.zeros_like(dynamics.offset), information=jnp.zeros_like(dynamics.cov)
    )
    start = (nothing, _Slopes.at_state(nothing))
    cells = (rows.loadings, rows.gains, rows.residuals, rows.precisions)
    (first, of_shocks), of_noise = loops.scan_first(
        series.rows_to_visit, through_row, start, cells, reverse=True
    )
    return _Slopes.at_state(first), of_shocks, jax.tree.map(lambda x: x.sum(axis=0), of_noise)


def _moved_back(later: BackwardInformation, dynamics: Dynamics) -> BackwardInformation:
    """`A' r` and `A' N A`."""
    if isinstance(dynamics, Transition):
        return BackwardInformation(
            score=linalg.matvec(dynamics.matrix.T, later.score),
            information=linalg.sandwich(dynamics.matrix.T, later.information),
        )
    transposed = dynamics.matrix.T
    return BackwardInformation(
        score=transposed @ later.score,
        information=linalg.symmetrize(transposed.sandwich(later.information)),
    )
