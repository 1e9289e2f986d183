"""Synthetic data from a model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import require_count, require_key
from ssjax.core.clock import clock_of
from ssjax.core.series import Series, prepare
from ssjax.core.state_draws import draw_from_state
from ssjax.inference.drawing import (
    Additions,
    NoiseSettings,
    Origin,
    Simulation,
    draw_series,
    require_drawable,
)
from ssjax.models.input_data import read_inputs
from ssjax.models.inputs import input_layout
from ssjax.models.noise import Family, Gaussian, markov
from ssjax.models.noise.sources import PerComponent, check_noises
from ssjax.models.parameters import as_floats, float_dtype
from ssjax.models.parametric import built


def simulate(
    model: Any,
    steps: int | None = None,
    *,
    key: PRNGKeyArray,
    times: Any = None,
    inputs: Any = None,
    state: Any = None,
    outliers: Mapping[int, ArrayLike] | None = None,
    shifts: Mapping[int, ArrayLike] | None = None,
    observation_noise: Family = Gaussian(),
    transition_noise: Family = Gaussian(),
    correlation: ArrayLike = 0.0,
    kernel: markov.KernelName = "sticky",
    per_component: PerComponent = False,
) -> Simulation:
    """Draw a series of `steps` rows, or one row for each of `times` or of `inputs`.

    Diffuse states start at the prior's mean, which is zero for components. Observed angles of a
    `Nonlinear` model lie between -pi and pi.

    Args:
        model: How the data arise.
        steps: The number of rows.
        key: A random key.
        times: The time of each row, if they are not one unit apart.
        inputs: What the model reads at each row, as in `filter`.
        state: A filter's `.state`, to go on from a draw of it. The noises are those given here,
            whichever method made it.
        outliers: For chosen rows, counted from this call's first, p values to add to that
            observation alone. A count is then kept within its range.
        shifts: For chosen rows, n values to add to the state, which carries them on.
        observation_noise: A family from `ssjax.noise`, with the model's R as its scale matrix.
        transition_noise: A family with the model's Q as its scale matrix.
        correlation: Between the families' mixing variables at one row and at the next.
        kernel: How those variables persist, as in `RBPF`.
        per_component: Whether each channel and each shock has its own, as in `RBPF`.
    """
    model = built(model)
    require_drawable(model, "`simulate`")
    if state is not None and clock_of(state) is None:
        raise TypeError("`state` must be a filter's state, with an `ssjax.Clock` as its `clock`.")
    if steps is None and times is not None:
        steps = len(times)
    layout = input_layout(model)
    if inputs is not None and layout:
        inputs = read_inputs(layout, inputs, "inputs")
        steps = len(inputs.values) if steps is None else steps
    steps = require_count("steps", steps)
    # The zeros stand in for observations, so that `times` and the model get a filter's checks.
    dtype = model.dtype if state is None else float_dtype(state)
    series = prepare(model, np.zeros((steps, model.channels), dtype), times, state, inputs)
    additions = Additions(
        outliers=_dense_rows("outliers", outliers, steps, model.channels, dtype),
        shifts=_dense_rows("shifts", shifts, steps, model.state_size, dtype),
    )
    check_noises(transition_noise, observation_noise, correlation, kernel, per_component)
    noises = NoiseSettings(
        transition=transition_noise,
        observation=observation_noise,
        correlation=as_floats(correlation),
        kernel=kernel,
        per_component=per_component,
    )
    return _simulate(model, series, require_key(key, "simulate"), state, additions, noises)


@eqx.filter_jit
def _simulate(
    model: Any,
    series: Series,
    key: PRNGKeyArray,
    state: Any,
    additions: Additions,
    noises: NoiseSettings,
) -> Simulation:
    origin = None
    if state is not None:
        state_key, key = jax.random.split(key)
        origin = Origin(row=state.clock.row, state=draw_from_state(state_key, state))
        if origin.state.shape != (model.state_size,):
            raise ValueError(
                f"`state` is for {len(origin.state)} states, but the model has {model.state_size}."
            )
    return draw_series(model, series, key, origin, additions, noises)


def _dense_rows(
    name: str, chosen: Mapping[int, ArrayLike] | None, steps: int, width: int, dtype: DTypeLike
) -> Float[Array, "time width"]:
    """An array with the values of the `chosen` rows, and zeros in the others."""
    rows = jnp.zeros((steps, width), dtype)
    for row, values in (chosen or {}).items():
        if require_count(f"a row of {name}", row, minimum=0) >= steps:
            raise ValueError(f"`{name}` names row {row}, but there are only {steps} rows.")
        values = jnp.atleast_1d(jnp.asarray(values, dtype))
        if values.shape != (width,):
            raise ValueError(f"`{name}[{row}]` must have {width} values, but has {values.size}.")
        rows = rows.at[row].set(values)
    return rows
