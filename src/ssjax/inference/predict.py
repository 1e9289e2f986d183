"""The posterior at times that have no observation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.checks import concrete
from ssjax.backend.eager import compiled
from ssjax.backend.trees import take
from ssjax.core.method import Method, as_method, cast_inputs
from ssjax.core.planning import plan_call
from ssjax.core.results import Forecast
from ssjax.core.rows import with_step_inputs
from ssjax.core.series import Series, prepare, require_model
from ssjax.core.times import concrete_times
from ssjax.inference.default_method import method_for
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel
from ssjax.models.constraints import FRACTION
from ssjax.models.input_data import check_input_rows, read_inputs, require_inputs_if_read
from ssjax.models.inputs import input_layout
from ssjax.models.parameters import has_per_step
from ssjax.models.parametric import built


def predict(
    model: LinearModel,
    ys: Any,
    new_times: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    new_inputs: Any = None,
    noise: bool = False,
    level: float = 0.95,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
) -> Forecast:
    """The signal at `new_times`, given the whole series: a GP's posterior mean and variance.

    The new times may lie before, between, on or after those of the data, in any order, and the
    result follows their order. It costs one smoothing pass over both sets of times.

    Args:
        model: A model that takes irregular times.
        ys: The observations, as in `filter`.
        new_times: Where to predict, as numbers or dates like `times`.
        times: The time of each row; 0, 1, 2, ... by default.
        inputs: What the model reads at each row, as in `filter`.
        new_inputs: The same at each of `new_times`.
        noise: Whether to describe a new observation, with its noise, in place of the signal.
        level: The share of a normal distribution that lies between `lower` and `upper`.
        method: How to smooth.
        key: A random key, for methods that draw.
    """
    FRACTION.check("level", level)
    require_model(model)
    model = built(model)
    method = method_for(model, method)
    _check_model(model)
    layout = input_layout(model)
    require_inputs_if_read(layout, inputs, "inputs")
    require_inputs_if_read(layout, new_inputs, "new_inputs")
    table = read_inputs(layout, inputs, "inputs") if layout else None
    past = prepare(model, ys, times, inputs=table)
    ys = past.ys
    times = np.arange(len(ys)) if times is None else times
    old, new = _comparable(times, new_times)
    if not (len(old) and new.ndim == 1 and len(new)):
        raise ValueError("`ys` needs at least one row, and `new_times` must be a vector of times.")
    merged, old_rows, new_rows = _merge(old, new)
    legal = model.prior_is_time_invariant or old_rows[0] == 0
    if concrete(legal) is not None and not legal:
        raise ValueError(
            "This model's prior is tied to its first row, so it has no meaning at the earlier "
            f"time {new.min()}. Start `ys` with a row of NaN at the time where the process begins."
        )
    spread = _placed(np.full((len(merged), ys.shape[1]), np.nan, ys.dtype), old_rows, ys)
    if table is not None:
        new_table = read_inputs(layout, new_inputs, "new_inputs", like=table)
        check_input_rows(new_table, "new_inputs", len(new), labels=None, times=concrete(new))
        new_inputs = jnp.asarray(new_table.values, ys.dtype)
        inputs = _placed(np.zeros((len(merged), len(layout)), ys.dtype), new_rows, new_inputs)
        inputs = _placed(inputs, old_rows, past.inputs)
    series = prepare(model, spread, merged, inputs=inputs)
    pad = key is None or as_method(method).stochastic is False
    call = plan_call(model, method, series, key, level, pad=pad)
    result = compiled(_predict, call.effort)(
        model,
        method,
        call.series,
        key,
        rows=jnp.asarray(new_rows, jnp.int32),
        new_inputs=new_inputs,
        legal=jnp.asarray(legal),
        level=jnp.asarray(level, ys.dtype),
        noise=bool(noise),
    )
    return result._replace(times=new_times)


def _placed(array: Any, rows: Any, values: Any) -> np.ndarray | Array:
    """`array` with `values` in these rows, in NumPy if nothing is traced."""
    if any(concrete(part) is None for part in (array, rows, values)):
        return jnp.asarray(array).at[rows].set(values)
    array[rows] = values
    return array


def _check_model(model: Any) -> None:
    if not isinstance(model, LinearModel):
        raise TypeError(
            f"`predict` needs a linear-Gaussian model, not a {type(model).__name__}. Add the new "
            "times as rows of NaN and use `smooth`, or use `forecast`."
        )
    if has_per_step(model):
        raise ValueError(
            "A model with `PerStep` arrays or covariates has no values for new rows. Add the rows "
            "to the model, mark them NaN in `ys`, and use `smooth`."
        )


def _comparable(times: Any, new_times: Any) -> tuple[Any, Any]:
    """Both sets of times as arrays of one kind."""
    old = concrete_times(times)
    new = concrete_times(new_times, "new_times")
    if old is None or new is None:
        return jnp.asarray(times), jnp.asarray(new_times)
    if old.dtype.kind != new.dtype.kind and not {old.dtype.kind, new.dtype.kind} <= set("iuf"):
        raise TypeError(
            f"`new_times` has dtype {new.dtype}, but `times` has {old.dtype}. Pass both as dates "
            "or both as numbers: the dates of `ys` are its times only if passed as `times`."
        )
    common = np.result_type(old, new)
    if common.kind == "M" and any(
        (x.astype(common).astype(x.dtype) != x).any() for x in (old, new)
    ):
        # Nanoseconds wrap around outside the years 1678 to 2262.
        return old.astype("datetime64[us]"), new.astype("datetime64[us]")
    return old, new


def _merge(old: Any, new: Any) -> tuple[Any, Any, Any]:
    """All times in order, and the rows that the old and the new ones have there."""
    if isinstance(old, np.ndarray):
        # A time that has a row already gets no other: a model that counts rows allows no ties.
        both = np.concatenate([old, np.setdiff1d(new, old)])
    else:
        both = jnp.concatenate([old, new])
    order = both.argsort(stable=True)
    merged = both[order]
    old_rows = order.argsort()[: len(old)]
    new_rows = merged.searchsorted(new, side="right") - 1
    return merged, old_rows, new_rows


def _predict(
    model: LinearModel,
    method: Method,
    series: Series,
    key: PRNGKeyArray | None,
    *,
    rows: Int[Array, " new"],
    new_inputs: Float[Array, "new k"] | None,
    legal: Bool[Array, ""],
    level: Float[Array, ""],
    noise: bool,
) -> Forecast:
    model, method = cast_inputs(model, method, series)
    beliefs, forward = method.smoothing_pass(model, series, key=key, state=None)

    def moments_at(
        row: Array, belief: Belief, inputs: Array | None
    ) -> tuple[Array, Array, Array, Array]:
        # A new time that shares a row with the data may have other inputs than that row.
        emission = (model if inputs is None else with_step_inputs(model, inputs)).emission_at(row)
        if not noise:
            emission = emission.with_cov(jnp.zeros_like(emission.cov))
        signal = gaussian.observe(belief, emission)
        return signal.mean, signal.reported_cov, belief.mean, belief.reported_cov

    moments = jax.vmap(moments_at)(rows, take(beliefs, rows), new_inputs)
    mean, cov, state_mean, state_cov = jax.tree.map(lambda x: jnp.where(legal, x, jnp.nan), moments)
    half_width = ndtri((1 + level) / 2) * linalg.safe_sqrt(linalg.diagonal(cov))
    return Forecast(
        mean=mean,
        cov=cov,
        lower=mean - half_width,
        upper=mean + half_width,
        state_mean=state_mean,
        state_cov=state_cov,
        ok=forward.ok & jnp.isfinite(forward.log_likelihood) & jnp.all(jnp.isfinite(mean)),
    )
