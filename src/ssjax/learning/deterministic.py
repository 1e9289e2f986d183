"""Descent on a loss that is computed exactly, with any optax optimizer."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.trees import select
from ssjax.learning.coordinates import Params
from ssjax.learning.optimize import (
    ConvergenceTest,
    Descent,
    DescentState,
    Loss,
    has_line_search,
    with_dtypes_of,
)

# The descent aims at this share of the tolerance, so that weakly determined scales settle too.
_TARGET_SHARE = 0.01
# A line search that stalls this often in a row has reached the noise of its own arithmetic.
_MAX_STALLS = 3
# A step gains about the square of its gradient. One that gains less than the square of this many
# times the target gradient has stalled, unless it halves the gradient.
_STALL_FACTOR = 10


class GradientTest(ConvergenceTest):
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

    def initial_test(self, params: Params, optimizer_state: optax.OptState) -> GradientTest:
        unknown = jnp.asarray(jnp.inf, params.dtype)
        return GradientTest(grad_norm=unknown, stalls=jnp.zeros((), jnp.int32))

    def step(self, loss: Loss, state: _State) -> _State:
        def loss_at(params: Params) -> Float[Array, ""]:
            return loss(params, self.key)

        line_search = has_line_search(state.optimizer_state)
        if line_search:
            # The last line search has already evaluated the proposal.
            stored_value_and_grad = optax.value_and_grad_from_state(loss_at)
            value, grad = stored_value_and_grad(state.proposal, state=state.optimizer_state)
            value = jnp.asarray(value)
        else:
            value, grad = jax.value_and_grad(loss_at)(state.proposal)
        updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            grad, state.optimizer_state, state.proposal, value=value, grad=grad, value_fn=loss_at
        )

        grad_norm = jnp.max(jnp.abs(jnp.asarray(grad)))
        stalls = state.convergence.stalls
        # Without a line search the loss may rise for a while, so no step counts as a stall.
        if line_search:
            stalls = jnp.where(self._is_progress(state, value, grad_norm), 0, stalls + 1)
        accepted = state._replace(
            unconstrained_params=state.proposal,
            loss=value,
            proposal=optax.apply_updates(state.proposal, updates),
            optimizer_state=with_dtypes_of(state.optimizer_state, optimizer_state),
            convergence=GradientTest(grad_norm=grad_norm, stalls=stalls),
            history=state.history.at[state.steps].set(value),
        )
        # After a failure, stop at the last point that had a finite loss and gradient.
        stalled = GradientTest(
            grad_norm=state.convergence.grad_norm, stalls=jnp.full_like(stalls, _MAX_STALLS)
        )
        failed = state._replace(convergence=stalled)
        state = select(jnp.isfinite(value) & jnp.isfinite(grad_norm), accepted, failed)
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

    def restart_margin(self, state: _State) -> Float[Array, ""]:
        return self._target
