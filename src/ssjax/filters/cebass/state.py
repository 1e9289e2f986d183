"""What CE-BASS carries from row to row, and what it reports.

Components are numbered channels first, then the model's shocks. The numbers after those stand for
the kinds of joint anomaly, in several components at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.core.clock import Clock
from ssjax.filters.cebass.windows import Window
from ssjax.filters.start.mixture import MixtureStart
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import safe_reciprocal

NO_ANOMALY = -1
"""Stands in place of a component's number."""

SETTLING_ROWS = 10
"""Enough rows to tell a small shift from an outlier."""


class LatestAnomaly(NamedTuple):
    """Each particle's latest anomaly, whose size later observations go on refining."""

    component: Int[Array, "*particles"]
    age: Int[Array, "*particles"]
    """How many rows back it happened; 0 is the last row seen."""
    size: Float[Array, "*particles"]
    """Its posterior mean."""
    cross_cov: Float[Array, "*particles n"]
    """The covariance of the size with the state."""


class AnomalyEstimate(NamedTuple):
    """For each component, the probability of an anomaly and its mean size if there is one."""

    probability: Float[Array, "*rows components"]
    size: Float[Array, "*rows components"]


class AnomalyHistory(NamedTuple):
    """Each particle's anomalies over the last `lag + 1` rows, in a ring buffer."""

    components: Int[Array, "*particles slots"]
    sizes: Float[Array, "*particles slots"]

    def estimate(
        self,
        log_weights: Float[Array, " particles"],
        component_count: int,
        joint_sizes: Float[Array, "slots kinds components"] | None,
    ) -> AnomalyEstimate:
        """The weighted average over particles, for each slot."""
        present = self.components[..., None] == jnp.arange(component_count)
        sizes = self.sizes[..., None]
        if joint_sizes is not None:
            of_kind = self.components[..., None] == component_count + jnp.arange(
                joint_sizes.shape[1]
            )
            joint = jnp.sum(jnp.where(of_kind[..., None], joint_sizes, 0), axis=2)
            sizes = jnp.where(present, sizes, joint)
            present = present | (joint != 0)
        weights = jnp.where(present, jnp.exp(log_weights)[:, None, None], 0)
        probability = jnp.sum(weights, axis=0)
        size = jnp.sum(weights * sizes, axis=0) * safe_reciprocal(probability)
        return AnomalyEstimate(probability=jnp.minimum(probability, 1), size=size)


class WindowAncestors(NamedTuple):
    """The particles as they stood just before a window, for back-sampling to start from."""

    offsets: Float[Array, "particles n"]
    """Each mean, less the window's centre."""
    factors: Float[Array, "particles n n"]
    """A square root of each covariance."""
    log_weights: Float[Array, " particles"]
    scales: Float[Array, " shocks"]
    """The prior scale, as a variance, of an anomaly at the window's first row."""
    history: AnomalyHistory


class WindowBuffer(NamedTuple):
    """A ring buffer with a slot for each recent row, which holds the window that began there."""

    windows: Window
    ancestors: WindowAncestors
    log_rescaling: Float[Array, " slots"]
    """What makes an ancestor's log-weight comparable with those of the current particles.

    It is the sum, over the window's rows before the current one, of the log prior probability of
    no anomaly less the log density by which the particles' weights were normalised.
    """
    horizons_used: Float[Array, "slots shocks"]
    """At how many horizons an anomaly at the window's first row has been proposed."""
    newest: Int[Array, ""]
    """The slot of the window that began at the last row seen."""


class CEBASSState(NamedTuple):
    """The state of CE-BASS. Its size does not depend on how many rows it has seen."""

    beliefs: Belief
    log_weights: Float[Array, " particles"]
    latest: LatestAnomaly
    history: AnomalyHistory
    ages: Int[Array, " slots"]
    """How many rows back each slot of `history` lies."""
    buffer: WindowBuffer | None
    """None if the only horizon is 1, so that nothing is back-sampled."""
    mean_dt: Float[Array, ""]
    """The mean time delta so far, at which the default scales are computed."""
    key: PRNGKeyArray
    clock: Clock
    start: MixtureStart | None = None
    """The robust start; None if the model has no diffuse state."""
    joint_sizes: Float[Array, "slots kinds components"] | None = None
    """The sizes, as first seen, of joint anomalies in `history`; None if none are proposed."""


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
    """None unless the method has `keep_particles`."""
