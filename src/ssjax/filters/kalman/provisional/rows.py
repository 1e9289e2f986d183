"""The filter of a diffuse model, by a loop that is quick to compile and to differentiate.

Given the gains of the cells that identify the diffuse states, the filter is the ordinary one in
Joseph's form, which holds for any gain. That is the exact diffuse filter of Koopman and Durbin
(2000).

It keeps the weakly identified directions inside the covariance, where `kalman_step` holds them
apart. So it loses digits if they are very wide, as under a long harmonic season, and says when.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend import loops
from ssjax.core.series import Series
from ssjax.filters.kalman.provisional.identification import Row, by_cell, diffuse_cells, rows_of
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.math.gaussian.cells import log_densities
from ssjax.math.gaussian.filtering import joseph_update
from ssjax.models.base import LinearModel

# The share of its digits that the loop may lose. In float64 that leaves 2e-9, which is well under
# the gradient that a fit aims at. A level beside a slowly changing covariate, such as a price,
# loses five or six.
_DIGITS_TO_LOSE = 0.45


def applies(model: LinearModel) -> bool:
    """Whether the model has a diffuse start, and noise that is independent between channels."""
    independent = model.channels == 1 or model.emission_at(jnp.zeros((), jnp.int32)).independent
    return independent and model.prior().start is not None


class ProvisionalRows(NamedTuple):
    """Each cell's update, given the cells before it in its row."""

    loadings: Float[Array, "time p n"]
    gains: Float[Array, "time p n"]
    residuals: Float[Array, "time p"]
    variances: Float[Array, "time p"]
    scored: Bool[Array, "time p"]
    reliable: Bool[Array, ""]
    """Whether the loop kept enough of its digits."""

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of the scored cells."""
        never = jnp.asarray(False)
        return jnp.sum(log_densities(self.residuals, self.variances, self.scored, impossible=never))

    @property
    def precisions(self) -> Float[Array, "time p"]:
        """The reciprocals of the variances, and zero for a cell that is not scored."""
        return jnp.where(self.scored, 1 / jnp.where(self.scored, self.variances, 1), 0)


def filter_rows(model: LinearModel, series: Series) -> ProvisionalRows:
    """Filter a series from its start."""
    rows, model_at = rows_of(model, series)
    prior = model.prior()
    assert prior.start is not None
    states = model.observed_states

    def update_cell(belief: Belief, cell: tuple[Array, ...]) -> tuple[Belief, tuple[Array, ...]]:
        y, loading, offset, noise, diffuse_gain, identifies = cell
        observed = ~jnp.isnan(y)
        scored = observed & ~identifies
        cross = linalg.combine_rows(loading, belief.cov, states)
        variance = linalg.dot(loading, cross) + noise
        gain = jnp.where(scored, cross / jnp.where(scored, variance, 1), diffuse_gain)
        residual = jnp.where(observed, y, 0) - (linalg.dot(loading, belief.mean) + offset)
        cov = joseph_update(belief.cov, loading, noise, cross, gain, states)
        filtered = Belief(mean=belief.mean + gain * residual, cov=linalg.symmetrize(cov))
        return filtered, (loading, gain, residual, variance)

    def step(belief: Belief, inputs: tuple[Row, Array, Array]) -> tuple[Belief, tuple[Array, ...]]:
        row, diffuse_gains, identifies = inputs
        current = model_at(row.model_row)
        predicted = gaussian.predict(belief, current.dynamics_at(row.number, row.dt))
        emission = current.emission_at(row.number)
        noises = linalg.diagonal(emission.cov)
        cells = (row.y, emission.matrix, emission.offset, noises, diffuse_gains, identifies)
        filtered, updates = by_cell(update_cell, predicted, cells)
        terms = linalg.matvec(emission.matrix**2, linalg.diagonal(predicted.cov))
        return filtered, (*updates, lax.stop_gradient(terms))

    diffuse = diffuse_cells(model, series, prior.start.diffuse)
    _, (loadings, gains, residuals, variances, terms) = loops.scan_first(
        series.rows_to_visit,
        step,
        prior._replace(start=None),
        (rows, diffuse.gains, diffuse.identifies),
    )

    observed = ~jnp.isnan(series.ys)
    scored = observed & ~diffuse.identifies
    # The rounding error of the largest terms stays in the covariance. Beside the least variance,
    # it may cost a share of the digits. Each channel has its own units.
    largest = jnp.max(jnp.where(observed, terms, 0), axis=0)
    least = jnp.min(jnp.where(scored, variances, jnp.inf), axis=0)
    accurate = jnp.all(largest * float(jnp.finfo(least.dtype).eps) ** _DIGITS_TO_LOSE < least)
    return ProvisionalRows(
        loadings=loadings,
        gains=gains,
        residuals=residuals,
        variances=variances,
        scored=scored,
        reliable=accurate & diffuse.final,
    )
