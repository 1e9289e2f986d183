"""The augmented smoother on its own, which also gives the likelihood (de Jong 1991)."""

import jax.numpy as jnp

from ssjax.core import augmented_smoother
from ssjax.core.results import ForwardPass
from ssjax.core.series import Series
from ssjax.filters.kalman.provisional.identification import diffuse_cells
from ssjax.math import linalg
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.math.gaussian.belief import Belief
from ssjax.math.gaussian.cells import log_densities
from ssjax.models.base import LinearModel

# The share of its digits that a variance may lose, in a subtraction or in the least squares.
_DIGITS_TO_LOSE = 0.3


def smooth(model: LinearModel, series: Series) -> tuple[Belief, ForwardPass]:
    """The smoothed beliefs from the prior on. They can be relied on if the pass is `ok`.

    It is not so if a diffuse state is barely identified, a cell is known exactly, or a gap is so
    long that smoothing removes nearly all of a variance. The pass records which cells the
    likelihood scores.
    """
    prior = model.prior()
    rows = augmented_smoother.filter_rows(model, series, 0, prior)
    least_share = float(jnp.finfo(series.ys.dtype).eps) ** _DIGITS_TO_LOSE
    precisions, residuals = rows.update.precisions, rows.update.residuals
    used = precisions > 0
    scored = used
    reliable = jnp.all(used | jnp.isnan(series.ys))

    estimate = None
    log_likelihood = 0.0
    if prior.start is not None:
        cells = diffuse_cells(model, series, prior.start.diffuse)
        estimate = augmented_smoother.least_squares(rows)
        residuals = residuals - jnp.sum(rows.regressors * estimate.mean, axis=-1)
        # Integrate the diffuse states out, and condition on the cells that identify them.
        log_variances = jnp.log(jnp.where(cells.identifies, cells.variances, 1))
        log_likelihood = (
            len(estimate.mean) * LOG_TWO_PI + estimate.log_determinant + jnp.sum(log_variances)
        ) / 2
        scored = used & ~cells.identifies
        reliable = reliable & cells.complete & (estimate.least_independence > least_share)
    variances = linalg.safe_reciprocal(precisions)
    log_likelihood += jnp.sum(log_densities(residuals, variances, used, jnp.asarray(False)))

    beliefs = augmented_smoother.backward_pass(model, series, 0, rows, estimate)
    if not model.predicts_singular_cov:
        filtered = linalg.diagonal(rows.belief.cov)
        kept = linalg.diagonal(beliefs.cov) >= least_share * filtered
        real = series.real_rows
        reliable = reliable & jnp.all(kept if real is None else kept | ~real[:, None])
    return beliefs, ForwardPass(
        state=None,
        records=scored,
        log_likelihood=log_likelihood,
        objective=log_likelihood,
        ok=reliable,
    )
