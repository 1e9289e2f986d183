"""Synthetic data from a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend import loops
from ssjax.backend.checks import require_count, require_key
from ssjax.core.rows import by_row
from ssjax.core.series import Series, prepare
from ssjax.math.linalg import matvec, psd_factor, safe_sqrt
from ssjax.models.base import LinearModel
from ssjax.models.noise import Family, Gaussian, markov
from ssjax.models.noise.sources import Conditioned, PerComponent, attach, check_noises
from ssjax.models.parameters import as_floats, cast, unwrap


class Simulation(NamedTuple):
    """A simulated series and the states behind it."""

    states: Float[Array, "time n"]
    observations: Float[Array, "time p"]


def simulate(
    model: LinearModel,
    steps: int | None = None,
    *,
    key: PRNGKeyArray,
    times: Any = None,
    outliers: Mapping[int, ArrayLike] | None = None,
    shifts: Mapping[int, ArrayLike] | None = None,
    observation_noise: Family = Gaussian(),
    transition_noise: Family = Gaussian(),
    correlation: ArrayLike = 0.0,
    kernel: markov.KernelName = "sticky",
    per_component: PerComponent = False,
) -> Simulation:
    """Draw a series of `steps` rows, or one row for each of `times`.

    Diffuse states start at the prior's mean, which is zero for components.

    Args:
        model: How the data arise.
        steps: The number of rows.
        key: A random key.
        times: The time of each row, if they are not one unit apart.
        outliers: For chosen rows, p values to add to that observation alone.
        shifts: For chosen rows, n values to add to the state, which carries them on.
        observation_noise: A family from `ssjax.noise`, with the model's R as its scale matrix.
        transition_noise: A family with the model's Q as its scale matrix.
        correlation: Between the families' mixing variables at one row and at the next.
        kernel: How those variables persist, as in `RBPF`.
        per_component: Whether each channel and each shock has its own, as in `RBPF`.
    """
    if not isinstance(model, LinearModel):
        raise TypeError(f"`simulate` needs a linear-Gaussian model, but got {model!r}.")
    steps = require_count("steps", len(times) if steps is None and times is not None else steps)
    series = prepare(model, np.zeros((steps, model.channels), model.dtype), times)
    outlier_rows = _as_rows("outliers", outliers, steps, model.channels, model.dtype)
    shift_rows = _as_rows("shifts", shifts, steps, model.state_size, model.dtype)
    check_noises(transition_noise, observation_noise, correlation, kernel, per_component)
    noises = transition_noise, observation_noise, as_floats(correlation), kernel, per_component
    return _simulate(model, series, require_key(key, "simulate"), outlier_rows, shift_rows, noises)


def _as_rows(
    name: str, chosen: Mapping[int, ArrayLike] | None, steps: int, width: int, dtype: Any
) -> Float[Array, "time width"]:
    rows = jnp.zeros((steps, width), dtype)
    for row, values in (chosen or {}).items():
        if require_count(f"a row of {name}", row, minimum=0) >= steps:
            raise ValueError(f"`{name}` names row {row}, but there are only {steps} rows.")
        values = jnp.atleast_1d(jnp.asarray(values, dtype))
        if values.shape != (width,):
            raise ValueError(f"`{name}[{row}]` must have {width} values, but has {values.size}.")
        rows = rows.at[row].set(values)
    return rows


@eqx.filter_jit
def _simulate(
    model: LinearModel,
    series: Series,
    key: PRNGKeyArray,
    outliers: Array,
    shifts: Array,
    noises: Any,
) -> Simulation:
    (steps, channels), dtype = series.ys.shape, series.ys.dtype
    model, noises = cast(unwrap((model, noises)), dtype)
    start_key, shock_key, noise_key = jax.random.split(key, 3)
    if sources := attach(model, *noises):
        keys = jax.random.split(jax.random.fold_in(key, 3), len(sources))
        paths = {
            name: source.at(markov.draw_chain(own_key, source.kernel, steps, source.count))
            for own_key, (name, source) in zip(keys, sources.items(), strict=True)
        }
        model = Conditioned(model, paths)
    shock_draws = jax.random.normal(shock_key, (steps, len(model.shock_names)), dtype)
    noise_draws = jax.random.normal(noise_key, (steps, channels), dtype)
    rows, model_at = by_row(model, 0, steps)

    def advance(x: Array, inputs: Any) -> tuple[Array, Simulation]:
        index, dt, row, shock, noise, outlier, shift = inputs
        current = model_at(row)
        transition, emission = current.transition_at(index, dt), current.emission_at(index)
        directions, variances = current.shocks_at(index, dt)
        x = matvec(transition.matrix, x) + transition.offset + shift
        x = x + matvec(directions, safe_sqrt(variances) * shock)
        y = matvec(emission.matrix, x) + emission.offset + outlier
        return x, Simulation(x, y + matvec(psd_factor(emission.cov), noise))

    prior = model.prior()
    start = jax.random.normal(start_key, prior.mean.shape, dtype)
    index = jnp.arange(steps, dtype=jnp.int32)
    inputs = index, series.dts, rows, shock_draws, noise_draws, outliers, shifts
    return loops.scan(advance, prior.mean + matvec(psd_factor(prior.cov), start), inputs)[1]
