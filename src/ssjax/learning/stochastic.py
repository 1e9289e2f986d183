"""Descent on a loss that can only be estimated, as by a particle filter.

Every step draws a fresh key, since one fixed key would give a jagged loss with the wrong minimum.
Steps come in windows. A window is stationary if the mean gradient is within its own Monte Carlo
error of zero. Stationary windows in a row shorten the steps and are pooled, and the answer is the
mean of their iterates (Polyak and Juditsky 1992).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.control_flow import ControlFlow
from ssjax.backend.trees import select
from ssjax.learning.coordinates import Params
from ssjax.learning.loss import Loss
from ssjax.learning.optax_descent import (
    has_line_search,
    initial_optimizer_state,
    needs_curvature,
    optimizer_step,
)
from ssjax.learning.optimize import Descent, DescentState

# One object for all calls, since a new optimizer means a new compilation. Its moving averages
# forget fast, since the gradient shrinks by orders of magnitude from a poor start.
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)

_STEPS_PER_WINDOW = 20
# So many stationary windows in a row are convergence. The first only shortens the steps, and the
# others make up the answer.
_WINDOWS_TO_CONVERGE = 4
# Each stationary window multiplies the steps by the first of these, down to the second.
_STEP_DECAY = 0.35
_MIN_STEP_FACTOR = 0.1
# A mean gradient within this many standard errors of the tolerance counts as zero.
_GRADIENT_STANDARD_ERRORS = 3.0
# The best of many noisy losses must win by more than luck: by this many standard deviations.
_RESTART_STANDARD_DEVIATIONS = 6.0


class _Evaluation(NamedTuple):
    """One step's point with its loss and gradient, or a statistic of each over many steps."""

    loss: Float[Array, ""]
    unconstrained_params: Params
    grad: Float[Array, " size"]


class _RunningMoments(NamedTuple):
    """The means and the sums of squared deviations of some evaluations (Welford 1962)."""

    steps: Float[Array, ""]
    mean: _Evaluation
    squares: _Evaluation

    @staticmethod
    def empty(params: Params) -> "_RunningMoments":
        zero = jnp.zeros((), params.dtype)
        zeros = _Evaluation(
            loss=zero, unconstrained_params=jnp.zeros_like(params), grad=jnp.zeros_like(params)
        )
        return _RunningMoments(steps=zero, mean=zeros, squares=zeros)

    def add(self, evaluation: _Evaluation) -> "_RunningMoments":
        steps = self.steps + 1
        deviation = jax.tree.map(jnp.subtract, evaluation, self.mean)
        mean = jax.tree.map(lambda mean, d: mean + d / steps, self.mean, deviation)
        squares = jax.tree.map(
            lambda squares, d: squares + d**2 * self.steps / steps, self.squares, deviation
        )
        return _RunningMoments(steps=steps, mean=mean, squares=squares)

    def standard_deviation(self) -> _Evaluation:
        degrees_of_freedom = jnp.maximum(self.steps - 1, 1)
        return jax.tree.map(lambda squares: jnp.sqrt(squares / degrees_of_freedom), self.squares)


