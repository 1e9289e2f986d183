"""Expectation-maximisation: one loop, and a step for each kind of linear-Gaussian model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.checks import concrete, require_count
from ssjax.backend.trees import select
from ssjax.core.method import Method, cast_inputs
from ssjax.core.series import Series
from ssjax.filters.kalman.standard import Kalman
from ssjax.learning.em.factors import improve_factors
from ssjax.learning.em.matrices import improve_matrices
from ssjax.learning.em.scales import improve_scales
from ssjax.learning.objective import stack_series
from ssjax.math.linalg import diagonal
from ssjax.models.base import LinearModel
from ssjax.models.constraints import POSITIVE
from ssjax.models.gp.gpfa import GPFA
from ssjax.models.linear_gaussian import LinearGaussian
from ssjax.models.parameters import learned_constraints

# Each takes (start, model, data, floor) and returns the model's log-likelihood, a better model,
# and the channels that met the floor.
_STEPS: tuple[tuple[type, Any], ...] = (
    (LinearGaussian, improve_matrices),
    (GPFA, improve_factors),
    (LinearModel, improve_scales),
)


class EMResult(NamedTuple):
    """A model learned by EM, and how it went."""

    model: Any
    log_likelihood: Float[Array, ""]
    """Of the cells that were not rejected."""
    converged: Bool[Array, ""]
    """Whether the last step changed the log-likelihood by less than the tolerance."""
    steps: Int[Array, ""]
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
    method: Method = Kalman(),
    times: Any = None,
    max_steps: int = 500,
    tolerance: float | None = None,
    variance_floor: float | None = None,
) -> EMResult:
    """Learn a model's parameters by expectation-maximisation (Shumway and Stoffer 1982).

    It learns what `fit` would, in closed-form steps that never lower the likelihood. That suits
    large matrices; for a few scales `fit` is faster. Of a sum of components it learns the scales,
    and asks that anything else be `Fixed`. A step costs a filter and a smoother.

    With a robust method, each step first runs that filter and treats as missing the rows, or for
    `Cellwise` the cells, that it finds outlying. The likelihood may fall when that set changes.

    Args:
        model: The starting model: a `LinearGaussian`, a sum of components, or a `GPFA`.
        ys: One series or several, as in `fit`.
        method: `Kalman()`, or a robust one-pass filter.
        times: The rows' times, as in `fit`.
        max_steps: The most steps to take.
        tolerance: The gain in log-likelihood for each observed cell that counts as none: 1e-9 by
            default in float64, and 1e-6 in float32.
        variance_floor: The least observation variance, as a share of the channel's median squared
            change: 1.5e-8 by default in float64, and 3.5e-4 in float32. The floor is never above
            the starting variance.
    """
    if not isinstance(model, LinearModel):
        raise TypeError(f"`em` has no closed-form steps for a {type(model).__name__}. Use `fit`.")
    data = stack_series(model, ys, times)
    dtype, known = data.ys.dtype, concrete(data.ys)
    if known is not None and not (known == known).any():
        raise ValueError("`ys` has no observed value, so there is nothing to learn from.")
    if tolerance is None:
        tolerance = 1e-9 if dtype == jnp.float64 else 1e-6
    if variance_floor is None:
        variance_floor = float(jnp.finfo(dtype).eps) ** 0.5
    POSITIVE.check("tolerance", tolerance)
    POSITIVE.check("variance_floor", variance_floor)
    limits = jnp.asarray(tolerance, dtype), jnp.asarray(variance_floor, dtype)
    result = _iterate(model, method, data, *limits, require_count("max_steps", max_steps))
    if data.ys.shape[0] == 1:
        result = result._replace(rejected=result.rejected[0])
    steps = concrete(result.steps)
    return result if steps is None else result._replace(history=result.history[: int(steps) + 1])


class _Iterate(NamedTuple):
    """The best model so far, and the one to try next."""

    result: EMResult
    proposal: Any
    proposal_floored: Bool[Array, " p"]
    done: Bool[Array, ""]


@eqx.filter_jit
def _iterate(
    start: LinearModel, method: Method, data: Series, tolerance: Array, share: Array, most: int
) -> EMResult:
    model, method = cast_inputs(start, method, data)
    improve = next(step for kind, step in _STEPS if isinstance(start, kind))
    observed = ~jnp.isnan(data.ys)
    least = tolerance * jnp.sum(observed).astype(tolerance.dtype)
    floor = share * _typical_squared_change(data.ys, model)

    def step(last: _Iterate) -> _Iterate:
        before, model = last.result, last.proposal
        rejected = method.outlying_cells(model, data)
        kept = data._replace(ys=jnp.where(rejected, jnp.nan, data.ys))
        value, proposal, floored = improve(start, model, kept, floor)
        gain, steps = value - before.log_likelihood, before.steps + 1
        comparable = jnp.all(rejected == before.rejected)
        converged = comparable & (jnp.abs(gain) < least)
        history = before.history.at[steps].set(value)
        after = EMResult(model, value, converged, steps, history, last.proposal_floored, rejected)
        # Only rounding can lower the likelihood. When it does, the last model is the best to hand.
        failed = ~jnp.isfinite(value) | (comparable & (gain < 0))
        result = select(failed & (steps > 0), before._replace(converged=converged), after)
        return _Iterate(result, proposal, floored, failed | converged | (steps == most))

    no, unfloored = jnp.asarray(False), jnp.zeros(model.channels, bool)
    history = jnp.full(most + 1, jnp.nan, data.ys.dtype)
    nothing = EMResult(model, history[0], no, jnp.int32(-1), history, unfloored, observed & no)
    result = lax.while_loop(lambda i: ~i.done, step, _Iterate(nothing, model, unfloored, no)).result
    leaves, structure = jax.tree.flatten(start)
    triples = zip(leaves, jax.tree.leaves(result.model), learned_constraints(start), strict=True)
    return result._replace(model=structure.unflatten(new if c else old for old, new, c in triples))


def _typical_squared_change(ys: Float[Array, "series time p"], model: LinearModel) -> Array:
    """For each channel, the median over its changes; its starting variance if it has none.

    Unlike the channel's variance, this does not grow with a trend or an outlier.
    """
    rows = jnp.arange(ys.shape[1])[:, None]
    latest = lax.cummax(jnp.where(jnp.isnan(ys), 0, rows), axis=1)
    squares = jnp.diff(jnp.take_along_axis(ys, latest, axis=1), axis=1, prepend=ys[:, :1]) ** 2
    typical = jnp.nanmedian(jnp.where(squares > 0, squares, jnp.nan), axis=(0, 1))
    return jnp.where(jnp.isnan(typical), diagonal(model.emission_at(jnp.int32(0)).cov), typical)
