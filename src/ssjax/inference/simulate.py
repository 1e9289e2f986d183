"""Synthetic data from a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend import loops
from ssjax.backend.checks import require_count, require_key
from ssjax.core.rows import by_row, with_series_inputs
from ssjax.core.series import Series, prepare
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import matvec, psd_factor, safe_sqrt
from ssjax.models.angles import nearest_turn
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.input_data import read_inputs
from ssjax.models.inputs import input_layout
from ssjax.models.noise import Family, Gaussian, markov
from ssjax.models.noise.sources import Conditioned, PerComponent, attach, check_noises
from ssjax.models.nonlinear import Nonlinear
from ssjax.models.parameters import as_floats, cast, unwrap


class Simulation(NamedTuple):
    """A simulated series and the states behind it."""

    states: Float[Array, "time n"]
    observations: Float[Array, "time p"]


class _NoiseSettings(NamedTuple):
    """The arguments of `simulate` that make its noises other than Gaussian."""

    transition: Family
    observation: Family
    correlation: Array
    kernel: markov.KernelName
    per_component: PerComponent


class _SimulationRow(NamedTuple):
    """What goes into one row."""

    number: Int[Array, ""]
    dt: TimeDelta
    model_row: PyTree
    shock_normals: Float[Array, " k"]
    noise_normals: Float[Array, " p"]
    outlier: Float[Array, " p"]
    shift: Float[Array, " n"]


class _NoisesOf(LinearModel):
    """The linear model whose states and observations are the noises of a nonlinear one."""

    model: Nonlinear

    @property
    def state_size(self) -> int:
        return self.model.state_size

    @property
    def channels(self) -> int:
        return self.model.channels

    @property
    def moves_into_first_step(self) -> bool:
        # The nonlinear model's `transition_at` has already dealt with the first step.
        return True

    def build_prior(self) -> Belief:
        return self.model.prior()

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        cov = self.model.transition_at(index, dt).cov
        return Transition(matrix=jnp.zeros_like(cov), offset=jnp.zeros_like(cov[0]), cov=cov)

    def build_emission(self, index: Index) -> Emission:
        cov = self.model.emission_at(index).cov
        matrix = jnp.zeros((self.channels, self.state_size), cov.dtype)
        return Emission(matrix=matrix, offset=jnp.zeros_like(cov[0]), cov=cov)


def simulate(
    model: LinearModel | Nonlinear,
    steps: int | None = None,
    *,
    key: PRNGKeyArray,
    times: Any = None,
    inputs: Any = None,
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
        outliers: For chosen rows, p values to add to that observation alone.
        shifts: For chosen rows, n values to add to the state, which carries them on.
        observation_noise: A family from `ssjax.noise`, with the model's R as its scale matrix.
        transition_noise: A family with the model's Q as its scale matrix.
        correlation: Between the families' mixing variables at one row and at the next.
        kernel: How those variables persist, as in `RBPF`.
        per_component: Whether each channel and each shock has its own, as in `RBPF`.
    """
    if not isinstance(model, LinearModel | Nonlinear):
        raise TypeError(f"`simulate` needs a linear-Gaussian or Nonlinear model, not {model!r}.")
    if steps is None and times is not None:
        steps = len(times)
    layout = input_layout(model)
    if inputs is not None and layout:
        inputs = read_inputs(layout, inputs, "inputs")
        steps = len(inputs.values) if steps is None else steps
    steps = require_count("steps", steps)
    # The zeros stand in for observations, so that `times` and the model get a filter's checks.
    series = prepare(model, np.zeros((steps, model.channels), model.dtype), times, None, inputs)
    outlier_rows = _dense_rows("outliers", outliers, steps, model.channels, model.dtype)
    shift_rows = _dense_rows("shifts", shifts, steps, model.state_size, model.dtype)
    check_noises(transition_noise, observation_noise, correlation, kernel, per_component)
    noises = _NoiseSettings(
        transition=transition_noise,
        observation=observation_noise,
        correlation=as_floats(correlation),
        kernel=kernel,
        per_component=per_component,
    )
    key = require_key(key, "simulate")
    if isinstance(model, Nonlinear):
        return _simulate_nonlinear(model, series, key, outlier_rows, shift_rows, noises)
    return _simulate(model, series, key, outlier_rows, shift_rows, noises)


