"""Anomaly scores for a factor model, split by channel and by latent."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.filters import factored
from ssjax.filters.base import Method, Step
from ssjax.filters.kalman import Kalman
from ssjax.inference.scan import run
from ssjax.inference.series import Series, prepare
from ssjax.math import factors, linalg
from ssjax.math.belief import Belief
from ssjax.math.factors import Mixing
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.models.factor_model import FactorModel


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
    ok: Bool[Array, ""]


def explain(
    model: FactorModel,
    ys: Any,
    *,
    method: Method = Kalman(),
    times: Any = None,
    key: PRNGKeyArray | None = None,
    state: Any = None,
) -> Explanation:
    """Score each row of a `GPFA`, and say which latent or channel is behind it (Bock et al. 2022).

    A row is projected onto the loading, `v = (C'C)^-1 C'(y - d)`, with each observed cell weighted
    by its noise. A latent is to blame if its v is far from its forecast, and the sensors are if
    `y - d - C v` is large. Pass `method=Gate()` for the robust scores, whose forecasts do not
    follow an anomaly. The arguments are those of `filter`; a step costs O(D K^2).
    """
    if not isinstance(model, FactorModel):
        raise TypeError(f"`explain` needs a GPFA on its own, but got {type(model).__name__}.")
    return _explain(model, method, prepare(model, ys, times, state), key, state)


class _Explaining(Method):
    """Another method, with the parts of its score as `info`."""

    method: Method

    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> Any:
        return self.method.init(model, key=key)

    def step(self, model: Any, state: Any, y: ArrayLike, *, dt: Any = None) -> tuple[Any, Step]:
        y = jnp.asarray(y)
        if isinstance(state, factored.FactorState):
            forecast = factored.forecast(model, state, dt)
        else:
            # Any method's estimate after a gap is its forecast.
            _, ahead = self.method.step(model, state, jnp.full_like(y, jnp.nan), dt=dt)
            forecast = factors.latent_values(Belief(ahead.mean, ahead.cov), model.readout)
        state, step = self.method.step(model, state, y, dt=dt)
        return state, step._replace(info=(-step.log_density, *_parts(forecast, model.mixing(), y)))


@eqx.filter_jit
def _explain(
    model: FactorModel, method: Method, series: Series, key: PRNGKeyArray | None, state: Any
) -> Explanation:
    done = run(
        model, _Explaining(method), series, key=key, state=state, record=lambda _, step: step.info
    )
    return Explanation._make((*done.records, done.state, done.ok))


def _parts(forecast: Belief, mixing: Mixing, y: Float[Array, " p"]) -> tuple[Array, ...]:
    """The fields of an `Explanation` from `channel_scores` to `source`, for one row."""
    columns, observed = mixing.loading.T, ~jnp.isnan(y)
    errors = (
        jnp.where(observed, y, 0) - mixing.offset - linalg.matvec(mixing.loading, forecast.mean)
    )
    spreads = jnp.sum(linalg.matmul(forecast.cov, columns) * columns, axis=0) + mixing.variances
    channel_scores = jnp.where(observed, _score(errors**2 / spreads, spreads), 0)

    fit = factors.project(mixing, y)
    variances = jnp.where(fit.determined, linalg.diagonal(forecast.cov) + fit.variances, 1)
    squares = jnp.where(fit.determined, (fit.latents - forecast.mean) ** 2 / variances, 0)
    latent_scores = jnp.where(fit.determined, _score(squares, variances), 0)
    error = linalg.safe_sqrt(linalg.dot(fit.remainder**2, mixing.variances))

    outside = _evidence(linalg.dot(fit.remainder, fit.remainder), fit.freedom)
    evidence = jnp.append(outside, _evidence(squares, fit.determined.astype(y.dtype)))
    source = jnp.argmax(evidence).astype(jnp.int32) - 1
    return (
        channel_scores,
        latent_scores,
        error,
        jnp.where(fit.determined, fit.latents, jnp.nan),
        source,
    )


def _score(squares: Array, variances: Array) -> Array:
    return (LOG_TWO_PI + jnp.log(variances) + squares) / 2


def _evidence(distance: Array, freedom: Array) -> Array:
    """Twice the log likelihood ratio for an inflated variance, which compares parts of any size."""
    ratio = jnp.maximum(distance * linalg.safe_reciprocal(freedom), 1)
    return freedom * (ratio - 1 - jnp.log(ratio))
