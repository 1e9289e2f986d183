"""The Kalman step for a factor model, which never forms a matrix of channels by channels.

With an orthogonal loading, a whole row projects onto one observation of each latent, and the
latents are filtered separately (Bruinsma et al. 2020). A partly missing row correlates them, so
from then on they are filtered jointly, as they always are under any other loading.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.backend.trees import select
from ssjax.core.clock import Clock
from ssjax.core.results import Step
from ssjax.core.scan import SteadySteps, StepFunction
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian import factors
from ssjax.math.gaussian.belief import Belief, Emission, Innovation, Transition
from ssjax.math.gaussian.factors import FactorLoadings, RowScore
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.gp.factor_model import FactorModel, joined

Skips: TypeAlias = Callable[[RowScore], Bool[Array, ""]]
"""Whether to treat a row with this score as missing."""


class FactorState(NamedTuple):
    """One Gaussian over a factor model's state, kept latent by latent."""

    latents: tuple[Belief, ...]
    """Each latent's own belief, stacked for each run of like latents."""
    cross: Float[Array, "n n"]
    """The covariances between different latents."""
    coupled: Bool[Array, ""]
    """Whether `cross` may be other than zero."""
    clock: Clock

    @staticmethod
    def start(model: FactorModel) -> "FactorState":
        """The state before any observation."""
        return FactorState(
            latents=model.for_each_latent(lambda latent: latent.prior()),
            cross=jnp.zeros((model.state_size, model.state_size), model.dtype),
            coupled=jnp.asarray(False),
            clock=Clock.start(model.dtype),
        )

    @property
    def belief(self) -> Belief:
        """The same distribution, in dense form."""
        return _dense(self.latents, self.cross)


class FactorUpdate(NamedTuple):
    """The update on one row. The compiler drops the fields that a caller does not use."""

    score: RowScore
    innovation: Innovation
    """In terms of one observation for each latent."""
    skipped: Bool[Array, ""]


def advance(
    model: FactorModel,
    state: FactorState,
    y: Float[Array, " p"],
    dt: TimeDelta,
    *,
    separately: bool,
    skips: Skips = lambda score: jnp.asarray(False),
) -> tuple[FactorState, FactorUpdate]:
    """Take in one row, or treat it as missing if `skips` says so.

    The joint update is right for any row. `separate_steps` says where the other one is.
    """
    loadings = model.mixing()
    transitions, predicted = _predict(model, state, dt)
    state = state._replace(clock=state.clock.tick(dt))
    if separately:
        updated, score, innovation = _update_separately(
            predicted, _latent_emissions(model), loadings, y
        )
        update = FactorUpdate(score=score, innovation=innovation, skipped=skips(score))
        return state._replace(latents=select(update.skipped, predicted, updated)), update

    before = _dense(predicted, linalg.sandwich(joined(transitions).matrix, state.cross))
    after, score, innovation = factors.update(before, model.readout, loadings, y)
    update = FactorUpdate(score=score, innovation=innovation, skipped=skips(score))
    latents, cross = _split(select(update.skipped, before, after), like=predicted)
    coupled = state.coupled | _partly_missing(y) | (not model.orthogonal)
    # Until the latents are coupled, the covariances between them are only rounding error.
    cross = jnp.where(coupled, cross, 0)
    return state._replace(latents=latents, cross=cross, coupled=coupled), update


def separate_steps(model: LinearModel, step: StepFunction) -> SteadySteps | None:
    """`step`, which takes the latents separately, for as long as no row is partly missing."""
    assert isinstance(model, FactorModel)
    if not model.orthogonal:
        return None
    return SteadySteps(
        apply=lambda state, rows: ~state.coupled & ~jnp.any(_partly_missing(rows.ys)), step=step
    )


def _partly_missing(ys: Float[Array, "... p"]) -> Bool[Array, "..."]:
    return jnp.any(jnp.isnan(ys), axis=-1) & ~jnp.all(jnp.isnan(ys), axis=-1)


def latent_forecast(model: FactorModel, state: FactorState, dt: TimeDelta) -> Belief:
    """The distribution of the latents' values at the next row."""
    transitions, predicted = _predict(model, state, dt)
    values = list(map(jax.vmap(gaussian.observe), predicted, _latent_emissions(model)))
    to_next_values = linalg.matmul(model.readout, joined(transitions).matrix)
    return _dense(values, linalg.sandwich(to_next_values, state.cross))


