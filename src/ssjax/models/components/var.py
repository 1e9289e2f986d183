"""Vector autoregressions."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.math import autoregression, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, TimeDelta, numbered_names
from ssjax.models.components.base import Component, Elapsed
from ssjax.models.components.channels import (
    CorrelationLike,
    channel_cov,
    checked_correlation,
    one_for_each_channel,
)
from ssjax.models.components.means import with_starting_mean
from ssjax.models.constraints import CORRELATION, LAG_MATRICES, MEAN, SCALE
from ssjax.models.parameters import (
    ParameterLike,
    as_floats,
    axis_size,
    checked,
    float_dtype,
    parameter,
    parameter_shape,
)


class VAR(Component):
    """The process `z[t] - mean = sum coefficients[i] (z[t-1-i] - mean) + e[t]` (Lutkepohl 2005).

    Use it when the channels lead and follow each other. It is a whole model, and adds to other
    components. It starts at its stationary distribution, so the likelihood is exact, also with
    gaps, and `fit` keeps it stationary. It has no meaning for irregular times. The states are
    `z - mean` at the latest `order` rows, the newest first.

    Args:
        order: The number of lags.
        channels: The number p of channels.
        coefficients: Shape (order, p, p); zeros by default. Entry (i, j) of a lag's matrix is the
            effect of channel j on channel i. They give `order` and `channels` if those are absent.
        scale: The standard deviation of the shocks: one number, or one for each channel.
        correlated: True to correlate the channels' shocks, or their correlation matrix.
        mean: One number, or one for each channel. Pass None if another component sets the level.
        name: The component's name in a sum.
    """

    coefficients: Float[Array, "order p p"] = parameter(LAG_MATRICES)
    mean: Float[Array, " p"] | None = parameter(MEAN)
    scale: Float[Array, " p"] = parameter(SCALE)
    correlation: Float[Array, "p p"] | None = parameter(CORRELATION)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        order: int | None = None,
        channels: int | None = None,
        *,
        coefficients: ParameterLike | None = None,
        scale: ParameterLike = 1.0,
        correlated: CorrelationLike = True,
        mean: ParameterLike | None = 0.0,
        name: str = "var",
    ) -> None:
        given = None if coefficients is None else as_floats(coefficients)
        order, channels = _order_and_channels(order, channels, given)
        self.scale = one_for_each_channel(self, "scale", scale, channels)
        dtype = float_dtype(self.scale)
        shape = (order, channels, channels)
        matrices = np.zeros(shape, dtype) if given is None else given
        self.coefficients = checked(
            self, "coefficients", jax.tree.map(lambda leaf: leaf.reshape(shape), matrices)
        )
        if correlated is True and channels == 1:
            correlated = False
        self.correlation = checked_correlation(
            self, "correlation", correlated, channels, self.scale
        )
        if type(mean) is float:
            # A plain number, such as the default, must not widen a float32 model.
            mean = np.asarray(mean, dtype)
        self.mean = None if mean is None else one_for_each_channel(self, "mean", mean, channels)
        self.name = name

    @property
    def order(self) -> int:
        """The number of lags."""
        return axis_size(self.coefficients, axis=-3)

    @property
    def channels(self) -> int:
        return axis_size(self.coefficients, axis=-1)

    @property
    def state_size(self) -> int:
        return self.order * self.channels

    @property
    def shock_names(self) -> tuple[str, ...]:
        return numbered_names(self.name, self.channels)

    @property
    def discrete_time(self) -> bool:
        return True

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        return tuple(range(self.channels)) if self._inherits(VAR, "build_emission") else None

    def centred_on(self, means: Float[Array, " p"]) -> Self:
        return with_starting_mean(self, means)

    def build_prior(self) -> Belief:
        return self.stationary_prior()

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "n n"]:
        return autoregression.companion_matrix(self.coefficients)

    # Correlated shocks are made independent in the order of the channels.

    def shock_directions(self, dt: Elapsed) -> Float[Array, "n p"]:
        loadings, _ = linalg.ldl(channel_cov(self.scale, self.correlation))
        return jnp.pad(loadings, ((0, self.state_size - self.channels), (0, 0)))

    def shock_variances(self, dt: Elapsed) -> Float[Array, " p"]:
        return linalg.ldl(channel_cov(self.scale, self.correlation))[1]

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        n = self.state_size
        return Transition(
            matrix=self.transition_matrix(1.0),
            offset=jnp.zeros(n, self.dtype),
            cov=jnp.pad(channel_cov(self.scale, self.correlation), (0, n - self.channels)),
        )

    def build_emission(self, index: Index) -> Emission:
        p = self.channels
        return Emission(
            matrix=jnp.eye(p, self.state_size, dtype=self.dtype),
            offset=jnp.zeros(p, self.dtype) if self.mean is None else self.mean,
            cov=jnp.zeros((p, p), self.dtype),
            independent=True,
        )


def _order_and_channels(order: Any, channels: Any, coefficients: Any) -> tuple[int, int]:
    if coefficients is None:
        if channels is None:
            raise ValueError("Say how many `channels` the VAR has, or give its `coefficients`.")
        order = 1 if order is None else order
        return require_count("order", order), require_count("channels", channels)
    found = parameter_shape(coefficients)
    # A single matrix is that of the only lag.
    shape = (1, *found) if len(found) == 2 else found
    if len(shape) == 3 and 0 not in shape:
        order = shape[0] if order is None else order
        channels = shape[1] if channels is None else channels
        if shape == (order, channels, channels):
            return shape[0], shape[1]
    raise ValueError(
        f"`VAR.coefficients` must have shape ({order or 'order'}, {channels or 'p'}, "
        f"{channels or 'p'}), a square matrix for each lag, but has shape {found}."
    )
