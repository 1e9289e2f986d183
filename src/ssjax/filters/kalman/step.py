"""One step of the Kalman filter."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Float

from ssjax.core.clock import Clock
from ssjax.core.results import Step
from ssjax.filters.kalman import factored
from ssjax.filters.kalman.factored import FactorState
from ssjax.math import gaussian
from ssjax.math.gaussian import factors
from ssjax.math.gaussian.belief import Belief, Innovation, with_diffuse_phase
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


def kalman_step(
    model: LinearModel,
    state: KalmanState,
    y: Float[Array, " p"],
    dt: TimeDelta,
    *,
    for_smoother: bool = False,
) -> tuple[KalmanState, Step]:
    """Predict and update. With `for_smoother`, the step's `info` is its `SmootherInputs`."""
    if isinstance(state, FactorState):
        assert isinstance(model, FactorModel)
        return _factored_step(model, state, y, dt, for_smoother)
    transition = model.transition_at(state.clock.row, dt)
    emission = model.emission_at(state.clock.row)

    def advance(belief: Belief) -> tuple[Belief, Step]:
        predicted = gaussian.predict(belief, transition)
        expected = gaussian.observe(predicted, emission)
        filtered, innovation = gaussian.update(predicted, emission, y)
        return filtered, Step(
            mean=filtered.mean,
            cov=filtered.reported_cov,
            expected=expected.mean,
            expected_cov=expected.reported_cov,
            log_density=innovation.log_density,
            info=step_info(innovation, emission.matrix, for_smoother),
        )

    belief, step = with_diffuse_phase(advance, state.belief)
    return GaussianState(belief=belief, clock=state.clock.tick(dt)), step


def step_info(
    innovation: Innovation, observation_matrix: Float[Array, "p n"], for_smoother: bool
) -> KalmanInfo | SmootherInputs:
    """What a step reports of its update: to the smoother, or to the caller."""
    if for_smoother:
        return SmootherInputs.of(innovation, observation_matrix)
    return KalmanInfo(residual=innovation.standardized)


def _factored_step(
    model: FactorModel, state: FactorState, y: Float[Array, " p"], dt: TimeDelta, for_smoother: bool
) -> tuple[FactorState, Step]:
    forecast = factored.latent_forecast(model, state, dt)
    state, update = factored.advance(model, state, y, dt)
    # The smoother wants the update in terms of latents, and callers in terms of channels.
    if for_smoother:
        info = SmootherInputs.of(update.innovation, model.readout)
    else:
        residuals, _ = factors.cell_residuals(forecast, model.mixing(), y)
        info = KalmanInfo(residual=residuals)
    return state, factored.dense_step(model, state, forecast, update, info)
