"""A smoother that inverts no covariance of the state: the augmented one of de Jong (1991).

It is for models whose predicted covariance is singular, where the RTS step would amplify rounding.
Given the diffuse part d of the first state, the filter and de Jong's r and N are the ordinary ones,
and every mean is linear in d. Generalised least squares then gives d and its covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend import loops
from ssjax.backend.trees import select, take
from ssjax.core.rows import by_row
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Dynamics
from ssjax.math.gaussian.smoothing import BackwardInformation, SmootherInputs
from ssjax.math.linalg import matmul, matvec
from ssjax.math.structured import product
from ssjax.models.base import LinearModel, TimeDelta


class AugmentedRow(NamedTuple):
    """One row of the filter at d = 0."""

    belief: Belief
    slopes: Float[Array, "n d"]
    """Of the filtered mean in d."""
    update: SmootherInputs
    regressors: Float[Array, "p d"]
    """Minus the slopes of the residuals in d."""


class Estimate(NamedTuple):
    """The posterior of d."""

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    unidentified: Float[Array, "d d"] | None
    """The directions of which the data say nothing, and columns of zeros."""
    log_determinant: Float[Array, ""]
    """Of `cov`."""
    least_independence: Float[Array, ""]
    """The least share of an entry's information that is left once the others are estimated too."""


def augmented_smooth(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    before: Belief,
    last: Belief,
    *,
    after_first_row: bool = False,
) -> Belief:
    """The smoothed beliefs, from a filter's belief `before` the series and its `last` one.

    With `after_first_row`, `before` is the filtered belief of the first row, which must be missing.
    """
    rows = filter_rows(model, series, first, before, after_first_row=after_first_row)
    estimate = None if last.start is None else least_squares(rows, last.start)
    return backward_pass(model, series, first, rows, estimate)


def backward_pass(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    rows: AugmentedRow,
    estimate: Estimate | None,
) -> Belief:
    """The smoothed beliefs, with the uncertainty of the `estimate` of d if there is any d."""
    shift = jnp.zeros(0, series.ys.dtype) if estimate is None else estimate.mean

    def smoothed(t: Array | int, backward: BackwardInformation) -> Belief:
        """The score has a row for the residuals at the estimate, and one for each slope."""
        row = take(rows, t)
        cov = row.belief.cov
        corrections = matmul(cov, backward.score.T)
        mean = row.belief.mean + matvec(row.slopes, shift) + corrections[:, 0]
        cov = cov - linalg.sandwich(cov, backward.information)
        if estimate is None:
            return Belief(mean=mean, cov=cov)
        slopes = row.slopes + corrections[:, 1:]
        cov = cov + linalg.sandwich(slopes, estimate.cov)
        if estimate.unidentified is None:
            return Belief(mean=mean, cov=cov)
        terms = matmul(jnp.abs(row.slopes) + jnp.abs(slopes), jnp.abs(estimate.unidentified))
        diffuse = _beyond_rounding(matmul(slopes, estimate.unidentified), terms)
        return Belief(mean=mean, cov=cov, start=DiffuseFactors.of(diffuse))

    def step(
        later: BackwardInformation, t: Array, dynamics: Dynamics
    ) -> tuple[BackwardInformation, Belief]:
        row = take(rows, t + 1)
        residuals = row.update.residuals - matvec(row.regressors, shift)

        def before_row(score: Array, residuals: Array) -> BackwardInformation:
            update = row.update._replace(residuals=residuals)
            return smoothing.information_before(later._replace(score=score), update, dynamics)

        one_information = BackwardInformation(score=0, information=None)  # pyright: ignore[reportArgumentType]
        backward = jax.vmap(before_row, out_axes=one_information)(
            later.score, jnp.vstack([residuals, -row.regressors.T])
        )
        return backward, smoothed(t, backward)

    nothing_later = BackwardInformation(
        score=jnp.zeros((1 + len(shift), model.state_size), shift.dtype),
        information=jnp.zeros_like(rows.belief.cov[0]),
    )
    return scan_backward(
        model,
        series,
        first,
        step,
        carry=nothing_later,
        last=smoothed(series.last_row, nothing_later),
        read=lambda model, row, dt: model.dynamics_at(row, dt),
    )


