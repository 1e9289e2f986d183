"""The Kalman step for a factor model, which never forms a matrix of channels by channels.

With an orthogonal loading, a whole row projects onto one observation of each latent, and the
latents are filtered apart (Bruinsma et al. 2020). A partly missing row correlates them, so from
then on they are filtered jointly, as they always are under any other loading.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.filters.base import Clock, Step
from ssjax.math import factors, gaussian, linalg
from ssjax.math.belief import Belief, Emission, Innovation, Transition
from ssjax.math.factors import Mixing, Surprise
from ssjax.math.loops import everywhere, select
from ssjax.models.base import Gap
from ssjax.models.factor_model import FactorModel, joined

Skips: TypeAlias = Callable[[Surprise], Bool[Array, ""]]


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
        latents = model.for_each_latent(lambda latent: latent.prior())
        cross = jnp.zeros((model.state_size, model.state_size), model.dtype)
        return FactorState(latents, cross, jnp.asarray(False), Clock.start(model.dtype))

    @property
    def belief(self) -> Belief:
        """The same distribution, in dense form."""
        mean, cov, _ = joined(self.latents)
        return Belief(mean, cov + self.cross)


class FactorUpdate(NamedTuple):
    """What one row taught. The compiler drops the fields that a caller does not use."""

    surprise: Surprise
    innovation: Innovation
    """In terms of one observation for each latent."""
    skipped: Bool[Array, ""]


def advance(
    model: FactorModel,
    state: FactorState,
    y: Float[Array, " p"],
    dt: Gap,
    skips: Skips = lambda surprise: jnp.asarray(False),
) -> tuple[FactorState, FactorUpdate]:
    """Take in one row, or treat it as missing if `skips` says so."""
    mixing, readout = model.mixing(), model.readout
    transitions, predicted = _predict(model, state, dt)
    emissions = model.for_each_latent(lambda latent: latent.emission_at(jnp.int32(0)))
    # Outside the branches, so that a loop does this once.
    columns, log_noise = mixing.loading.T, jnp.log(mixing.variances[0])

    def apart() -> tuple[tuple[Belief, ...], Array, FactorUpdate]:
        updated, surprise, innovation = _apart(predicted, emissions, mixing, columns, log_noise, y)
        update = FactorUpdate(surprise, innovation, skips(surprise))
        return select(update.skipped, predicted, updated), state.cross, update

    def jointly() -> tuple[tuple[Belief, ...], Array, FactorUpdate]:
        mean, cov, _ = joined(predicted)
        before = Belief(mean, cov + linalg.sandwich(joined(transitions).matrix, state.cross))
        after, surprise, innovation = factors.update(before, readout, mixing, y)
        update = FactorUpdate(surprise, innovation, skips(surprise))
        return *_split(select(update.skipped, before, after), predicted), update

    if model.orthogonal:
        missing = jnp.sum(jnp.isnan(y))
        coupled = state.coupled | ((missing > 0) & (missing < y.size))
        # The joint update is right for any row, so under `vmap` all series take the same branch.
        latents, cross, update = lax.cond(everywhere(~coupled), apart, jointly)
    else:
        coupled, (latents, cross, update) = jnp.asarray(True), jointly()
    return FactorState(latents, cross, coupled, state.clock.tick(dt)), update


def forecast(model: FactorModel, state: FactorState, dt: Gap) -> Belief:
    """The distribution of the latents' values at the next row."""
    transitions, predicted = _predict(model, state, dt)
    emissions = model.for_each_latent(lambda latent: latent.emission_at(jnp.int32(0)))
    mean, cov, _ = joined(list(map(jax.vmap(gaussian.observe), predicted, emissions)))
    ahead = linalg.matmul(model.readout, joined(transitions).matrix)
    return Belief(mean, cov + linalg.sandwich(ahead, state.cross))


def report(
    model: FactorModel, state: FactorState, ahead: Belief, update: FactorUpdate, info: object
) -> Step:
    """What a dense filter would report, from the new state and the latents' forecast."""
    mean, cov, _ = state.belief
    loading, offset, variances = model.mixing()
    expected = gaussian.observe(ahead, Emission(loading, offset, linalg.diagonal_matrix(variances)))
    return Step(mean, cov, expected.mean, expected.cov, update.surprise.log_density, info)


def _predict(
    model: FactorModel, state: FactorState, dt: Gap
) -> tuple[tuple[Transition, ...], tuple[Belief, ...]]:
    transitions = model.for_each_latent(lambda latent: latent.transition_at(state.clock.row, dt))
    return transitions, tuple(map(jax.vmap(gaussian.predict), state.latents, transitions))


def _apart(
    predicted: Sequence[Belief],
    emissions: Sequence[Emission],
    mixing: Mixing,
    columns: Float[Array, "k p"],
    log_noise: Float[Array, ""],
    y: Float[Array, " p"],
) -> tuple[tuple[Belief, ...], Surprise, Innovation]:
    """The update for a row that is whole, or wholly missing."""
    present, noise = ~jnp.isnan(y[0]), mixing.variances[0]
    centred = jnp.where(present, jnp.where(jnp.isnan(y), 0, y) - mixing.offset, 0)
    projected = linalg.matvec(columns, centred)
    remainder = centred - jnp.sum(columns * projected[:, None], axis=0)
    projected = jnp.where(present, projected, jnp.nan)

    def update(belief: Belief, emission: Emission, value: Array) -> tuple[Belief, Innovation]:
        noisy = emission.with_cov(noise[None, None], independent=True)
        return gaussian.update(belief, noisy, value[None])

    found, first = [], 0
    for beliefs, run in zip(predicted, emissions, strict=True):
        values = projected[first : (first := first + beliefs.mean.shape[0])]
        found.append(jax.vmap(update)(beliefs, run, values))
    updated, innovations = zip(*found, strict=True)
    innovation = joined([one._replace(log_density=one.log_density[:, None]) for one in innovations])
    outside = linalg.dot(remainder, remainder) / noise
    volume = jnp.where(present, (y.size - len(columns)) * (gaussian.LOG_TWO_PI + log_noise), 0)
    surprise = Surprise(
        log_density=jnp.sum(innovation.log_density) - (volume + outside) / 2,
        distance=innovation.distance + outside,
        scored=present.astype(y.dtype) * y.size,
    )
    return updated, surprise, innovation._replace(log_density=jnp.zeros_like(outside))


def _split(belief: Belief, like: Sequence[Belief]) -> tuple[tuple[Belief, ...], Array]:
    """Each latent's own belief, and the covariances between latents."""
    latents, first = [], 0
    for run in like:
        count, size = run.mean.shape
        own = slice(first, first := first + count * size)
        grid = belief.cov[own, own].reshape(count, size, count, size)
        blocks = linalg.diagonal(grid.transpose(1, 3, 0, 2)).transpose(2, 0, 1)
        latents.append(Belief(belief.mean[own].reshape(count, size), blocks))
    return tuple(latents), belief.cov - joined(latents).cov
