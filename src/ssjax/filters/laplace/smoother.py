"""Smoothing counts: the states at the mode, and importance sampling around it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.core.backward import sample_paths
from ssjax.core.results import ForwardPass, SmootherOutputs
from ssjax.core.rows import by_row
from ssjax.core.series import Series
from ssjax.filters.kalman.provisional import smoother as provisional_smoother
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.laplace.mode import Counts, GaussianFit, find_mode
from ssjax.math import gaussian, linalg
from ssjax.math.counts.normal_signal import PseudoObservation
from ssjax.math.gaussian.belief import Belief, Emission
from ssjax.math.sampling import resampling
from ssjax.models.base import LinearModel
from ssjax.models.counts import CountModel


class LaplaceSmootherInfo(NamedTuple):
    """The Laplace smoother's own outputs."""

    converged: Bool[Array, ""]
    """Whether the mode was found."""
    effective_sample_size: Float[Array, ""] | None
    """Of the draws, if there are any."""


def smooth_counts(
    model: CountModel, series: Series, state: GaussianState, key: PRNGKeyArray | None, draws: int
) -> tuple[Belief, ForwardPass]:
    """The mode with the curvature there; or with `draws`, the posterior means and covariances."""
    first = state.clock.row
    counts = Counts.of(model, series, first)
    signals_given = _signals_of_states(model, series, first, counts)

    def smooth(linear: LinearModel, series: Series, pseudo: PseudoObservation) -> GaussianFit:
        smoothed, forward = kalman_smooth(linear, series, state)
        return GaussianFit(
            signals=signals_given(pseudo, smoothed.mean, None),
            log_likelihood=forward.log_likelihood,
            scored=forward.records.update.precisions > 0,
            more=(smoothed, forward.records.belief, forward.state),
        )

    mode = find_mode(model.signal, series, first, counts, smooth)
    smoothed, filtered, last_state = mode.fit.more
    log_weight = None
    effective_sample_size = None
    if key is not None:
        path_key, noise_key = jax.random.split(key)
        pairs = math.ceil(draws / 2)
        paths = sample_paths(model.signal, series, filtered, path_key, pairs, first)
        normals = jax.random.normal(noise_key, (pairs, *series.ys.shape), series.ys.dtype)
        signals = jax.vmap(signals_given, (None, 0, 0))(mode.pseudo, paths, normals)
        # Each draw is paired with its reflection about the mode.
        signals = jnp.concatenate([signals, 2 * mode.fit.signals - signals])
        log_weights = jax.vmap(counts.log_weight, (None, 0))(mode.pseudo, signals)
        log_weights, log_total = resampling.normalize(log_weights)
        smoothed = _weighted_moments(smoothed.mean, paths, jnp.exp(log_weights).reshape(2, pairs))
        log_weight = log_total - math.log(2 * pairs)
        effective_sample_size = resampling.effective_sample_size(log_weights)

    total = mode.log_likelihood(counts, log_weight)
    info = LaplaceSmootherInfo(
        converged=mode.converged, effective_sample_size=effective_sample_size
    )
    return smoothed, ForwardPass(
        state=last_state,
        records=SmootherOutputs(info=info),
        log_likelihood=total,
        objective=total,
        ok=mode.converged,
    )


def smooth_counts_provisionally(model: CountModel, series: Series) -> tuple[Belief, ForwardPass]:
    """The mode and its curvature from the prior on, by the Kalman filter's provisional smoother."""
    counts = Counts.of(model, series, 0)
    signals_given = _signals_of_states(model, series, 0, counts)

    def smooth(linear: LinearModel, series: Series, pseudo: PseudoObservation) -> GaussianFit:
        smoothed, forward = provisional_smoother.smooth(linear, series)
        return GaussianFit(
            signals=signals_given(pseudo, smoothed.mean, None),
            log_likelihood=forward.log_likelihood,
            scored=forward.records,
            more=(smoothed, forward.ok),
        )

    mode = find_mode(model.signal, series, 0, counts, smooth)
    smoothed, reliable = mode.fit.more
    total = mode.log_likelihood(counts)
    info = LaplaceSmootherInfo(converged=mode.converged, effective_sample_size=None)
    return smoothed, ForwardPass(
        state=None,
        records=SmootherOutputs(info=info),
        log_likelihood=total,
        objective=total,
        ok=mode.converged & reliable,
    )


def _signals_of_states(
    model: CountModel, series: Series, first: Int[Array, ""] | int, counts: Counts
) -> Callable[[PseudoObservation, Array, Array | None], Float[Array, "time p"]]:
    """`_signal` at every row."""
    model_rows, model_at = by_row(model.signal, first, len(series.ys))
    indices = first + jnp.arange(len(series.ys), dtype=jnp.int32)
    emissions = jax.vmap(lambda index, row: model_at(row).emission_at(index))(indices, model_rows)

    def signals_given(pseudo: PseudoObservation, states: Array, normals: Array | None) -> Array:
        return jax.vmap(_signal)(emissions, pseudo, counts.used, states, normals)

    return signals_given


def _signal(
    emission: Emission,
    pseudo: PseudoObservation,
    used: Bool[Array, " p"],
    state: Float[Array, " n"],
    normals: Float[Array, " p"] | None,
) -> Float[Array, " p"]:
    """A row's mean signal given its state, or a draw: the signal may have a noise of its own."""
    given_state = Belief(
        mean=linalg.matvec(emission.matrix, state) + emission.offset, cov=emission.cov
    )
    direct = Emission(
        matrix=jnp.eye(len(used), dtype=state.dtype),
        offset=jnp.zeros_like(given_state.mean),
        cov=linalg.diagonal_matrix(pseudo.variance),
        independent=True,
    )
    signal, _ = gaussian.update(given_state, direct, jnp.where(used, pseudo.value, jnp.nan))
    if normals is None:
        return signal.mean
    return signal.mean + linalg.matvec(linalg.psd_factor(signal.cov), normals)


def _weighted_moments(
    centre: Float[Array, "time n"],
    paths: Float[Array, "pairs time n"],
    weights: Float[Array, "2 pairs"],
) -> Belief:
    """Of the paths and their reflections about `centre`, which have a row of weights each."""
    deviations = paths - centre
    shift = jnp.einsum("k,kti->ti", weights[0] - weights[1], deviations, precision="highest")
    weighted = jnp.sum(weights, axis=0)[:, None, None] * deviations
    cov = jnp.einsum("kti,ktj->tij", weighted, deviations, precision="highest")
    return Belief(mean=centre + shift, cov=cov - jax.vmap(linalg.outer)(shift, shift))
