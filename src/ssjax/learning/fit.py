"""Fitting parameters by gradient descent through a filter."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.backend import devices
from ssjax.backend.checks import require_count
from ssjax.backend.eager import Effort, array_module, is_eager, take_rows
from ssjax.core.method import Method, as_method
from ssjax.core.plan import Plan
from ssjax.core.planning import plan_call
from ssjax.frames.notices import warn_caller
from ssjax.inference.batch.stacking import stack_series
from ssjax.inference.default_method import method_for
from ssjax.learning.coordinates import Params, RestartDirections, learned_size
from ssjax.learning.deterministic import QuasiNewtonDescent
from ssjax.learning.loss import HostLoss, Loss
from ssjax.learning.objective import NOTHING_TO_FIT, FitProblem, is_all_missing
from ssjax.learning.optimize import Descent, DescentState, minimize, start_descent
from ssjax.learning.result import FitData, FitResult
from ssjax.learning.sharded import shard_problem
from ssjax.learning.standard_errors import covariance, in_natural_units
from ssjax.models.base import Model
from ssjax.models.constraints import POSITIVE

if TYPE_CHECKING:
    import optax

_FLOAT64_TOLERANCE = 1e-5
_FLOAT64_STOCHASTIC_TOLERANCE = 1e-4
_FLOAT32_TOLERANCE = 1e-3
# A nonsmooth objective can peak at a corner, where the gradient never vanishes. It is allowed the
# gradient of a point this many standard errors from the peak.
_NONSMOOTH_STANDARD_ERRORS = 0.1
# Standard errors cost two gradients for each parameter, so larger models must ask for them.
_MAX_PARAMETERS_WITH_ERRORS = 32


class _Settings(NamedTuple):
    max_steps: int
    stochastic: bool
    nonsmooth: bool
    standard_errors: bool | None


def fit(
    model: Model,
    ys: Any,
    *,
    method: Method | None = None,
    times: Any = None,
    inputs: Any = None,
    log_prior: Callable[[Any], ArrayLike] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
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
        method: The filter to differentiate through; by default the one that suits the model.
        times: The rows' times; for several series, shared or one array for each.
        inputs: What the model reads at each row, as in `filter`; for several series, shared or one
            array or frame for each.
        log_prior: A JAX function from the model to the log prior density of its parameters, in
            their natural units. The fit is then the posterior mode, and `log_likelihood` still
            leaves the prior out.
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
    method = method_for(model, method)
    data = stack_series(model, ys, times, inputs)
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the model, but got {log_prior!r}.")
    problem = _checked(FitProblem(model=model, method=method, data=data, log_prior=log_prior), mesh)
    max_steps = require_count("max_steps", max_steps)
    stochastic = problem.is_stochastic(key)
    # A tolerance that the caller gave is never widened.
    nonsmooth = tolerance is None and as_method(method).nonsmooth
    descent = _choose_descent(problem, optimizer, tolerance, key, stochastic=stochastic)

    settings = _Settings(
        max_steps=max_steps,
        stochastic=stochastic,
        nonsmooth=nonsmooth,
        standard_errors=None if standard_errors is None else bool(standard_errors),
    )
    kept = FitData(ys=data.ys, dts=data.dts, inputs=data.inputs, key=key)
    if mesh is not None and jax.process_count() > 1:
        kept = None
    if not is_eager(problem, descent):
        if progress:
            raise ValueError("A progress bar cannot run under `jit` or `vmap`: drop `progress`.")
        return _traced_fit(problem, descent, settings)._replace(data=kept)
    if mesh is not None and not progress:
        result = devices.local_copy(_traced_fit(problem, descent, settings))
    else:
        result = _host_fit(problem, descent, settings, progress, planned=mesh is None)
    _warn_of_no_likelihood(result, as_method(method))
    if mesh is None:
        _warn_of_idle_channels(np.asarray(data.ys), converged=bool(result.converged))
    return result._replace(history=take_rows(result.history, slice(int(result.steps))), data=kept)


def _warn_of_no_likelihood(result: FitResult, method: Method) -> None:
    log_likelihood = float(result.log_likelihood)
    if log_likelihood == 0:
        warn_caller(
            "`fit` has learned nothing: every observation went to identify the model's diffuse "
            "states, which differencing, trends, seasons and regressors have. Give more rows than "
            "there are such states, or use lower orders or a shorter season."
        )
    elif np.isnan(log_likelihood) and method.likelihood_failure is not None:
        warn_caller(f"`fit` failed: {method.likelihood_failure}")


def _warn_of_idle_channels(ys: Float[np.ndarray, "series time p"], *, converged: bool) -> None:
    for channel, values in enumerate(ys.reshape(-1, ys.shape[-1]).T):
        observed = values[~np.isnan(values)]
        if not observed.size:
            warn_caller(
                f"Channel {channel} of `ys` is never observed, so `fit` learns nothing of its "
                "parameters, and their estimates and standard errors mean nothing."
            )
        elif not converged and observed.size > 1 and observed.min() == observed.max():
            warn_caller(
                f"Channel {channel} of `ys` is constant, so the likelihood grows without bound as "
                "its noise shrinks, and `fit` has not converged. Leave it out, or hold its noise "
                "with `Fixed`."
            )


def _checked(problem: FitProblem, mesh: Mesh | None) -> FitProblem:
    """The problem as it is to be solved: with its start, and spread over the mesh."""
    # Each process sees other series, and all must start from one model.
    if mesh is None or jax.process_count() == 1:
        start = problem.model.centred_on(_channel_means(problem.data.ys))
        problem = dataclasses.replace(problem, model=start)
    if mesh is not None:
        return shard_problem(problem, devices.require_mesh(mesh))
    if is_all_missing(problem.data):
        raise ValueError(NOTHING_TO_FIT)
    return problem


def _channel_means(ys: Float[Array, "series time p"]) -> Float[Array, " p"]:
    """Zero for a channel that is never observed."""
    xp = array_module(ys)
    values = xp.asarray(ys)
    observed = xp.isfinite(values)
    counts = xp.maximum(observed.sum(axis=(0, 1)), 1).astype(values.dtype)
    return xp.where(observed, values, 0).sum(axis=(0, 1)) / counts


def _choose_descent(
    problem: FitProblem,
    optimizer: "optax.GradientTransformation | None",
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
    limit = array_module(tolerance).asarray(tolerance, dtype)
    # With nothing to learn no step is taken, and any descent will do.
    stochastic = stochastic and learned_size((problem.model, problem.method)) > 0
    if optimizer is None and not stochastic:
        return QuasiNewtonDescent(tolerance=limit, key=key)
    # Only these need optax, which takes a fifth of a second to import.
    from ssjax.learning.optax_descent import OptaxDescent
    from ssjax.learning.stochastic import ADAM, StochasticDescent

    if stochastic or optimizer is None:
        return StochasticDescent(optimizer=optimizer or ADAM, tolerance=limit, key=key)
    return OptaxDescent(optimizer=optimizer, tolerance=limit, key=key)


def _default_tolerance(dtype: np.dtype, *, stochastic: bool) -> float:
    if dtype != jnp.float64:
        return _FLOAT32_TOLERANCE
    return _FLOAT64_STOCHASTIC_TOLERANCE if stochastic else _FLOAT64_TOLERANCE


@eqx.filter_jit
def _traced_fit(problem: FitProblem, descent: Descent, settings: _Settings) -> FitResult:
    # Compiled as a unit so that it is traced once, however often the optimizer calls it.
    loss = Loss(jax.jit(lambda params, key: problem.loss(params, key)))

    def conclude(params: Params) -> tuple[Array, Array]:
        model, method = problem.coordinates.tree(params)
        objective, log_likelihood = problem.totals(model, method, descent.key)
        return problem.as_loss(objective, model), log_likelihood

    return _fit(problem, loss, descent, settings, conclude, minimize)


def _host_fit(
    problem: FitProblem, descent: Descent, settings: _Settings, progress: bool, *, planned: bool
) -> FitResult:
    if planned:
        problem, loss = _planned_loss(problem, descent.key)
    else:
        loss = HostLoss(problem, Effort.FULL)

    def conclude(params: Params) -> tuple[Array, Array]:
        return loss.value(params, descent.key), loss.log_likelihood(params, descent.key)

    descend = _minimize_with_bar if progress else minimize
    with np.errstate(all="ignore"):
        result = _fit(problem, loss, descent, settings, conclude, descend)
    arrays, others = eqx.partition(result, eqx.is_array)
    return eqx.combine(jax.device_put(arrays), others)


def _planned_loss(problem: FitProblem, key: PRNGKeyArray | None) -> tuple[FitProblem, HostLoss]:
    """The problem padded to one of a few sizes, unless that would change its loss."""
    # The steps, the restarts and the curvature all grow in number with the parameters.
    size = learned_size((problem.model, problem.method))

    def planned(pad: bool) -> tuple[FitProblem, HostLoss]:
        call = plan_call(
            problem.model,
            problem.method,
            problem.data,
            key,
            pad=pad,
            skip_padding=True,
            passes=1 + size,
        )
        # A loop that is differentiated neither reuses a converged gain nor skips the padding.
        data = call.series._replace(plan=Plan(reuses_gain=False))
        sized = dataclasses.replace(problem, data=data)
        return sized, HostLoss(sized, call.effort, provisional_plan=call.series.plan)

    if as_method(problem.method).stochastic is not False:
        return planned(pad=False)
    padded, loss = planned(pad=True)
    # An unstable model can overflow in the rows of padding.
    params = np.zeros(size, problem.data.ys.dtype)
    _, grad = loss.value_and_grad(cast(Params, params), key)
    return (padded, loss) if np.isfinite(grad).all() else planned(pad=False)


def _fit(
    problem: FitProblem,
    loss: Loss,
    descent: Descent,
    settings: _Settings,
    conclude: Callable[[Params], tuple[Array, Array]],
    descend: Callable[[Loss, Descent, DescentState, RestartDirections, int], DescentState],
) -> FitResult:
    """The whole fit. `conclude` gives a value that is not finite on failure, and the likelihood."""
    flow = loss.flow
    directions, cells = flow.call(_restart_directions_and_cells, problem)
    size = directions.noises.shape[1]
    state = start_descent(flow, descent, flow.xp.zeros(size, cells.dtype), settings.max_steps)
    if size > 0:
        state = descend(loss, descent, state, directions, settings.max_steps)
    params = state.unconstrained_params

    value, log_likelihood = conclude(params)
    tolerance = descent.tolerance
    if settings.nonsmooth:
        tolerance = flow.xp.maximum(tolerance, _NONSMOOTH_STANDARD_ERRORS / flow.xp.sqrt(cells))
    converged = flow.xp.isfinite(value)
    if size > 0:
        converged = converged & state.converged(tolerance)

    with_errors = settings.standard_errors
    if with_errors is None:
        with_errors = size <= _MAX_PARAMETERS_WITH_ERRORS
    cov = None
    if with_errors and size > 0:
        cov = covariance(problem, loss, params, descent.key, stochastic=settings.stochastic)
    (model, method), errors, log_prior = flow.call(_estimates, problem, params, cov)
    model_errors, method_errors = errors
    return FitResult(
        model=model,
        method=method,
        log_likelihood=log_likelihood,
        converged=converged,
        steps=state.steps,
        history=-state.history * cells,
        standard_errors=model_errors,
        method_standard_errors=method_errors,
        log_prior=log_prior,
    )


def _restart_directions_and_cells(problem: FitProblem) -> tuple[RestartDirections, Array]:
    return problem.coordinates.restart_directions(), problem.observed_cells


def _estimates(
    problem: FitProblem, params: Params, cov: Array | None
) -> tuple[PyTree, PyTree, Array | None]:
    """The pair (model, method), the same pair with standard errors, and the log prior."""
    errors = (None, None) if cov is None else in_natural_units(problem, params, cov)
    model, method = problem.coordinates.tree(params)
    log_prior = None if problem.log_prior is None else problem.log_prior_of(model)
    return (model, method), errors, log_prior


def _minimize_with_bar(
    loss: Loss, descent: Descent, state: DescentState, directions: RestartDirections, until: int
) -> DescentState:
    from tqdm.auto import tqdm

    with tqdm(total=until, desc="fit", unit="step") as bar:
        for step in range(1, until + 1):
            state = minimize(loss, descent, state, directions, step)
            bar.set_postfix(loss=f"{float(state.loss):.6g}", refresh=False)
            bar.update(int(state.steps) - bar.n)
            if state.done:
                bar.total = bar.n
                break
    return state
