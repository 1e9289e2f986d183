"""Expectation-maximisation: one loop, and a step for each kind of linear-Gaussian model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.checks import concrete, require_count
from ssjax.backend.trees import select
from ssjax.core.method import Method, as_method, cast_inputs
from ssjax.core.series import Series
from ssjax.inference.batch.stacking import stack_series
from ssjax.inference.default_method import method_for
from ssjax.learning.em.factors import improve_factors
from ssjax.learning.em.matrices import improve_matrices
from ssjax.learning.em.scales import improve_scales
from ssjax.learning.em.step import EMStep, where_learned
from ssjax.learning.objective import is_all_missing
from ssjax.math.linalg import diagonal
from ssjax.models.base import LinearModel
from ssjax.models.constraints import POSITIVE
from ssjax.models.gp.gpfa import GPFA
from ssjax.models.linear_gaussian import LinearGaussian
from ssjax.models.parameters import learned_constraints, with_array_parameters

_FLOAT64_TOLERANCE = 1e-9
_FLOAT32_TOLERANCE = 1e-6


class EMResult(NamedTuple):
    """A model learned by EM, and how it went."""

    model: Any
    """The model, with the learned values."""
    log_likelihood: Float[Array, ""]
    """Of the cells that were not rejected."""
    converged: Bool[Array, ""]
    """Whether the last step changed the log-likelihood by less than the tolerance."""
    steps: Int[Array, ""]
    """How many steps were taken."""
    history: Float[Array, " steps+1"]
    """The log-likelihood at the start and after each step. Under `jit` it is padded with NaN."""
    floored: Bool[Array, " p"]
    """The channels whose noise the variance floor holds up: constant or duplicated ones."""
    rejected: Bool[Array, "*series time p"]
    """The cells that a robust method left out."""


def em(
    model: LinearModel,
    ys: Any,
    *,
    method: Method | None = None,
    times: Any = None,
    inputs: Any = None,
    max_steps: int = 500,
    tolerance: float | None = None,
    variance_floor: float | None = None,
) -> EMResult:
    """Learn a model's parameters by expectation-maximisation (Shumway and Stoffer 1982).

    It learns what `fit` would, in closed-form steps that never lower the likelihood. That suits
    large matrices; for a few scales `fit` is faster. Of a sum of components it learns the scales,
    and asks that anything else be `Fixed`. Marks on single entries are honoured, except within a
    covariance matrix or a GPFA's loading. A step costs a filter and a smoother.

    With a robust method, each step first runs that filter and treats as missing the rows, or for
    `Cellwise` the cells, that it finds outlying. The likelihood may fall when that set changes.

    Args:
        model: The starting model: a `LinearGaussian`, a sum of components, or a `GPFA`.
        ys: One series or several, as in `fit`.
        method: `Kalman()`, or a robust one-pass filter.
        times: The rows' times, as in `fit`.
        inputs: What the model reads at each row, as in `fit`.
        max_steps: The most steps to take.
        tolerance: The gain in log-likelihood for each observed cell that counts as none: 1e-9 by
            default in float64, and 1e-6 in float32.
        variance_floor: The least observation variance, as a share of the channel's median squared
            change: 1.5e-8 by default in float64, and 3.5e-4 in float32. The floor is never above
            the starting variance.
    """
    if not isinstance(model, LinearModel):
        raise TypeError(f"`em` has no closed-form steps for a {type(model).__name__}. Use `fit`.")
    model = with_array_parameters(model)
    method = as_method(method_for(model, method))
    data = stack_series(model, ys, times, inputs)
    if is_all_missing(data):
        raise ValueError("`ys` has no observed value, so there is nothing to learn from.")
    dtype = data.ys.dtype
    if tolerance is None:
        tolerance = _FLOAT64_TOLERANCE if dtype == jnp.float64 else _FLOAT32_TOLERANCE
    if variance_floor is None:
        variance_floor = float(jnp.finfo(dtype).eps) ** 0.5
    POSITIVE.check("tolerance", tolerance)
    POSITIVE.check("variance_floor", variance_floor)

    result = _iterate(
        model,
        method,
        data,
        tolerance=jnp.asarray(tolerance, dtype),
        variance_floor=jnp.asarray(variance_floor, dtype),
        max_steps=require_count("max_steps", max_steps),
    )
    if len(data.ys) == 1:
        result = result._replace(rejected=result.rejected[0])
    steps = concrete(result.steps)
    return result if steps is None else result._replace(history=result.history[: int(steps) + 1])


class _EMState(NamedTuple):
    """A step learns a model's likelihood only as it improves on it, so the result lags by one."""

    result: EMResult
    """The best model whose likelihood is known."""
    proposal: LinearModel
    """The model to evaluate next."""
    proposal_floored: Bool[Array, " p"]
    done: Bool[Array, ""]


