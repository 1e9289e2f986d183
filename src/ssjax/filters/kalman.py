"""The Kalman filter."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters import factored
from ssjax.filters.base import Clock, CompiledMethod, Step
from ssjax.filters.factored import FactorState
from ssjax.math import factors, gaussian
from ssjax.math.belief import Belief, Innovation, phased
from ssjax.models.base import Gap, LinearModel
from ssjax.models.factor_model import FactorModel


class GaussianState(NamedTuple):
    """The state of a method that carries one Gaussian."""

    belief: Belief
    clock: Clock


class KalmanInfo(NamedTuple):
    """The Kalman filter's own outputs."""

    residual: Float[Array, " p"]
    """The standardised residual: independent N(0, 1) under the model, zero where unscored."""


class Kalman(CompiledMethod[Any]):
    """The exact filter for a linear-Gaussian model (Kalman 1960).

    With `S = C P C' + R` and `K = P C' S^-1`, the mean moves by `K (y - C m)`. Use it when the
    noise really is Gaussian: one outlier moves the mean without limit. A step costs
    O(n^3 + p n^2), and O(p^3) more if the observation noise is correlated. On a factor model,
    such as `GPFA`, it works on the latents and is linear in p.
    """

    def _init(self, model: LinearModel, key: PRNGKeyArray | None) -> GaussianState | FactorState:
        if isinstance(model, FactorModel):
            return FactorState.start(model)
        return GaussianState(model.prior(), Clock.start(model.dtype))

    def _step(
        self, model: Any, state: GaussianState | FactorState, y: Float[Array, " p"], dt: Gap
    ) -> tuple[GaussianState | FactorState, Step]:
        if isinstance(state, FactorState):
            return self._factored_step(model, state, y, dt)
        transition = model.transition_at(state.clock.row, dt)
        emission = model.emission_at(state.clock.row)

        def advance(belief: Belief) -> tuple[Belief, Step]:
            predicted = gaussian.predict(belief, transition)
            expected = gaussian.observe(predicted, emission)
            belief, innovation = gaussian.update(predicted, emission, y)
            return belief, Step(
                mean=belief.mean,
                cov=belief.reported_cov,
                expected=expected.mean,
                expected_cov=expected.reported_cov,
                log_density=innovation.log_density,
                info=self._describe(innovation, emission.matrix),
            )

        belief, step = phased(advance, state.belief)
        return GaussianState(belief, state.clock.tick(dt)), step

    def _factored_step(
        self, model: FactorModel, state: FactorState, y: Float[Array, " p"], dt: Gap
    ) -> tuple[FactorState, Step]:
        ahead = factored.forecast(model, state, dt)
        state, update = factored.advance(model, state, y, dt)
        info = self._describe(update.innovation, model.readout)
        if isinstance(info, KalmanInfo):
            # The smoother wants the update in terms of latents, and callers in terms of channels.
            info = KalmanInfo(factors.cell_residuals(ahead, model.mixing(), y)[0])
        return state, factored.report(model, state, ahead, update, info)

    def _describe(self, innovation: Innovation, matrix: Float[Array, "p n"]) -> Any:
        return KalmanInfo(innovation.standardized)
