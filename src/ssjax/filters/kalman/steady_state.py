"""The steady-state Kalman filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.trees import select
from ssjax.core.clock import Clock
from ssjax.core.results import Step
from ssjax.core.scan import SteadySteps
from ssjax.core.series import Series
from ssjax.filters.kalman.converged_gain import constant_equations, constant_gain_step
from ssjax.filters.kalman.standard import Kalman
from ssjax.filters.kalman.step import GaussianState, kalman_step
from ssjax.math.gaussian.belief import Belief
from ssjax.math.gaussian.steady import Gain, steady_gain
from ssjax.models.base import LinearModel, TimeDelta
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
    `tolerance` again: at the start, after a missing cell, and after an uneven time step. A model
    with no steady state, such as one with a fixed coefficient, gets full steps throughout.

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

    def check_model(self, model: Any) -> None:
        super().check_model(model)
        if model.varies_by_step:
            raise ValueError(
                "SteadyStateKalman needs a model that is the same at every step, but this one has "
                "a `PerStep` array or covariates. Use `Kalman`."
            )

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> SteadyState:
        transition, emission = constant_equations(model, self.spacing)
        gain, exists = steady_gain(transition, emission)
        return SteadyState(
            belief=model.prior(),
            clock=Clock.start(model.dtype),
            gain=gain,
            exists=exists,
            reached=jnp.asarray(False),
        )

    def general_step(
        self, model: LinearModel, state: SteadyState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[SteadyState, Step]:
        after, step = kalman_step(
            model, GaussianState(belief=state.belief, clock=state.clock), y, dt
        )
        near = state.gain.holds_at(after.belief.cov, self.tolerance)
        reached = state.exists & near & ~after.belief.in_diffuse_phase
        full = state._replace(belief=after.belief, clock=after.clock, reached=reached)

        steady = self._is_steady(state, Series(ys=y[None], dts=None if dt is None else dt[None]))
        constant = self._constant_gain_step(model, state, jnp.where(steady, y, 0), dt)
        after, step = select(steady, constant, (full, step))
        # The gain bypasses the choice, so that a loop can see that it never changes.
        return after._replace(gain=state.gain, exists=state.exists), step

    def steady_steps(self, model: LinearModel, state: SteadyState) -> SteadySteps:
        return SteadySteps(apply=self._is_steady, step=self._constant_gain_step)

    def _is_steady(self, state: SteadyState, rows: Series) -> Bool[Array, ""]:
        # Time deltas are differences of rounded times, so they match the spacing only roughly.
        slack = float(jnp.finfo(rows.ys.dtype).eps) ** 0.5 * self.spacing
        evenly_spaced = jnp.abs((1 if rows.dts is None else rows.dts) - self.spacing) <= slack
        return state.reached & jnp.all(evenly_spaced) & ~jnp.any(jnp.isnan(rows.ys))

    def _constant_gain_step(
        self, model: LinearModel, state: SteadyState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[SteadyState, Step]:
        transition, emission = constant_equations(model, self.spacing)
        before = GaussianState(belief=state.belief, clock=state.clock)
        after, step = constant_gain_step(state.gain, transition, emission, before, y, dt)
        return state._replace(belief=after.belief, clock=after.clock), step

    def _exact_filter(self) -> type[Kalman]:
        return SteadyStateKalman
