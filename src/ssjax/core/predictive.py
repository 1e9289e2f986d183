"""Quantiles of future rows, for the methods whose forecast is a mixture."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float

from ssjax.core.method import Method, run
from ssjax.core.results import Step
from ssjax.core.series import Series
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission
from ssjax.math.linalg import diagonal
from ssjax.math.sampling.quantiles import HasQuantiles, NormalMixture
from ssjax.models.base import Index, Model, TimeDelta


def quantiles_ahead(
    model: Model,
    method: Method,
    future: Series,
    state: Any,
    probabilities: Float[Array, " q"],
    *,
    law_of_row: Callable[[Any, Index, TimeDelta], HasQuantiles],
) -> Float[Array, "steps q p"]:
    """Filter the missing rows of `future`, and take the quantiles of each.

    `law_of_row(state, row, dt)` is the law of a row, from the state just after it was missed.
    """
    first_row = state.clock.row

    def record(state: Any, step: Step) -> Float[Array, "q p"]:
        row = state.clock.row - 1
        dt = None if future.dts is None else future.dts[row - first_row]
        return law_of_row(state, row, dt).quantiles(probabilities)

    return run(model, method, future, state=state, record=record).records


def observed_mixture(
    log_weights: Float[Array, " k"],
    beliefs: Belief,
    emission_of: Callable[[Any], Emission],
    per_particle: Any = None,
) -> NormalMixture:
    """The law of an observation under a stack of beliefs, each with its own emission."""

    def observe(belief: Belief, own: Any) -> tuple[Array, Array]:
        observation = gaussian.observe(belief, emission_of(own))
        return observation.mean, diagonal(observation.reported_cov)

    means, variances = jax.vmap(observe)(beliefs, per_particle)
    return NormalMixture(log_weights=log_weights, means=means, variances=variances)
