"""What the RBPF carries from row to row, and what it reports."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.clock import Clock
from ssjax.filters.start.mixture import MixtureStart
from ssjax.math.gaussian.belief import Belief
from ssjax.models.noise.markov import MixingState

MixingValues: TypeAlias = dict[str, Float[Array, "particles count"]]
"""For each source, the values of every particle's mixing variables."""


class RBPFState(NamedTuple):
    """The weighted particles, each a Kalman filter and its latest mixing variables."""

    beliefs: Belief
    """A stack, with one for each particle."""
    mixing: dict[str, MixingState]
    """For each source, arrays of shape (particles, count)."""
    log_weights: Float[Array, " particles"]
    """Normalised."""
    key: PRNGKeyArray
    clock: Clock
    start: MixtureStart | None = None
    """The robust start, for a diffuse model whose observation noise is not Gaussian."""


class RBPFInfo(NamedTuple):
    """The RBPF's own outputs. A mixing variable multiplies a covariance: large means outlying."""

    observation_mixing: Float[Array, "*p"]
    """Its posterior mean: one number, or one for each channel if they have their own."""
    transition_mixing: Float[Array, "*shocks"]
    """The same for the process noise, whose components are the model's `shock_names`."""
    effective_sample_size: Float[Array, ""]
    """Of the weights after this row. Near 1, the row's results rest on one particle."""
