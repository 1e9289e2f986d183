"""Descent by any optax optimizer, those with a line search or slow weights included."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import Params
from ssjax.learning.deterministic import DeterministicDescent, GradientTest
from ssjax.learning.lbfgs import Point
from ssjax.learning.loss import Loss, LossFunction
from ssjax.learning.optimize import DescentState


class OptaxDescent(DeterministicDescent):
    """The steps of an optax optimizer."""

    optimizer: optax.GradientTransformation

    def begin(self, flow: ControlFlow, params: Params) -> tuple[PyTree, GradientTest]:
        optimizer_state = flow.call(initial_optimizer_state, self.optimizer, params)
        return optimizer_state, self._untested(flow, params)

    def step(self, loss: Loss, state: DescentState[GradientTest]) -> DescentState[GradientTest]:
        value, grad = loss.value_and_grad(state.proposal, self.key)
        searches = has_line_search(state.optimizer_state)
        point = Point(params=state.proposal, loss=value, grad=grad)
        proposal, optimizer_state = loss.flow.call(
            _propose,
            self.optimizer,
            loss.function,
            self.key,
            point,
            state.optimizer_state,
            small=not (searches or needs_curvature(state.optimizer_state)),
        )
        moved = state._replace(
            unconstrained_params=state.proposal,
            loss=value,
            proposal=proposal,
            optimizer_state=optimizer_state,
        )
        # Without a line search the loss may rise for a while, so no step counts as a stall.
        after = self._after_step(loss.flow, state, moved, grad, may_stall=searches)
        if searches:
            return after
        # A step that left the legal values, as it can if some entries are held, is halved.
        xp = loss.flow.xp
        overshot = ~xp.isfinite(value) & (state.proposal != state.unconstrained_params).any()
        halved = state._replace(
            proposal=(state.unconstrained_params + state.proposal) / 2, steps=after.steps
        )
        return loss.flow.select(overshot, halved, after)


def _propose(
    optimizer: optax.GradientTransformation,
    loss: LossFunction,
    key: PRNGKeyArray | None,
    point: Point,
    optimizer_state: PyTree,
) -> tuple[Params, PyTree]:
    change, after = optimizer_step(
        optimizer,
        optimizer_state,
        point.params,
        value=point.loss,
        grad=point.grad,
        loss=lambda params: loss(params, key),
    )
    return point.params + change, after


class _Lookahead(NamedTuple):
    """The state of `optax.lookahead`, and its slow weights. The fast ones are the parameters."""

    optimizer_state: optax.OptState
    slow: Params


def initial_optimizer_state(optimizer: optax.GradientTransformation, params: Params) -> PyTree:
    """The optimizer's first state, with definite dtypes, which a loop can carry."""
    if _looks_ahead(optimizer, params):
        pair = optax.LookaheadParams.init_synced(params)
        state = _Lookahead(optimizer_state=optimizer.init(pair), slow=params)
    else:
        state = optimizer.init(params)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def _looks_ahead(optimizer: optax.GradientTransformation, params: Params) -> bool:
    """Whether the optimizer takes a pair of fast and slow weights in place of the parameters."""
    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(params))
    except (AttributeError, TypeError, ValueError):
        # It was written for one array.
        return False
    return _holds(state, optax.LookaheadState)


def needs_curvature(optimizer_state: PyTree) -> bool:
    """Whether the state is that of an optimizer that differentiates the loss itself, as Sophia."""
    return _holds(optimizer_state, optax.contrib.HutchinsonState)


def _holds(state: PyTree, kind: type) -> bool:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def optimizer_step(
    optimizer: optax.GradientTransformation,
    state: PyTree,
    params: Params,
    value: Float[Array, ""],
    grad: Float[Array, " size"],
    loss: Callable[[Params], Float[Array, ""]] | None,
) -> tuple[Params, PyTree]:
    """The change that an optimizer proposes from this loss and gradient, and its next state."""
    update = functools.partial(
        optax.with_extra_args_support(optimizer).update, value=value, grad=grad, value_fn=loss
    )
    if needs_curvature(state):
        # Such an optimizer knows the loss by another name, which a line search would refuse.
        update = functools.partial(update, obj_fn=loss)
    if not isinstance(state, _Lookahead):
        change, after = update(grad, state, params)
        return jnp.asarray(change), with_dtypes_of(state, after)
    pair = optax.LookaheadParams(fast=params, slow=state.slow)
    changes, inner = update(grad, state.optimizer_state, pair)
    assert isinstance(changes, optax.LookaheadParams)
    after = _Lookahead(optimizer_state=inner, slow=state.slow + jnp.asarray(changes.slow))
    return jnp.asarray(changes.fast), with_dtypes_of(state, after)


def with_dtypes_of(old_state: PyTree, new_state: PyTree) -> PyTree:
    """An optimizer's new state in the dtypes of its old one, since a loop's carry cannot change."""
    return jax.tree.map(lambda old, new: new.astype(old.dtype), old_state, new_state)


def has_line_search(optimizer_state: optax.OptState) -> bool:
    """Whether the state is that of a line search, which stores the gradient at its proposal."""
    return optax.tree.get(optimizer_state, "grad") is not None