class StationarityTest(NamedTuple):
    """Converged when enough windows in a row were stationary."""

    moments: _RunningMoments
    """Of the present window, and of the stationary ones that are pooled with it."""
    stationary_windows: Int[Array, ""]

    def passes(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        # Each window was held against the tolerance as it ended.
        return self.stationary_windows >= _WINDOWS_TO_CONVERGE


_State: TypeAlias = DescentState[StationarityTest]


class StochasticDescent(Descent[StationarityTest]):
    """Steps until the gradient is lost in its own noise, and averages the last iterates."""

    optimizer: optax.GradientTransformation

    def begin(self, flow: ControlFlow, params: Params) -> tuple[PyTree, StationarityTest]:
        optimizer_state = flow.call(initial_optimizer_state, self.optimizer, params)
        if has_line_search(optimizer_state) or needs_curvature(optimizer_state):
            raise ValueError(
                "This method draws random numbers, so its loss is too noisy for a line search or "
                "a Hessian. Leave out `optimizer`, or pass one such as `optax.adam(0.1)`."
            )
        moments = flow.call(_RunningMoments.empty, params)
        return optimizer_state, StationarityTest(
            moments=moments, stationary_windows=flow.xp.int32(0)
        )

    def step(self, loss: Loss, state: _State) -> _State:
        step_key, _ = self._split_key()
        value, grad = loss.value_and_grad(state.proposal, jax.random.fold_in(step_key, state.steps))
        return loss.flow.call(StochasticDescent.after_evaluation, self, state, value, grad)

    def after_evaluation(self, state: _State, value: Float[Array, ""], grad: Array) -> _State:
        """The state after a step that found this loss and gradient at the proposal."""
        change, optimizer_state = optimizer_step(
            self.optimizer, state.optimizer_state, state.proposal, value=value, grad=grad, loss=None
        )

        windows = state.convergence.stationary_windows
        step_factor = jnp.maximum(_STEP_DECAY ** windows.astype(value.dtype), _MIN_STEP_FACTOR)
        evaluation = _Evaluation(loss=value, unconstrained_params=state.proposal, grad=grad)
        moments = state.convergence.moments.add(evaluation)
        accepted = state._replace(
            unconstrained_params=state.proposal,
            loss=value,
            proposal=state.proposal + step_factor * change,
            optimizer_state=optimizer_state,
            convergence=StationarityTest(moments=moments, stationary_windows=windows),
            history=state.history.at[state.steps].set(value),
        )
        # After a failure, back off towards the last good point. With none, give up.
        failed = state._replace(
            proposal=(state.unconstrained_params + state.proposal) / 2,
            done=~jnp.isfinite(state.loss),
        )
        state = select(jnp.isfinite(value) & jnp.all(jnp.isfinite(grad)), accepted, failed)
        state = state._replace(steps=state.steps + 1)
        return select(state.steps % _STEPS_PER_WINDOW == 0, self._end_window(state), state)

    def _end_window(self, state: _State) -> _State:
        """Count the window if it was stationary, and pool it if the one before it was too."""
        moments = state.convergence.moments
        standard_error = moments.standard_deviation().grad / jnp.sqrt(moments.steps)
        allowed = self.tolerance + _GRADIENT_STANDARD_ERRORS * standard_error
        # Failures and restarts leave a window short of steps.
        enough_steps = moments.steps > _STEPS_PER_WINDOW / 2
        is_stationary = jnp.all(jnp.abs(moments.mean.grad) <= allowed) & enough_steps
        windows = jnp.where(is_stationary, state.convergence.stationary_windows + 1, 0)

        is_pooled = windows > 1
        average = moments.mean.unconstrained_params
        moments = select(is_pooled, moments, _RunningMoments.empty(average))
        return state._replace(
            unconstrained_params=jnp.where(is_pooled, average, state.unconstrained_params),
            convergence=StationarityTest(moments=moments, stationary_windows=windows),
        )

    def has_stopped(self, state: _State) -> Bool[Array, ""]:
        return state.convergence.passes(self.tolerance)

    def restart_key(self, state: _State) -> PRNGKeyArray:
        _, search_key = self._split_key()
        return jax.random.fold_in(search_key, state.restarts)

    def restart_margin(self, flow: ControlFlow, state: _State) -> Float[Array, ""]:
        noise = flow.call(_RunningMoments.standard_deviation, state.convergence.moments).loss
        return self.tolerance + _RESTART_STANDARD_DEVIATIONS * noise

    def _split_key(self) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        """Independent keys for the steps and for the searches."""
        if self.key is None:
            raise ValueError("This method draws random numbers: pass `key=jax.random.key(0)`.")
        step_key, search_key = jax.random.split(self.key)
        return step_key, search_key
