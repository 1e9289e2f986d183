"""Forecasts with intervals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from ssjax.backend.checks import require_count
from ssjax.core.method import Method
from ssjax.core.results import Forecast
from ssjax.filters.kalman.standard import Kalman
from ssjax.inference.filter import filter
from ssjax.math.linalg import diagonal
from ssjax.models.base import Model
from ssjax.models.constraints import FRACTION
from ssjax.models.parameters import float_dtype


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
    past_ok = jnp.asarray(True)
    if ys is not None:
        past = filter(model, ys, method=method, times=times, key=key, state=state, keep=())
        state = past.state
        past_ok = past.ok
    # Filtering rows that are wholly missing is forecasting them.
    dtype = model.dtype if state is None else float_dtype(state)
    missing = np.full((steps, model.channels), np.nan, dtype)
    future = filter(model, missing, method=method, times=future_times, key=key, state=state)
    quantile = ndtri(jnp.asarray((1 + level) / 2, dtype))
    half_width = quantile * jnp.sqrt(diagonal(future.expected_cov))
    return Forecast(
        mean=future.expected,
        cov=future.expected_cov,
        lower=future.expected - half_width,
        upper=future.expected + half_width,
        state_mean=future.mean,
        state_cov=future.cov,
        ok=past_ok & future.ok,
    )
