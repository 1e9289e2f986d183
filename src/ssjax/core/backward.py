"""Backward scans over the beliefs that a filter left."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.trees import take
from ssjax.core.augmented_smoother import augmented_smooth
from ssjax.core.rows import by_row
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.math import gaussian
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief, Transition
from ssjax.math.linalg import diagonal, safe_reciprocal
from ssjax.models.base import LinearModel, TimeDelta


def invertible(model: LinearModel, filtered: Belief, transition: Transition) -> Transition:
    """`transition`, fit for a backward step that inverts the predicted covariance."""
    if model.predicts_singular_cov:
        return smoothing.with_rounding_as_noise(filtered, transition)
    return transition


def rts_smooth(
    model: LinearModel, series: Series, filtered: Belief, first: Int[Array, ""] | int = 0
) -> Belief:
    """Smoothed beliefs from the filtered ones of any method that carries one Gaussian."""

    def step(later: Belief, t: Array, transition: Transition) -> tuple[Belief, Belief]:
        before = take(filtered, t)
        belief = smoothing.rts_step(before, invertible(model, before, transition), later)
        return belief, belief

    last = take(filtered, series.last_row).with_weak_merged()
    smoothed = scan_backward(model, series, first, step, carry=last, last=last)
    if not model.predicts_singular_cov:
        return smoothed
    # The means are sound, but the recursion for the covariances has amplified its rounding. They
    # become the exact smoother's, for the cells that the filter made use of.
    used = series._replace(
        ys=jnp.where(_used_cells(model, series, filtered, first), 0, jnp.nan).astype(
            series.ys.dtype
        )
    )
    exact = augmented_smooth(model, used, first, take(filtered, 0), last, after_first_row=True)
    return exact._replace(mean=smoothed.mean)


def _used_cells(
    model: LinearModel, series: Series, filtered: Belief, first: Int[Array, ""] | int
) -> Bool[Array, "time p"]:
    """The cells after the first row that narrowed their signal half as much as they could have."""
    model_rows, model_at = by_row(model, first, len(series.ys))

    def used(t: Array, dt: TimeDelta, model_row: PyTree) -> Bool[Array, " p"]:
        current = model_at(model_row)
        emission = current.emission_at(first + t)
        signal = emission.with_cov(jnp.zeros_like(emission.cov))
        predicted = gaussian.predict(take(filtered, t - 1), current.dynamics_at(first + t, dt))
        before = diagonal(gaussian.observe(predicted, signal).reported_cov)
        after = diagonal(gaussian.observe(take(filtered, t), signal).reported_cov)
        gain = before * safe_reciprocal(before + diagonal(emission.cov))
        narrowed = jnp.where(
            jnp.isinf(before), jnp.isfinite(after), after <= before * (1 - gain / 2)
        )
        return narrowed & (t > 0)

    rows = jnp.arange(len(series.ys), dtype=jnp.int32)
    return jax.vmap(used)(rows, series.dts, model_rows) & ~jnp.isnan(series.ys)


def sample_paths(
    model: LinearModel,
    series: Series,
    filtered: Belief,
    key: PRNGKeyArray,
    draws: int,
    first: Int[Array, ""] | int = 0,
) -> Float[Array, "draws time n"]:
    """State paths drawn backward through the filtered beliefs."""
    length, size = filtered.mean.shape
    normals = jax.random.normal(key, (length, draws, size), filtered.mean.dtype)

    def step(later: Array, t: Array, transition: Transition) -> tuple[Array, Array]:
        before = take(filtered, t)
        transition = invertible(model, before, transition)
        states = smoothing.draw_before(before, transition, later, normals[t])
        return states, states

    last = smoothing.draw(take(filtered, series.last_row), normals[series.last_row])
    paths = scan_backward(model, series, first, step, carry=last, last=last)
    return jnp.swapaxes(paths, 0, 1)
