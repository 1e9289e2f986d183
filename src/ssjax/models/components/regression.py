"""The effect of known covariates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.frames.labels import label_codes
from ssjax.frames.precision import warn_of_lost_variation
from ssjax.frames.read import read_values
from ssjax.math.gaussian.diffuse import exact_zeros_over_time
from ssjax.models.base import Index
from ssjax.models.components.base import Elapsed
from ssjax.models.components.channels import ChannelComponent, CorrelationLike
from ssjax.models.components.covariates import LabelledPerStep
from ssjax.models.constraints import CORRELATION, REAL, SCALE
from ssjax.models.parameters import (
    ParameterLike,
    PerStep,
    checked,
    optional_parameter,
    parameter,
    parameter_shape,
)


class Regression(ChannelComponent):
    """The term `covariates[t] . coefficients`. The states are the coefficients, and start diffuse.

    It takes irregular times.

    Args:
        covariates: Shape (T, k), or (T,) for one. To forecast, include the future rows. If
            both they and the data have an index or dates, these must agree row by row.
        scale: The standard deviation of each coefficient's drift in one unit of time, as one
            number or k. Zero, the default, fixes the coefficients, and `fit` leaves it at zero.
        channels: How many channels have coefficients of their own. With several, `scale` is one
            number or one for each channel.
        correlated: Whether the channels' drifts are, or their correlation matrix.
        name: The component's name in a sum.
    """

    covariates: PerStep = parameter(REAL, learned=False)
    scale: Float[Array, "*k"] = parameter(SCALE)
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)

    def __init__(
        self,
        covariates: Any,
        scale: ParameterLike = 0.0,
        *,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "regression",
    ) -> None:
        read = None if _is_jax_or_marked(covariates) else read_values(covariates, "covariates")
        covariates = covariates if read is None else read.values
        rows = covariates if isinstance(covariates, PerStep) else PerStep(covariates)
        rows = jax.tree.map(lambda x: x[:, None] if x.ndim == 1 else x, rows)
        rows = checked(self, "covariates", rows, ndim=2)
        rows = jax.tree.map(exact_zeros_over_time, rows)
        if read is not None:
            warn_of_lost_variation(read.values, rows.values.dtype, "covariates")
            if read.labels is not None:
                rows = LabelledPerStep(rows.values, label_codes(read.labels))
        self.covariates = rows
        self.name = name
        if channels != 1 or correlated is not False:
            self._set_scales(channels, correlated, scale=scale)
            return
        self._set_scales(channels, correlated, scale=0.0)
        self.scale = checked(self, "scale", scale)
        shape = parameter_shape(self.scale)
        if shape not in ((), (self.state_size,)):
            raise ValueError(
                f"`Regression.scale` must be one number or {self.state_size}, one for each "
                f"covariate, but has shape {shape}."
            )

    @property
    def state_size(self) -> int:
        return self.channels * parameter_shape(self.covariates)[-1]

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "k k"]:
        return jnp.eye(self.state_size, dtype=self.dtype)

    def shock_variances(self, dt: Elapsed) -> Float[Array, "*k"]:
        return self.scale**2 * dt

    def observation_weights(self, index: Index) -> Float[Array, " k"]:
        return self.covariates.at(index)


def _is_jax_or_marked(covariates: Any) -> bool:
    """Whether they are on a device already, or hold a `Fixed` or a `Free` that must be kept."""
    if not isinstance(covariates, list | tuple):
        return isinstance(covariates, jax.Array | eqx.Module)
    nodes = jax.tree.leaves(covariates, is_leaf=lambda node: isinstance(node, eqx.Module))
    return any(isinstance(node, eqx.Module) for node in nodes)
