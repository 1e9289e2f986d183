"""Forecasts with intervals."""

import statistics
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.checks import require_count, require_key
from ssjax.backend.eager import (
    Effort,
    array_module,
    as_array,
    compiled,
    is_eager,
    on_cpu,
    take_rows,
)
from ssjax.backend.semantics import with_standard_promotion
from ssjax.core.clock import clock_of, first_row
from ssjax.core.method import Method, as_method, cast_inputs, overrides, starting_state
from ssjax.core.planning import plan_call
from ssjax.core.results import FilterResult, Forecast, Step
from ssjax.core.series import Series, prepare
from ssjax.core.times import concrete_times
from ssjax.inference.default_method import method_for
from ssjax.inference.drawing import Origin, draw_series, require_drawable
from ssjax.inference.filter import filter, lacks_observation_moments
from ssjax.inference.future_inputs import read_past_and_future
from ssjax.math.linalg import diagonal, safe_sqrt
from ssjax.models.base import Model
from ssjax.models.constraints import FRACTION
from ssjax.models.input_data import check_input_rows
from ssjax.models.parameters import float_dtype
from ssjax.models.parametric import built

# The paths draw from a stream of their own, apart from that of a method that uses the same key.
_PATH_STREAM = 0x70617468

# The past forecasts' covariances take the square of this many numbers for each row.
_MOST_CHANNELS_KEPT = 8


