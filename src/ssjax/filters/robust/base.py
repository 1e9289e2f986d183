"""The step that the robust one-pass filters share: a Kalman update, and then a revision of it."""

import abc
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.results import Step
from ssjax.core.scan import SteadySteps
from ssjax.core.series import Series
from ssjax.filters.kalman.base import GaussianFilter, after_diffuse_phase
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.robust import screening
from ssjax.filters.robust.bounded_loss import bounded_log_density
from ssjax.filters.robust.diffuse_start import guard_diffuse_start, is_guarded
from ssjax.filters.robust.update import Revision, Update, UpdateTerms
from ssjax.math import gaussian
from ssjax.models.base import LinearModel, TimeDelta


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
    version on which their influence is bounded.
    """

    nonsmooth = True

    @abc.abstractmethod
    def revise(self, update: Update) -> Revision:
        """Decide what to make of one row, and return `update.revised(...)`.

        It must be a pure JAX function. It is called on missing rows too, where the distance is
        zero and the weight should be 1. A row that identifies a diffuse state cannot be judged,
        and takes the Kalman update whatever is returned.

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

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> GaussianState:
        return GaussianState.start(model)

    def general_step(
        self, model: LinearModel, state: GaussianState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[GaussianState, Step]:
        emission = model.emission_at(state.clock.row)
        predicted = gaussian.predict(state.belief, model.dynamics_at(state.clock.row, dt))
        expected = gaussian.observe(predicted, emission)
        terms = UpdateTerms.of(predicted, emission, y, model.observed_states)
        revision = self.revise(Update(internal=terms))
        self._check_revision(revision)
        if predicted.start is not None:
            revision = guard_diffuse_start(revision, terms, is_guarded(state))
        info = RobustInfo(
            weight=revision.weight,
            residual=revision.innovation.standardized,
            precision=revision.innovation.precisions,
        )
        return GaussianState(belief=revision.belief, clock=state.clock.tick(dt)), Step(
            mean=revision.belief.mean,
            cov=revision.belief.reported_cov,
            expected=expected.mean,
            expected_cov=expected.reported_cov,
            log_density=revision.innovation.log_density,
            info=info,
        )

    def steady_steps(self, model: LinearModel, state: GaussianState) -> SteadySteps | None:
        return after_diffuse_phase(self.general_step, state, lasts=is_guarded)

    def _check_revision(self, returned: object) -> None:
        if not isinstance(returned, Revision):
            kind = "an array" if isinstance(returned, Array) else type(returned).__name__
            raise TypeError(
                f"`{type(self).__name__}.revise` must return `update.revised(weight)`, with "
                f"`mean=` or `belief=` for a state of its own, but returned {kind}."
            )