@eqx.filter_jit
def _iterate(
    start: LinearModel,
    method: Method,
    data: Series,
    *,
    tolerance: Float[Array, ""],
    variance_floor: Float[Array, ""],
    max_steps: int,
) -> EMResult:
    model, method = cast_inputs(start, method, data)
    observed_cells = jnp.sum(~jnp.isnan(data.ys)).astype(tolerance.dtype)
    least_gain = tolerance * observed_cells
    floor = variance_floor * _typical_squared_change(data.ys, model)

    def iteration(state: _EMState) -> _EMState:
        previous = state.result
        # A method that `em` cannot use raises a TypeError here, before anything is compiled.
        rejected = method.outlying_cells(state.proposal, data)
        kept = data._replace(ys=jnp.where(rejected, jnp.nan, data.ys))
        step = _improve(start, state.proposal, kept, floor)

        steps = previous.steps + 1
        gain = step.log_likelihood - previous.log_likelihood
        # Likelihoods of different cells cannot be compared.
        same_cells = jnp.all(rejected == previous.rejected)
        converged = same_cells & (jnp.abs(gain) < least_gain)
        result = EMResult(
            model=state.proposal,
            log_likelihood=step.log_likelihood,
            converged=converged,
            steps=steps,
            history=previous.history.at[steps].set(step.log_likelihood),
            floored=state.proposal_floored,
            rejected=rejected,
        )
        # Only rounding can lower the likelihood. When it does, the previous model is the best.
        failed = ~jnp.isfinite(step.log_likelihood) | (same_cells & (gain < 0))
        return _EMState(
            result=select(failed & (steps > 0), previous._replace(converged=converged), result),
            proposal=step.model,
            proposal_floored=step.floored,
            done=failed | converged | (steps == max_steps),
        )

    none_floored = jnp.zeros(model.channels, bool)
    # The first iteration evaluates the starting model, as step 0.
    no_result = EMResult(
        model=model,
        log_likelihood=jnp.asarray(jnp.nan, data.ys.dtype),
        converged=jnp.asarray(False),
        steps=jnp.int32(-1),
        history=jnp.full(max_steps + 1, jnp.nan, data.ys.dtype),
        floored=none_floored,
        rejected=jnp.zeros(data.ys.shape, bool),
    )
    state = _EMState(
        result=no_result, proposal=model, proposal_floored=none_floored, done=jnp.asarray(False)
    )
    result = lax.while_loop(lambda state: ~state.done, iteration, state).result
    return result._replace(model=_with_learned_values(start, result.model))


def _improve(
    start: LinearModel, model: LinearModel, data: Series, floor: Float[Array, " p"]
) -> EMStep:
    """One step from `model`, which is `start` with other values and without its marks."""
    if isinstance(start, LinearGaussian) and isinstance(model, LinearGaussian):
        return improve_matrices(start, model, data, floor)
    if isinstance(start, GPFA) and isinstance(model, GPFA):
        return improve_factors(start, model, data, floor)
    return improve_scales(start, model, data, floor)


def _with_learned_values(start: LinearModel, learned: LinearModel) -> LinearModel:
    """`start` with the learned values. It keeps its marks, and all else bit for bit."""
    old_leaves, structure = jax.tree.flatten(start)
    leaves = zip(old_leaves, jax.tree.leaves(learned), learned_constraints(start), strict=True)
    return structure.unflatten(
        where_learned(constraint, new, old) for old, new, constraint in leaves
    )


def _typical_squared_change(
    ys: Float[Array, "series time p"], model: LinearModel
) -> Float[Array, " p"]:
    """For each channel, the median over its changes; its starting variance if it has none.

    Unlike the channel's variance, this does not grow with a trend or an outlier.
    """
    rows = jnp.arange(ys.shape[1])[:, None]
    last_observed_row = lax.cummax(jnp.where(jnp.isnan(ys), 0, rows), axis=1)
    filled_forward = jnp.take_along_axis(ys, last_observed_row, axis=1)
    squares = jnp.diff(filled_forward, axis=1, prepend=ys[:, :1]) ** 2
    typical = jnp.nanmedian(jnp.where(squares > 0, squares, jnp.nan), axis=(0, 1))
    starting_variances = diagonal(model.emission_at(jnp.int32(0)).cov)
    return jnp.where(jnp.isnan(typical), starting_variances, typical)
