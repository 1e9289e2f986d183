"""Smoothing, and draws from the posterior over state paths."""

from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend.checks import require_count, require_key
from ssjax.backend.eager import compiled, is_eager, take_rows
from ssjax.backend.trees import take
from ssjax.core.backward import sample_paths
from ssjax.core.clock import clock_of, first_row
from ssjax.core.method import Method, as_method, cast_inputs, check_method, overrides, run
from ssjax.core.planning import PlannedCall, plan_call
from ssjax.core.results import (
    Contribution,
    FilterResult,
    SmootherOutputs,
    SmoothingPass,
    SmoothResult,
    Step,
)
from ssjax.core.rows import by_row
from ssjax.core.series import Prepared, Series, prepare
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.filters.kalman.standard import Kalman
from ssjax.frames.notices import warn_caller
from ssjax.inference.default_method import method_for
from ssjax.inference.drawing import draw_series
from ssjax.inference.filter import state_names
from ssjax.inference.health import usable_moments, warn_of_failure
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel, Model
from ssjax.models.counts import CountModel, linear_part
from ssjax.models.parameters import has_per_step
from ssjax.models.parametric import built


def smooth(
    model: Model,
    ys: Any,
    *,
    method: Method | None = None,
    times: Any = None,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> SmoothResult:
    """Estimate the state at each step from the whole series. The arguments are those of `filter`.

    A state that the data never identify keeps an infinite variance.
    """
    model = built(model)
    method = method_for(model, method)
    series = _not_empty(prepare(model, ys, times, state, inputs))
    check_method(model, method)
    # The draws of a random smoother depend on the number of rows.
    pad = key is None or as_method(method).stochastic is False
    call = plan_call(model, method, series, key, state, pad=pad)
    result, end = _planned_smooth(model, method, call, key, state)
    rows = {name: getattr(result, name) for name in ("mean", "cov", "components", "fitted")}
    info_rows, info_totals = eqx.partition(result.info, lambda leaf: jnp.ndim(leaf) > 0)
    if isinstance(ys, Prepared):
        rows, info_rows = series.blank_padding((rows, info_rows))
    else:
        rows, info_rows = take_rows((rows, info_rows), slice(len(series.ys)))
    info = eqx.combine(info_rows, info_totals)
    result = result._replace(**rows, info=info, state_names=state_names(model))
    trouble = as_method(method).smoothing_trouble(model, result) if is_eager(result) else None
    if trouble is None:
        cause = as_method(method).likelihood_failure
        warn_of_failure("smooth", result.ok, result.log_likelihood, cause=cause)
    else:
        warn_caller(trouble)
    if is_eager(result) and not isinstance(ys, Prepared):
        _warn_of_filter(model, as_method(method), series, result, end)
    return result


def _warn_of_filter(
    model: Model, method: Method, series: Series, result: SmoothResult, end: Any
) -> None:
    """Let the method warn of what its last state shows, such as a lock-out."""
    filtered = FilterResult(
        **dict.fromkeys(Step._fields), log_likelihood=result.log_likelihood, state=end, ok=result.ok
    )
    method.warn_of_trouble(model, filtered, np.asarray(series.ys))


def sample_posterior(
    model: LinearModel,
    ys: Any,
    *,
    key: PRNGKeyArray,
    draws: int = 1,
    times: Any = None,
    inputs: Any = None,
) -> Float[Array, "draws time n"]:
    """Draw state paths from their exact posterior, by a simulation smoother.

    If the data leave a diffuse state unidentified there is no posterior, and the draws are NaN.
    """
    model = built(model)
    series = _not_empty(prepare(model, ys, times, inputs=inputs))
    if not isinstance(model, LinearModel):
        raise TypeError(
            f"`sample_posterior` needs a linear-Gaussian model, not a {type(model).__name__}. For "
            "the posterior's moments use `smooth`, with `Laplace(draws=...)` for counts."
        )
    key = require_key(key, "sample_posterior")
    return _sample_posterior(model, series, key, require_count("draws", draws))


def _planned_smooth(
    model: Model, method: Method, call: PlannedCall, key: PRNGKeyArray | None, state: Any
) -> tuple[SmoothResult, Any]:
    """The method's provisional smoother where compiling is the larger cost, or else its own."""
    has_one = overrides(as_method(method), Method, "provisional_smoothing")
    if has_one and call.compiling_dominates and state is None:
        attempt = compiled(_smooth_provisionally, call.effort)(model, method, call.series)
        if attempt is not None and attempt[0].ok:
            return attempt
    return compiled(_smooth_series, call.effort)(model, method, call.series, key, state)


def _smooth_provisionally(
    model: Model, method: Method, series: Series
) -> tuple[SmoothResult, Any] | None:
    model, method = cast_inputs(model, method, series)
    smoothed = method.provisional_smoothing(model, series)
    return None if smoothed is None else _result_of(model, series, smoothed, first=0)


def _smooth_series(
    model: Model, method: Method, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[SmoothResult, Any]:
    """`smooth`, on input that is already checked, and the filter's last state."""
    model, method = cast_inputs(model, method, series)
    if state is not None and clock_of(state) is None and _varies_by_step(model):
        raise ValueError(
            "This model changes from row to row, so smoothing from `state` must know which row "
            "comes next. Give the method's state a field named `clock` that holds an `ssjax.Clock`."
        )
    smoothed = method.smoothing_pass(model, series, key=key, state=state)
    return _result_of(model, series, smoothed, first=first_row(state))


def _result_of(
    model: Model, series: Series, smoothed: SmoothingPass, first: Int[Array, ""] | int
) -> tuple[SmoothResult, Any]:
    beliefs, forward = smoothed
    records = getattr(forward, "records", None)
    components = {}
    fitted = None
    linear = linear_part(model)
    if linear is not None and beliefs.mean.shape[1] == linear.state_size:
        components, fitted = _contributions(model, beliefs, first)
    cov = jax.vmap(lambda belief: belief.reported_cov)(beliefs)
    usable = usable_moments(series, beliefs.mean, cov)
    result = SmoothResult(
        mean=beliefs.mean,
        cov=cov,
        components=components,
        fitted=fitted,
        info=records.info if isinstance(records, SmootherOutputs) else None,
        log_likelihood=forward.log_likelihood,
        ok=forward.ok & jnp.isfinite(forward.log_likelihood) & usable,
    )
    return result, forward.state


def _varies_by_step(model: Model) -> bool:
    return model.varies_by_step if isinstance(model, LinearModel) else has_per_step(model)


def _contributions(
    model: Model, beliefs: Belief, first: Int[Array, ""] | int
) -> tuple[dict[str, Contribution], Float[Array, "time p"]]:
    """Each component's, and the expected observation that they come to."""
    length = len(beliefs.mean)
    model_rows, model_at = by_row(model, first, length)

    def contributions_at(
        index: Array, model_row: PyTree, belief: Belief
    ) -> tuple[dict[str, Contribution], Array]:
        current = model_at(model_row)
        linear = linear_part(current)
        assert linear is not None
        # JAX sorts the keys of a plain dict.
        contributions = OrderedDict()
        offset = 0
        for name, component in linear.components.items():
            own = slice(offset, offset + component.state_size)
            offset = own.stop
            if not component.state_size:
                continue
            marginal = Belief(
                mean=belief.mean[own], cov=belief.cov[own, own], start=take(belief.start, own)
            )
            emission = component.emission_at(index)
            signal = gaussian.observe(marginal, emission.with_cov(jnp.zeros_like(emission.cov)))
            contributions[name] = Contribution(mean=signal.mean, cov=signal.reported_cov)
        whole = linear.emission_at(index)
        fitted = linalg.matvec(whole.matrix, belief.mean) + whole.offset
        if isinstance(current, CountModel):
            fitted = current.law_at(index).mean(fitted)
        return contributions, fitted

    indices = first + jnp.arange(length, dtype=jnp.int32)
    return jax.vmap(contributions_at)(indices, model_rows, beliefs)


@eqx.filter_jit
def _sample_posterior(model: LinearModel, series: Series, key: PRNGKeyArray, draws: int) -> Array:
    model, method = cast_inputs(model, Kalman(), series)
    if model.predicts_singular_cov:
        return jax.vmap(lambda key: _by_mean_correction(model, series, key))(
            jax.random.split(key, draws)
        )
    filtered = run(model, method, series, record=lambda state, _: state.belief).records
    return sample_paths(model, series, filtered, key, draws)


def _by_mean_correction(
    model: LinearModel, series: Series, key: PRNGKeyArray
) -> Float[Array, "time n"]:
    """The smoothed mean, plus the smoother's error on a simulation (Durbin and Koopman 2002)."""
    simulated = draw_series(model, series, key)
    observations = jnp.where(jnp.isnan(series.ys), jnp.nan, simulated.observations)
    both = jnp.stack([series.ys, observations])
    smoothed = jax.vmap(lambda ys: kalman_smooth(model, series._replace(ys=ys))[0])(both)
    path = smoothed.mean[0] + simulated.states - smoothed.mean[1]
    if smoothed.start is None:
        return path
    return jnp.where(jnp.any(smoothed.start.diffuse[0] != 0, axis=-1), jnp.nan, path)


def _not_empty(series: Series) -> Series:
    if not series.ys.shape[0]:
        raise ValueError("`ys` has no rows, so there is nothing to smooth.")
    return series
