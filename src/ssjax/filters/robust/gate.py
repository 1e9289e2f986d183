"""A Kalman filter that skips unlikely observations."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.trees import select
from ssjax.core.method import overrides
from ssjax.core.results import Step
from ssjax.core.scan import SteadySteps
from ssjax.filters.kalman import factored
from ssjax.filters.kalman.factored import FactorState
from ssjax.filters.robust.base import RobustFilter, RobustInfo
from ssjax.filters.robust.recovery import RejectedRun, shift_cov
from ssjax.filters.robust.state import GatedFactorState
from ssjax.filters.robust.update import Revision, Update
from ssjax.math.gaussian.belief import Innovation
from ssjax.math.gaussian.factors import RowScore, cell_residuals
from ssjax.math.linalg import diagonal, matmul, matvec
from ssjax.math.sampling.chi_square import tail_test
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.constraints import CHANCE, LOWER_BOUND
from ssjax.models.gp.factor_model import FactorModel
from ssjax.models.parameters import ParameterLike, checked, parameter

_DEFAULT_TAIL_PROBABILITY = 1e-4

_RejectionTest: TypeAlias = Callable[[Innovation | RowScore], Bool[Array, ""]]
"""Whether to treat a row with this score as missing."""


class Gate(RobustFilter):
    """Treat a row as missing if the forecast finds it too unlikely (Bock et al., algorithm 1).

    Every other row takes the exact Kalman update, so little is lost on clean data. After a real
    shift the gate stays shut until the forecast has grown wide enough, or `patience` runs
    out. It costs a Kalman step, and with `patience` two.

    Args:
        tail_probability: Skip a row if a clean one would lie as far out, by Mahalanobis distance,
            with less than this probability. It means the same in any units and for any number
            of channels. The default is 1e-4, and 0 skips nothing.
        log_density: Instead, skip a row whose log density is below this, as the paper does with
            log(1e-12). A good value depends on the units and on the number of channels.
        patience: After this many rejected rows in succession, accept a new level.
    """

    tail_probability: Float[Array, ""] | None = parameter(CHANCE, learned=False)
    log_density: Float[Array, ""] | None = parameter(LOWER_BOUND, learned=False)

    def __init__(
        self,
        *,
        tail_probability: ParameterLike | None = None,
        log_density: ParameterLike | None = None,
        patience: int | None = None,
    ) -> None:
        self.patience = patience
        if tail_probability is not None and log_density is not None:
            raise ValueError("A Gate takes `tail_probability` or `log_density`, not both.")
        if log_density is not None:
            self.tail_probability = None
            self.log_density = checked(self, "log_density", log_density, ndim=0)
        else:
            if tail_probability is None:
                tail_probability = _DEFAULT_TAIL_PROBABILITY
            self.tail_probability = checked(self, "tail_probability", tail_probability, ndim=0)
            self.log_density = None

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        rejected = self._rejection_test(terms.y.size)(terms.innovation)
        return Revision(
            belief=select(rejected, terms.predicted, terms.kalman),
            weight=(~rejected).astype(terms.y.dtype),
            innovation=terms.innovation,
        )

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> Any:
        if isinstance(model, FactorModel) and not self._has_own_rule():
            return self.own_state(model, FactorState.start(model))
        return super().initial_state(model, key)

    def own_state(self, model: LinearModel, state: Any) -> Any:
        if not isinstance(state, FactorState | GatedFactorState):
            return super().own_state(model, state)
        if self._has_own_rule():
            raise TypeError(
                f"{type(self).__name__} overrides `revise`, so on a factor model it cannot resume "
                "from the state of `Gate` or `Kalman`. Resume from a state of its own."
            )
        if isinstance(state, GatedFactorState):
            return state
        run = RejectedRun.none(model.channels, state.cross.dtype)
        return GatedFactorState(kalman_state=state, run=run)

    def general_step(
        self, model: LinearModel, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        if not isinstance(state, GatedFactorState):
            return super().general_step(model, state, y, dt)
        assert isinstance(model, FactorModel)
        return self._factored_step(model, state, y, dt, separately=False)

    def steady_steps(self, model: LinearModel, state: Any) -> SteadySteps | None:
        if not isinstance(state, GatedFactorState):
            return super().steady_steps(model, state)
        step = functools.partial(self._factored_step, separately=True)
        steady = factored.separate_steps(model, step)
        if steady is None:
            return None
        return steady._replace(apply=lambda state, rows: steady.apply(state.kalman_state, rows))

    def _factored_step(
        self,
        model: FactorModel,
        state: GatedFactorState,
        y: Float[Array, " p"],
        dt: TimeDelta,
        *,
        separately: bool,
    ) -> tuple[GatedFactorState, Step]:
        """The same step, without a matrix of channels by channels."""
        before = state.kalman_state
        loadings = model.mixing()
        forecast = factored.latent_forecast(model, before, dt)
        after, update = factored.advance(
            model, before, y, dt, separately=separately, skips=self._rejection_test(y.size)
        )
        observed = ~jnp.isnan(y)
        rejected = observed & update.skipped
        error = jnp.where(
            observed, y - loadings.offset - matvec(loadings.loading, forecast.mean), 0
        )
        skipped = update.skipped
        if self.patience is not None:
            added = shift_cov(
                state.run,
                self.patience,
                rejected=rejected,
                error=error,
                cov=before.belief.cov,
                transition=model.transition_at(before.clock.row, dt),
                loadings=matmul(loadings.loading, model.readout),
                noise=loadings.variances,
            )
            widened = _with_added_cov(before, added)
            accepted, _ = factored.advance(model, widened, y, dt, separately=separately)
            overdue = jnp.any(state.run.overdue(self.patience, rejected))
            after = select(overdue, accepted, after)
            skipped = skipped & ~overdue

        residual, precision = cell_residuals(forecast, loadings, y)
        info = RobustInfo(weight=(~skipped).astype(y.dtype), residual=residual, precision=precision)
        run = state.run.extended(rejected, error, observed)
        step = factored.dense_step(model, after, forecast, update, info)
        return GatedFactorState(kalman_state=after, run=run), step

    def _has_own_rule(self) -> bool:
        """Whether a subclass replaces `revise`, which the faster paths here would not call."""
        return overrides(self, Gate, "revise")

    def _rejection_test(self, channels: int) -> _RejectionTest:
        least = self.log_density
        if least is not None:
            return lambda score: (score.log_density < least) & (score.scored > 0)
        assert self.tail_probability is not None
        is_in_tail = tail_test(self.tail_probability, channels)
        return lambda score: is_in_tail(score.distance, score.scored)


def _with_added_cov(state: FactorState, added: Float[Array, "n n"]) -> FactorState:
    """`state` with a covariance added that does not join different latents."""
    latents = []
    first = 0
    for group in state.latents:
        count, size = group.mean.shape
        own = slice(first, first + count * size)
        # The blocks on the diagonal, where the axes are (latent, state, latent, state).
        grid = added[own, own].reshape(count, size, count, size)
        blocks = diagonal(grid.transpose(1, 3, 0, 2)).transpose(2, 0, 1)
        latents.append(group._replace(cov=group.cov + blocks))
        first = own.stop
    return state._replace(latents=tuple(latents))
