"""Control charts: Shewhart's, CUSUM and EWMA.

Each takes values of shape (T,), or (T, p) for a chart of each channel. These are raw data, or
the `residuals` of a filter, for which the default target 0 and scale 1 are right. A missing value
raises no alarm and leaves a chart as it was. All of them work under `jit` and `vmap`.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ssjax.backend.checks import concrete, require, require_count
from ssjax.core.results import FilterResult
from ssjax.frames.labels import warn_of_unused_dates
from ssjax.frames.precision import warn_of_lost_variation
from ssjax.frames.read import read_values
from ssjax.math.linalg import diagonal
from ssjax.models.constraints import POSITIVE, REAL, SCALE, Constraint
from ssjax.models.parameters import as_floats

__all__ = ["Chart", "CusumChart", "baseline", "cusum", "ewma", "residuals", "shewhart"]

Values: TypeAlias = Float[Array, "time *p"]
ChartState: TypeAlias = Float[Array, "2 *p"]
"""Two numbers for each channel. Callers keep and save it, so it is one plain array."""


class Chart(NamedTuple):
    """A statistic between control limits, in the units of the values."""

    statistic: Values
    """What is charted."""
    lower: Values
    """The lower control limit."""
    upper: Values
    """The upper control limit."""
    alarm: Bool[Array, "time *p"]
    """Whether the statistic is outside the limits."""
    state: Any
    """Pass it as `state=` to go on with later values; None for a chart with no memory."""


class CusumChart(NamedTuple):
    """The two cumulative sums, in standard deviations."""

    rising: Values
    """The evidence for a shift upward; never negative."""
    falling: Values
    """The evidence for a shift downward; never positive."""
    alarm: Bool[Array, "time *p"]
    """Whether either sum has reached the limit."""
    state: Any
    """Pass it as `state=` to go on with later values."""


def shewhart(
    values: Any, *, target: ArrayLike = 0.0, scale: ArrayLike = 1.0, limit: ArrayLike = 3.0
) -> Chart:
    """Alarm where a value is over `limit` scales from the target (Shewhart 1926).

    It is the quickest chart for a large shift or an outlier, and nearly blind to a small shift.
    """
    values = _checked_values(values)
    target = _checked_setting("target", target, REAL, values)
    scale = _checked_setting("scale", scale, POSITIVE, values)
    limit = _checked_setting("limit", limit, POSITIVE, values)
    half_width = jnp.broadcast_to(limit * scale, values.shape)
    return _chart(values, statistic=values, target=target, half_width=half_width, state=None)


def cusum(
    values: Any,
    *,
    target: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    slack: ArrayLike = 0.5,
    limit: ArrayLike = 5.0,
    restart: bool = False,
    state: Any = None,
) -> CusumChart:
    """Alarm where `S = max(0, S + z - slack)` or its mirror image reaches `limit` (Page 1954).

    z is `(value - target) / scale`. Set `slack` to half the shift that matters, in scales. With
    `restart`, both sums begin again from zero after an alarm.
    """
    values = _checked_values(values)
    target = _checked_setting("target", target, REAL, values)
    scale = _checked_setting("scale", scale, POSITIVE, values)
    slack = _checked_setting("slack", slack, SCALE, values)
    limit = _checked_setting("limit", limit, POSITIVE, values)
    return _cusum((values - target) / scale, slack, limit, restart, _starting_state(state, values))


@jax.jit
def _cusum(
    scores: Values, slack: Array, limit: Array, restart: Array, state: ChartState
) -> CusumChart:
    def advance(state: ChartState, z: Array) -> tuple[ChartState, CusumChart]:
        rising, falling = state
        missing = jnp.isnan(z)
        moved = jnp.stack([jnp.maximum(rising + z - slack, 0), jnp.minimum(falling + z + slack, 0)])
        sums = jnp.where(missing, state, moved)
        alarm = jnp.any(jnp.abs(sums) >= limit, axis=0) & ~missing
        rising, falling = sums
        row = CusumChart(rising=rising, falling=falling, alarm=alarm, state=None)
        return jnp.where(alarm & restart, 0, sums), row

    state, chart = lax.scan(advance, state, scores)
    return chart._replace(state=state)


def ewma(
    values: Any,
    *,
    target: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    weight: ArrayLike = 0.1,
    limit: ArrayLike = 2.7,
    state: Any = None,
) -> Chart:
    """Alarm where `A = weight value + (1 - weight) A` strays from the target (Roberts 1959).

    The limits lie `limit` of A's own standard deviations away, which after t values is
    `scale sqrt(weight (1 - (1 - weight)^(2t)) / (2 - weight))`. A small weight suits a small shift.
    """
    values = _checked_values(values)
    target = _checked_setting("target", target, REAL, values)
    scale = _checked_setting("scale", scale, POSITIVE, values)
    checked_weight = _checked_setting("weight", weight, POSITIVE, values)
    limit = _checked_setting("limit", limit, POSITIVE, values)
    require("weight", weight, lambda x: x <= 1, "at most 1")
    state, means, variances = _ewma(values - target, checked_weight, _starting_state(state, values))
    half_width = limit * scale * jnp.sqrt(variances)
    return _chart(
        values, statistic=target + means, target=target, half_width=half_width, state=state
    )


@jax.jit
def _ewma(errors: Values, weight: Array, state: ChartState) -> tuple[ChartState, Values, Values]:
    """The last state, the moving average, and its variance for errors of variance one."""

    def advance(state: ChartState, error: Array) -> tuple[ChartState, ChartState]:
        mean, variance = state
        mean = weight * error + (1 - weight) * mean
        variance = weight**2 + (1 - weight) ** 2 * variance
        state = jnp.where(jnp.isnan(error), state, jnp.stack([mean, variance]))
        return state, state

    state, states = lax.scan(advance, state, errors)
    means, variances = jnp.unstack(states, axis=1)
    return state, means, variances


def residuals(result: FilterResult, ys: Any) -> Values:
    """Any filter's forecast errors over their standard deviations, in the shape of `ys`.

    A cell is NaN if it is missing, or if the filter could not yet forecast it.
    """
    if result.expected is None or result.expected_cov is None:
        raise ValueError('`residuals` needs "expected" and "expected_cov" in the filter\'s `keep`.')
    values = _checked_values(ys)
    channels = 1 if values.ndim == 1 else values.shape[1]
    if (len(values), channels) != result.expected.shape:
        raise ValueError(
            f"`ys` has shape {values.shape}, but the result is for shape {result.expected.shape}."
        )
    variances = diagonal(result.expected_cov).reshape(values.shape)
    scores = (values - result.expected.reshape(values.shape)) / jnp.sqrt(variances)
    return jnp.where(jnp.isfinite(variances) & (variances > 0), scores, jnp.nan)


def baseline(values: Any) -> dict[str, Array]:
    """The `target` and `scale` of values that were in control, to pass to a chart with `**`.

    The scale comes from the mean moving range, which a shift in the values barely inflates.
    """
    values = _checked_values(values)
    require_count("len(values)", values.shape[0], minimum=2)
    mean_moving_range = jnp.nanmean(jnp.abs(jnp.diff(values, axis=0)), axis=0)
    # Two independent Gaussians differ on average by `2 / sqrt(pi)` standard deviations.
    scale = mean_moving_range * math.sqrt(math.pi) / 2
    known_scale = concrete(scale)
    if known_scale is not None and not np.all(known_scale > 0):
        raise ValueError("`baseline` needs two neighbouring values that differ, in each channel.")
    return {"target": jnp.nanmean(values, axis=0), "scale": scale}


def _chart(
    values: Values, *, statistic: Values, target: Array, half_width: Values, state: Array | None
) -> Chart:
    return Chart(
        statistic=statistic,
        lower=target - half_width,
        upper=target + half_width,
        alarm=(jnp.abs(statistic - target) > half_width) & ~jnp.isnan(values),
        state=state,
    )


def _checked_values(values: Any) -> Values:
    read = None if isinstance(values, jax.Array) else read_values(values, "values")
    values = as_floats(values if read is None else read.values)
    if read is not None:
        warn_of_lost_variation(read.values, values.dtype, "values")
        # A chart counts rows whatever their spacing, so only their order is judged.
        warn_of_unused_dates(read._replace(date_column=None), "values")
    if values.ndim not in (1, 2):
        raise ValueError(f"`values` must have shape (T,) or (T, p), but has shape {values.shape}.")
    require("values", values, lambda x: ~np.isinf(x), "finite, or NaN where missing")
    return values


def _checked_setting(
    name: str, setting: ArrayLike, constraint: Constraint, values: Values
) -> Array:
    """One number, or one for each channel, in the dtype of the values."""
    constraint.check(name, setting)
    if np.shape(setting) not in ((), values.shape[1:]):
        raise ValueError(
            f"`{name}` must be one number or one for each channel, but has shape "
            f"{np.shape(setting)}, and `values` has shape {values.shape}."
        )
    return jnp.asarray(setting, values.dtype)


def _starting_state(state: ArrayLike | None, values: Values) -> ChartState:
    shape = (2, *values.shape[1:])
    if state is None:
        return jnp.zeros(shape, values.dtype)
    if np.shape(state) != shape:
        raise ValueError("`state` must be the `.state` of the same chart on the same channels.")
    return jnp.asarray(state, values.dtype)
