"""Lining CE-BASS's revised anomalies up with the rows that they belong to."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.method import Method, run
from ssjax.core.results import ForwardPass
from ssjax.core.series import Series
from ssjax.models.base import LinearModel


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


def find_anomalies(
    model: LinearModel,
    method: Method,
    series: Series,
    key: PRNGKeyArray | None,
    names: tuple[str, ...],
) -> tuple[Anomalies, ForwardPass]:
    """Run CE-BASS over the series. `names` are its components."""
    done = run(model, method, series, key=key, record=lambda _, step: step.info[:4])
    first_probability, first_size, *lagged = done.records
    pending = done.state.trail.summary(done.state.log_weights, len(names))
    # The oldest slot was reported at the last row, and the others not yet.
    order = jnp.argsort(-done.state.ages)[1:]
    probability, size = (
        jnp.concatenate([reported, rest[order]])[order.size :]
        for reported, rest in zip(lagged, pending, strict=True)
    )
    found = probability, size, first_probability, first_size
    return Anomalies(*found, done.log_likelihood, done.ok, names), done
