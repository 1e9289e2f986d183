"""Fitting parameters by gradient descent through a filter."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from tqdm.auto import tqdm

from ssjax.backend import devices
from ssjax.backend.checks import concrete, is_traced, require_count
from ssjax.core.method import Method, as_method
from ssjax.filters.kalman.standard import Kalman
from ssjax.inference.batch.stacking import stack_series
from ssjax.learning.deterministic import DeterministicDescent
from ssjax.learning.objective import NOTHING_TO_FIT, FitProblem, is_all_missing
from ssjax.learning.optimize import Descent, DescentState, minimize, start_descent
from ssjax.learning.sharded import shard_problem
from ssjax.learning.standard_errors import estimate_standard_errors
from ssjax.learning.stochastic import StochasticDescent
from ssjax.models.base import Model
from ssjax.models.constraints import POSITIVE

# One object for all calls, since a new optimizer means a new compilation.
_LBFGS = optax.lbfgs()
# Its moving averages forget fast, since the gradient shrinks by orders of magnitude from a poor
# start.
_ADAM = optax.adam(0.2, b1=0.6, b2=0.9)

_FLOAT64_TOLERANCE = 1e-5
_FLOAT64_STOCHASTIC_TOLERANCE = 1e-4
_FLOAT32_TOLERANCE = 1e-3
# A nonsmooth objective can peak at a corner, where the gradient never vanishes. It is allowed the
# gradient of a point this many standard errors from the peak.
_NONSMOOTH_STANDARD_ERRORS = 0.1
# Standard errors cost two gradients for each parameter, so larger models must ask for them.
_MAX_PARAMETERS_WITH_ERRORS = 32
# Each update of the progress bar waits for the device, so there are at most this many.
_MAX_BAR_UPDATES = 250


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
            sees unconstrained parameters that are zero at the starting values, and the loss for
            each observed cell.
        key: A random key, for methods that draw.
        max_steps: The most optimizer steps to take.
        tolerance: The largest entry of that loss's gradient that counts as converged: 1e-5 by
            default in float64, or 1e-4 for a method that draws, and 1e-3 in float32. For a robust
            filter it is the gradient a tenth of a standard error away, `0.1 / sqrt(cells)`.
        standard_errors: Whether to compute them, from the curvature of the objective, at two
            gradients for each parameter. By default, only for up to 32 parameters. They are zero
            for what is not learned, and NaN away from a maximum. For a method that draws they come
            from the outer products of the rows' scores.
        progress: Whether to show a progress bar. Not available under `jit` or `vmap`.
        mesh: Devices to spread several series over. If it spans processes, each passes the same
            model and its own series, and all get the same result.
    """
    problem = _checked_problem(model, method, ys, times, mesh)
    max_steps = require_count("max_steps", max_steps)
    stochastic = problem.is_stochastic(key)
    # A tolerance that the caller gave is never widened.
    nonsmooth = tolerance is None and as_method(method).nonsmooth
    descent = _choose_descent(problem, optimizer, tolerance, key, stochastic=stochastic)

    state = _start(problem, descent, max_steps)
    parameter_count = state.unconstrained_params.size
    if parameter_count > 0 and progress:
        state = _advance_with_bar(problem, descent, state, max_steps)
    elif parameter_count > 0:
        state = _advance(problem, descent, state, until=jnp.asarray(max_steps, jnp.int32))

    if standard_errors is None:
        standard_errors = parameter_count <= _MAX_PARAMETERS_WITH_ERRORS
    final_tolerance = descent.tolerance
    if nonsmooth:
        corner_tolerance = _NONSMOOTH_STANDARD_ERRORS / jnp.sqrt(problem.observed_cells)
        final_tolerance = jnp.maximum(final_tolerance, corner_tolerance)
    result = _result_of(
        problem,
        state,
        key,
        final_tolerance,
        stochastic=stochastic,
        with_errors=bool(standard_errors) and parameter_count > 0,
    )
    if mesh is not None:
        result = devices.local_copy(result)
    steps = concrete(result.steps)
    return result if steps is None else result._replace(history=result.history[: int(steps)])


def _checked_problem(
    model: Model, method: Method, ys: Any, times: Any, mesh: Mesh | None
) -> FitProblem:
    problem = FitProblem(model=model, method=method, data=stack_series(model, ys, times))
    if mesh is not None:
        return shard_problem(problem, devices.require_mesh(mesh))
    if is_all_missing(problem.data):
        raise ValueError(NOTHING_TO_FIT)
    return problem


def _choose_descent(
    problem: FitProblem,
    optimizer: optax.GradientTransformation | None,
    tolerance: float | None,
    key: PRNGKeyArray | None,
    *,
    stochastic: bool,
) -> Descent:
    """The descent that suits the method, with defaults for the settings that are None."""
    dtype = problem.data.ys.dtype
    if tolerance is None:
        tolerance = _default_tolerance(dtype, stochastic=stochastic)
    POSITIVE.check("tolerance", tolerance)
    if optimizer is None:
        optimizer = _ADAM if stochastic else _LBFGS
    # With nothing to learn no step is taken, and any optimizer will do.
    takes_noisy_steps = stochastic and problem.coordinates.size > 0
    kind = StochasticDescent if takes_noisy_steps else DeterministicDescent
    return kind(optimizer=optimizer, tolerance=jnp.asarray(tolerance, dtype), key=key)


def _default_tolerance(dtype: np.dtype, *, stochastic: bool) -> float:
    if dtype != jnp.float64:
        return _FLOAT32_TOLERANCE
    return _FLOAT64_STOCHASTIC_TOLERANCE if stochastic else _FLOAT64_TOLERANCE


@eqx.filter_jit
def _start(problem: FitProblem, descent: Descent, max_steps: int) -> DescentState:
    params = jnp.zeros(problem.coordinates.size, problem.data.ys.dtype)
    return start_descent(descent, params, max_steps)


@eqx.filter_jit
def _advance(
    problem: FitProblem, descent: Descent, state: DescentState, until: Int[Array, ""]
) -> DescentState:
    # Compiled as a unit so that it is traced once, however often the optimizer calls it.
    loss = jax.jit(lambda params, key: problem.loss(params, key))
    return minimize(loss, descent, state, problem.coordinates.restart_directions(), until)


def _advance_with_bar(
    problem: FitProblem, descent: Descent, state: DescentState, max_steps: int
) -> DescentState:
    stride = math.ceil(max_steps / _MAX_BAR_UPDATES)
    with tqdm(total=max_steps, desc="fit", unit="step") as bar:
        for first_step in range(0, max_steps, stride):
            until = min(first_step + stride, max_steps)
            state = _advance(problem, descent, state, until=jnp.asarray(until, jnp.int32))
            if is_traced(state.done):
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
def _result_of(
    problem: FitProblem,
    state: DescentState,
    key: PRNGKeyArray | None,
    tolerance: Float[Array, ""],
    *,
    stochastic: bool,
    with_errors: bool,
) -> FitResult:
    params = state.unconstrained_params
    model, method = problem.coordinates.tree(params)
    objective, log_likelihood = problem.totals(model, method, key)
    converged = jnp.isfinite(objective)
    if params.size > 0:
        converged &= state.converged(tolerance)
    model_errors = None
    method_errors = None
    if with_errors:
        model_errors, method_errors = estimate_standard_errors(
            problem, params, key, stochastic=stochastic
        )
    return FitResult(
        model=model,
        method=method,
        log_likelihood=log_likelihood,
        converged=converged,
        steps=state.steps,
        history=-state.history * problem.observed_cells,
        standard_errors=model_errors,
        method_standard_errors=method_errors,
    )
