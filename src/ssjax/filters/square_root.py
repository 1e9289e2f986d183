"""The square-root Kalman filter."""

from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.base import Clock, CompiledMethod, Step
from ssjax.filters.kalman import GaussianState, Kalman, KalmanInfo
from ssjax.math import square_root
from ssjax.math.belief import Belief
from ssjax.math.square_root import RootBelief
from ssjax.models.base import Gap, LinearModel


class SquareRootState(NamedTuple):
    """The state of the square-root filter. `belief.root` is the covariance's square root."""

    belief: RootBelief
    clock: Clock


class SquareRootKalman(CompiledMethod[SquareRootState]):
    """The Kalman filter on the factors of `P = L diag(d) L'` (Bierman 1977; Thornton 1976).

    Use it in float32 when the covariance is ill-conditioned, as it is after precise sensors
    that nearly repeat each other, or a wide prior on a long regression. It has about the accuracy
    there that `Kalman` has with twice the digits, and its smoother is factored too. A step costs
    O(n^3 + p n^2), as in `Kalman`, with a larger constant.
    """

    def _init(self, model: LinearModel, key: PRNGKeyArray | None) -> SquareRootState:
        return SquareRootState(RootBelief.of(model.prior()), Clock.start(model.dtype))

    def _step(
        self, model: LinearModel, state: SquareRootState, y: Float[Array, " p"], dt: Gap
    ) -> tuple[SquareRootState, Step]:
        row = state.clock.row
        transition, shocks = model.transition_at(row, dt), model.shocks_at(row, dt)
        emission = model.emission_at(row)

        def advance() -> tuple[RootBelief, Step]:
            predicted = square_root.predict(state.belief, transition, *shocks)
            expected = square_root.observe(predicted, emission)
            belief, innovation = square_root.update(predicted, emission, y)
            info = KalmanInfo(innovation.standardized)
            return belief, Step(
                belief.mean, belief.cov, expected.mean, expected.cov, innovation.log_density, info
            )

        def plainly(belief: Belief) -> tuple[Belief, Step]:
            after, step = Kalman().step(model, GaussianState(belief, state.clock), y, dt=dt)
            return after.belief, step

        belief, step = square_root.after_start(advance, plainly, state.belief)
        return SquareRootState(belief, state.clock.tick(dt)), step
