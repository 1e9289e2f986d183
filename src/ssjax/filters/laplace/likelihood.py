"""The approximate likelihood of counts, which needs only the smoothed signals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.trees import take
from ssjax.core.plan import Plan
from ssjax.core.results import ForwardPass, Step
from ssjax.core.scan import sequential_scan
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.filters.kalman.base import after_diffuse_phase
from ssjax.filters.kalman.provisional.rows import filter_rows
from ssjax.filters.kalman.smoother import log_density_of
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.laplace.mode import Counts, GaussianFit, find_mode
from ssjax.math import gaussian, linalg
from ssjax.math.counts.normal_signal import PseudoObservation
from ssjax.math.gaussian.belief import Dynamics, Transition
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.counts import CountModel


class _Update(NamedTuple):
    """One row's Kalman update, in the terms of an `Innovation`."""

    matrix: Float[Array, "p n"]
    weighted_residuals: Float[Array, " p"]
    gains: Float[Array, "p n"]
    inverse_ldl_factor: Float[Array, "p p"]
    scored: Bool[Array, " p"]


def likelihood_pass(model: CountModel, series: Series, state: GaussianState) -> ForwardPass:
    """The log-likelihood, with the last state of the approximating Gaussian model."""
    first = state.clock.row

    def smooth(linear: LinearModel, series: Series, pseudo: PseudoObservation) -> GaussianFit:
        forward = sequential_scan(
            _step,
            linear,
            series,
            state,
            record=lambda _, step: step.info,
            objective=log_density_of,
            steady=after_diffuse_phase(_step, state),
        )
        return GaussianFit(
            signals=_smoothed_signals(linear, series, first, forward.records, pseudo),
            log_likelihood=forward.log_likelihood,
            scored=forward.records.scored,
            more=forward.state,
        )

    counts = Counts.of(model, series, first)
    mode = find_mode(model.signal, series, first, counts, smooth)
    total = mode.log_likelihood(counts)
    return ForwardPass(
        state=mode.fit.more, records=None, log_likelihood=total, objective=total, ok=mode.converged
    )


def provisional_likelihood(
    model: CountModel, series: Series
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The same by the Kalman filter's provisional loop, and whether that can be relied on."""

    def smooth(linear: LinearModel, series: Series, pseudo: PseudoObservation) -> GaussianFit:
        # A loop that stops at the series' length cannot be differentiated.
        rows = filter_rows(linear, series._replace(plan=Plan()))
        updates = _Update(
            matrix=rows.loadings,
            weighted_residuals=rows.precisions * rows.residuals,
            gains=rows.gains,
            inverse_ldl_factor=counts.used[:, :, None].astype(series.ys.dtype),
            scored=rows.scored,
        )
        return GaussianFit(
            signals=_smoothed_signals(linear, series, 0, updates, pseudo),
            log_likelihood=rows.log_likelihood,
            scored=rows.scored,
            more=rows.reliable,
        )

    counts = Counts.of(model, series, 0)
    mode = find_mode(model.signal, series, 0, counts, smooth)
    return mode.log_likelihood(counts), mode.fit.more


def _step(
    model: LinearModel, state: GaussianState, y: Float[Array, " p"], dt: TimeDelta
) -> tuple[GaussianState, Step]:
    """A Kalman step that reports only what the backward pass reads."""
    emission = model.emission_at(state.clock.row)
    predicted = gaussian.predict(state.belief, model.dynamics_at(state.clock.row, dt))
    belief, innovation = gaussian.update(predicted, emission, y, model.observed_states)
    update = _Update(
        matrix=emission.matrix,
        weighted_residuals=innovation.precisions * innovation.residuals,
        gains=innovation.gains,
        inverse_ldl_factor=innovation.inverse_ldl_factor,
        scored=innovation.precisions > 0,
    )
    step = Step(
        mean=belief.mean,
        cov=belief.cov,
        expected=y,
        expected_cov=emission.cov,
        log_density=innovation.log_density,
        info=update,
    )
    return GaussianState(belief=belief, clock=state.clock.tick(dt)), step


def _smoothed_signals(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""] | int,
    updates: _Update,
    pseudo: PseudoObservation,
) -> Float[Array, "time p"]:
    """The pseudo-observations less their smoothed noise (Koopman 1993), also if states are diffuse.

    That noise is `H u`, with `u = S^-1 e - K' r` and de Jong's `r <- A' (r + C' u)`.
    """

    def through_update(score: Float[Array, " n"], t: Array | int) -> tuple[Array, Array]:
        update = take(updates, t)
        weighted = update.weighted_residuals - linalg.matvec(update.gains, score)
        errors = linalg.matvec(update.inverse_ldl_factor.T, weighted)
        return score + linalg.matvec(update.matrix.T, errors), errors

    def step(score: Array, t: Array, dynamics: Dynamics) -> tuple[Array, Array]:
        if isinstance(dynamics, Transition):
            return through_update(linalg.matvec(dynamics.matrix.T, score), t)
        return through_update(dynamics.matrix.T @ score, t)

    score, last = through_update(jnp.zeros_like(updates.gains[0, 0]), series.last_row)
    errors = scan_backward(
        model,
        series,
        first,
        step,
        carry=score,
        last=last,
        read=lambda model, row, dt: model.dynamics_at(row, dt),
    )
    return pseudo.value - pseudo.variance * errors
