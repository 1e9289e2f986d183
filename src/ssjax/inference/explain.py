"""Anomaly scores for a factor model, split by channel and by latent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.eager import compiled, take_rows
from ssjax.core.method import Method, run
from ssjax.core.planning import plan_call
from ssjax.core.results import ForwardPass, Step
from ssjax.core.series import Series, prepare
from ssjax.inference.default_method import method_for
from ssjax.math import linalg
from ssjax.math.gaussian import LOG_TWO_PI, factors
from ssjax.math.gaussian.belief import Belief
from ssjax.math.gaussian.factors import FactorLoadings
from ssjax.models.gp.factor_model import FactorModel
from ssjax.models.parametric import built


class Explanation(NamedTuple):
    """Scores are negative log predictive densities, and zero where there is nothing to score."""

    score: Float[Array, " time"]
    """The score of the whole row."""
    channel_scores: Float[Array, "time p"]
    """The score of each cell under its own marginal forecast."""
    latent_scores: Float[Array, "time k"]
    """The score of each projected latent value under that latent's forecast."""
    projection_error: Float[Array, " time"]
    """The length of what no latent values can explain, in the data's units."""
    projected: Float[Array, "time k"]
    """The latent values that explain the row best; NaN where too few cells are observed."""
    source: Int[Array, " time"]
    """The most surprising part of each row: a latent's index, or -1 for the projection error."""
    state: Any
    """Pass it as `state=` to go on with later rows."""
    ok: Bool[Array, ""]
    """False if the computation failed numerically."""


def explain(
    model: FactorModel,
    ys: Any,
    *,
    method: Method | None = None,
    times: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> Explanation:
    """Score each row of a `GPFA`, and say which latent or channel is behind it (Bock et al. 2022).

    A row is projected onto the loading, `v = (C'C)^-1 C'(y - d)`, with each observed cell weighted
    by its noise. A latent is to blame if its v is far from its forecast, and the sensors are if
    `y - d - C v` is large. Pass `method=Gate()` for the robust scores, whose forecasts do not
    follow an anomaly. The arguments mean what they do in `filter`; a step costs O(D K^2).
    """
    model = built(model)
    method = method_for(model, method)
    if not isinstance(model, FactorModel):
        raise TypeError(f"`explain` needs a GPFA on its own, but got {type(model).__name__}.")
    series = prepare(model, ys, times, state)
    call = plan_call(model, method, series, key, state, skip_padding=True)
    forward = compiled(_explain, call.effort)(model, method, call.series, key, state)
    rows = take_rows(forward.records, slice(len(series.ys)))
    return Explanation(**rows._asdict(), state=forward.state, ok=forward.ok)


class _RowExplanation(NamedTuple):
    """The fields of an `Explanation` that have a value for each row."""

    score: Float[Array, ""]
    channel_scores: Float[Array, " p"]
    latent_scores: Float[Array, " k"]
    projection_error: Float[Array, ""]
    projected: Float[Array, " k"]
    source: Int[Array, ""]


class _Explaining(Method):
    """Another method, with the parts of its score as `info`."""

    method: Method

    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> Any:
        return self.method.init(model, key=key)

    def step(
        self, model: Any, state: Any, y: ArrayLike, *, dt: ArrayLike | None = None
    ) -> tuple[Any, Step]:
        y = jnp.asarray(y)
        # Any method's estimate after a missing row is its forecast.
        _, ahead = self.method.step(model, state, jnp.full_like(y, jnp.nan), dt=dt)
        forecast = factors.latent_values(Belief(mean=ahead.mean, cov=ahead.cov), model.readout)
        state, step = self.method.step(model, state, y, dt=dt)
        info = _explain_row(forecast, model.mixing(), y, score=-step.log_density)
        return state, step._replace(info=info)


def _explain(
    model: FactorModel, method: Method, series: Series, key: PRNGKeyArray | None, state: Any
) -> ForwardPass:
    explaining = _Explaining(method=method)
    return run(model, explaining, series, key=key, state=state, record=lambda _, step: step.info)


def _explain_row(
    forecast: Belief, loadings: FactorLoadings, y: Float[Array, " p"], score: Float[Array, ""]
) -> _RowExplanation:
    observed = ~jnp.isnan(y)
    columns = loadings.loading.T
    signal = linalg.matvec(loadings.loading, forecast.mean)
    errors = jnp.where(observed, y, 0) - loadings.offset - signal
    signal_variances = jnp.sum(linalg.matmul(forecast.cov, columns) * columns, axis=0)
    channel_variances = signal_variances + loadings.variances
    channel_scores = _negative_log_density(errors**2 / channel_variances, channel_variances)

    projection = factors.project(loadings, y)
    determined = projection.determined
    variances = jnp.where(determined, linalg.diagonal(forecast.cov) + projection.variances, 1)
    distances = jnp.where(determined, (projection.latents - forecast.mean) ** 2 / variances, 0)

    remainder = projection.remainder
    of_remainder = _inflation_statistic(linalg.dot(remainder, remainder), projection.freedom)
    of_latents = _inflation_statistic(distances, determined.astype(y.dtype))
    return _RowExplanation(
        score=score,
        channel_scores=jnp.where(observed, channel_scores, 0),
        latent_scores=jnp.where(determined, _negative_log_density(distances, variances), 0),
        projection_error=linalg.safe_sqrt(linalg.dot(remainder**2, loadings.variances)),
        projected=jnp.where(determined, projection.latents, jnp.nan),
        source=jnp.argmax(jnp.append(of_remainder, of_latents)).astype(jnp.int32) - 1,
    )


def _negative_log_density(distances: Array, variances: Array) -> Array:
    return (LOG_TWO_PI + jnp.log(variances) + distances) / 2


def _inflation_statistic(distance: Array, freedom: Array) -> Array:
    """Twice the log likelihood ratio for an inflated variance, which compares parts of any size."""
    ratio = jnp.maximum(distance * linalg.safe_reciprocal(freedom), 1)
    return freedom * (ratio - 1 - jnp.log(ratio))
