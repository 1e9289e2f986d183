"""The method for counts."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require_count, require_key
from ssjax.core.method import overrides, starting_state, warn_of_unused_step
from ssjax.core.results import ForwardPass, SmoothingPass, SmoothResult, Step
from ssjax.core.scan import SteadySteps
from ssjax.core.series import Series
from ssjax.core.suitable import refusal
from ssjax.filters.kalman.base import GaussianFilter, after_diffuse_phase
from ssjax.filters.kalman.provisional import rows
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.laplace.likelihood import likelihood_pass, provisional_likelihood
from ssjax.filters.laplace.smoother import smooth_counts, smooth_counts_provisionally
from ssjax.filters.laplace.step import laplace_step
from ssjax.math import gaussian
from ssjax.math.counts.normal_signal import quantiles
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal
from ssjax.models.base import Index, TimeDelta
from ssjax.models.counts import CountModel

# With fewer effective draws than this, a smoothed variance is uncertain by a quarter or more.
_FEWEST_EFFECTIVE_DRAWS = 30


class Laplace(GaussianFilter):
    """Filter and smooth counts by Gaussian approximations (Durbin and Koopman 2012, part II).

    It is the default for a model with `Poisson`, `NegativeBinomial` or `Binomial` observations.

    The filter is online, and carries one Gaussian. For each count it finds the mode of the signal's
    posterior, integrates around it for the count's probability and the posterior's mean and
    variance, and makes the Kalman update that has those moments. A step costs a Kalman step and
    about a hundred exponentials for each channel.

    `smooth`, `log_likelihood` and `fit` find the mode of all the signals at once, in about six
    passes of a Kalman smoother, and take Laplace's approximation there. Where counts are small the
    mode is not the posterior mean, which `draws` gives.

    Args:
        draws: How many draws `smooth` takes for importance sampling, which needs a `key`.
    """

    draws: int = eqx.field(static=True)

    likelihood_failure = (
        "the states have no mode. That happens if a diffuse state sees only zeros, as for a day of "
        "the week without any count, or only successes. Mark those rows as missing, or give the "
        "state a proper prior."
    )

    def __init__(self, draws: int = 0) -> None:
        self.draws = require_count("draws", draws, minimum=0)

    def check_model(self, model: Any) -> None:
        if not isinstance(model, CountModel):
            raise refusal(self, "a model of counts, such as `LocalLevel() + Poisson()`", model)

    def initial_state(self, model: CountModel, key: PRNGKeyArray | None) -> GaussianState:
        return GaussianState.start(model.signal)

    def general_step(
        self, model: Any, state: GaussianState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[GaussianState, Step]:
        return laplace_step(model, state, y, dt)

    def steady_steps(self, model: Any, state: GaussianState) -> SteadySteps | None:
        return after_diffuse_phase(laplace_step, state)

    def likelihood_pass(self, model: Any, series: Series, state: GaussianState) -> ForwardPass:
        if overrides(self, Laplace, "step", "advance", "objective") or not len(series.ys):
            return super().likelihood_pass(model, series, state)
        return likelihood_pass(model, series, state)

    def provisional_objective(
        self, model: CountModel, series: Series, *, fixed_matrices: bool = False
    ) -> tuple[Float[Array, ""], Bool[Array, ""]] | None:
        if type(self) is Laplace and model.channels == 1 and rows.applies(model.signal):
            return provisional_likelihood(model, series)
        return None

    def provisional_smoothing(self, model: CountModel, series: Series) -> SmoothingPass | None:
        if type(self) is Laplace and not self.draws and model.state_size:
            return smooth_counts_provisionally(model, series)
        return None

    def smoothing_pass(
        self, model: CountModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> SmoothingPass:
        warn_of_unused_step(self, Laplace, "its smoother")
        key = require_key(key, "`Laplace` with `draws`") if self.draws else None
        start = starting_state(model, self, series, key, state)
        return smooth_counts(model, series, start, key, self.draws)

    def smoothing_trouble(self, model: CountModel, result: SmoothResult) -> str | None:
        info = result.info
        if self.draws and result.ok and info.effective_sample_size < _FEWEST_EFFECTIVE_DRAWS:
            return (
                f"Only about {float(info.effective_sample_size):.0f} of the {self.draws} draws "
                "carry weight, so the smoothed states are unreliable. Take more `draws`, or none "
                "for the mode. The weights grow uneven with the length of the series."
            )
        return None

    def step_quantiles(
        self, model: CountModel, index: Index, step: Step, probabilities: Float[Array, " q"]
    ) -> Float[Array, "q p"]:
        known = Belief(mean=step.mean, cov=jnp.where(jnp.isinf(step.cov), 0, step.cov))
        signal = gaussian.observe(known, model.signal.emission_at(index))
        unknown = jnp.isinf(diagonal(step.expected_cov))
        variances = jnp.where(unknown, jnp.inf, diagonal(signal.cov))
        return quantiles(model.law_at(index), signal.mean, variances, probabilities)
