"""Forecasts with intervals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.base import Method
from ssjax.filters.kalman import Kalman
from ssjax.inference.filtering import filter
from ssjax.math.checks import require_count
from ssjax.math.linalg import diagonal
from ssjax.models.base import Model
from ssjax.models.constraints import FRACTION
from ssjax.models.parameters import float_dtype


class Forecast(NamedTuple):
    """The distribution of each future observation, and of the state behind it."""

    mean: Float[Array, "steps p"]
    cov: Float[Array, "steps p p"]
    lower: Float[Array, "steps p"]
    upper: Float[Array, "steps p"]
    state_mean: Float[Array, "steps n"]
    state_cov: Float[Array, "steps n n"]
    ok: Bool[Array, ""]


def forecast(
    model: Model,
    ys: Any,
    steps: int | None = None,
    *,
    method: Method = Kalman(),
    times: Any = None,
    future_times: Any = None,
    level: float = 0.95,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> Forecast:
    """Filter `ys`, then forecast `steps` rows ahead, or at `future_times` if `times` is given.

    The intervals hold a share `level` of a normal distribution with the forecast's mean and
    variance, which is exact for the Kalman filter. To forecast from a filter's `.state` alone,
    pass it as `state` with `ys=None`. The other arguments are those of `filter`.
    """
    FRACTION.check("level", level)
    if future_times is None and times is not None:
        raise ValueError("With `times`, say when to forecast: pass `future_times`.")
    if future_times is not None:
        if steps not in (None, len(future_times)):
            raise ValueError(
                f"`steps` is {steps}, but `future_times` has {len(future_times)} rows."
            )
        steps = len(future_times)
    steps = require_count("steps", steps)
    ok, dtype = jnp.asarray(True), model.dtype
    if ys is not None:
        past = filter(model, ys, method=method, times=times, key=key, state=state, keep=())
        state, ok = past.state, past.ok
    if state is not None:
        dtype = float_dtype(state)
    gap = np.full((steps, model.channels), np.nan, dtype)
    ahead = filter(model, gap, method=method, times=future_times, key=key, state=state)
    mean, cov = ahead.expected, ahead.expected_cov
    reach = ndtri(jnp.asarray((1 + level) / 2, dtype)) * jnp.sqrt(diagonal(cov))
    return Forecast(mean, cov, mean - reach, mean + reach, ahead.mean, ahead.cov, ok & ahead.ok)
