"""Fitting parameters by gradient descent through a filter."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from tqdm.auto import tqdm

from ssjax.backend.checks import concrete, require_count
from ssjax.core.method import Method, as_method
from ssjax.filters.kalman.standard import Kalman
from ssjax.learning import descent, sharded, stochastic
from ssjax.learning.objective import Problem, stack_series
from ssjax.math.linalg import matmul
from ssjax.models.base import Model
from ssjax.models.constraints import POSITIVE

# One object for all calls, since a new optimizer means a new compilation.
_LBFGS = optax.lbfgs()
# Short memories, since the gradient shrinks by orders of magnitude from a poor start.
_ADAM = optax.adam(0.2, b1=0.6, b2=0.9)
_MOST_PARAMETERS_WITH_ERRORS = 32
# The descent aims this far below the tolerance, so that weakly determined scales settle too.
_AIM = 0.01

_State: TypeAlias = descent.Descent | stochastic.StochasticDescent


class FitResult(NamedTuple):
    """A fitted model, and how far to trust it."""

    model: Any
    method: Any
    """The method, with any of its settings that were marked `Free` learned too."""
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    """Whether the loss is finite, its gradient is within the tolerance, and no larger noise or
    lengthscale does better. For a method that draws, it is the mean gradient of the last 60 steps,
    which is also allowed three of its own standard errors."""
    steps: Int[Array, ""]
    history: Float[Array, " steps"]
    """The objective at each step. Under `jit` it is padded with NaN to `max_steps`."""
    standard_errors: Any
    """A copy of the model with each parameter's standard error in its place, or None."""
    method_standard_errors: Any = None
    """The same for the method's settings."""


