"""Filtering a series, and its log-likelihood."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require_choice
from ssjax.backend.eager import compiled, is_eager, take_rows
from ssjax.core.method import Method, as_method, check_method, run
from ssjax.core.planning import plan_call
from ssjax.core.results import FilterResult, Step
from ssjax.core.rows import with_series_inputs
from ssjax.core.series import Prepared, Series, prepare
from ssjax.inference.default_method import method_for
from ssjax.inference.health import usable_moments, warn_of_failure
from ssjax.models.base import Model
from ssjax.models.counts import linear_part
from ssjax.models.general import GeneralModel
from ssjax.models.parametric import built


def filter(
    model: Model,
    ys: Any,
    *,
    method: Method | None = None,
    times: Any = None,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
    keep: str | Iterable[str] = Step._fields,
) -> FilterResult:
    """Estimate the state at each step from the observations up to that step.

    Args:
        model: How the data arise.
        ys: The observations, (T, p) or (T,), with NaN for missing cells. Their dtype sets the
            precision.
        method: How to filter. By default it is `Kalman` for a linear model, `Laplace` for counts,
            `Extended` for a `Nonlinear` model and `Bootstrap` for a `GeneralModel`.
        times: The time of each row, as numbers or dates (counted in seconds). Ties are allowed.
            By default the rows are one unit apart.
        inputs: What the model reads at each of these rows: a (T, k) array, or a frame, whose
            columns are matched by name if the model names them.
        key: A random key, for methods that draw.
        state: The `.state` of an earlier result, to resume from.
        keep: Which per-step outputs to store, among "mean", "cov", "expected", "expected_cov",
            "log_density" and "info". The others take no memory and are not computed.
    """
    model = built(model)
    method = method_for(model, method)
    series = prepare(model, ys, times, state, inputs)
    check_method(model, method)
    fields = kept_fields(keep)
    call = plan_call(model, method, series, key, state, skip_padding=True)
    result = compiled(filter_series, call.effort)(model, method, call.series, key, state, fields)
    steps = {name: getattr(result, name) for name in fields}
    if isinstance(ys, Prepared):
        return result._replace(**series.blank_padding(steps))
    result = result._replace(
        **take_rows(steps, slice(len(series.ys))), state_names=state_names(model)
    )
    warn_of_failure("filter", result.ok, result.log_likelihood, result.log_density)
    if is_eager(result):
        model = with_series_inputs(model, series)
        as_method(method).warn_of_trouble(model, result, np.asarray(series.ys))
    return result


def log_likelihood(
    model: Model,
    ys: Any,
    *,
    method: Method | None = None,
    times: Any = None,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> Float[Array, ""]:
    """The log density of `ys`, with the arguments of `filter` and nothing stored for each step.

    Under a diffuse start it is conditional on the cells that identify the diffuse states. For
    counts under `Laplace` it is taken at the mode given the whole series, and is more accurate than
    the total of `filter`.
    """
    model = built(model)
    method = method_for(model, method)
    series = prepare(model, ys, times, state, inputs)
    check_method(model, method)
    call = plan_call(model, method, series, key, state, skip_padding=True)
    value, ok = compiled(_log_likelihood, call.effort)(model, method, call.series, key, state)
    warn_of_failure("log_likelihood", ok, value, cause=as_method(method).likelihood_failure)
    return value


def lacks_observation_moments(model: Model) -> bool:
    """Whether the model declares no forecast of an observation, which a filter reports as NaN."""
    return isinstance(model, GeneralModel) and model.observation_moments is None


def state_names(model: Model) -> tuple[str, ...] | None:
    """The names of the model's states, if it has any."""
    linear = linear_part(model)
    return None if linear is None else linear.state_names


def kept_fields(keep: str | Iterable[str]) -> frozenset[str]:
    """The checked names of the per-step outputs to store."""
    names = frozenset([keep] if isinstance(keep, str) else keep)
    for name in names:
        require_choice("keep", name, Step._fields)
    return names


def filter_series(
    model: Model,
    method: Method,
    series: Series,
    key: PRNGKeyArray | None,
    state: Any,
    keep: frozenset[str],
) -> FilterResult:
    """`filter`, on input that is already checked."""

    def record(state: Any, step: Step) -> dict[str, Any]:
        return {name: getattr(step, name) if name in keep else None for name in Step._fields}

    forward = run(model, method, series, key=key, state=state, record=record)
    kept = forward.records
    ok = forward.ok & usable_moments(series, kept["mean"], kept["cov"])
    if not lacks_observation_moments(model):
        ok = ok & usable_moments(series, kept["expected"], kept["expected_cov"])
    return FilterResult(
        **kept,
        log_likelihood=forward.log_likelihood,
        state=forward.state,
        ok=ok,
    )


def _log_likelihood(
    model: Model, method: Method, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    forward = run(model, method, series, key=key, state=state)
    # With no `.ok` to read, a failure must show in the value.
    failed = ~forward.ok & jnp.isfinite(forward.log_likelihood)
    return jnp.where(failed, jnp.nan, forward.log_likelihood), forward.ok
