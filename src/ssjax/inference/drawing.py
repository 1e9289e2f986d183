"""Drawing the states and observations of a series, row after row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssjax.backend import loops
from ssjax.core.rows import by_row, with_series_inputs
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_belief
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import matvec, psd_factor, safe_sqrt
from ssjax.models.angles import nearest_turn
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.counts import CountModel
from ssjax.models.noise import Family, markov
from ssjax.models.noise.sources import Conditioned, PerComponent, attach
from ssjax.models.nonlinear import Nonlinear
from ssjax.models.parameters import cast, unwrap


class Simulation(NamedTuple):
    """A simulated series and the states behind it."""

    states: Float[Array, "time n"]
    """The state at each row."""
    observations: Float[Array, "time p"]
    """The series."""


class NoiseSettings(NamedTuple):
    """The arguments of `simulate` that make its noises other than Gaussian."""

    transition: Family
    observation: Family
    correlation: Array
    kernel: markov.KernelName
    per_component: PerComponent


class Additions(NamedTuple):
    """What is added to each row."""

    outliers: Float[Array, "time p"]
    shifts: Float[Array, "time n"]


class Origin(NamedTuple):
    """Where a series goes on from."""

    row: Index
    """Its first step."""
    state: Float[Array, " n"]
    """The state before that step."""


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


def require_drawable(model: Any, user: str) -> None:
    """Raise unless the model says how to draw an observation."""
    if not isinstance(model, LinearModel | Nonlinear | CountModel):
        raise TypeError(
            f"{user} needs a linear-Gaussian or Nonlinear model, or counts, not a "
            f"{type(model).__name__}."
        )


def draw_series(
    model: LinearModel | Nonlinear | CountModel,
    series: Series,
    key: PRNGKeyArray,
    origin: Origin | None = None,
    additions: Additions | None = None,
    noises: NoiseSettings | None = None,
) -> Simulation:
    """A draw at the rows of `series`, whose observations are ignored.

    By default it starts from the prior, adds nothing, and has Gaussian noises.
    """
    dtype = series.ys.dtype
    model = with_series_inputs(cast(unwrap(model), dtype), series)
    noises = cast(unwrap(noises), dtype)
    if additions is None:
        shifts = jnp.zeros((len(series.ys), model.state_size), dtype)
        additions = Additions(outliers=jnp.zeros_like(series.ys), shifts=shifts)
    if isinstance(model, Nonlinear):
        return _draw_nonlinear(model, series, key, origin, additions, noises)
    if isinstance(model, CountModel):
        return _draw_counts(model, series, key, origin, additions, noises)
    return _draw_linear(model, series, key, origin, additions, noises)


def _draw_linear(
    model: LinearModel,
    series: Series,
    key: PRNGKeyArray,
    origin: Origin | None,
    additions: Additions,
    noises: NoiseSettings | None,
) -> Simulation:
    steps, channels = series.ys.shape
    dtype = series.ys.dtype
    prior_key, shock_key, noise_key = jax.random.split(key, 3)
    mixing_key = jax.random.fold_in(key, 3)
    first, start = origin or (0, draw_from_belief(prior_key, model.prior()))
    if noises is not None:
        model = _given_mixing_variables(model, noises, first, steps, mixing_key)
    model_rows, model_at = by_row(model, first, steps)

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
        number=first + jnp.arange(steps, dtype=jnp.int32),
        dt=series.dts,
        model_row=model_rows,
        shock_normals=jax.random.normal(shock_key, (steps, len(model.shock_names)), dtype),
        noise_normals=jax.random.normal(noise_key, (steps, channels), dtype),
        outlier=additions.outliers,
        shift=additions.shifts,
    )
    _, simulation = loops.scan(draw_row, start, rows)
    return simulation


def _draw_counts(
    model: CountModel,
    series: Series,
    key: PRNGKeyArray,
    origin: Origin | None,
    additions: Additions,
    noises: NoiseSettings | None,
) -> Simulation:
    """The signals first, and then the counts. The outliers are added to the counts."""
    steps = len(series.ys)
    signal_key, count_key = jax.random.split(key)
    of_signal = additions._replace(outliers=jnp.zeros_like(series.ys))
    signals = _draw_linear(model.signal, series, signal_key, origin, of_signal, noises)
    first = 0 if origin is None else origin.row
    model_rows, model_at = by_row(model, first, steps)
    numbers = first + jnp.arange(steps, dtype=jnp.int32)
    laws = jax.vmap(lambda number, row: model_at(row).law_at(number))(numbers, model_rows)
    counts = laws.draw(count_key, signals.observations) + additions.outliers
    counts = jnp.where(laws.is_legal, jnp.clip(counts, 0, laws.largest), jnp.nan)
    return signals._replace(observations=counts)


def _draw_nonlinear(
    model: Nonlinear,
    series: Series,
    key: PRNGKeyArray,
    origin: Origin | None,
    additions: Additions,
    noises: NoiseSettings | None,
) -> Simulation:
    """The noises are additive, so they are drawn first, with the outliers and the shifts."""
    steps = len(series.ys)
    prior_key, noise_key = jax.random.split(key)
    added = _draw_linear(_NoisesOf(model=model), series, noise_key, origin, additions, noises)
    first, start = origin or (0, draw_from_belief(prior_key, model.prior()))
    model_rows, model_at = by_row(model, first, steps)

    def draw_row(
        state: Float[Array, " n"], row: tuple[Index, TimeDelta, PyTree, Simulation]
    ) -> tuple[Array, Simulation]:
        number, dt, model_row, noise = row
        current = model_at(model_row)
        state = current.transition_at(number, dt).function(state) + noise.states
        y = current.emission_at(number).function(state) + noise.observations
        y = nearest_turn(y, jnp.zeros_like(y), model.observation_angles)
        return state, Simulation(states=state, observations=y)

    rows = (first + jnp.arange(steps, dtype=jnp.int32), series.dts, model_rows, added)
    _, simulation = loops.scan(draw_row, start, rows)
    return simulation


def _given_mixing_variables(
    model: LinearModel, noises: NoiseSettings, first: Index | int, steps: int, key: PRNGKeyArray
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
    return Conditioned(model, paths, first)