def filter_rows(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    before: Belief,
    *,
    after_first_row: bool = False,
) -> AugmentedRow:
    """The ordinary filter from d = 0, with the slopes of its means in d."""
    length = len(series.ys)
    model_rows, model_at = by_row(model, first, length)

    def step(
        carry: tuple[Belief, Array], row: tuple[Array, Array, TimeDelta, PyTree]
    ) -> tuple[tuple[Belief, Array], AugmentedRow]:
        belief, slopes = carry
        index, y, dt, model_row = row
        current = model_at(model_row)
        dynamics = current.dynamics_at(index, dt)
        emission = current.emission_at(index)
        predicted = gaussian.predict(belief, dynamics)
        if slopes.size:
            slopes = product(dynamics.matrix, slopes)
        if after_first_row:
            predicted, slopes = select(index == first, carry, (predicted, slopes))
        belief, innovation = gaussian.update(predicted, emission, y, current.observed_states)
        update = SmootherInputs.of(innovation, emission.matrix)
        regressors = matmul(update.rows, slopes)
        slopes = slopes - matmul(update.gains.T, regressors)
        record = AugmentedRow(belief=belief, slopes=slopes, update=update, regressors=regressors)
        return (belief, slopes), record

    slopes = before.cov[:, :0] if before.start is None else before.start.diffuse
    start = (Belief(mean=before.mean, cov=before.finite_cov), slopes)
    indices = first + jnp.arange(length, dtype=jnp.int32)
    _, rows = loops.scan(step, start, (indices, series.ys, series.dts, model_rows))
    return rows


def least_squares(rows: AugmentedRow, last: DiffuseFactors | None = None) -> Estimate:
    """Regress the residuals on their slopes.

    The exact filter's `last` factors tell how many directions are unidentified. Without them, all
    are taken to be identified.
    """
    weights = linalg.safe_sqrt(rows.update.precisions).ravel()
    regressors = weights[:, None] * rows.regressors.reshape(len(weights), -1)
    targets = weights * rows.update.residuals.ravel()
    lengths = lax.stop_gradient(jnp.sqrt(jnp.sum(regressors**2, axis=0)))
    units = 1 / jnp.where(lengths > 0, lengths, 1)
    regressors = regressors * units
    information = matmul(regressors.T, regressors)

    null = None
    projection = 0
    if last is not None:
        # A resumed start has columns of zeros for the directions that it has identified already.
        spent = jnp.sum(jnp.all(rows.slopes[0] == 0, axis=0) & (lengths == 0))
        unknown = spent + jnp.sum(jnp.any(last.diffuse != 0, axis=0))
        _, vectors = jnp.linalg.eigh(lax.stop_gradient(information))
        null = _beyond_rounding(jnp.where(jnp.arange(len(units)) < unknown, vectors, 0), 1.0)
        projection = matmul(null, null.T)
    inverse, pivots = linalg.inverse_and_pivots(information + projection)
    inverse = inverse - projection

    mean = matvec(inverse, matvec(regressors.T, targets))
    # The normal equations lose digits if the data lie far from zero. Solving again restores them.
    mean = mean + matvec(inverse, matvec(regressors.T, targets - matvec(regressors, mean)))
    return Estimate(
        mean=units * mean,
        cov=inverse * linalg.outer(units, units),
        unidentified=None if null is None else units[:, None] * null,
        log_determinant=jnp.sum(2 * jnp.log(units) - jnp.log(pivots)),
        least_independence=jnp.where(jnp.all(pivots > 0), 1 / jnp.max(linalg.diagonal(inverse)), 0),
    )


def _beyond_rounding(total: Array, terms: Array | float) -> Array:
    """`total`, with zeros where less than half of the digits of its terms are left."""
    return jnp.where(jnp.abs(total) > float(jnp.finfo(total.dtype).eps) ** 0.5 * terms, total, 0)
