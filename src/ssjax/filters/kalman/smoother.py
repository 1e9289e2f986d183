"""The exact Kalman smoother (de Jong 1989), with the RTS step wherever that is more accurate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.trees import take
from ssjax.core.augmented_smoother import augmented_smooth
from ssjax.core.clock import first_row
from ssjax.core.results import ForwardPass, Step
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.filters.kalman.converged_gain import kalman_scan
from ssjax.filters.kalman.factored import FactorState
from ssjax.filters.kalman.step import GaussianState, KalmanState, initial_kalman_state, kalman_part
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief, Dynamics, Transition
from ssjax.math.gaussian.smoothing import BackwardInformation, SmootherInputs
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.parameters import cast, unwrap


class FilteredRow(NamedTuple):
    """What the forward pass stores of each row for the backward pass."""

    belief: Belief
    update: SmootherInputs

    @staticmethod
    def of(state: KalmanState, step: Step) -> "FilteredRow":
        """The record of a step that was taken `for_smoother`."""
        return FilteredRow(belief=state.belief, update=step.info)


class SmoothedRow(NamedTuple):
    """What the backward pass carries from a row to the one before it."""

    belief: Belief
    backward: BackwardInformation


def log_density_of(step: Step) -> Float[Array, ""]:
    """The objective of a pass that is taken only for the smoother."""
    return step.log_density


def kalman_smooth(
    model: LinearModel, series: Series, state: KalmanState | None = None
) -> tuple[Belief, ForwardPass]:
    """The exact smoothed beliefs, and the forward pass."""
    model = cast(unwrap(model), series.ys.dtype)
    state = kalman_part(state)
    if state is None:
        state = initial_kalman_state(model)
    elif not isinstance(state, FactorState):
        # The state of a variant may hold more than the belief and the clock.
        state = GaussianState(belief=state.belief, clock=state.clock)
    forward = kalman_scan(
        model, series, state, record=FilteredRow.of, objective=log_density_of, for_smoother=True
    )
    forward = forward._replace(ok=forward.ok & jnp.isfinite(forward.log_likelihood))
    first = first_row(state)
    if model.predicts_singular_cov:
        return augmented_smooth(model, series, first, state.belief, forward.state.belief), forward
    return backward_pass(model, series, first, forward.records), forward


def backward_pass(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    filtered: FilteredRow,
    last: SmoothedRow | None = None,
) -> Belief:
    """The smoothed beliefs. `last` is the last row's result, if more rows follow it."""

    def step(
        later: SmoothedRow, t: Array, forms: tuple[Transition, Dynamics]
    ) -> tuple[SmoothedRow, Belief]:
        transition, dynamics = forms
        update = take(filtered.update, t + 1)
        backward = smoothing.information_before(later.backward, update, dynamics)
        belief = smoothing.kalman_smoother_step(
            take(filtered.belief, t), backward, transition, later.belief
        )
        return SmoothedRow(belief=belief, backward=backward), belief

    def both_forms(model: LinearModel, row: Index, dt: TimeDelta) -> tuple[Transition, Dynamics]:
        transition, dynamics = model.transition_at(row, dt), model.dynamics_at(row, dt)
        # Without structure to use, r and N pass back in fewer products by the plain form.
        is_dense = isinstance(dynamics, Transition) or dynamics.matrix.is_dense
        return transition, transition if is_dense else dynamics

    if last is None:
        belief = take(filtered.belief, series.last_row).with_weak_merged()
        nothing_later = BackwardInformation(
            score=jnp.zeros_like(belief.mean), information=jnp.zeros_like(belief.cov)
        )
        last = SmoothedRow(belief=belief, backward=nothing_later)
    return scan_backward(model, series, first, step, carry=last, last=last.belief, read=both_forms)
