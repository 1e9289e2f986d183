"""One step of the filter for counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.trees import take
from ssjax.core.results import Step
from ssjax.filters.kalman.step import GaussianState
from ssjax.math import gaussian, linalg
from ssjax.math.counts.laws import CountLaw
from ssjax.math.counts.normal_signal import matched_observation, quantiles
from ssjax.math.gaussian.belief import Belief, Emission, with_infinite_variance
from ssjax.math.linalg import Support, diagonal
from ssjax.models.base import Index, TimeDelta
from ssjax.models.counts import CountModel


class LaplaceInfo(NamedTuple):
    """The Laplace filter's own outputs."""

    residual: Float[Array, " p"]
    """Pearson's: the count less its forecast, over the forecast's standard deviation. It is zero
    where the count is missing or has no forecast."""


class CountsGivenNormal(NamedTuple):
    """The distribution of a row of counts whose signals are normal."""

    law: CountLaw
    signal: Belief

    @staticmethod
    def at(model: CountModel, row: Index, belief: Belief) -> "CountsGivenNormal":
        """That of this row, if the state there has this belief."""
        signal = gaussian.observe(belief, model.signal.emission_at(row))
        return CountsGivenNormal(law=model.law_at(row), signal=signal)

    def quantiles(self, probabilities: Float[Array, " q"]) -> Float[Array, "q p"]:
        """Each channel's, which are whole numbers."""
        variances = diagonal(self.signal.reported_cov)
        return quantiles(self.law, self.signal.mean, variances, probabilities)


class _CountCell(NamedTuple):
    law: CountLaw
    y: Float[Array, ""]
    row: Float[Array, " n"]
    offset: Float[Array, ""]
    noise: Float[Array, ""]


def laplace_step(
    model: CountModel, state: GaussianState, y: Float[Array, " p"], dt: TimeDelta
) -> tuple[GaussianState, Step]:
    """Predict, and take in the counts one after another."""
    row = state.clock.row
    law = model.law_at(row)
    emission = model.signal.emission_at(row)
    predicted = gaussian.predict(state.belief, model.signal.dynamics_at(row, dt))
    expected, expected_cov = count_moments(law, gaussian.observe(predicted, emission))
    if emission.independent or len(y) == 1:
        filtered, log_density = _update(predicted, emission, law, y, model.signal.observed_states)
    else:
        filtered, log_density = _update_with_correlated_noise(predicted, emission, law, y)
    variances = diagonal(expected_cov)
    scored = ~jnp.isnan(y) & jnp.isfinite(variances) & (variances > 0)
    residual = (jnp.where(scored, y, expected) - expected) / jnp.sqrt(
        jnp.where(scored, variances, 1)
    )
    return GaussianState(belief=filtered, clock=state.clock.tick(dt)), Step(
        mean=filtered.mean,
        cov=filtered.reported_cov,
        expected=expected,
        expected_cov=expected_cov,
        log_density=log_density,
        info=LaplaceInfo(residual=residual),
    )


def count_moments(law: CountLaw, signal: Belief) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The counts' mean and covariance. A signal that is all but unknown gives infinity."""
    variances = diagonal(signal.reported_cov)
    unknown = jnp.isinf(variances) | law.overflows(signal.mean, variances)
    known_cov = jnp.where(linalg.outer(~unknown, ~unknown), signal.finite_cov, 0)
    mean, cov = law.moments(jnp.where(unknown, 0, signal.mean), known_cov)
    return jnp.where(law.is_legal, mean, jnp.nan), with_infinite_variance(
        cov, unknown & (law.size > 0)
    )


def _update(
    belief: Belief, emission: Emission, law: CountLaw, y: Float[Array, " p"], support: Support
) -> tuple[Belief, Float[Array, ""]]:
    """For signals whose own noises are independent."""

    def update_cell(belief: Belief, cell: _CountCell) -> tuple[Belief, Array]:
        own = Emission(matrix=cell.row[None], offset=cell.offset[None], cov=cell.noise[None, None])
        signal = gaussian.observe(belief, own)
        own_law, count, used, rest = cell.law.informative(cell.y)
        pseudo, log_probability = matched_observation(
            own_law,
            count,
            # A cell that is not used must stay finite, or its zero gradient would be NaN.
            mean=jnp.where(used, signal.mean[0], 0),
            variance=jnp.where(used, signal.finite_cov[0, 0], 1),
            diffuse=jnp.isinf(signal.reported_cov[0, 0]),
        )
        value = jnp.where(used, pseudo.value, jnp.nan)
        belief, _ = gaussian.update(
            belief, own.with_cov(own.cov + pseudo.variance), value[None], support
        )
        return belief, jnp.where(used, log_probability, 0) + rest

    cells = _CountCell(
        law=law, y=y, row=emission.matrix, offset=emission.offset, noise=diagonal(emission.cov)
    )
    if len(y) == 1:
        return update_cell(belief, take(cells, 0))
    belief, log_probabilities = lax.scan(update_cell, belief, cells)
    return belief, jnp.sum(log_probabilities)


def _update_with_correlated_noise(
    belief: Belief, emission: Emission, law: CountLaw, y: Float[Array, " p"]
) -> tuple[Belief, Float[Array, ""]]:
    """The noises join the state for this row, since each count then tells of the others'."""
    n = len(belief.mean)
    p = len(y)
    joint = Belief(
        mean=jnp.pad(belief.mean, (0, p)),
        cov=linalg.block_diagonal([belief.cov, emission.cov]),
        start=jax.tree.map(lambda columns: jnp.pad(columns, ((0, p), (0, 0))), belief.start),
    )
    noiseless = Emission(
        matrix=jnp.hstack([emission.matrix, jnp.eye(p, dtype=y.dtype)]),
        offset=emission.offset,
        cov=jnp.zeros_like(emission.cov),
    )
    joint, log_density = _update(joint, noiseless, law, y, support=None)
    own = slice(n)
    return Belief(
        mean=joint.mean[own], cov=joint.cov[own, own], start=take(joint.start, own)
    ), log_density
