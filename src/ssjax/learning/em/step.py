"""What the EM steps of all kinds of model have in common."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ssjax.core.scan import sequential_scan
from ssjax.core.series import Series
from ssjax.filters.kalman import irregular
from ssjax.filters.kalman.smoother import log_density_of
from ssjax.filters.kalman.step import GaussianState, initial_kalman_state, kalman_step
from ssjax.models.base import LinearModel
from ssjax.models.parameters import cast, unwrap


class EMStep(NamedTuple):
    """The outcome of one expectation and one maximisation."""

    log_likelihood: Float[Array, ""]
    """Of the model that the step began with."""
    model: LinearModel
    """The improved model."""
    floored: Bool[Array, " p"]
    """The channels whose noise variance in the improved model is held at the floor."""


def log_likelihood_for_gradient(model: LinearModel, series: Series) -> Float[Array, ""]:
    """The exact log-likelihood, for a caller that always differentiates it.

    A gradient never reuses a converged gain, so this leaves out the loop that would, and saves the
    time of tracing it.
    """
    model = cast(unwrap(model), series.ys.dtype)
    state = initial_kalman_state(model)
    if isinstance(state, GaussianState) and irregular.applies(model, series, state):
        return irregular.likelihood_pass(model, series, state).log_likelihood
    forward = sequential_scan(
        kalman_step, model, series, state, record=None, objective=log_density_of
    )
    return forward.log_likelihood
