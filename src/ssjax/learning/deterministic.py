"""Descent on a loss that is computed exactly: when it stops, and its steps by L-BFGS."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import Params
from ssjax.learning.lbfgs import Curvature, Point, line_search
from ssjax.learning.loss import Loss
from ssjax.learning.optimize import Descent, DescentState

# The descent aims at this share of the tolerance, so that weakly determined scales settle too.
_TARGET_SHARE = 0.01
# A line search that stalls this often in a row has reached the noise of its own arithmetic.
_MAX_STALLS = 3
# A step gains about the square of its gradient. One that gains less than the square of this many
# times the target gradient has stalled, unless it halves the gradient.
_STALL_FACTOR = 10


class GradientTest(NamedTuple):
    """Converged when no entry of the gradient is above the tolerance."""

    grad_norm: Float[Array, ""]
    """The largest absolute entry of the latest gradient; infinite until there is one."""
    stalls: Int[Array, ""]
    """How many steps in a row have made no progress."""

    def passes(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        return self.grad_norm <= tolerance


_State: TypeAlias = DescentState[GradientTest]


class DeterministicDescent(Descent[GradientTest]):
    """Steps until the gradient is well within the tolerance, or the optimizer stalls."""

    @property
    def _target(self) -> Float[Array, ""]:
        return _TARGET_SHARE * self.tolerance

    def _untested(self, flow: ControlFlow, params: Params) -> GradientTest:
        unknown = flow.xp.asarray(flow.xp.inf, params.dtype)
        return GradientTest(grad_norm=unknown, stalls=flow.xp.int32(0))

    def _after_step(
        self, flow: ControlFlow, state: _State, moved: _State, grad: Array, *, may_stall: bool
    ) -> _State:
        """Count a step to the point and loss of `moved`, and test its gradient."""
        xp = flow.xp
        grad_norm = xp.abs(grad).max()
        stalls = state.convergence.stalls
        if may_stall:
            stalls = xp.where(self._is_progress(state, moved.loss, grad_norm), 0, stalls + 1)
        this_step = xp.arange(state.history.size) == state.steps
        accepted = moved._replace(
            convergence=GradientTest(grad_norm=grad_norm, stalls=stalls),
            history=xp.where(this_step, moved.loss, state.history),
        )
        # After a failure, stop at the last point that had a finite loss and gradient.
        stalled = GradientTest(grad_norm=state.convergence.grad_norm, stalls=xp.int32(_MAX_STALLS))
        failed = state._replace(convergence=stalled)
        state = flow.select(xp.isfinite(moved.loss) & xp.isfinite(grad_norm), accepted, failed)
        return state._replace(steps=state.steps + 1)

    def _is_progress(
        self, state: _State, value: Float[Array, ""], grad_norm: Float[Array, ""]
    ) -> Bool[Array, ""]:
        # Not every gain counts: creeping along a jump in the loss gains a little for ever.
        least_gain = (_STALL_FACTOR * self._target) ** 2
        return (value < state.loss - least_gain) | (grad_norm < state.convergence.grad_norm / 2)

    def has_stopped(self, state: _State) -> Bool[Array, ""]:
        on_target = state.convergence.passes(self._target)
        stalled = state.convergence.stalls >= _MAX_STALLS
        # The last step may end on a plateau, which only a search can tell from a minimum.
        out_of_steps = state.steps >= state.history.size
        return on_target | stalled | out_of_steps

    def restart_key(self, state: _State) -> PRNGKeyArray | None:
        return self.key

    def restart_margin(self, flow: ControlFlow, state: _State) -> Float[Array, ""]:
        return self._target


class QuasiNewtonDescent(DeterministicDescent):
    """L-BFGS. Its state is the present `Point` and the `Curvature`."""

    def begin(self, flow: ControlFlow, params: Params) -> tuple[PyTree, GradientTest]:
        test = self._untested(flow, params)
        unevaluated = Point(params=params, loss=test.grad_norm, grad=flow.xp.zeros_like(params))
        return (unevaluated, Curvature.unknown(flow, params)), test

    def step(self, loss: Loss, state: _State) -> _State:
        flow = loss.flow

        def evaluate(params: Params) -> Point:
            value, grad = loss.value_and_grad(params, self.key)
            return Point(params=params, loss=value, grad=grad)

        start, curvature = state.optimizer_state
        end = line_search(flow, evaluate, start, curvature.descent_direction(flow, start.grad))
        # If no step was found, the curvature may be at fault, and the next step does without it.
        curvature = flow.select(
            (end.params == start.params).all(),
            Curvature.unknown(flow, end.params),
            curvature.after(flow, start, end),
        )
        moved = state._replace(
            unconstrained_params=end.params, loss=end.loss, optimizer_state=(end, curvature)
        )
        return self._after_step(flow, state, moved, end.grad, may_stall=True)
