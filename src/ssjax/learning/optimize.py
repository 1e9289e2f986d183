"""Gradient descent with restarts, inside compiled loops.

On a log scale the loss is flat wherever a noise or a lengthscale is far too small, so a zero
gradient there proves nothing. The loop therefore tries rescaling them, before its first step and
whenever the descent stops, and restarts the optimizer from any better point.

A `Descent` says how to step and when to stop. There is one for a loss that is computed exactly, in
`deterministic`, and one for a loss that is estimated, in `stochastic`.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.trees import select
from ssjax.learning.coordinates import Params, RestartDirections

Loss: TypeAlias = Callable[[Params, PRNGKeyArray | None], Float[Array, ""]]
Test = TypeVar("Test", bound="ConvergenceTest")

# The logs of the factors by which a search rescales all noises together: up to 5e11 either way.
_COMMON_LOG_FACTORS = (-27.0, -18.0, -12.0, -7.5, -4.5, -2.0, 2.0, 4.5, 7.5, 12.0, 18.0, 27.0)
# The logs of the factors by which it raises each noise or lengthscale alone: up to 7e7.
_SINGLE_LOG_FACTORS = (1.5, 3.5, 6.0, 9.0, 13.0, 18.0)
# The loop gives up, unconverged, if it is still finding better points after this many restarts.
_MAX_RESTARTS = 12


class ConvergenceTest(eqx.Module):
    """What a descent keeps of its steps since the last restart, to tell when it has converged."""

    @abc.abstractmethod
    def passes(self, tolerance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the gradient counts as zero."""


class DescentState(NamedTuple, Generic[Test]):
    """The state of a minimisation, which can be paused and resumed."""

    unconstrained_params: Params
    """The answer so far."""
    loss: Float[Array, ""]
    """The latest finite loss; infinite until there is one."""
    proposal: Params
    """Where the optimizer goes next."""
    optimizer_state: optax.OptState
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

    optimizer: optax.GradientTransformation
    tolerance: Float[Array, ""]
    """The largest entry of a gradient that counts as zero."""
    key: PRNGKeyArray | None
    """The source of the keys that the loss is given."""

    @abc.abstractmethod
    def initial_test(self, params: Params, optimizer_state: optax.OptState) -> Test:
        """The convergence test before any step."""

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
    def restart_margin(self, state: DescentState[Test]) -> Float[Array, ""]:
        """By how much a point must lower the loss to be worth a restart."""


def initial_optimizer_state(optimizer: optax.GradientTransformation, params: Params) -> PyTree:
    """The optimizer's first state, with definite dtypes, which a loop can carry."""
    state = optimizer.init(params)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def with_dtypes_of(old_state: PyTree, new_state: PyTree) -> PyTree:
    """An optimizer's new state in the dtypes of its old one, since a loop's carry cannot change."""
    return jax.tree.map(lambda old, new: new.astype(old.dtype), old_state, new_state)


def has_line_search(optimizer_state: optax.OptState) -> bool:
    """Whether the state is that of a line search, which stores the gradient at its proposal."""
    return optax.tree.get(optimizer_state, "grad") is not None


def start_descent(descent: Descent[Test], params: Params, max_steps: int) -> DescentState[Test]:
    """A minimisation that has not yet evaluated its loss."""
    optimizer_state = initial_optimizer_state(descent.optimizer, params)
    return DescentState(
        unconstrained_params=params,
        loss=jnp.asarray(jnp.inf, params.dtype),
        proposal=params,
        optimizer_state=optimizer_state,
        convergence=descent.initial_test(params, optimizer_state),
        steps=jnp.zeros((), jnp.int32),
        restarts=jnp.zeros((), jnp.int32),
        done=jnp.asarray(False),
        history=jnp.full(max_steps, jnp.nan, params.dtype),
    )


def minimize(
    loss: Loss,
    descent: Descent[Test],
    state: DescentState[Test],
    directions: RestartDirections,
    until: Int[Array, ""],
) -> DescentState[Test]:
    """Go on from `state` until it is done, or has taken `until` steps in all."""

    def must_search(state: DescentState[Test]) -> Bool[Array, ""]:
        return descent.has_stopped(state) | (state.restarts == 0)

    def may_step(state: DescentState[Test]) -> Bool[Array, ""]:
        return ~state.done & ~descent.has_stopped(state) & (state.steps < until)

    def unfinished(state: DescentState[Test]) -> Bool[Array, ""]:
        return ~state.done & (must_search(state) | (state.steps < until))

    def search_and_descend(state: DescentState[Test]) -> DescentState[Test]:
        state = lax.cond(
            must_search(state),
            lambda state: _restart_or_finish(loss, descent, state, directions),
            lambda state: state,
            state,
        )
        return lax.while_loop(may_step, lambda state: descent.step(loss, state), state)

    return lax.while_loop(unfinished, search_and_descend, state)


def _restart_or_finish(
    loss: Loss, descent: Descent[Test], state: DescentState[Test], directions: RestartDirections
) -> DescentState[Test]:
    """Restart from the best rescaling of the present point, or finish if none is better."""
    is_first = state.restarts == 0
    # A lengthscale would make up for scales that are not fitted yet, and spoil a good start.
    directions = directions._replace(lengthscales=jnp.where(is_first, 0, directions.lengthscales))
    candidates = _rescalings(state.unconstrained_params, directions)
    key = descent.restart_key(state)
    losses = lax.map(lambda params: loss(params, key), candidates)
    losses = jnp.where(jnp.isfinite(losses), losses, jnp.inf)

    best = jnp.argmin(losses)
    is_better = losses[best] < losses[0] - descent.restart_margin(state)
    chosen = jnp.where(is_better, best, 0)
    restarted = start_descent(descent, candidates[chosen], state.history.size)
    restarted = restarted._replace(loss=losses[chosen], steps=state.steps, history=state.history)

    goes_on = is_better | is_first
    restarts = state.restarts + 1
    state = select(goes_on, restarted, state)
    return state._replace(restarts=restarts, done=~goes_on | (restarts > _MAX_RESTARTS))


def _rescalings(params: Params, directions: RestartDirections) -> Float[Array, "candidates size"]:
    """The points that a search compares. The first is `params` itself."""
    common_factors = jnp.asarray((0.0, *_COMMON_LOG_FACTORS), params.dtype)
    common = common_factors[:, None] * directions.noises.sum(axis=0)
    single_factors = jnp.asarray(_SINGLE_LOG_FACTORS, params.dtype)
    each_direction = jnp.concatenate([directions.noises, directions.lengthscales])
    single = single_factors[:, None, None] * each_direction
    return params + jnp.concatenate([common, single.reshape(-1, params.size)])
