"""The expectation step for a `LinearGaussian`: smoothed moments of its states and noises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssjax.backend.trees import concatenate, take
from ssjax.core.rows import by_row, with_series_inputs
from ssjax.core.series import Series
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.smoothing import given_later
from ssjax.math.linalg import diagonal, matmul, matvec, outer, sandwich
from ssjax.models.linear_gaussian import LinearGaussian
from ssjax.models.parameters import at_step


class EquationMoments(NamedTuple):
    """The state that goes into one equation at one row, and its noise, given all the data."""

    included: Bool[Array, ""]
    """False if the equation has no part in this row."""
    state_mean: Float[Array, " n"]
    noise_mean: Float[Array, " k"]
    state_cov: Float[Array, "n n"]
    cross_cov: Float[Array, "k n"]
    """The covariance of the noise with the state."""
    noise_cov: Float[Array, "k k"]


class SmoothedMoments(NamedTuple):
    """The moments of a model's three equations, stacked over rows. The prior has one row."""

    transition: EquationMoments
    observation: EquationMoments
    prior: EquationMoments
    log_likelihood: Float[Array, ""]
    """NaN if the filter failed."""


def smoothed_moments(model: LinearGaussian, series: Series) -> SmoothedMoments:
    """The expectation step on one series."""
    model = with_series_inputs(model, series)
    smoothed, forward = kalman_smooth(model, series)
    length = len(series.ys)
    prior = model.prior()
    filtered_before = concatenate(take(prior, jnp.newaxis), take(forward.records.belief, slice(-1)))
    model_rows, model_at = by_row(model, 0, length)

    def moments_at(
        index: Int[Array, ""], model_row: PyTree, before: Belief, now: Belief, y: Float[Array, " p"]
    ) -> tuple[EquationMoments, EquationMoments]:
        current = model_at(model_row)
        has_transition = (index > 0) | model.prior_before_first
        transition = _transition_moments(before, current.transition_at(index), now, has_transition)
        if current.noise_input is not None:
            transition = _underlying_noise(
                transition,
                cov=linalg.covariance_matrix(at_step(current.transition_cov, index)),
                matrix=at_step(current.noise_input, index),
                known=jnp.asarray(True),
            )
        return transition, _observation_moments(now, current.emission_at(index), y)

    indices = jnp.arange(length, dtype=jnp.int32)
    transition, observation = jax.vmap(moments_at)(
        indices, model_rows, filtered_before, smoothed, series.ys
    )
    return SmoothedMoments(
        transition=transition,
        observation=observation,
        prior=take(_prior_moments(prior, take(transition, 0)), jnp.newaxis),
        log_likelihood=jnp.where(forward.ok, forward.log_likelihood, jnp.nan),
    )


def _prior_moments(prior: Belief, first_transition: EquationMoments) -> EquationMoments:
    """The prior is a regression on nothing, whose noise is the first state minus its mean."""
    size = prior.mean.size
    dtype = first_transition.state_mean.dtype
    return EquationMoments(
        included=jnp.asarray(True),
        state_mean=jnp.zeros(0, dtype),
        noise_mean=first_transition.state_mean - prior.mean,
        state_cov=jnp.zeros((0, 0), dtype),
        cross_cov=jnp.zeros((size, 0), dtype),
        noise_cov=first_transition.state_cov,
    )


def _transition_moments(
    filtered: Belief, transition: Transition, later: Belief, included: Bool[Array, ""]
) -> EquationMoments:
    """The moments of x and w in `x' = A x + b + w`, from the filtered x and the smoothed x'.

    Given x', the earlier state is `x = G x' + r`, with G the smoother's gain and r independent of
    x'. So `w = (I - A G) x' - A r - b`, and each covariance is the sum of two independent parts.
    """
    conditional, gain = given_later(filtered, transition, later.mean)
    matrix = transition.matrix
    rest_cov = conditional.finite_cov
    later_cov = later.finite_cov
    later_to_noise = jnp.eye(len(gain), dtype=gain.dtype) - matmul(matrix, gain)
    return EquationMoments(
        included=included,
        state_mean=conditional.mean,
        noise_mean=later.mean - matvec(matrix, conditional.mean) - transition.offset,
        state_cov=rest_cov + sandwich(gain, later_cov),
        cross_cov=matmul(matmul(later_to_noise, later_cov), gain.T) - matmul(matrix, rest_cov),
        noise_cov=sandwich(later_to_noise, later_cov) + sandwich(matrix, rest_cov),
    )


def _observation_moments(
    smoothed: Belief, emission: Emission, y: Float[Array, " p"]
) -> EquationMoments:
    """The moments of x and v in `y = C x + d + v`."""
    observed = ~jnp.isnan(y)
    cov = smoothed.finite_cov
    matrix = jnp.where(observed[:, None], emission.matrix, 0)
    of_observed_cells = EquationMoments(
        included=jnp.any(observed),
        state_mean=smoothed.mean,
        noise_mean=jnp.where(observed, y - matvec(matrix, smoothed.mean) - emission.offset, 0),
        state_cov=cov,
        cross_cov=-matmul(matrix, cov),
        noise_cov=sandwich(matrix, cov),
    )
    if emission.independent:
        # The other cells say nothing about a missing cell's noise, so it keeps its prior.
        noise_cov = of_observed_cells.noise_cov + jnp.where(observed, 0, emission.cov)
        return of_observed_cells._replace(noise_cov=noise_cov)
    identity = jnp.eye(y.size, dtype=y.dtype)
    return _underlying_noise(of_observed_cells, cov=emission.cov, matrix=identity, known=observed)


def _underlying_noise(
    moments: EquationMoments,
    *,
    cov: Float[Array, "k k"],
    matrix: Float[Array, "j k"],
    known: Bool[Array, "..."],
) -> EquationMoments:
    """The moments of a noise u ~ N(0, cov), from those of the `known` entries of `z = matrix u`.

    Given z, u is `K z` plus an independent rest. A Kalman update on an exact observation of z
    gives both K and the rest's covariance, whatever the observed value.
    """
    zero = jnp.zeros_like(moments.noise_mean)
    exact = Emission(matrix=matrix, offset=zero, cov=outer(zero, zero), independent=True)
    prior = Belief(mean=jnp.zeros_like(diagonal(cov)), cov=cov)
    rest, innovation = gaussian.update(prior, exact, jnp.where(known, zero, jnp.nan))
    gain = innovation.gain
    return moments._replace(
        noise_mean=matvec(gain, moments.noise_mean),
        cross_cov=matmul(gain, moments.cross_cov),
        noise_cov=sandwich(gain, moments.noise_cov) + rest.cov,
    )
