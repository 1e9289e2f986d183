"""The step that the robust one-pass filters share: a Kalman update, and then a revision of it."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require_count
from ssjax.backend.trees import select
from ssjax.core.method import cast_inputs, overrides, starting_state
from ssjax.core.results import FilterResult, ForwardPass, Step
from ssjax.core.scan import Record, SteadySteps, sequential_scan
from ssjax.core.series import Series
from ssjax.filters.kalman.base import GaussianFilter, after_diffuse_phase
from ssjax.filters.kalman.factored import FactorState
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.misfit import warn_of_misfit
from ssjax.filters.robust import screening
from ssjax.filters.robust.bounded_loss import bounded_log_density
from ssjax.filters.robust.diffuse_start import guard_diffuse_start, is_guarded
from ssjax.filters.robust.recovery import RejectedRun, shift_cov
from ssjax.filters.robust.review import review_start
from ssjax.filters.robust.smoother import smooth_without_deleted_cells
from ssjax.filters.robust.state import GatedFactorState, RobustState
from ssjax.filters.robust.update import Revision, Update, UpdateTerms
from ssjax.filters.start.augmented import closed_start, computed_once
from ssjax.frames.notices import warn_caller
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal
from ssjax.models.base import LinearModel, TimeDelta

# A cell counts as rejected below this weight, if its row lies farther out than a usual one.
_REJECTED_WEIGHT = 0.5
# After this many rejected cells in succession a filter is locked out: outliers seldom last so long.
_LOCKED_OUT_RUN = 20


class RobustInfo(NamedTuple):
    """A robust filter's own outputs."""

    weight: Float[Array, "..."]
    """From 1, for a row taken as it is or missing, down to 0. `Cellwise` has one for each cell."""
    residual: Float[Array, " p"]
    """The standardised residual: independent N(0, 1) on clean data, zero where unscored."""
    precision: Float[Array, " p"]
    """The reciprocal of the variance that each residual was standardised by; zero if unscored."""