def simulate_series(model: LinearModel, series: Series, key: PRNGKeyArray) -> Simulation:
    """`simulate` with its defaults, at the rows of a checked series."""
    noises = _NoiseSettings(
        transition=Gaussian(),
        observation=Gaussian(),
        correlation=jnp.zeros((), series.ys.dtype),
        kernel="sticky",
        per_component=False,
    )
    shifts = jnp.zeros((len(series.ys), model.state_size), series.ys.dtype)
    return _simulate(model, series, key, jnp.zeros_like(series.ys), shifts, noises)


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


@eqx.filter_jit
def _simulate(
    model: LinearModel,
    series: Series,
    key: PRNGKeyArray,
    outliers: Float[Array, "time p"],
    shifts: Float[Array, "time n"],
    noises: _NoiseSettings,
) -> Simulation:
    steps, channels = series.ys.shape
    dtype = series.ys.dtype
    model = with_series_inputs(cast(unwrap(model), dtype), series)
    noises = cast(unwrap(noises), dtype)
    prior_key, shock_key, noise_key = jax.random.split(key, 3)
    mixing_key = jax.random.fold_in(key, 3)
    model = _given_mixing_variables(model, noises, steps, mixing_key)
    model_rows, model_at = by_row(model, 0, steps)

    def draw_row(state: Float[Array, " n"], row: _SimulationRow) -> tuple[Array, Simulation]:
        current = model_at(row.model_row)
        transition = current.transition_at(row.number, row.dt)
        emission = current.emission_at(row.number)
        shocks = current.shocks_at(row.number, row.dt)
        state = matvec(transition.matrix, state) + transition.offset + row.shift
        state = state + matvec(shocks.directions, safe_sqrt(shocks.variances) * row.shock_normals)
        y = matvec(emission.matrix, state) + emission.offset + row.outlier
        y = y + matvec(psd_factor(emission.cov), row.noise_normals)
        return state, Simulation(states=state, observations=y)

    rows = _SimulationRow(
        number=jnp.arange(steps, dtype=jnp.int32),
        dt=series.dts,
        model_row=model_rows,
        shock_normals=jax.random.normal(shock_key, (steps, len(model.shock_names)), dtype),
        noise_normals=jax.random.normal(noise_key, (steps, channels), dtype),
        outlier=outliers,
        shift=shifts,
    )
    _, simulation = loops.scan(draw_row, _draw(prior_key, model.prior()), rows)
    return simulation


@eqx.filter_jit
def _simulate_nonlinear(
    model: Nonlinear,
    series: Series,
    key: PRNGKeyArray,
    outliers: Float[Array, "time p"],
    shifts: Float[Array, "time n"],
    noises: _NoiseSettings,
) -> Simulation:
    """The noises are additive, so they are drawn first, with the outliers and the shifts."""
    steps = len(series.ys)
    model = with_series_inputs(cast(unwrap(model), series.ys.dtype), series)
    prior_key, noise_key = jax.random.split(key)
    added = _simulate(_NoisesOf(model=model), series, noise_key, outliers, shifts, noises)
    model_rows, model_at = by_row(model, 0, steps)

    def draw_row(
        state: Float[Array, " n"], row: tuple[Index, TimeDelta, PyTree, Simulation]
    ) -> tuple[Array, Simulation]:
        number, dt, model_row, noise = row
        current = model_at(model_row)
        state = current.transition_at(number, dt).function(state) + noise.states
        y = current.emission_at(number).function(state) + noise.observations
        y = nearest_turn(y, jnp.zeros_like(y), model.observation_angles)
        return state, Simulation(states=state, observations=y)

    rows = (jnp.arange(steps, dtype=jnp.int32), series.dts, model_rows, added)
    _, simulation = loops.scan(draw_row, _draw(prior_key, model.prior()), rows)
    return simulation


def _draw(key: PRNGKeyArray, belief: Belief) -> Float[Array, " n"]:
    normals = jax.random.normal(key, belief.mean.shape, belief.mean.dtype)
    return belief.mean + matvec(psd_factor(belief.cov), normals)


def _given_mixing_variables(
    model: LinearModel, noises: _NoiseSettings, steps: int, key: PRNGKeyArray
) -> LinearModel:
    """Draw the paths of the noises' mixing variables, given which the model is Gaussian."""
    sources = attach(
        model,
        noises.transition,
        noises.observation,
        noises.correlation,
        noises.kernel,
        noises.per_component,
    )
    if not sources:
        return model
    keys = jax.random.split(key, len(sources))
    paths = {}
    for source_key, (name, source) in zip(keys, sources.items(), strict=True):
        chain = markov.draw_chain(source_key, source.kernel, steps, source.count)
        paths[name] = source.at(chain)
    return Conditioned(model, paths)
