"""The effect of known covariates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete
from ssjax.models.base import Index, Model
from ssjax.models.components.base import Elapsed
from ssjax.models.components.channels import ChannelComponent, CorrelationLike
from ssjax.models.components.covariates import checked_rows
from ssjax.models.constraints import CORRELATION, REAL, SCALE
from ssjax.models.inputs import (
    CurrentRow,
    InputColumns,
    InputsLike,
    input_layout,
    with_input_values,
)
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

    The covariates either come with the data, as `inputs`, or are held by the model. It takes
    irregular times.

    Args:
        covariates: Shape (T, k), or (T,) for one. To forecast, include the future rows. If
            both they and the data have an index or dates, these must agree row by row.
        scale: The standard deviation of each coefficient's drift in one unit of time, as one
            number or k. Zero, the default, fixes the coefficients, and `fit` leaves it at zero.
        inputs: In place of `covariates`: how many there are, or the names of their columns. Each
            call then takes their values as `inputs`, so one model serves any series and forecast.
        channels: How many channels have coefficients of their own. With several, `scale` is one
            number or one for each channel.
        correlated: True to correlate the channels' drifts, or their correlation matrix.
        name: The component's name in a sum.
    """

    covariates: PerStep | None = parameter(REAL, learned=False)
    scale: Float[Array, "*k"] = parameter(SCALE)
    name: str = eqx.field(static=True)
    correlation: Float[Array, "p p"] | None = optional_parameter(CORRELATION)
    inputs: InputColumns | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        covariates: Any = None,
        scale: ParameterLike = 0.0,
        *,
        inputs: InputsLike | None = None,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "regression",
    ) -> None:
        if (covariates is None) == (inputs is None):
            raise ValueError(
                "Give `Regression` either its `covariates`, or the number or the names of the "
                "`inputs` that will come with the data."
            )
        self.covariates = (
            None if covariates is None else checked_rows(self, "covariates", covariates)
        )
        self.inputs = None if inputs is None else InputColumns.of(inputs)
        self.name = name
        if channels != 1 or correlated is not False:
            self._set_scales(channels, correlated, scale=scale)
            return
        self.channel_count = 1
        self.correlation = None
        self.scale = checked(self, "scale", scale)
        shape = parameter_shape(self.scale)
        if shape not in ((), (self.state_size,)):
            raise ValueError(
                f"`Regression.scale` must be one number or {self.state_size}, one for each "
                f"covariate, but has shape {shape}."
            )

    @property
    def state_size(self) -> int:
        if self.inputs is None:
            return self.channels * parameter_shape(self.covariates)[-1]
        return self.channels * len(self.inputs.names)

    def _channel_state_names(self) -> tuple[str, ...]:
        if self.inputs is None or None in self.inputs.names:
            return super()._channel_state_names()
        return tuple(f"{self.name}.{column}" for column in self.inputs.names)

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "k k"]:
        return jnp.eye(self.state_size, dtype=self.dtype)

    def shock_variances(self, dt: Elapsed) -> Float[Array, "*k"]:
        return self.scale**2 * dt

    def observation_weights(self, index: Index) -> Float[Array, " k"]:
        rows = self.covariates if self.inputs is None else self.inputs
        assert rows is not None
        return rows.at(index)


def known_regressors(model: Model, inputs: Any) -> Float[np.ndarray, "time k"] | None:
    """The concrete regressors of the model's parts, side by side, over the rows that all have."""
    if inputs is not None:
        model = with_input_values(model, input_layout(model), inputs, CurrentRow)
    columns = []
    for part in jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Regression)):
        if isinstance(part, Regression):
            rows = part.covariates if part.inputs is None else part.inputs.rows
            columns += [concrete(leaf) for leaf in jax.tree.leaves(rows)[:1]]
    known = [column for column in columns if column is not None and column.ndim == 2]
    length = min(map(len, known), default=0)
    return np.hstack([column[:length] for column in known]) if length else None