def fit(
    model: Model,
    ys: Any,
    *,
    method: Method = Kalman(),
    times: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    key: PRNGKeyArray | None = None,
    max_steps: int = 500,
    tolerance: float | None = None,
    standard_errors: bool | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> FitResult:
    """Learn a model's parameters by maximising the method's objective, usually the likelihood.

    Noise scales and hyperparameters are learned and structure is not; `Fixed` and `Free`
    override that. The starting scales may be off by many orders of magnitude.

    A method that draws random numbers gets a fresh key at every step. The optimizer is slowed
    once the gradient is lost in its own noise, and the last iterates are averaged.

    Args:
        model: The starting model.
        ys: One series as in `filter`, or several that share the model: a (B, T, p) array, or a
            list of arrays of any lengths.
        method: The filter to differentiate through.
        times: The rows' times; for several series, shared or one array for each.
        optimizer: Any optax optimizer; L-BFGS by default, or Adam for a method that draws. It
            sees unconstrained moves away from the starting values, and the loss for each observed
            cell.
        key: A random key, for methods that draw.
        max_steps: The most optimizer steps to take.
        tolerance: The largest entry of that loss's gradient that counts as converged: 1e-5 by
            default in float64, or 1e-4 for a method that draws, and 1e-3 in float32. For a robust
            filter it is the gradient a tenth of a standard error away, `0.1 / sqrt(cells)`.
        standard_errors: Whether to compute them, from the curvature of the objective, at two
            gradients for each parameter. By default, only for up to 32 parameters. They are zero
            for frozen parameters, and NaN away from a maximum. For a method that draws they come
            from the outer products of the rows' scores.
        progress: Whether to show a progress bar. Not available under `jit` or `vmap`.
        mesh: Devices to spread several series over. If it spans processes, each passes the same
            model and its own series, and all get the same result.
    """
    if mesh is None:
        problem = Problem(model, method, stack_series(model, ys, times))
    else:
        problem = sharded.spread(model, method, ys, times, mesh)
    max_steps = require_count("max_steps", max_steps)
    random = problem.is_random(key)
    # A robust objective can peak at a corner, where the gradient never vanishes.
    cornered = tolerance is None and as_method(method).nonsmooth
    if tolerance is None:
        tolerance = (1e-4 if random else 1e-5) if problem.data.ys.dtype == jnp.float64 else 1e-3
    POSITIVE.check("tolerance", tolerance)
    limit = jnp.asarray(tolerance, problem.data.ys.dtype)
    observed = concrete(problem.data.ys) if mesh is None else None
    if observed is not None and not (observed == observed).any():
        raise ValueError("`ys` has no observed value, so there is nothing to fit.")

    if optimizer is None:
        optimizer = _ADAM if random else _LBFGS
    state = _begin(problem, optimizer, max_steps, random and problem.coordinates.size > 0)
    advance = functools.partial(_advance, problem, optimizer, key, limit)
    if not state.moves.size:
        state = state._replace(slope=jnp.zeros_like(limit), done=jnp.asarray(True))
    elif progress:
        state = _advance_with_bar(advance, state, max_steps)
    else:
        state = advance(state, jnp.asarray(max_steps, jnp.int32))

    if standard_errors is None:
        standard_errors = 0 < state.moves.size <= _MOST_PARAMETERS_WITH_ERRORS
    if cornered:
        limit = jnp.maximum(limit, 0.1 / jnp.sqrt(problem.cells))
    result = _conclude(problem, key, state, limit, bool(standard_errors and state.moves.size))
    result = result if mesh is None else sharded.local_copy(result)
    steps = concrete(result.steps)
    return result if steps is None else result._replace(history=result.history[: int(steps)])


@eqx.filter_jit
def _begin(problem: Problem, optimizer: Any, max_steps: int, random: bool) -> _State:
    moves = jnp.zeros(problem.coordinates.size, problem.data.ys.dtype)
    return (stochastic if random else descent).begin(optimizer, moves, max_steps)


@eqx.filter_jit
def _advance(
    problem: Problem, optimizer: Any, key: Any, tolerance: Array, state: _State, until: Array
) -> _State:
    # Compiled as a unit so that it is traced once, however often the optimizer calls it.
    loss, probes = jax.jit(lambda m, k: problem.loss(m, k)), problem.coordinates.probes()
    if isinstance(state, stochastic.StochasticDescent):
        return stochastic.advance(loss, key, optimizer, state, probes, tolerance, until)
    aim = _AIM * tolerance
    return descent.advance(lambda m: loss(m, key), optimizer, state, probes, aim, until)


def _advance_with_bar(advance: Any, state: _State, max_steps: int) -> _State:
    stride = math.ceil(max_steps / 250)
    with tqdm(total=max_steps, desc="fit", unit="step") as bar:
        for until in range(stride, max_steps + stride, stride):
            state = advance(state, jnp.asarray(min(until, max_steps), jnp.int32))
            if concrete(state.done) is None:
                raise ValueError(
                    "A progress bar cannot run under `jit` or `vmap`: drop `progress`."
                )
            bar.set_postfix(loss=f"{float(state.loss):.6g}", refresh=False)
            bar.update(int(state.steps) - bar.n)
            if state.done:
                bar.total = bar.n
                break
    return state


@eqx.filter_jit
def _conclude(
    problem: Problem, key: Any, state: _State, tolerance: Array, with_errors: bool
) -> FitResult:
    coordinates = problem.coordinates
    model, method = coordinates.tree(state.moves)
    objective, log_likelihood = problem.totals(model, method, key)
    errors = None, None
    if with_errors:
        if isinstance(state, stochastic.StochasticDescent):
            cov = descent.invert(stochastic.information(problem.terms, state.moves, key))
        else:
            cov = descent.covariance(lambda m: problem.loss(m, key), state.moves) / problem.cells
        jacobians = jax.jacfwd(coordinates.values)(state.moves)
        errors = coordinates.like_tree([_delta_method(j, cov) for j in jacobians])
    converged = jnp.isfinite(objective) & state.converged(tolerance)
    history = -state.history * problem.cells
    return FitResult(model, method, log_likelihood, converged, state.steps, history, *errors)


def _delta_method(jacobian: Float[Array, "*shape size"], cov: Array) -> Float[Array, "*shape"]:
    rows = jacobian.reshape(-1, cov.shape[0])
    return jnp.sqrt(jnp.sum(matmul(rows, cov) * rows, axis=1)).reshape(jacobian.shape[:-1])
