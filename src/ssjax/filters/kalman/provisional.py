"""The likelihood of a diffuse model by a loop that is quick to compile and to differentiate.

Which cells identify the diffuse states, and with what gains, depends on no noise variance. One
short loop finds those gains. The filter is then the ordinary one in Joseph's form, which holds for
any gain, and that is the exact diffuse filter of Koopman and Durbin (2000).

It keeps the weakly identified directions inside the covariance, where `kalman_step` holds them
apart. So it loses digits if they are very wide, as under a long harmonic season, and says when.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssjax.backend import loops
from ssjax.backend.trees import take
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian import diffuse
from ssjax.math.gaussian.belief import Belief
from ssjax.math.gaussian.cells import log_densities
from ssjax.math.gaussian.filtering import joseph_update
from ssjax.models.base import LinearModel, TimeDelta

# The diffuse states must be identified within this many rows, or four for each of them.
_HEAD_ROWS = 256
_HEAD_ROWS_FOR_A_DIFFUSE_STATE = 4
# The share of its digits that the loop may lose. In float64 that leaves 2e-9, which is well under
# the gradient that a fit aims at. A level beside a slowly changing covariate, such as a price,
# loses five or six.
_DIGITS_TO_LOSE = 0.45


class _Row(NamedTuple):
    number: Int[Array, ""]
    y: Float[Array, " p"]
    dt: TimeDelta
    model_row: PyTree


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


def log_likelihood(model: LinearModel, series: Series) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log-likelihood of a series from its start, and whether it kept enough of its digits."""
    rows = filter_rows(model, series)
    return rows.log_likelihood, rows.reliable


def filter_rows(model: LinearModel, series: Series) -> ProvisionalRows:
    """Filter a series from its start."""
    length = len(series.ys)
    model_rows, model_at = by_row(model, 0, length)
    indices = jnp.arange(length, dtype=jnp.int32)
    rows = _Row(number=indices, y=series.ys, dt=series.dts, model_row=model_rows)
    prior = model.prior()
    assert prior.start is not None
    states = model.observed_states

    def identify_cell(columns: Array, loading: Array) -> tuple[Array, tuple[Array, Array]]:
        found = diffuse.identify(columns, loading)
        return found.remaining, (found.gain, found.identifies)

    def identify(columns: Array, row: _Row) -> tuple[Array, tuple[Array, Array]]:
        current = model_at(row.model_row)
        columns = diffuse.map_diffuse(current.dynamics_at(row.number, row.dt).matrix, columns)
        loadings = jnp.where(jnp.isnan(row.y)[:, None], 0, current.emission_at(row.number).matrix)
        return _by_cell(identify_cell, columns, loadings)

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

    def step(belief: Belief, inputs: tuple[_Row, Array, Array]) -> tuple[Belief, tuple[Array, ...]]:
        row, diffuse_gains, identifies = inputs
        current = model_at(row.model_row)
        predicted = gaussian.predict(belief, current.dynamics_at(row.number, row.dt))
        emission = current.emission_at(row.number)
        noises = linalg.diagonal(emission.cov)
        cells = (row.y, emission.matrix, emission.offset, noises, diffuse_gains, identifies)
        filtered, updates = _by_cell(update_cell, predicted, cells)
        terms = linalg.matvec(emission.matrix**2, linalg.diagonal(predicted.cov))
        return filtered, (*updates, lax.stop_gradient(terms))

    head = max(_HEAD_ROWS, _HEAD_ROWS_FOR_A_DIFFUSE_STATE * prior.start.diffuse.shape[1])
    head = min(head, length)
    unidentified, (gains, identifies) = loops.scan(
        identify, prior.start.diffuse, take(rows, slice(head))
    )
    gains = jnp.pad(gains, ((0, length - head), (0, 0), (0, 0)))
    identifies = jnp.pad(identifies, ((0, length - head), (0, 0)))
    _, (loadings, gains, residuals, variances, terms) = loops.scan(
        step, prior._replace(start=None), (rows, gains, identifies)
    )

    observed = ~jnp.isnan(series.ys)
    scored = observed & ~identifies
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
        reliable=accurate & ((head == length) | jnp.all(unidentified == 0)),
    )


def _by_cell(
    update: Callable[[Any, PyTree], tuple[Any, PyTree]], carry: Any, cells: PyTree
) -> tuple[Any, PyTree]:
    """A scan over the cells of a row, with no loop if there is one."""
    if len(jax.tree.leaves(cells)[0]) > 1:
        return lax.scan(update, carry, cells)
    carry, outputs = update(carry, jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), cells))
    return carry, jax.tree.map(lambda leaf: leaf.reshape(1, *leaf.shape), outputs)
