"""What CE-BASS carries and reports.

Anomalies are numbered by *component*: first one for each channel (additive), then one for each
of the model's shocks (innovative).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.core.clock import Clock
from ssjax.filters.cebass.windows import Window
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import safe_reciprocal

NO_ANOMALY = -1
# Enough rows to tell a small shift from an outlier.
SETTLING_ROWS = 10


class LatestAnomaly(NamedTuple):
    """Each particle's latest anomaly, whose size later observations go on refining."""

    component: Int[Array, " particles"]
    age: Int[Array, " particles"]
    size: Float[Array, " particles"]
    cross: Float[Array, "particles n"]
    """The covariance of the size with the state."""


class AnomalyTrail(NamedTuple):
    """Each particle's anomalies over the last `lag + 1` rows, in a ring."""

    components: Int[Array, "particles slots"]
    sizes: Float[Array, "particles slots"]

    def summary(
        self, log_weights: Float[Array, " particles"], count: int
    ) -> tuple[Float[Array, "slots count"], Float[Array, "slots count"]]:
        """For each slot and component, the probability of an anomaly and its mean size if real."""
        present = self.components[..., None] == jnp.arange(count)
        weights = jnp.where(present, jnp.exp(log_weights)[:, None, None], 0)
        probability = jnp.sum(weights, axis=0)
        size = jnp.sum(weights * self.sizes[..., None], axis=0) * safe_reciprocal(probability)
        return jnp.minimum(probability, 1), size


class Generation(NamedTuple):
    """The particles as they stood before a window, for back-sampling to start from."""

    offsets: Float[Array, "particles n"]
    """Each mean, less the window's centre."""
    factors: Float[Array, "particles n n"]
    log_weights: Float[Array, " particles"]
    scales: Float[Array, " shocks"]
    """The prior scale, as a variance, of an anomaly at the window's first row."""
    trail: AnomalyTrail


class Backlog(NamedTuple):
    """One slot for each of the last rows, in a ring: the window that began there."""

    windows: Window
    generations: Generation
    evidence: Float[Array, " slots"]
    """The log of the prior that the window has no later anomaly, over its data's density."""
    uses: Float[Array, "slots shocks"]
    """At how many horizons an anomaly at the window's first row has been proposed."""
    newest: Int[Array, ""]


class CEBASSState(NamedTuple):
    """The state of CE-BASS. Its size does not depend on how many rows it has seen."""

    beliefs: Belief
    log_weights: Float[Array, " particles"]
    latest: LatestAnomaly
    trail: AnomalyTrail
    ages: Int[Array, " slots"]
    """How many rows back each slot of the trail lies."""
    backlog: Backlog | None
    mean_gap: Float[Array, ""]
    key: PRNGKeyArray
    clock: Clock


class WeightedParticles(NamedTuple):
    """The filtering distribution, as a mixture of Gaussians."""

    weights: Float[Array, " particles"]
    means: Float[Array, "particles n"]
    covs: Float[Array, "particles n n"]


class CEBASSInfo(NamedTuple):
    """CE-BASS's own outputs, with one entry for each channel and then one for each shock."""

    probability: Float[Array, " components"]
    """That this row holds an anomaly, as first seen."""
    size: Float[Array, " components"]
    """The anomaly's mean size if there is one, in the units of its channel or state."""
    lagged_probability: Float[Array, " components"]
    """That the row `lag` rows back held an anomaly, as revised by the rows since."""
    lagged_size: Float[Array, " components"]
    predictive_log_density: Float[Array, ""]
    """Of this row under the last row's particles. `log_density` also has what back-sampling
    corrects about earlier rows, which makes its sum the log of an unbiased likelihood."""
    particles: WeightedParticles | None
