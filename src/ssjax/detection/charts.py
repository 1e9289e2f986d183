"""Control charts: Shewhart's, CUSUM and EWMA.

Each takes values of shape (T,), or (T, p) for a chart of each channel. These are raw data, or
the `residuals` of a filter, for which the default target 0 and scale 1 are right. A missing value
raises no alarm and leaves a chart as it was. All of them work under `jit` and `vmap`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ssjax.backend.checks import concrete, require, require_count
from ssjax.core.results import FilterResult
from ssjax.math.linalg import diagonal
from ssjax.models.constraints import POSITIVE, REAL, SCALE
from ssjax.models.parameters import as_floats

__all__ = ["Chart", "CusumChart", "baseline", "cusum", "ewma", "residuals", "shewhart"]

Values = Float[Array, "time *p"]


class Chart(NamedTuple):
    """A statistic between control limits, in the units of the values."""

    statistic: Values
    lower: Values
    upper: Values
    alarm: Bool[Array, "time *p"]
    state: Any
    """Pass it as `state=` to go on with later values; None for a chart with no memory."""


class CusumChart(NamedTuple):
    """The two cumulative sums, in standard deviations."""

    rising: Values
    """The evidence for a shift upward; never negative."""
    falling: Values
    """The evidence for a shift downward; never positive."""
    alarm: Bool[Array, "time *p"]
    state: Any
    """Pass it as `state=` to go on with later values."""


def shewhart(
    values: Any, *, target: ArrayLike = 0.0, scale: ArrayLike = 1.0, limit: ArrayLike = 3.0
) -> Chart:
    """Alarm where a value is over `limit` scales from the target (Shewhart 1926).

    It is the quickest chart for a large shift or an outlier, and nearly blind to a small shift.
    """
    values, target, scale, limit = _checked(values, target=target, scale=scale, limit=limit)
    return _chart(values, values, target, jnp.broadcast_to(limit * scale, values.shape), None)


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
    values, target, scale, slack, limit = _checked(
        values, target=target, scale=scale, slack=slack, limit=limit
    )
    sums = _resumed(state, jnp.zeros((2, *values.shape[1:]), values.dtype))
    return _cusum((values - target) / scale, slack, limit, restart, sums)


@jax.jit
def _cusum(scores: Array, slack: Array, limit: Array, restart: Array, sums: Array) -> CusumChart:
    def advance(sums: Array, z: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        moved = jnp.stack(
            [jnp.maximum(sums[0] + z - slack, 0), jnp.minimum(sums[1] + z + slack, 0)]
        )
        sums = jnp.where(jnp.isnan(z), sums, moved)
        alarm = jnp.any(jnp.abs(sums) >= limit, axis=0) & ~jnp.isnan(z)
        return jnp.where(alarm & restart, 0, sums), (sums[0], sums[1], alarm)

    sums, outputs = lax.scan(advance, sums, scores)
    return CusumChart(*outputs, sums)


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
    values, target, scale, weight, limit = _checked(
        values, target=target, scale=scale, weight=weight, limit=limit
    )
    start = _resumed(state, jnp.zeros((2, *values.shape[1:]), values.dtype))
    state, moments = _ewma(values - target, weight, start)
    reach = limit * scale * jnp.sqrt(moments[:, 1])
    return _chart(values, target + moments[:, 0], target, reach, state)


@jax.jit
def _ewma(errors: Array, weight: Array, start: Array) -> tuple[Array, Array]:
    def advance(old: Array, error: Array) -> tuple[Array, Array]:
        mean = weight * error + (1 - weight) * old[0]
        variance = weight**2 + (1 - weight) ** 2 * old[1]
        new = jnp.where(jnp.isnan(error), old, jnp.stack([mean, variance]))
        return new, new

    return lax.scan(advance, start, errors)


def residuals(result: FilterResult, ys: Any) -> Values:
    """Any filter's forecast errors over their standard deviations, in the shape of `ys`.

    A cell is NaN if it is missing, or if the filter could not yet forecast it.
    """
    if result.expected is None or result.expected_cov is None:
        raise ValueError('`residuals` needs "expected" and "expected_cov" in the filter\'s `keep`.')
    (values,) = _checked(ys)
    if (*values.shape, 1)[:2] != result.expected.shape:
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
    (values,) = _checked(values)
    require_count("len(values)", values.shape[0], minimum=2)
    scale = jnp.nanmean(jnp.abs(jnp.diff(values, axis=0)), axis=0) * math.sqrt(math.pi) / 2
    if (known := concrete(scale)) is not None and not np.all(known > 0):
        raise ValueError("`baseline` needs two neighbouring values that differ, in each channel.")
    return {"target": jnp.nanmean(values, axis=0), "scale": scale}


def _chart(values: Array, statistic: Array, target: Array, reach: Array, state: Any) -> Chart:
    alarm = (jnp.abs(statistic - target) > reach) & ~jnp.isnan(values)
    return Chart(statistic, target - reach, target + reach, alarm, state)


def _checked(values: Any, **settings: Any) -> list[Array]:
    """The values and each setting, as arrays of one dtype."""
    values = as_floats(np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else values)
    if values.ndim not in (1, 2):
        raise ValueError(f"`values` must have shape (T,) or (T, p), but has shape {values.shape}.")
    require("values", values, lambda x: ~np.isinf(x), "finite, or NaN where missing")
    for name, setting in settings.items():
        {"target": REAL, "slack": SCALE}.get(name, POSITIVE).check(name, setting)
        if np.shape(setting) not in ((), values.shape[1:]):
            raise ValueError(
                f"`{name}` must be one number or one for each channel, but has shape "
                f"{np.shape(setting)}, and `values` has shape {values.shape}."
            )
    require("weight", settings.get("weight"), lambda x: x <= 1, "at most 1")
    return [values, *(jnp.asarray(setting, values.dtype) for setting in settings.values())]


def _resumed(state: Any, fresh: Array) -> Array:
    if state is None:
        return fresh
    if np.shape(state) != fresh.shape:
        raise ValueError("`state` must be the `.state` of the same chart on the same channels.")
    return jnp.asarray(state, fresh.dtype)
