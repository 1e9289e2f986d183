"""The step that the robust one-pass filters share: a Kalman update, and then a revision of it."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.trees import select
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.results import Step
from ssjax.core.series import Series
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.robust import screening
from ssjax.filters.robust.bounded_loss import bounded_log_density
from ssjax.math import gaussian
from ssjax.math.gaussian import diffuse
from ssjax.math.gaussian.belief import Belief, Emission, Innovation, with_diffuse_phase
from ssjax.math.linalg import (
    diagonal_matrix,
    dot,
    matmul,
    matvec,
    outer,
    safe_reciprocal,
    safe_sqrt,
)
from ssjax.models.base import LinearModel, TimeDelta

# A diffuse start is open to doubt for this many rows for each diffuse state.
_PROBATION = 10
_SIDEWAYS = 0.02


class RobustInfo(NamedTuple):
    """A robust filter's own outputs."""

    weight: Float[Array, "..."]
    """From 1 for a row taken as it is, or a gap, down to 0. `Cellwise` gives one for each cell."""
    residual: Float[Array, " p"]
    """The standardised residual: independent N(0, 1) on clean data, zero where unscored."""
    precision: Float[Array, " p"]
    """The reciprocal of the variance that each residual was standardised by; zero if unscored."""


class Update(NamedTuple):
    """One Kalman update: what went in and what came out."""

    predicted: Belief
    emission: Emission
    y: Float[Array, " p"]
    kalman: Belief
    innovation: Innovation

    @property
    def observed(self) -> Bool[Array, " p"]:
        """Which cells are present."""
        return ~jnp.isnan(self.y)

    @property
    def correction(self) -> Float[Array, " n"]:
        """The Kalman filter's move `K e`."""
        return matvec(self.innovation.gains.T, self.innovation.residuals)

    @property
    def unit_gains(self) -> Float[Array, "p n"]:
        """Row i is the move for one standard deviation of residual i."""
        innovation = self.innovation
        return safe_sqrt(safe_reciprocal(innovation.precisions))[:, None] * innovation.gains

    def error(self, mean: Float[Array, " n"]) -> Float[Array, " p"]:
        """What a state leaves of `y` unexplained; zero in missing cells."""
        fitted = matvec(self.emission.matrix, mean) + self.emission.offset
        return jnp.where(self.observed, self.y - fitted, 0)


class Revision(NamedTuple):
    """What a robust filter makes of an update."""

    belief: Belief
    weight: Float[Array, "..."]
    innovation: Innovation
    """The source of the step's residuals and log density."""


class RobustFilter(CompiledMethod[GaussianState]):
    """A filter that revises each Kalman update by a rule of its own, which is `_revise`.

    A row that pins down a diffuse state cannot be judged, and takes the Kalman update. The log
    density is the Gaussian forecast's, so it shows outliers in full; `fit` maximises a version
    on which their influence is bounded.
    """

    nonsmooth = True

    @abc.abstractmethod
    def _revise(self, update: Update) -> Revision: ...

    def _rule(self, channels: int) -> Callable[[Update], Revision]:
        """`_revise`. An override can do here, once for a whole loop, what needs no data."""
        return self._revise

    def objective(self, step: Step) -> Float[Array, ""]:
        return bounded_log_density(step.info.residual, step.info.precision)

    def outlying_cells(self, model: LinearModel, data: Series) -> Bool[Array, "series time p"]:
        return screening.outlying_cells(model, self, data)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> GaussianState:
        return GaussianState(model.prior(), Clock.start(model.dtype))

    def advance(
        self, model: LinearModel, state: GaussianState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[GaussianState, Step]:
        transition = model.transition_at(state.clock.row, dt)
        emission = model.emission_at(state.clock.row)
        revise, start = self._rule(y.size), state.belief.start
        probation = 0 if start is None else _PROBATION * start.diffuse.shape[1]
        early = state.belief.in_diffuse_phase | (state.clock.row < probation)

        def advance(belief: Belief) -> tuple[Belief, Step]:
            predicted = gaussian.predict(belief, transition)
            expected = gaussian.observe(predicted, emission)
            update = Update(predicted, emission, y, *gaussian.update(predicted, emission, y))
            revision = revise(update)
            if belief.start is not None:
                revision = _mind_the_start(revision, update, early)
            belief, weight, innovation = revision
            return belief, Step(
                mean=belief.mean,
                cov=belief.reported_cov,
                expected=expected.mean,
                expected_cov=expected.reported_cov,
                log_density=innovation.log_density,
                info=RobustInfo(weight, innovation.standardized, innovation.precisions),
            )

        belief, step = with_diffuse_phase(advance, state.belief, lasts=early)
        return GaussianState(belief, state.clock.tick(dt)), step


def blend(weight: Float[Array, ""], taken: Belief, other: Belief) -> Belief:
    """The weighted average of two means and of two covariances, with `weight` on `taken`."""

    def average(a: Array, b: Array) -> Array:
        return weight * a + (1 - weight) * b

    mean, cov = average(taken.mean, other.mean), average(taken.cov, other.cov)
    if taken.start is None or other.start is None:
        return Belief(mean, cov)
    # Averaging the factors leaves out this much of the average of their squares.
    apart = taken.start.weak - other.start.weak
    cov = cov + weight * (1 - weight) * matmul(apart, apart.T)
    return Belief(mean, cov, taken.start._replace(weak=average(taken.start.weak, other.start.weak)))


def widened(belief: Belief, spread: Float[Array, " n"]) -> Belief:
    """`belief` with `spread spread'` added to its covariance."""
    return belief._replace(cov=belief.cov + outer(spread, spread))


def _mind_the_start(revision: Revision, update: Update, early: Bool[Array, ""]) -> Revision:
    """Keep an outlier among the first rows, which had to be believed, from locking the rest out.

    If a row disagrees with a forecast that rests on one earlier row, either may be the outlier.
    The refused part of the correction then widens the covariance, and the next row decides.
    """
    innovation, correction = update.innovation, update.correction
    # The state's share of the forecast variance: 1/2 or more after one row, near 1/3 after two.
    explained = dot(innovation.score, matvec(update.emission.matrix, correction))
    doubt = jnp.clip(6 * explained * safe_reciprocal(innovation.distance) - 2, 0, 1)
    refused = jnp.where(early, doubt * (update.kalman.mean - revision.belief.mean), 0)
    belief = widened(revision.belief, refused)
    # The earlier row's effect on the states is only roughly along this row's gain.
    belief = belief._replace(cov=belief.cov + diagonal_matrix(_SIDEWAYS * refused**2))
    spent = diffuse.unknown_cells(update.predicted, update.emission.matrix) & update.observed
    plain = Revision(update.kalman, jnp.ones_like(revision.weight), innovation)
    return select(jnp.any(spent), plain, revision._replace(belief=belief))