def forecast(
    model: Model,
    ys: Any,
    steps: int | None = None,
    *,
    method: Method | None = None,
    times: Any = None,
    future_times: Any = None,
    inputs: Any = None,
    future_inputs: Any = None,
    level: float = 0.95,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> Forecast:
    """Filter `ys`, then forecast `steps` rows ahead, or at `future_times` if `times` is given.

    The central intervals hold a share `level` of the predictive distribution: the particles'
    mixture for a method that draws, and otherwise the normal distribution with the forecast's mean
    and variance, which is exact for the Kalman filter. For counts they are whole numbers, and hold
    at least that share.

    With `draws` and a `key`, the result's `paths` are that many joint draws of all the steps, for
    totals and scenarios. To forecast from a filter's `.state` alone, pass it as `state` with
    `ys=None`. A model that reads `inputs` needs `future_inputs` too, with a row for each step, so
    `steps` may be left out. The other arguments are those of `filter`.
    """
    model = built(model)
    method = method_for(model, method)
    if draws is not None:
        draws = require_count("draws", draws)
        key = require_key(key, "`forecast` with `draws`")
        require_drawable(model, "`forecast` with `draws`")
    FRACTION.check("level", level)
    if lacks_observation_moments(model):
        raise ValueError(
            "This GeneralModel does not say what an observation's mean and variance are, so it has "
            "no forecast. Give it `observation_moments`."
        )
    if future_times is None and times is not None:
        raise ValueError("With `times`, say when to forecast: pass `future_times`.")
    if future_times is not None:
        if steps not in (None, len(future_times)):
            raise ValueError(
                f"`steps` is {steps}, but `future_times` has {len(future_times)} rows."
            )
        steps = len(future_times)
    inputs, future_inputs = read_past_and_future(model, ys, inputs, future_inputs, future_times)
    if steps is None and future_inputs is not None:
        steps = len(future_inputs.values)
    steps = require_count("steps", steps)
    if future_inputs is not None:
        dates = None if future_times is None else concrete_times(future_times, "future_times")
        check_input_rows(future_inputs, "future_inputs", steps, labels=None, times=dates)
    later = None if future_inputs is None else future_inputs.values
    has_quantiles = overrides(as_method(method), Method, "forecast_quantiles")
    if ys is not None and future_times is None and not has_quantiles and draws is None:
        series = prepare(model, ys, state=state, inputs=inputs)
        if plan_call(model, method, series, key, state, later).compiling_dominates:
            # One pass over the past and the future is one program to compile, in place of two.
            missing = np.full((steps, model.channels), np.nan, series.ys.dtype)
            rows = np.vstack([series.ys, missing])
            if future_inputs is not None and series.inputs is not None:
                inputs = np.vstack([series.inputs, future_inputs.values])
            whole = filter(model, rows, method=method, inputs=inputs, state=state)
            result = _from_missing_rows(whole, steps, level, whole.ok)
            return _with_step_interval(result, model, method, whole.state, later, level)

    past_ok = True
    if ys is not None:
        keep = _kept_for_warnings(model, method) if is_eager(model, ys, state) else ()
        past = filter(
            model, ys, method=method, times=times, inputs=inputs, key=key, state=state, keep=keep
        )
        state = past.state
        past_ok = past.ok
    dtype = model.dtype if state is None else float_dtype(state)
    missing = np.full((steps, model.channels), np.nan, dtype)
    series = prepare(model, missing, future_times, state, future_inputs)
    future = filter(model, series, method=method, key=key, state=state)
    result = _from_missing_rows(future, steps, level, past_ok)._replace(times=future_times)
    result = _with_step_interval(result, model, method, future.state, later, level)
    if draws is not None and key is not None:
        paths, ok = _draw_paths(model, method, series, key, state, draws, result)
        result = result._replace(paths=paths, ok=ok)
    if not has_quantiles:
        return result
    interval = _quantile_interval(model, method, series, key, state, jnp.asarray(level, dtype))
    if interval is None:
        return result
    lower, upper = interval
    return result._replace(lower=lower, upper=upper)


def _kept_for_warnings(model: Model, method: Method) -> tuple[str, ...]:
    """The past forecasts, by which a method can tell that it has lost track of the data."""
    warns = overrides(as_method(method), Method, "warn_of_trouble")
    return ("expected", "expected_cov") if warns and model.channels <= _MOST_CHANNELS_KEPT else ()


def _with_step_interval(
    result: Forecast, model: Model, method: Method, end: Any, inputs: Any, level: float
) -> Forecast:
    """With the method's own interval, if a step's moments give it. `end` is the last state."""
    if not overrides(as_method(method), Method, "step_quantiles"):
        return result
    effort = Effort.LEAST if is_eager(result, inputs) and on_cpu(result) else Effort.FULL
    share = array_module(level).asarray(level, result.mean.dtype)
    lower, upper = compiled(_step_interval, effort)(
        result, model, method, first_row(end), inputs, share
    )
    return result._replace(lower=lower, upper=upper)


def _step_interval(
    result: Forecast,
    model: Model,
    method: Method,
    end: Int[Array, ""] | int,
    inputs: Float[Array, "steps k"] | None,
    level: Float[Array, ""],
) -> tuple[Float[Array, "steps p"], Float[Array, "steps p"]]:
    steps = len(result.mean)
    first = jnp.asarray(end - steps)
    inputs = None if inputs is None else jnp.asarray(inputs, result.mean.dtype)
    model, method = cast_inputs(model, method, Series(ys=result.mean, inputs=inputs, first=first))
    rows = Step(
        mean=result.state_mean,
        cov=result.state_cov,
        expected=result.mean,
        expected_cov=result.cov,
        log_density=jnp.zeros(steps, result.mean.dtype),
    )
    probabilities = jnp.stack([1 - level, 1 + level]) / 2
    quantiles = jax.vmap(
        lambda index, step: method.step_quantiles(model, index, step, probabilities)
    )(first + jnp.arange(steps, dtype=jnp.int32), rows)
    return quantiles[:, 0], quantiles[:, 1]


@eqx.filter_jit
@with_standard_promotion
def _draw_paths(
    model: Model,
    method: Method,
    future: Series,
    key: PRNGKeyArray,
    state: Any,
    draws: int,
    marginal: Forecast,
) -> tuple[Float[Array, "draws steps p"], Bool[Array, ""]]:
    """Joint draws, which are NaN for a cell that has no forecast, and whether all can be used."""
    model, method = cast_inputs(model, method, future)
    state = starting_state(model, method, future, key, state)
    if clock_of(state) is None:
        raise TypeError(
            "Joint draws must know which row comes next. Give the method's state a field named "
            "`clock` that holds an `ssjax.Clock`."
        )

    def draw_path(key: PRNGKeyArray) -> Float[Array, "steps p"]:
        scenario_key, path_key = jax.random.split(key)
        given, present = method.draw_scenario(model, future, state, scenario_key)
        origin = Origin(row=state.clock.row, state=present)
        # The model holds the inputs by now.
        return draw_series(given, future._replace(inputs=None), path_key, origin).observations

    keys = jax.random.split(jax.random.fold_in(key, _PATH_STREAM), draws)
    paths = jnp.where(jnp.isinf(diagonal(marginal.cov)), jnp.nan, jax.vmap(draw_path)(keys))
    return paths, marginal.ok & jnp.all(jnp.isfinite(paths))


@eqx.filter_jit
@with_standard_promotion
def _quantile_interval(
    model: Model,
    method: Method,
    future: Series,
    key: PRNGKeyArray | None,
    state: Any,
    level: Float[Array, ""],
) -> tuple[Float[Array, "steps p"], Float[Array, "steps p"]] | None:
    """The central interval from the method's own quantiles, if it gives them."""
    model, method = cast_inputs(model, method, future)
    state = starting_state(model, method, future, key, state)
    probabilities = jnp.stack([1 - level, 1 + level]) / 2
    quantiles = method.forecast_quantiles(model, future, state, probabilities)
    return None if quantiles is None else (quantiles[:, 0], quantiles[:, 1])


def _from_missing_rows(
    filtered: FilterResult, steps: int, level: float, past_ok: Bool[Array, ""] | bool
) -> Forecast:
    """Filtering rows that are wholly missing is forecasting them. They are the last `steps`."""
    moments = (filtered.expected, filtered.expected_cov, filtered.mean, filtered.cov)
    mean, cov, state_mean, state_cov = take_rows(moments, slice(-steps, None))
    lower, upper = normal_interval(mean, cov, level)
    xp = array_module(past_ok, filtered.ok)
    return Forecast(
        mean=mean,
        cov=cov,
        lower=lower,
        upper=upper,
        state_mean=state_mean,
        state_cov=state_cov,
        ok=as_array(xp.asarray(xp.logical_and(past_ok, filtered.ok)), bool),
    )


def normal_interval(
    mean: Float[Array, "... p"], cov: Float[Array, "... p p"], level: ArrayLike
) -> tuple[Float[Array, "... p"], Float[Array, "... p"]]:
    """The central interval that holds a share `level` of each normal marginal."""
    if array_module(mean, cov, level) is jnp:
        quantile = ndtri(jnp.asarray((1 + level) / 2, mean.dtype))
        half_width = quantile * safe_sqrt(diagonal(cov))
        return mean - half_width, mean + half_width
    quantile = statistics.NormalDist().inv_cdf((1 + np.asarray(level).item()) / 2)
    variances = np.diagonal(np.asarray(cov), axis1=-2, axis2=-1)
    half_width = quantile * np.sqrt(np.maximum(variances, 0))
    centre = np.asarray(mean)
    return as_array(centre - half_width, mean.dtype), as_array(centre + half_width, mean.dtype)
