"""The likelihood of a diffuse model by a loop that is quick to compile and to differentiate.

Which cells identify the diffuse states, and with what gains, depends on no noise variance. One
short loop finds those gains. The filter is then the ordinary one in Joseph's form, which holds for
any gain, and that is the exact diffuse filter of Koopman and Durbin (2000).

It keeps the weakly identified directions inside the covariance, where `kalman_step` holds them
apart. So it loses digits if they are very wide, as under a long harmonic season, and says when.
"""

from typing import NamedTuple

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


class _Row(NamedTuple):
    number: Int[Array, ""]
    y: Float[Array, "1"]
    dt: TimeDelta
    model_row: PyTree


def applies(model: LinearModel) -> bool:
    """Whether the model has one channel and a diffuse start."""
    return model.channels == 1 and model.prior().start is not None


def log_likelihood(model: LinearModel, series: Series) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log-likelihood of a series from its start, and whether it kept enough of its digits."""
    length = len(series.ys)
    model_rows, model_at = by_row(model, 0, length)
    indices = jnp.arange(length, dtype=jnp.int32)
    rows = _Row(number=indices, y=series.ys, dt=series.dts, model_row=model_rows)
    prior = model.prior()
    assert prior.start is not None
    states = model.observed_states

    def identify(columns: Array, row: _Row) -> tuple[Array, tuple[Array, Array]]:
        current = model_at(row.model_row)
        columns = diffuse.map_diffuse(current.dynamics_at(row.number, row.dt).matrix, columns)
        loading = jnp.where(jnp.isnan(row.y), 0, current.emission_at(row.number).matrix[0])
        found = diffuse.identify(columns, loading)
        return found.remaining, (found.gain, found.identifies)

    def step(belief: Belief, inputs: tuple[_Row, Array, Array]) -> tuple[Belief, tuple[Array, ...]]:
        row, diffuse_gain, identifies = inputs
        current = model_at(row.model_row)
        predicted = gaussian.predict(belief, current.dynamics_at(row.number, row.dt))
        emission = current.emission_at(row.number)
        loading = emission.matrix[0]
        noise = emission.cov[0, 0]

        observed = ~jnp.isnan(row.y[0])
        scored = observed & ~identifies
        cross = linalg.combine_rows(loading, predicted.cov, states)
        variance = linalg.dot(loading, cross) + noise
        gain = jnp.where(scored, cross / jnp.where(scored, variance, 1), diffuse_gain)
        forecast = linalg.dot(loading, predicted.mean) + emission.offset[0]
        residual = jnp.where(observed, row.y[0], 0) - forecast
        cov = joseph_update(predicted.cov, loading, noise, cross, gain, states)
        filtered = Belief(mean=predicted.mean + gain * residual, cov=linalg.symmetrize(cov))
        terms = lax.stop_gradient(linalg.dot(loading**2, linalg.diagonal(predicted.cov)))
        return filtered, (residual, variance, terms)

    head = max(_HEAD_ROWS, _HEAD_ROWS_FOR_A_DIFFUSE_STATE * prior.start.diffuse.shape[1])
    head = min(head, length)
    unidentified, (gains, identifies) = loops.scan(
        identify, prior.start.diffuse, take(rows, slice(head))
    )
    gains = jnp.pad(gains, ((0, length - head), (0, 0)))
    identifies = jnp.pad(identifies, (0, length - head))
    _, (residuals, variances, terms) = loops.scan(
        step, prior._replace(start=None), (rows, gains, identifies)
    )

    observed = ~jnp.isnan(series.ys[:, 0])
    scored = observed & ~identifies
    total = jnp.sum(log_densities(residuals, variances, scored, impossible=jnp.asarray(False)))
    # The rounding error of the largest terms stays in the covariance. Beside the least variance,
    # it may cost a third of the digits.
    largest = jnp.max(jnp.where(observed, terms, 0))
    least = jnp.min(jnp.where(scored, variances, jnp.inf))
    accurate = largest * float(jnp.finfo(least.dtype).eps) ** (1 / 3) < least
    return total, accurate & ((head == length) | jnp.all(unidentified == 0))
