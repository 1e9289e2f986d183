"""Smoothing, and draws from the posterior over state paths."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.base import Method
from ssjax.filters.kalman import Kalman
from ssjax.inference.backward import first_index, kalman_smooth, rts_smooth, sample_paths
from ssjax.inference.scan import Pass, by_row, check_method, ready, run
from ssjax.inference.series import Series, prepare
from ssjax.math import gaussian
from ssjax.math.belief import Belief, Transition
from ssjax.math.checks import require_count, require_key
from ssjax.models.base import LinearModel, Model


class Share(NamedTuple):
    """A component's contribution to the observation, given the whole series."""

    mean: Float[Array, "time p"]
    cov: Float[Array, "time p p"]


class SmoothResult(NamedTuple):
    """The state at each step, given the whole series."""

    mean: Float[Array, "time n"]
    cov: Float[Array, "time n n"]
    components: dict[str, Share]
    """The share of each component that has a state, by name."""
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]


def smooth(
    model: Model,
    ys: Any,
    *,
    method: Method = Kalman(),
    times: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> SmoothResult:
    """Estimate the state at each step from the whole series. The arguments are those of `filter`.

    A state that the data never identify keeps an infinite variance.
    """
    series = _not_empty(prepare(model, ys, times, state))
    check_method(model, method)
    return smooth_series(model, method, series, key, state)


def sample_posterior(
    model: LinearModel, ys: Any, *, key: PRNGKeyArray, draws: int = 1, times: Any = None
) -> Float[Array, "draws time n"]:
    """Draw state paths from their exact posterior, by forward filtering and backward sampling.

    If the data leave a diffuse state unidentified there is no posterior, and the draws are NaN.
    """
    series = _not_empty(prepare(model, ys, times))
    key = require_key(key, "sample_posterior")
    return _sample_posterior(model, series, key, require_count("draws", draws))


@functools.singledispatch
def smoothed_beliefs(
    method: Method, model: Any, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Belief, Pass]:
    """The smoothed beliefs, stacked over time, and the forward pass.

    By default, the RTS recursion over a filter that carries one Gaussian. Other methods register
    their own.
    """

    def belief_of(state: Any, step: Any) -> Belief:
        if not isinstance(getattr(state, "belief", None), Belief):
            raise TypeError(
                f"{type(method).__name__} has no smoother: it does not carry a single Gaussian. "
                "Use `filter`, or smooth with another method."
            )
        return state.belief

    done = run(model, method, series, key=key, state=state, record=belief_of)
    return rts_smooth(model, series, done.records, first_index(state)), done


@smoothed_beliefs.register
def _(
    method: Kalman, model: Any, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Belief, Pass]:
    return kalman_smooth(model, series, state)


@eqx.filter_jit
def smooth_series(
    model: Model, method: Method, series: Series, key: PRNGKeyArray | None, state: Any
) -> SmoothResult:
    """`smooth`, on input that is already checked."""
    model, method = ready(model, method, series)
    beliefs, done = smoothed_beliefs(method, model, series, key, state)
    shares = _shares(model, beliefs, first_index(state)) if isinstance(model, LinearModel) else {}
    cov = jax.vmap(lambda belief: belief.reported_cov)(beliefs)
    ok = done.ok & jnp.all(jnp.isfinite(beliefs.mean))
    mean, cov, shares = series.blank_padding((beliefs.mean, cov, shares))
    return SmoothResult(mean, cov, shares, done.log_likelihood, ok)


def _shares(model: LinearModel, beliefs: Belief, first: Any) -> dict[str, Share]:
    length = beliefs.mean.shape[0]
    rows, model_at = by_row(model, first, length)

    def shares_at(index: Array, row: Any, belief: Belief) -> dict[str, Share]:
        shares, start = {}, 0
        for name, part in model_at(row).components.items():
            own = slice(start, start := start + part.state_size)
            if part.state_size:
                emission = part.emission_at(index)
                marginal = Belief(
                    belief.mean[own],
                    belief.cov[own, own],
                    jax.tree.map(lambda x, o=own: x[o], belief.start),
                )
                signal = Transition(emission.matrix, emission.offset, jnp.zeros_like(emission.cov))
                share = gaussian.predict(marginal, signal)
                shares[name] = Share(share.mean, share.reported_cov)
        return shares

    return jax.vmap(shares_at)(first + jnp.arange(length, dtype=jnp.int32), rows, beliefs)


@eqx.filter_jit
def _sample_posterior(model: LinearModel, series: Series, key: PRNGKeyArray, draws: int) -> Array:
    model, method = ready(model, Kalman(), series)
    filtered = run(model, method, series, record=lambda state, _: state.belief).records
    return sample_paths(model, series, filtered, key, draws)


def _not_empty(series: Series) -> Series:
    if not series.ys.shape[0]:
        raise ValueError("`ys` has no rows, so there is nothing to smooth.")
    return series
