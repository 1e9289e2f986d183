"""The square-root Kalman filter and its smoother."""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.trees import select, take
from ssjax.core.augmented_smoother import augmented_smooth
from ssjax.core.clock import Clock, first_row
from ssjax.core.method import replaces_step, run, starting_state
from ssjax.core.results import ForwardPass, Step
from ssjax.core.scan import SteadySteps
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.filters.kalman.base import GaussianFilter, after_diffuse_phase
from ssjax.filters.kalman.step import GaussianState, KalmanInfo, kalman_step
from ssjax.math.gaussian import smoothing, square_root
from ssjax.math.gaussian.belief import Belief, Transition
from ssjax.math.gaussian.square_root import RootBelief, factored_unless_diffuse
from ssjax.models.base import LinearModel, TimeDelta


class SquareRootState(NamedTuple):
    """The state of the square-root filter. `belief.root` is the covariance's square root."""

    belief: RootBelief
    clock: Clock


class SquareRootKalman(GaussianFilter):
    """The Kalman filter on the factors of `P = L diag(d) L'` (Bierman 1977; Thornton 1976).

    Use it in float32 when the covariance is ill-conditioned, as it is after precise sensors
    that nearly repeat each other, or a wide prior on a long regression. It has about the accuracy
    there that `Kalman` has with twice the digits, and its smoother is factored too. A step costs
    O(n^3 + p n^2), as in `Kalman`, with a larger constant.
    """

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> SquareRootState:
        return SquareRootState(belief=RootBelief.of(model.prior()), clock=Clock.start(model.dtype))

    def general_step(
        self, model: LinearModel, state: SquareRootState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[SquareRootState, Step]:
        factored = _factored_step(model, state, y, dt)
        if state.belief.start is None:
            return factored
        # The diffuse phase has factors of its own, and takes the ordinary step.
        before = GaussianState(belief=state.belief.plain, clock=state.clock)
        after, step = kalman_step(model, before, y, dt)
        unfactored = SquareRootState(belief=RootBelief.of(after.belief), clock=after.clock)
        return select(before.belief.in_diffuse_phase, (unfactored, step), factored)

    def steady_steps(self, model: LinearModel, state: SquareRootState) -> SteadySteps | None:
        return after_diffuse_phase(
            _factored_step, state, lasts=lambda state: state.belief.plain.in_diffuse_phase
        )

    def smoothing_pass(
        self,
        model: LinearModel,
        series: Series,
        *,
        key: PRNGKeyArray | None,
        state: SquareRootState | None,
    ) -> tuple[Belief, ForwardPass]:
        forward = run(
            model, self, series, key=key, state=state, record=lambda state, _: state.belief
        )

        if model.predicts_singular_cov and not replaces_step(self, SquareRootKalman):
            before = starting_state(model, self, series, key, state).belief.plain
            last = forward.state.belief.plain
            return augmented_smooth(model, series, first_row(state), before, last), forward

        def step(later: RootBelief, t: Array, transition: Transition) -> tuple[RootBelief, Belief]:
            filtered = take(forward.records, t)
            smoothed, _ = factored_unless_diffuse(
                factored=lambda: (square_root.smoother_step(filtered, transition, later), None),
                unfactored=lambda plain: (smoothing.rts_step(plain, transition, later.plain), None),
                belief=filtered,
            )
            return smoothed, smoothed.plain

        last = take(forward.records, series.last_row)
        if last.start is not None:
            merged = RootBelief.of(last.plain.with_weak_merged())
            last = lax.cond(last.plain.in_diffuse_phase, lambda: merged, lambda: last)
        smoothed = scan_backward(model, series, first_row(state), step, carry=last, last=last.plain)
        return smoothed, forward


def _factored_step(
    model: LinearModel, state: SquareRootState, y: Float[Array, " p"], dt: TimeDelta
) -> tuple[SquareRootState, Step]:
    transition = model.transition_at(state.clock.row, dt)
    shocks = model.shocks_at(state.clock.row, dt)
    emission = model.emission_at(state.clock.row)
    predicted = square_root.predict(state.belief, transition, shocks.directions, shocks.variances)
    expected = square_root.observe(predicted, emission)
    filtered, innovation = square_root.update(predicted, emission, y)
    return SquareRootState(belief=filtered, clock=state.clock.tick(dt)), Step(
        mean=filtered.mean,
        cov=filtered.cov,
        expected=expected.mean,
        expected_cov=expected.cov,
        log_density=innovation.log_density,
        info=KalmanInfo(residual=innovation.standardized),
    )
