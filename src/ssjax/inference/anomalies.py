"""CE-BASS's verdict on every row, and smoothing in the light of it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.cebass.method import CEBASS, component_names
from ssjax.inference.backward import kalman_smooth
from ssjax.inference.scan import Pass, check_method, run
from ssjax.inference.series import Series, prepare
from ssjax.inference.smoothing import smoothed_beliefs
from ssjax.math.belief import Belief, Emission, Transition
from ssjax.math.linalg import diagonal_matrix
from ssjax.models.base import Gap, Index, LinearModel, Shocks
from ssjax.models.parameters import PerStep

# Less likely anomalies are left out of smoothing: a huge one would loosen the fit all the same.
_LEAST_PROBABILITY = 0.05


class Anomalies(eqx.Module):
    """For every row and component, the probability of an anomaly and its mean size if real."""

    probability: Float[Array, "time components"]
    """As revised `lag` rows later, or at the end of the series if that comes first."""
    size: Float[Array, "time components"]
    first_probability: Float[Array, "time components"]
    """As first seen."""
    first_size: Float[Array, "time components"]
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    """The components: each channel, where an anomaly is an outlier, then each of the shocks."""


def anomalies(
    model: LinearModel,
    ys: Any,
    *,
    key: PRNGKeyArray,
    method: CEBASS | None = None,
    times: Any = None,
) -> Anomalies:
    """Run CE-BASS, and line its revised anomalies up with the rows they belong to.

    The arguments are those of `filter`, whose `info` reports each row `lag` rows late.
    """
    method = CEBASS() if method is None else method
    if not isinstance(method, CEBASS):
        raise TypeError(f"`anomalies` needs a CEBASS method, but got {type(method).__name__}.")
    series = prepare(model, ys, times)
    check_method(model, method)
    return _anomalies(model, method, series, key)[0]


@eqx.filter_jit
def _anomalies(
    model: LinearModel, method: CEBASS, series: Series, key: PRNGKeyArray | None
) -> tuple[Anomalies, Pass]:
    done = run(model, method, series, key=key, record=lambda _, step: step.info[:4])
    first_probability, first_size, *lagged = done.records
    names = component_names(model)
    pending = done.state.trail.summary(done.state.log_weights, len(names))
    # The oldest slot was reported at the last row, and the others not yet.
    order = jnp.argsort(-done.state.ages)[1:]
    probability, size = (
        jnp.concatenate([reported, rest[order]])[order.size :]
        for reported, rest in zip(lagged, pending, strict=True)
    )
    found = probability, size, first_probability, first_size
    return Anomalies(*found, done.log_likelihood, done.ok, names), done


class _Loosened(LinearModel):
    """A model with extra variance in chosen components at chosen rows."""

    model: LinearModel
    variances: PerStep
    name: str = eqx.field(static=True, default="loosened")

    @property
    def state_size(self) -> int:
        return self.model.state_size

    @property
    def channels(self) -> int:
        return self.model.channels

    @property
    def _moves_into_first_step(self) -> bool:
        return True

    def _prior(self) -> Belief:
        return self.model.prior()

    def _transition(self, index: Index, dt: Gap) -> Transition:
        transition = self.model.transition_at(index, dt)
        directions = self.model.shocks_at(index, dt).directions
        extra = Shocks(directions, self.variances.at(index)[self.channels :])
        return transition._replace(cov=transition.cov + extra.cov)

    def _emission(self, index: Index) -> Emission:
        emission = self.model.emission_at(index)
        extra = diagonal_matrix(self.variances.at(index)[: self.channels])
        return emission.with_cov(emission.cov + extra, independent=emission.independent)


@smoothed_beliefs.register
def _(
    method: CEBASS, model: Any, series: Series, key: PRNGKeyArray | None, state: Any
) -> tuple[Belief, Pass]:
    """An approximation: the Kalman smoother, with each anomaly's mean square as extra variance."""
    if state is not None:
        raise ValueError("Smoothing with CEBASS needs the series from its start: drop `state`.")
    found, done = _anomalies(model, method, series, key)
    likely = found.probability >= _LEAST_PROBABILITY
    variances = jnp.where(likely, found.probability * found.size**2, 0)
    return kalman_smooth(_Loosened(model=model, variances=PerStep(variances)), series)[0], done
