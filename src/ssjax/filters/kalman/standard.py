"""The Kalman filter."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.method import overrides, replaces_step, starting_state, warn_of_unused_step
from ssjax.core.plan import Plan
from ssjax.core.results import FilterResult, ForwardPass, SmoothingPass, Step
from ssjax.core.scan import Record, SteadySteps
from ssjax.core.series import Series
from ssjax.filters.kalman import irregular
from ssjax.filters.kalman.base import GaussianFilter
from ssjax.filters.kalman.converged_gain import kalman_scan
from ssjax.filters.kalman.provisional import rows, score, smoother
from ssjax.filters.kalman.smoother import kalman_smooth
from ssjax.filters.kalman.step import (
    GaussianState,
    initial_kalman_state,
    kalman_part,
    kalman_step,
    steady_kalman_steps,
)
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.gp.factor_model import FactorModel


class Kalman(GaussianFilter):
    """The exact filter for a linear-Gaussian model (Kalman 1960).

    With `S = C P C' + R` and `K = P C' S^-1`, the mean moves by `K (y - C m)`. Use it when the
    noise really is Gaussian: one outlier moves the mean without limit. A step costs
    O(n^3 + p n^2), and O(p^3) more if the observation noise is correlated. On a factor model,
    such as `GPFA`, it works on the latents and is linear in p.

    Its faster passes and its smoother rely on its own step. A subclass that overrides `step` gets
    the plain scan and the RTS smoother in their place.
    """

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> Any:
        return initial_kalman_state(model)

    def general_step(
        self, model: LinearModel, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        return kalman_step(model, state, y, dt)

    def steady_steps(self, model: LinearModel, state: Any) -> SteadySteps | None:
        return steady_kalman_steps(model, state)

    def provisional_objective(
        self, model: LinearModel, series: Series, *, fixed_matrices: bool = False
    ) -> tuple[Float[Array, ""], Bool[Array, ""]] | None:
        if not (self._has_provisional_passes(model) and rows.applies(model)):
            return None
        if fixed_matrices and score.applies(model, series):
            return score.log_likelihood(model, series)
        # A loop that stops at the series' length cannot be differentiated.
        filtered = rows.filter_rows(model, series._replace(plan=Plan()))
        return filtered.log_likelihood, filtered.reliable

    def provisional_smoothing(self, model: LinearModel, series: Series) -> SmoothingPass | None:
        return smoother.smooth(model, series) if self._has_provisional_passes(model) else None

    def _has_provisional_passes(self, model: LinearModel) -> bool:
        # A factor model's own steps are linear in its many channels.
        return type(self) is Kalman and not isinstance(model, FactorModel) and model.state_size > 0

    def forward_pass(
        self, model: LinearModel, series: Series, state: Any, record: Record
    ) -> ForwardPass:
        state = kalman_part(state)
        if replaces_step(self, Kalman) or overrides(self, Kalman, "general_step"):
            return super().forward_pass(model, series, state, record)
        only_likelihood = record is None and not overrides(self, Kalman, "objective")
        dense = isinstance(state, GaussianState)
        if only_likelihood and dense and irregular.applies(model, series, state):
            return irregular.likelihood_pass(model, series, state)
        return kalman_scan(model, series, state, record=record, objective=self.objective)

    def smoothing_pass(
        self, model: LinearModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> tuple[Belief, ForwardPass | FilterResult]:
        if replaces_step(self, self._exact_filter()):
            return super().smoothing_pass(model, series, key=key, state=state)
        return kalman_smooth(model, series, starting_state(model, self, series, key, state))

    def outlying_cells(self, model: LinearModel, data: Series) -> Bool[Array, "series time p"]:
        warn_of_unused_step(self, self._exact_filter(), "`em`")
        return jnp.zeros(data.ys.shape, bool)

    def _exact_filter(self) -> type["Kalman"]:
        """The nearest class whose step is known to give the Kalman filter's results."""
        return Kalman
