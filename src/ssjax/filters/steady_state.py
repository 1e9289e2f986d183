"""The steady-state Kalman filter, and the exact filter's own use of a converged gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.base import Clock, Step
from ssjax.filters.kalman import GaussianState, Kalman
from ssjax.math.belief import Belief, Emission, Transition
from ssjax.math.loops import branch
from ssjax.math.steady import Gain, agree, steady_gain
from ssjax.models.base import Gap, LinearModel
from ssjax.models.constraints import POSITIVE
from ssjax.models.parameters import ParameterLike, checked, parameter


class SteadyState(NamedTuple):
    """The state of the steady-state filter."""

    belief: Belief
    clock: Clock
    gain: Gain
    """The steady step: `gain.cov` is its covariance, and `gain.innovation.gain` its K."""
    exists: Bool[Array, ""]
    """Whether the model has a steady state."""
    reached: Bool[Array, ""]
    """Whether the covariance is at the steady state now."""


class SteadyStateKalman(Kalman):
    """The Kalman filter with the constant gain that solves the Riccati equation.

    `P = A (P - P C' (C P C' + R)^-1 C P) A' + Q` is solved once, in `init`, so a state belongs to
    the model that made it. A step then costs O(n^2 + n p), in streaming and in gradients too.
    Where the constant gain would be wrong it takes full steps until the covariance is within
    `tolerance` again: at the start, after a missing cell, and after an uneven gap. A model with
    no steady state, such as one with a fixed coefficient, gets full steps throughout.

    Args:
        tolerance: How near the steady covariance counts as having reached it, relative to the
            variances. A huge value gives the textbook filter, whose gain never changes.
        spacing: The usual time between rows, if you pass `times` or `dt`.
    """

    tolerance: Float[Array, ""] = parameter(POSITIVE, learned=False)
    spacing: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(self, *, tolerance: ParameterLike = 1e-5, spacing: ParameterLike = 1.0) -> None:
        self.tolerance = checked(self, "tolerance", tolerance, ndim=0)
        self.spacing = checked(self, "spacing", spacing, ndim=0)

    def _check_model(self, model: Any) -> None:
        super()._check_model(model)
        if model.varies_by_step:
            raise ValueError(
                "SteadyStateKalman needs a model that is the same at every step, but this one has "
                "a `PerStep` array or covariates. Use `Kalman`."
            )

    def _init(self, model: LinearModel, key: PRNGKeyArray | None) -> Any:
        gain, exists = steady_gain(*_equations(model, self.spacing))
        return SteadyState(model.prior(), Clock.start(model.dtype), gain, exists, jnp.bool(False))

    def _step(self, model: Any, state: Any, y: Float[Array, " p"], dt: Gap) -> tuple[Any, Step]:
        plain, gain = GaussianState(state.belief, state.clock), state.gain
        equations = _equations(model, self.spacing)

        def quick() -> tuple[Any, Step, Array]:
            return *_step_with(gain, self, equations, plain, y, dt), state.reached

        def full() -> tuple[Any, Step, Array]:
            after, step = Kalman._step(self, model, plain, y, dt)
            near = gain.holds_at(after.belief.cov, self.tolerance) & ~after.belief.starting
            return after, step, state.exists & near

        # Gaps are differences of rounded times, so they match the spacing only roughly.
        slack = float(jnp.finfo(y.dtype).eps) ** 0.5 * self.spacing
        even = jnp.abs((1 if dt is None else dt) - self.spacing) <= slack
        after, step, reached = branch(state.reached & even & ~jnp.isnan(y).any(), quick, full)
        return SteadyState(after.belief, after.clock, gain, state.exists, reached), step


def converged_step(
    method: Kalman, model: LinearModel, earlier: GaussianState, state: GaussianState, dt: Gap
) -> tuple[Bool[Array, ""], Callable[[GaussianState, Array], tuple[GaussianState, Step]]]:
    """Whether the covariance has stopped changing, to rounding, and a step that relies on that.

    One step must not move it, or it may be going round a cycle. Nor must the many since
    `earlier`, or it may be drifting slowly.
    """
    equations, cov = _equations(model, dt), state.belief.cov
    gain = Gain.after(cov, *equations)
    converged = gain.holds_at(cov) & agree(cov, earlier.belief.cov) & ~earlier.belief.starting
    gain = gain._replace(cov=cov)
    return converged, lambda state, y: _step_with(gain, method, equations, state, y, dt)


def _equations(model: LinearModel, dt: Gap) -> tuple[Transition, Emission]:
    row = jnp.ones((), jnp.int32)
    return model.transition_at(row, dt), model.emission_at(row)


def _step_with(
    gain: Gain,
    method: Kalman,
    equations: tuple[Transition, Emission],
    state: GaussianState,
    y: Float[Array, " p"],
    dt: Gap,
) -> tuple[GaussianState, Step]:
    mean, expected, innovation = gain.step(state.belief.mean, *equations, y)
    info = method._describe(innovation, equations[1].matrix)
    step = Step(mean, gain.cov, expected, gain.expected_cov, innovation.log_density, info)
    return GaussianState(Belief(mean, gain.cov, state.belief.start), state.clock.tick(dt)), step
