"""The Kalman filter's pass, which stops recomputing a covariance that has converged."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.results import ForwardPass, Step
from ssjax.core.scan import ConvergedSteps, Objective, Record, StepFunction, sequential_scan
from ssjax.core.series import Series
from ssjax.filters.kalman.step import (
    GaussianState,
    KalmanState,
    kalman_step,
    steady_kalman_steps,
    step_info,
)
from ssjax.math.gaussian.belief import Emission, Transition
from ssjax.math.gaussian.steady import Gain, agree
from ssjax.models.base import LinearModel, TimeDelta

# A loop that can reuse its gain takes about twice as long to compile, so short series go without.
_SHORTEST_TO_REUSE_GAIN = 1000


def kalman_scan(
    model: LinearModel,
    series: Series,
    state: KalmanState,
    *,
    record: Record,
    objective: Objective,
    for_smoother: bool = False,
) -> ForwardPass:
    """Kalman steps over the series. The answer is the same whether or not the gain is reused."""
    converged = None
    worthwhile = series.plan.reuses_gain and len(series.ys) >= _SHORTEST_TO_REUSE_GAIN
    if worthwhile and isinstance(state, GaussianState) and not model.varies_by_step:
        converged = ConvergedSteps(
            eligible=_regular_rows(series),
            find=functools.partial(_converged_gain, model),
            step=functools.partial(_step_at_gain, model, for_smoother=for_smoother),
        )
    return sequential_scan(
        functools.partial(kalman_step, for_smoother=for_smoother),
        model,
        series,
        state,
        record=record,
        objective=objective,
        steady=steady_kalman_steps(model, state, for_smoother=for_smoother),
        converged=converged,
    )


def constant_equations(model: LinearModel, dt: TimeDelta) -> tuple[Transition, Emission]:
    """The equations of a model that is the same at every step after the first."""
    row = jnp.ones((), jnp.int32)
    return model.transition_at(row, dt), model.emission_at(row)


def constant_gain_step(
    gain: Gain,
    transition: Transition,
    emission: Emission,
    state: GaussianState,
    y: Float[Array, " p"],
    dt: TimeDelta,
    *,
    for_smoother: bool = False,
) -> tuple[GaussianState, Step]:
    """`kalman_step` for a row with no missing cell, at a covariance that `gain` keeps."""
    mean, expected, innovation = gain.step(state.belief.mean, transition, emission, y)
    step = Step(
        mean=mean,
        cov=gain.cov,
        expected=expected,
        expected_cov=gain.expected_cov,
        log_density=innovation.log_density,
        info=step_info(innovation, emission.matrix, for_smoother),
    )
    belief = state.belief._replace(mean=mean, cov=gain.cov)
    return GaussianState(belief=belief, clock=state.clock.tick(dt)), step


def _converged_gain(
    model: LinearModel, earlier: GaussianState, state: GaussianState, dt: TimeDelta
) -> tuple[Bool[Array, ""], Gain]:
    """Whether the covariance has stopped changing, to rounding, and the gain that keeps it.

    One step must not move it, or it may be going round a cycle. Nor must the many since
    `earlier`, or it may be drifting slowly.
    """
    cov = state.belief.cov
    gain = Gain.after(cov, *constant_equations(model, dt))
    unmoved = agree(cov, earlier.belief.cov) & (earlier.clock.row < state.clock.row)
    converged = gain.holds_at(cov) & unmoved & ~earlier.belief.in_diffuse_phase
    return converged, gain._replace(cov=cov)


def _step_at_gain(
    model: LinearModel, gain: Gain, dt: TimeDelta, *, for_smoother: bool
) -> StepFunction:
    transition, emission = constant_equations(model, dt)

    def step(
        model: LinearModel, state: GaussianState, y: Array, _: TimeDelta
    ) -> tuple[GaussianState, Step]:
        return constant_gain_step(
            gain, transition, emission, state, y, dt, for_smoother=for_smoother
        )

    return step


def _regular_rows(series: Series) -> Bool[Array, " time"]:
    """The rows that have every cell, and the same time delta as the row before."""
    complete = ~jnp.any(jnp.isnan(series.ys), axis=1)
    if series.dts is None:
        return complete
    return complete & (series.dts == jnp.roll(series.dts, 1))
