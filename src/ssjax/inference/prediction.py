"""The posterior at times that have no observation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.filters.base import Method
from ssjax.filters.kalman import Kalman
from ssjax.inference.forecasting import Forecast
from ssjax.inference.scan import ready
from ssjax.inference.series import Series, prepare
from ssjax.inference.smoothing import smoothed_beliefs
from ssjax.math import gaussian, linalg
from ssjax.math.belief import Belief
from ssjax.math.checks import concrete
from ssjax.math.loops import take
from ssjax.models.base import LinearModel
from ssjax.models.component import Component
from ssjax.models.constraints import FRACTION
from ssjax.models.parameters import is_per_step


def predict(
    model: LinearModel,
    ys: Any,
    new_times: Any,
    *,
    times: Any = None,
    noise: bool = False,
    level: float = 0.95,
    method: Method = Kalman(),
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
        noise: Whether to describe a new observation, with its noise, in place of the signal.
        level: The share of a normal distribution that lies between `lower` and `upper`.
        method: How to smooth.
        key: A random key, for methods that draw.
    """
    FRACTION.check("level", level)
    ys = prepare(model, ys).ys
    _check_model(model)
    times = np.arange(len(ys)) if times is None else times
    prepare(model, ys, times)
    old, new = _comparable(times, new_times)
    if not (len(old) and new.ndim == 1 and len(new)):
        raise ValueError("`ys` needs at least one row, and `new_times` must be a vector of times.")
    merged, old_rows, new_rows = _merge(old, new)
    legal = old_rows[0] == 0 if not _can_start_earlier(model) else True
    if concrete(legal) is not None and not legal:
        raise ValueError(
            "This model's prior is tied to its first row, so it has no meaning at the earlier "
            f"time {new.min()}. Start `ys` with a row of NaN at the time where the process begins."
        )
    padded = jnp.full((len(merged), ys.shape[1]), jnp.nan, ys.dtype).at[old_rows].set(ys)
    series = prepare(model, padded, merged)
    level_, rows = jnp.asarray(level, ys.dtype), jnp.asarray(new_rows, jnp.int32)
    return _predict(model, method, series, key, rows, jnp.asarray(legal), level_, bool(noise))


def _check_model(model: Any) -> None:
    if not isinstance(model, LinearModel):
        raise TypeError(f"`predict` needs a linear-Gaussian model, not a {type(model).__name__}.")
    if any(map(is_per_step, jax.tree.leaves(model, is_leaf=is_per_step))):
        raise ValueError(
            "A model with `PerStep` arrays or covariates has no values for new rows. Add the rows "
            "to the model, mark them NaN in `ys`, and use `smooth`."
        )


def _can_start_earlier(model: LinearModel) -> bool:
    """Whether every part starts stationary or diffuse, so that the first time is immaterial."""
    return all(
        getattr(part, "stationary", isinstance(part, Component) or not part.state_size)
        for part in model.components.values()
    )


def _comparable(times: Any, new_times: Any) -> tuple[Any, Any]:
    """Both sets of times as arrays of one kind."""
    if concrete(times) is None or concrete(new_times) is None:
        return jnp.asarray(times), jnp.asarray(new_times)
    old, new = (
        np.asarray(t, dtype="datetime64[ns]" if np.asarray(t).dtype.kind in "OSU" else None)
        for t in (times, new_times)
    )
    if old.dtype.kind != new.dtype.kind and not {old.dtype.kind, new.dtype.kind} <= set("iuf"):
        raise TypeError(f"`new_times` has dtype {new.dtype}, but `times` has {old.dtype}.")
    if not np.isfinite(new).all():
        raise ValueError(
            f"`new_times` is missing or infinite at row {np.argmin(np.isfinite(new))}."
        )
    return old, new


def _merge(old: Any, new: Any) -> tuple[Any, Any, Any]:
    """All times in order, and the rows that the old and the new ones have there."""
    xp = np if isinstance(old, np.ndarray) else jnp
    # A time that has a row already gets no other: a model that counts rows allows no ties.
    both = xp.concatenate([old, np.setdiff1d(new, old) if xp is np else new])
    order = xp.argsort(both, stable=True)
    merged: Any = both[order]
    return merged, xp.argsort(order)[: len(old)], xp.searchsorted(merged, new, side="right") - 1


@eqx.filter_jit
def _predict(
    model: Any,
    method: Method,
    series: Series,
    key: PRNGKeyArray | None,
    rows: Int[Array, " new"],
    legal: Array,
    level: Float[Array, ""],
    noise: bool,
) -> Forecast:
    model, method = ready(model, method, series)
    beliefs, done = smoothed_beliefs(method, model, series, key, None)

    def at(row: Array, belief: Belief) -> tuple[Array, Array, Array, Array]:
        emission = model.emission_at(row)
        seen = gaussian.observe(belief, emission.with_cov(emission.cov * noise))
        return seen.mean, seen.reported_cov, belief.mean, belief.reported_cov

    found = jax.vmap(at)(rows, take(beliefs, rows))
    mean, cov, state_mean, state_cov = (jnp.where(legal, part, jnp.nan) for part in found)
    reach = ndtri((1 + level) / 2) * linalg.safe_sqrt(linalg.diagonal(cov))
    ok = done.ok & jnp.all(jnp.isfinite(mean))
    return Forecast(mean, cov, mean - reach, mean + reach, state_mean, state_cov, ok)
