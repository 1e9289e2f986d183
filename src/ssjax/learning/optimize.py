"""Gradient descent with restarts, on the host or inside a traced program.

On a log scale the loss is flat wherever a noise or a lengthscale is far too small, so a zero
gradient there proves nothing. The loop therefore tries rescaling them, before its first step and
whenever the descent stops, and restarts the optimizer from any better point.

A `Descent` says how to step and when to stop. Those for a loss that is computed exactly are in
`deterministic` and `optax_descent`, and the one for a loss that is estimated is in `stochastic`.
"""

import abc
from typing import Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import Params, RestartDirections
from ssjax.learning.loss import Loss
from ssjax.learning.restarts import best_rescaling

Test = TypeVar("Test", bound="ConvergenceTest")

# The loop gives up, unconverged, if it is still finding better points after this many restarts.
_MAX_RESTARTS = 12


class ConvergenceTest(Protocol):
    """What a descent keeps of its steps since the last restart, to tell when it has converged."""

    def passes(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the gradient counts as zero."""
        ...


class DescentState(NamedTuple, Generic[Test]):
    """The state of a minimisation, which can be paused and resumed."""

    unconstrained_params: Params
    """The answer so far."""
    loss: Float[Array, ""]
    """The latest finite loss; infinite until there is one."""
    proposal: Params
    """Where the optimizer goes next."""
    optimizer_state: PyTree
    convergence: Test
    steps: Int[Array, ""]
    restarts: Int[Array, ""]
    """How often it has searched for a better point to start from, the first time included."""
    done: Bool[Array, ""]
    history: Float[Array, " max_steps"]
    """The loss at each step, and NaN for steps that failed or are still to come."""

    def converged(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the gradient counts as zero, and no rescaling did better."""
        return self.done & self.convergence.passes(tolerance)


class Descent(eqx.Module, Generic[Test]):
    """How to step downhill between two restarts, and when to stop."""

    tolerance: Float[Array, ""]
    """The largest entry of a gradient that counts as zero."""
    key: PRNGKeyArray | None
    """The source of the keys that the loss is given."""

    @abc.abstractmethod
    def begin(self, flow: ControlFlow, params: Params) -> tuple[PyTree, Test]:
        """The optimizer's state and the convergence test, before any step."""

    @abc.abstractmethod
    def step(self, loss: Loss, state: DescentState[Test]) -> DescentState[Test]:
        """Evaluate the proposal, and make the next one."""

    @abc.abstractmethod
    def has_stopped(self, state: DescentState[Test]) -> Bool[Array, ""]:
        """Whether it is time to search for a better point in place of stepping on."""

    @abc.abstractmethod
    def restart_key(self, state: DescentState[Test]) -> PRNGKeyArray | None:
        """The one key under which a search compares all its points."""

    @abc.abstractmethod
    def restart_margin(self, flow: ControlFlow, state: DescentState[Test]) -> Float[Array, ""]:
        """By how much a point must lower the loss to be worth a restart."""


def start_descent(
    flow: ControlFlow, descent: Descent[Test], params: Params, max_steps: int
) -> DescentState[Test]:
    """A minimisation that has not yet evaluated its loss."""
    xp = flow.xp
    optimizer_state, convergence = descent.begin(flow, params)
    return DescentState(
        unconstrained_params=params,
        loss=xp.asarray(xp.inf, params.dtype),
        proposal=params,
        optimizer_state=optimizer_state,
        convergence=convergence,
        steps=xp.int32(0),
        restarts=xp.int32(0),
        done=xp.asarray(False),
        history=xp.full(max_steps, xp.nan, params.dtype),
    )


def minimize(
    loss: Loss,
    descent: Descent[Test],
    state: DescentState[Test],
    directions: RestartDirections,
    until: int,
) -> DescentState[Test]:
    """Go on from `state` until it is done, or has taken `until` steps in all."""
    flow = loss.flow

    def must_search(state: DescentState[Test]) -> Bool[Array, ""]:
        return descent.has_stopped(state) | (state.restarts == 0)

    def may_step(state: DescentState[Test]) -> Bool[Array, ""]:
        return ~state.done & ~descent.has_stopped(state) & (state.steps < until)

    def unfinished(state: DescentState[Test]) -> Bool[Array, ""]:
        return ~state.done & (must_search(state) | (state.steps < until))

    def search_and_descend(state: DescentState[Test]) -> DescentState[Test]:
        state = flow.when(
            must_search(state),
            lambda state: _restart_or_finish(loss, descent, state, directions),
            state,
        )
        return flow.while_loop(may_step, lambda state: descent.step(loss, state), state)

    return flow.while_loop(unfinished, search_and_descend, state)


def _restart_or_finish(
    loss: Loss, descent: Descent[Test], state: DescentState[Test], directions: RestartDirections
) -> DescentState[Test]:
    """Restart from the best rescaling of the present point, or finish if none is better."""
    flow = loss.flow
    is_first = state.restarts == 0
    # A lengthscale would make up for scales that are not fitted yet, and spoil a good start.
    lengthscales = flow.xp.where(is_first, 0, directions.lengthscales)
    key = descent.restart_key(state)
    margin = descent.restart_margin(flow, state)
    present, best = best_rescaling(
        flow,
        lambda params: loss.value(params, key),
        state.unconstrained_params,
        directions._replace(lengthscales=lengthscales),
        margin,
    )
    is_better = best.loss < present.loss - margin
    chosen = flow.select(is_better, best, present)
    restarted = start_descent(flow, descent, chosen.params, state.history.size)
    restarted = restarted._replace(loss=chosen.loss, steps=state.steps, history=state.history)

    goes_on = is_better | is_first
    restarts = state.restarts + 1
    state = flow.select(goes_on, restarted, state)
    return state._replace(restarts=restarts, done=~goes_on | (restarts > _MAX_RESTARTS))
