"""One step of the Kalman filter."""

import functools
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Array, Float

from ssjax.core.clock import Clock
from ssjax.core.results import Step
from ssjax.core.scan import SteadySteps
from ssjax.filters.kalman import factored
from ssjax.filters.kalman.base import after_diffuse_phase
from ssjax.filters.kalman.factored import FactorState
from ssjax.math import gaussian
from ssjax.math.gaussian import factors
from ssjax.math.gaussian.belief import Belief, Innovation
from ssjax.math.gaussian.smoothing import SmootherInputs
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.gp.factor_model import FactorModel


class GaussianState(NamedTuple):
    """The state of a method that carries one Gaussian."""

    belief: Belief
    clock: Clock

    @staticmethod
    def start(model: LinearModel) -> "GaussianState":
        """The state before any observation."""
        return GaussianState(belief=model.prior(), clock=Clock.start(model.dtype))


KalmanState: TypeAlias = GaussianState | FactorState


class KalmanInfo(NamedTuple):
    """The Kalman filter's own outputs."""

    residual: Float[Array, " p"]
    """The standardised residual: independent N(0, 1) under the model, zero where unscored."""


def initial_kalman_state(model: LinearModel) -> KalmanState:
    """The state before any observation, kept latent by latent for a factor model."""
    if isinstance(model, FactorModel):
        return FactorState.start(model)
    return GaussianState.start(model)


def kalman_part(state: Any) -> Any:
    """What a Kalman filter resumes from, in a state that may hold more, as a robust one does."""
    return getattr(state, "kalman_state", state)


def kalman_step(
    model: LinearModel,
    state: KalmanState,
    y: Float[Array, " p"],
    dt: TimeDelta,
    *,
    for_smoother: bool = False,
) -> tuple[KalmanState, Step]:
    """Predict and update, for any row. With `for_smoother`, `info` is the `SmootherInputs`."""
    if isinstance(state, FactorState):
        assert isinstance(model, FactorModel)
        return _factored_step(model, state, y, dt, for_smoother=for_smoother, separately=False)
    emission = model.emission_at(state.clock.row)
    predicted = gaussian.predict(state.belief, model.dynamics_at(state.clock.row, dt))
    expected = gaussian.observe(predicted, emission)
    filtered, innovation = gaussian.update(predicted, emission, y, model.observed_states)
    return GaussianState(belief=filtered, clock=state.clock.tick(dt)), Step(
        mean=filtered.mean,
        cov=filtered.reported_cov,
        expected=expected.mean,
        expected_cov=expected.reported_cov,
        log_density=innovation.log_density,
        info=step_info(innovation, emission.matrix, for_smoother),
    )


def steady_kalman_steps(
    model: LinearModel, state: KalmanState, *, for_smoother: bool = False
) -> SteadySteps | None:
    """The steps after the diffuse phase, or those that take a factor model's latents one by one."""
    if isinstance(state, FactorState):
        step = functools.partial(_factored_step, for_smoother=for_smoother, separately=True)
        return factored.separate_steps(model, step)
    return after_diffuse_phase(functools.partial(kalman_step, for_smoother=for_smoother), state)


def step_info(
    innovation: Innovation, observation_matrix: Float[Array, "p n"], for_smoother: bool
) -> KalmanInfo | SmootherInputs:
    """What a step reports of its update: to the smoother, or to the caller."""
    if for_smoother:
        return SmootherInputs.of(innovation, observation_matrix)
    return KalmanInfo(residual=innovation.standardized)


def _factored_step(
    model: FactorModel,
    state: FactorState,
    y: Float[Array, " p"],
    dt: TimeDelta,
    *,
    for_smoother: bool,
    separately: bool,
) -> tuple[FactorState, Step]:
    forecast = factored.latent_forecast(model, state, dt)
    state, update = factored.advance(model, state, y, dt, separately=separately)
    # The smoother wants the update in terms of latents, and callers in terms of channels.
    if for_smoother:
        info = SmootherInputs.of(update.innovation, model.readout)
    else:
        residuals, _ = factors.cell_residuals(forecast, model.mixing(), y)
        info = KalmanInfo(residual=residuals)
    return state, factored.dense_step(model, state, forecast, update, info)
