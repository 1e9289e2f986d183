"""The expectation step for a `LinearGaussian`: smoothed moments of its states and noises."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.smoothing import given_later
from ssjax.math.linalg import diagonal, matmul, matvec, outer, sandwich
from ssjax.models.linear_gaussian import LinearGaussian
from ssjax.models.parameters import at_step


class Moments(NamedTuple):
    """The state that goes into one equation at one step, and its noise, given all the data."""

    counts: Bool[Array, ""]
    """False if the equation has no part in this step."""
    state: Float[Array, " n"]
    noise: Float[Array, " k"]
    state_cov: Float[Array, "n n"]
    cross_cov: Float[Array, "k n"]
    noise_cov: Float[Array, "k k"]


def smoothed_moments(
    model: LinearGaussian, series: Series
) -> tuple[Float[Array, ""], tuple[Moments, Moments, Moments]]:
    """The log-likelihood, and stacked moments for the transition, the observation and the prior."""
    smoothed, done = kalman_smooth(model, series)
    prior, filtered, length = model.prior(), done.records[0], series.ys.shape[0]
    earlier = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), prior, filtered)
    rows, model_at = by_row(model, 0, length)

    def at(index: Array, row: Any, before: Belief, now: Belief, y: Array) -> tuple[Moments, ...]:
        current = model_at(row)
        counts = (index > 0) | model.prior_before_first
        moved = _transition_moments(counts, before, current.transition_at(index), now)
        if current.noise_input is not None:
            cov = linalg.covariance_matrix(at_step(current.transition_cov, index))
            moved = _trace_back(moved, cov, at_step(current.noise_input, index), jnp.asarray(True))
        return moved, _observation_moments(now, current.emission_at(index), y)

    index = jnp.arange(length, dtype=jnp.int32)
    moved, seen = jax.vmap(at)(index, rows, earlier, smoothed, series.ys)
    # The prior is a regression on nothing.
    mean, cov, yes = moved.state[:1], moved.state_cov[:1], jnp.ones(1, bool)
    first = Moments(yes, mean[:, :0], mean - prior.mean, cov[:, :0, :0], cov[..., :0], cov)
    return jnp.where(done.ok, done.log_likelihood, jnp.nan), (moved, seen, first)


def _transition_moments(
    counts: Array, filtered: Belief, transition: Transition, later: Belief
) -> Moments:
    """Given the later state x', the earlier one is `G x'` plus a term independent of x'."""
    conditional, gain = given_later(filtered, transition, later.mean)
    matrix, own, later_cov = transition.matrix, conditional.finite_cov, later.finite_cov
    to_noise = jnp.eye(gain.shape[0], dtype=gain.dtype) - matmul(matrix, gain)
    return Moments(
        counts,
        state=conditional.mean,
        noise=later.mean - matvec(matrix, conditional.mean) - transition.offset,
        state_cov=own + sandwich(gain, later_cov),
        cross_cov=matmul(matmul(to_noise, later_cov), gain.T) - matmul(matrix, own),
        noise_cov=sandwich(to_noise, later_cov) + sandwich(matrix, own),
    )


def _observation_moments(smoothed: Belief, emission: Emission, y: Float[Array, " p"]) -> Moments:
    observed, cov = ~jnp.isnan(y), smoothed.finite_cov
    matrix = jnp.where(observed[:, None], emission.matrix, 0)
    noise = jnp.where(observed, y - matvec(matrix, smoothed.mean) - emission.offset, 0)
    spread = sandwich(matrix, cov)
    seen = Moments(jnp.any(observed), smoothed.mean, noise, cov, -matmul(matrix, cov), spread)
    if emission.independent:
        return seen._replace(noise_cov=spread + jnp.where(observed, 0, emission.cov))
    return _trace_back(seen, emission.cov, jnp.eye(y.size, dtype=y.dtype), observed)


def _trace_back(
    seen: Moments, cov: Float[Array, "k k"], matrix: Float[Array, "j k"], known: Bool[Array, "..."]
) -> Moments:
    """The moments of a noise u ~ N(0, cov), from those of the `known` entries of `matrix u`."""
    zero = jnp.zeros_like(seen.noise)
    exactly = Emission(matrix, zero, outer(zero, zero), independent=True)
    prior = Belief(jnp.zeros_like(diagonal(cov)), cov)
    rest, innovation = gaussian.update(prior, exactly, jnp.where(known, zero, jnp.nan))
    gain = innovation.gain
    return seen._replace(
        noise=matvec(gain, seen.noise),
        cross_cov=matmul(gain, seen.cross_cov),
        noise_cov=sandwich(gain, seen.noise_cov) + rest.cov,
    )