class RobustFilter(GaussianFilter):
    """A filter that revises each Kalman update. Subclass it and write `revise` for a new rule.

        class Cauchy(ssjax.RobustFilter):
            scale: float = 3.0

            def revise(self, update):
                return update.revised(1 / (1 + update.squared_distance / self.scale**2))

    Every driver can then run it on any linear-Gaussian model, and it can be the `correction` of
    `Extended` or `Unscented`. Settings are fields: floats, arrays or `ssjax.parameter` fields,
    which `revise` sees as traced arrays, and `equinox.field(static=True)` for anything else.

    The log density is the Gaussian forecast's, so it shows outliers in full; `fit` maximises a
    version on which their influence is bounded. The first rows of a diffuse start stay open to
    revision, and a gross outlier among them is deleted if the rule would resist one of its size.

    Args:
        patience: After this many rejected rows in succession, take the series to have moved, and
            accept the next. By default a filter waits until its forecast has grown wide enough.
    """

    patience: int | None = eqx.field(static=True, default=None, kw_only=True)

    nonsmooth = True
    _rejects_rows: ClassVar[bool] = True
    """Whether a low weight means that the state did not follow the row."""

    def __check_init__(self) -> None:
        if self.patience is not None:
            require_count("patience", self.patience)

    @abc.abstractmethod
    def revise(self, update: Update) -> Revision:
        """Decide what to make of one row, and return `update.revised(...)`.

        It must be a pure JAX function. It is called on missing rows too, where the distance is
        zero and the weight should be 1. A row that identifies a diffuse state cannot be judged,
        and takes the Kalman update whatever is returned. During a diffuse start it is also called
        on trial updates, to learn which outliers the rule resists.

        Args:
            update: The Kalman update on this row, with these attributes.

                - `predicted`, `kalman`: the state's `Belief` before and after it.
                - `residual`: the standardised residuals, one for each cell; zero if missing.
                - `squared_distance`: their sum of squares, the squared Mahalanobis distance.
                - `degrees_of_freedom`: the number of cells in that sum.

        Returns:
            One of three, each with a weight from 0 to 1 that is reported as `info.weight`.

            - `update.revised(weight)`: that share of the Kalman update, in mean and covariance.
            - `update.revised(weight, mean=mean)`: this mean, and the Kalman update's covariance.
            - `update.revised(weight, belief=ssjax.Belief(mean, cov))`: this mean and covariance.
        """

    def objective(self, step: Step) -> Float[Array, ""]:
        return bounded_log_density(step.info.residual, step.info.precision)

    def outlying_cells(self, model: LinearModel, data: Series) -> Bool[Array, "series time p"]:
        return screening.outlying_cells(model, self, data)

    def warn_of_trouble(self, model: LinearModel, result: FilterResult, ys: np.ndarray) -> None:
        """Warn if the filter ended rejecting every row, or else out of step with the data."""
        run = getattr(result.state, "run", None)
        longest = 0
        if self.patience is None and isinstance(run, RejectedRun):
            longest = int(np.max(np.asarray(run.length), initial=0))
        if longest >= _LOCKED_OUT_RUN:
            warn_caller(
                f"{type(self).__name__} ended locked out: it rejected the last {longest} "
                "observations of a channel in succession, so its state no longer follows the "
                "data. The series has probably shifted, or the model's noise is too small. Give "
                "the filter `patience=10` to accept a new level after 10 rejected rows."
            )
        else:
            warn_of_misfit(self, model, result, ys)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> Any:
        return self.own_state(model, GaussianState.start(model))

    def own_state(self, model: LinearModel, state: Any) -> Any:
        """The state of any filter that carries one Gaussian, as this filter carries it."""
        if isinstance(state, RobustState):
            return state
        return RobustState(
            belief=state.belief,
            clock=state.clock,
            run=RejectedRun.none(model.channels, state.belief.mean.dtype),
            start=closed_start(state.belief, channels=model.channels),
        )

    def advance(
        self, model: LinearModel, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        own = self.own_state(model, state)
        following, step = super().advance(model, own, y, dt)
        # A caller's loop needs back the kind of state that it gave, unless rows must be counted.
        if self.patience is None and type(state) is type(following.kalman_state):
            return following.kalman_state, step
        return following, step

    def forward_pass(
        self, model: LinearModel, series: Series, state: Any, record: Record
    ) -> ForwardPass:
        # A subclass with steps of its own may have a state of its own too.
        if isinstance(state, GaussianState | FactorState | GatedFactorState):
            state = self.own_state(model, state)
        if overrides(self, RobustFilter, "step", "advance"):
            return super().forward_pass(model, series, state, record)
        return sequential_scan(
            self.general_step,
            model,
            series,
            state,
            record=record,
            objective=self.objective,
            steady=self.steady_steps(model, state),
        )

    def smoothing_pass(
        self, model: LinearModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> tuple[Belief, ForwardPass | FilterResult]:
        plain_model, method = cast_inputs(model, self, series)
        own = starting_state(plain_model, method, series, key, state)
        if isinstance(own, GaussianState):
            own = self.own_state(model, own)
        if not isinstance(own, RobustState) or own.start is None:
            return super().smoothing_pass(model, series, key=key, state=state)
        return smooth_without_deleted_cells(model, self, series, own)

    def general_step(
        self, model: LinearModel, state: RobustState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[RobustState, Step]:
        emission = model.emission_at(state.clock.row)
        dynamics = model.dynamics_at(state.clock.row, dt)
        predicted = gaussian.predict(state.belief, dynamics)
        if state.start is not None:
            predicted = computed_once(predicted)
        expected = gaussian.observe(predicted, emission)
        terms = UpdateTerms.of(predicted, emission, y, model.observed_states)
        if state.start is not None:
            terms = computed_once(terms)
        revision = self.revise(Update(internal=terms))
        self._check_revision(revision)
        if predicted.start is not None:
            revision = guard_diffuse_start(revision, terms, is_guarded(state))
        start = state.start
        if start is not None:
            fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, self)
            revision, start = review_start(fixed.revise, state, dynamics, terms, revision)

        rejected = self._rejected_cells(terms, revision)
        run = state.run.extended(rejected, terms.error(predicted.mean), terms.observed)
        if self.patience is not None:
            overdue = jnp.any(state.run.overdue(self.patience, rejected))
            accepted = self._accept_shift(model, state, dt, terms, revision, rejected)
            revision = select(overdue, accepted, revision)
            if start is not None:
                # The rows before a shift say nothing of those after it.
                afresh = start.cleared()._replace(belief=revision.belief, remaining=start.remaining)
                start = select(overdue & start.is_open, afresh, start)

        info = RobustInfo(
            weight=revision.weight,
            residual=revision.innovation.standardized,
            precision=revision.innovation.precisions,
        )
        clock = state.clock.tick(dt)
        return RobustState(belief=revision.belief, clock=clock, run=run, start=start), Step(
            mean=revision.belief.mean,
            cov=revision.belief.reported_cov,
            expected=expected.mean,
            expected_cov=expected.reported_cov,
            log_density=revision.innovation.log_density,
            info=info,
        )

    def steady_steps(self, model: LinearModel, state: RobustState) -> SteadySteps | None:
        steady = after_diffuse_phase(self.general_step, state, lasts=is_guarded)
        start = state.start
        if steady is None or start is None:
            return steady
        return SteadySteps(
            apply=lambda state, rows: steady.apply(state, rows) & ~state.start.is_open,
            step=steady.step,
            reduce=lambda full: steady.reduce(full)._replace(start=None),
            restore=lambda reduced: steady.restore(reduced)._replace(start=start.cleared()),
        )

    def _rejected_cells(self, terms: UpdateTerms, revision: Revision) -> Bool[Array, " p"]:
        """The cells that count towards `patience`."""
        if not self._rejects_rows:
            return jnp.zeros_like(terms.observed)
        rejected = terms.observed & (revision.weight < _REJECTED_WEIGHT)
        if revision.weight.ndim:
            return rejected
        return rejected & (terms.innovation.distance > terms.innovation.scored)

    def _accept_shift(
        self,
        model: LinearModel,
        state: RobustState,
        dt: TimeDelta,
        terms: UpdateTerms,
        revision: Revision,
        rejected: Bool[Array, " p"],
    ) -> Revision:
        """The Kalman update after a shift, without the rejected cells that are not yet overdue."""
        assert self.patience is not None
        added = shift_cov(
            state.run,
            self.patience,
            rejected=rejected,
            error=terms.error(terms.predicted.mean),
            cov=state.belief.cov,
            transition=model.transition_at(state.clock.row, dt),
            loadings=terms.emission.matrix,
            noise=diagonal(terms.emission.cov),
        )
        widened = state.belief._replace(cov=state.belief.cov + added)
        predicted = gaussian.predict(widened, model.dynamics_at(state.clock.row, dt))
        if revision.weight.ndim:
            accepted = ~rejected | state.run.overdue(self.patience, rejected)
        else:
            accepted = jnp.asarray(True)
        y = jnp.where(accepted, terms.y, jnp.nan)
        belief, _ = gaussian.update(predicted, terms.emission, y, model.observed_states)
        return revision._replace(belief=belief, weight=accepted.astype(y.dtype))

    def _check_revision(self, returned: object) -> None:
        if not isinstance(returned, Revision):
            kind = "an array" if isinstance(returned, Array) else type(returned).__name__
            raise TypeError(
                f"`{type(self).__name__}.revise` must return `update.revised(weight)`, with "
                f"`mean=` or `belief=` for a state of its own, but returned {kind}."
            )