def dense_step(
    model: FactorModel, state: FactorState, forecast: Belief, update: FactorUpdate, info: object
) -> Step:
    """What a dense filter would report, from the new state and the latents' forecast."""
    loadings = model.mixing()
    from_latents = Emission(
        matrix=loadings.loading,
        offset=loadings.offset,
        cov=linalg.diagonal_matrix(loadings.variances),
    )
    expected = gaussian.observe(forecast, from_latents)
    filtered = state.belief
    return Step(
        mean=filtered.mean,
        cov=filtered.cov,
        expected=expected.mean,
        expected_cov=expected.cov,
        log_density=update.score.log_density,
        info=info,
    )


def _dense(latents: Sequence[Belief], cross: Float[Array, "n n"]) -> Belief:
    blocks = joined(latents)
    return Belief(mean=blocks.mean, cov=blocks.cov + cross)


def _latent_emissions(model: FactorModel) -> tuple[Emission, ...]:
    return model.for_each_latent(lambda latent: latent.emission_at(jnp.int32(0)))


def _predict(
    model: FactorModel, state: FactorState, dt: TimeDelta
) -> tuple[tuple[Transition, ...], tuple[Belief, ...]]:
    transitions = model.for_each_latent(lambda latent: latent.transition_at(state.clock.row, dt))
    return transitions, tuple(map(jax.vmap(gaussian.predict), state.latents, transitions))


def _update_separately(
    predicted: Sequence[Belief],
    emissions: Sequence[Emission],
    loadings: FactorLoadings,
    y: Float[Array, " p"],
) -> tuple[tuple[Belief, ...], RowScore, Innovation]:
    """The update for a row that is whole, or wholly missing.

    With orthonormal columns, `C'(y - d)` observes each latent with the channels' own noise, and
    the remainder is pure noise in the other p - k dimensions.
    """
    present = ~jnp.isnan(y[0])
    columns = loadings.loading.T
    noise = loadings.variances[0]
    log_noise = jnp.log(noise)
    centred = jnp.where(present, jnp.where(jnp.isnan(y), 0, y) - loadings.offset, 0)
    projected = linalg.matvec(columns, centred)
    remainder = centred - jnp.sum(columns * projected[:, None], axis=0)
    projected = jnp.where(present, projected, jnp.nan)

    def update(belief: Belief, emission: Emission, value: Array) -> tuple[Belief, Innovation]:
        noisy = emission.with_cov(noise[None, None], independent=True)
        belief, innovation = gaussian.update(belief, noisy, value[None])
        # As a vector, so that `joined` lists the latents' log densities.
        return belief, innovation._replace(log_density=innovation.log_density[None])

    updated = []
    innovations = []
    first = 0
    for run_beliefs, run_emissions in zip(predicted, emissions, strict=True):
        stop = first + len(run_beliefs.mean)
        beliefs, innovation = jax.vmap(update)(run_beliefs, run_emissions, projected[first:stop])
        updated.append(beliefs)
        innovations.append(innovation)
        first = stop
    innovation = joined(innovations)

    remainder_distance = linalg.dot(remainder, remainder) / noise
    normaliser = jnp.where(present, (y.size - len(columns)) * (gaussian.LOG_TWO_PI + log_noise), 0)
    score = RowScore(
        log_density=jnp.sum(innovation.log_density) - (normaliser + remainder_distance) / 2,
        distance=innovation.distance + remainder_distance,
        scored=present.astype(y.dtype) * y.size,
    )
    return tuple(updated), score, innovation._replace(log_density=jnp.zeros((), y.dtype))


def _split(belief: Belief, like: Sequence[Belief]) -> tuple[tuple[Belief, ...], Array]:
    """Each latent's own belief, and the covariances between latents."""
    latents = []
    first = 0
    for run in like:
        count, size = run.mean.shape
        own = slice(first, first + count * size)
        # The blocks on the diagonal, where the axes are (latent, state, latent, state).
        grid = belief.cov[own, own].reshape(count, size, count, size)
        blocks = linalg.diagonal(grid.transpose(1, 3, 0, 2)).transpose(2, 0, 1)
        latents.append(Belief(mean=belief.mean[own].reshape(count, size), cov=blocks))
        first = own.stop
    return tuple(latents), belief.cov - joined(latents).cov
