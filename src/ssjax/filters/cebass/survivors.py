"""Turning the candidates that survive resampling into particles.

A candidate is only a weight and a size. Means and covariances are computed for survivors alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.trees import select
from ssjax.filters.cebass.state import NO_ANOMALY, AnomalyHistory, LatestAnomaly
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import outer


class Survivor(NamedTuple):
    """A chosen candidate, before its anomaly (if any) is applied to its belief."""

    belief: Belief
    """The state now, had there been no anomaly."""
    effect: Float[Array, " n"]
    """How an anomaly of unit size moves that belief's mean."""
    component: Int[Array, ""]
    horizon: Int[Array, ""]
    size: Float[Array, ""]
    """The posterior mean of the anomaly's size; zero if there is none."""
    variance: Float[Array, ""]
    """Its posterior variance; zero if there is none."""
    history: AnomalyHistory
    """The ancestor's, as it stood `horizon` rows ago."""


def apply_anomaly(
    survivor: Survivor, inherited: LatestAnomaly, ages: Int[Array, " slots"]
) -> tuple[Belief, LatestAnomaly, AnomalyHistory]:
    """The particle that a survivor becomes. With no anomaly it keeps the `inherited` one."""
    belief = survivor.belief._replace(
        mean=survivor.belief.mean + survivor.size * survivor.effect,
        cov=survivor.belief.cov + survivor.variance * outer(survivor.effect, survivor.effect),
    )
    own = LatestAnomaly(
        component=survivor.component,
        age=survivor.horizon - 1,
        size=survivor.size,
        cross_cov=survivor.variance * survivor.effect,
    )
    latest = select(survivor.component == NO_ANOMALY, inherited, own)

    # The slots of the rows since the ancestor still hold rows that have left the ring buffer.
    components = jnp.where(ages < survivor.horizon, NO_ANOMALY, survivor.history.components)
    at_latest = ages == latest.age
    history = AnomalyHistory(
        components=jnp.where(at_latest, latest.component, components),
        sizes=jnp.where(at_latest, latest.size, survivor.history.sizes),
    )
    return belief, latest, history
