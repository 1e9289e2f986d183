"""The interacting multiple model filter."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import run, starting_state
from ssjax.core.results import FilterResult, SmootherOutputs, SmoothingPass, Step
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_particles
from ssjax.filters.imm.scenario import GivenModes
from ssjax.filters.imm.smoother import ModeBeliefs, kim_smooth
from ssjax.filters.misfit import warn_of_misfit
from ssjax.filters.start.augmented import StartRow
from ssjax.filters.start.mixture import (
    MixtureStart,
    closed_mixture_start,
    restart_after_gross_outliers,
)
from ssjax.filters.start.verdicts import SlotRecord, without_cells
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import (
    AnyTransition,
    Belief,
    Emission,
    Transition,
    with_diffuse_phase,
)
from ssjax.math.sampling.mixtures import collapse, reported_moments, stack_of
from ssjax.math.sampling.resampling import log_probabilities, normalize
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import POSITIVE, SIMPLEX
from ssjax.models.parameters import ParameterLike, as_floats, checked, parameter, unwrap

# With no modes given: the model as it is, and the model with ten times its process noise.
_DEFAULT_TRANSITION_SCALES = (1.0, 10.0)


class IMMState(NamedTuple):
    """A Kalman filter for each mode, and the modes' log probabilities."""

    beliefs: Belief
    log_weights: Float[Array, " modes"]
    clock: Clock
    start: MixtureStart | None = None
    """The robust start, for a diffuse model whose modes scale the observation noise."""


class IMMInfo(NamedTuple):
    """The IMM's own outputs."""

    mode_probabilities: Float[Array, " modes"]
    """Given the observations so far; from `smooth`, given all of them."""


class IMM(CompiledMethod[IMMState]):
    """The interacting multiple model filter (Blom and Bar-Shalom 1988).

    The data switch among a few linear-Gaussian modes by a Markov chain. Each mode has a Kalman
    filter, which starts every step from the mean and covariance of all of them, weighted by the
    chance of having come from each. Use it when you can name the regimes, such as cruising and
    turning. It draws no random numbers, and is an approximation that more time does not improve.
    A step costs one Kalman step for each mode, and O(modes^2 n^2) to mix them.

    The modes are the model with its noises rescaled, and then any `alternatives`. If they differ
    in `observation_scales` and there are no alternatives, the first rows of a diffuse start stay
    open to revision, so that a gross outlier among them is deleted. The smoother is Kim's (1994),
    and gives the modes' probabilities as its `info`.

    Args:
        transition_scales: For each mode, a factor on the process noise's standard deviation.
            With no modes given in any way, (1, 10).
        observation_scales: The same for the observation noise.
        alternatives: Further modes, as models with the same states and channels. Their priors are
            not used, and until a diffuse start is identified neither are their A and C.
        switching: Row i holds the probabilities of the next mode after mode i. One number is the
            probability of staying, with the rest shared equally.
        initial_probabilities: Of the modes at the first observation; equal by default.
    """

    alternatives: tuple[LinearModel, ...]
    transition_scales: Float[Array, "*scaled"] = parameter(POSITIVE, learned=False)
    observation_scales: Float[Array, "*scaled"] = parameter(POSITIVE, learned=False)
    switching: Float[Array, "modes modes"] = parameter(SIMPLEX, learned=False)
    initial_probabilities: Float[Array, " modes"] = parameter(SIMPLEX, learned=False)

    def __init__(
        self,
        *,
        transition_scales: ParameterLike | None = None,
        observation_scales: ParameterLike | None = None,
        alternatives: Sequence[LinearModel] = (),
        switching: ParameterLike = 0.9,
        initial_probabilities: ParameterLike | None = None,
    ) -> None:
        if not isinstance(alternatives, list | tuple) or not all(
            isinstance(model, LinearModel) for model in alternatives
        ):
            raise TypeError(f"`alternatives` must be a list of models, but got {alternatives!r}.")
        if transition_scales is None and observation_scales is None and not alternatives:
            transition_scales = _DEFAULT_TRANSITION_SCALES
        if transition_scales is None:
            transition_scales = 1.0
        if observation_scales is None:
            observation_scales = 1.0
        self.transition_scales = checked(self, "transition_scales", transition_scales)
        self.observation_scales = checked(self, "observation_scales", observation_scales)
        self.alternatives = tuple(alternatives)

        modes = self._scaled_mode_count + len(alternatives)
        # Mapping over the leaves keeps a `Free` or `Fixed` mark around the value.
        switching = jax.tree.map(lambda leaf: _switching_matrix(leaf, modes), as_floats(switching))
        if initial_probabilities is None:
            initial_probabilities = np.full(modes, 1 / modes)
        self.switching = checked(self, "switching", switching)
        self.initial_probabilities = checked(self, "initial_probabilities", initial_probabilities)
        for name, shape in (("switching", (modes, modes)), ("initial_probabilities", (modes,))):
            found = unwrap(getattr(self, name)).shape
            if found != shape:
                raise ValueError(
                    f"With {modes} modes `{name}` must have shape {shape}, but has shape {found}."
                )

    @property
    def _scaled_mode_count(self) -> int:
        """How many modes rescale the model's noises. Raises if the two settings disagree."""
        transition_shape = unwrap(self.transition_scales).shape
        observation_shape = unwrap(self.observation_scales).shape
        array_shapes = {shape for shape in (transition_shape, observation_shape) if shape != ()}
        if not array_shapes:
            return 1
        if len(array_shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in array_shapes):
            raise ValueError(
                "`transition_scales` and `observation_scales` must each be a number or have one "
                f"entry for each mode, but their shapes are {transition_shape} and "
                f"{observation_shape}."
            )
        return math.prod(array_shapes.pop())

    def warn_of_trouble(self, model: LinearModel, result: FilterResult, ys: np.ndarray) -> None:
        warn_of_misfit(self, model, result, ys)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> IMMState:
        for other in self.alternatives:
            if other.state_size != model.state_size or other.channels != model.channels:
                raise ValueError(
                    f"Each of `alternatives` must have the model's {model.state_size} states and "
                    f"{model.channels} channels, but one has {other.state_size} and "
                    f"{other.channels}."
                )
        log_weights, _ = normalize(log_probabilities(self.initial_probabilities))
        start = None
        if self.observation_scales.size > 1 and not self.alternatives:
            shocks = len(model.shock_names)
            start = closed_mixture_start(model.prior(), channels=model.channels, shocks=shocks)
        return IMMState(
            start=start,
            beliefs=stack_of(model.prior(), log_weights.size),
            log_weights=log_weights,
            clock=Clock.start(model.dtype),
        )

    def advance(
        self, model: LinearModel, state: IMMState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[IMMState, Step]:
        # Alternatives may have other structures, and the modes must stack.
        transition_of = model.transition_at if self.alternatives else model.dynamics_at
        mode_transitions = self._of_each_mode(
            transition_of(state.clock.row, dt), state.clock.row, dt
        )
        mode_emissions = self.mode_emissions(model, state.clock.row)
        log_mixing, log_prior = self._predict_modes(state)

        def advance(beliefs: Belief) -> tuple[Belief, tuple[Array, Step]]:
            transitions, emissions = _share_matrices_while_diffuse(
                beliefs, mode_transitions, mode_emissions
            )
            mixed = jax.vmap(collapse, (0, None))(jnp.exp(log_mixing), beliefs)
            predicted = jax.vmap(gaussian.predict)(mixed, transitions)
            forecasts = jax.vmap(gaussian.observe)(predicted, emissions)
            expected, expected_cov = reported_moments(jnp.exp(log_prior), forecasts)

            filtered, innovations = jax.vmap(gaussian.update, (0, 0, None))(predicted, emissions, y)
            log_weights, log_density = normalize(log_prior + innovations.log_density)
            weights = jnp.exp(log_weights)
            mean, cov = reported_moments(weights, filtered)
            step = Step(
                mean=mean,
                cov=cov,
                expected=expected,
                expected_cov=expected_cov,
                # A missing row scores exactly zero, whatever the rounding in the weights' sum.
                log_density=jnp.where(jnp.all(jnp.isnan(y)), 0, log_density),
                info=IMMInfo(mode_probabilities=weights),
            )
            return filtered, (log_weights, step)

        beliefs, (log_weights, step) = with_diffuse_phase(advance, state.beliefs)
        start = state.start
        if start is not None:
            likeliest = jnp.argmax(log_prior)
            row = StartRow(
                row=state.clock.row,
                dynamics=take(mode_transitions, likeliest),
                shock_directions=model.shocks_at(state.clock.row, dt).directions,
                emission=take(mode_emissions, likeliest),
                y=y,
            )
            start, beliefs, step = restart_after_gross_outliers(
                start,
                row,
                before=state.beliefs,
                log_weights=state.log_weights,
                after=beliefs,
                step=step,
            )
        clock = state.clock.tick(dt)
        return IMMState(beliefs=beliefs, log_weights=log_weights, clock=clock, start=start), step

    def smoothing_pass(
        self, model: LinearModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> SmoothingPass:
        if model.predicts_singular_cov:
            raise TypeError(
                "IMM's smoother inverts the predicted covariance, which is singular in a model "
                "with an ARIMA. Use `filter`, or smooth with `CEBASS` or a robust filter."
            )
        start = starting_state(model, self, series, key, state)
        first = start.clock.row

        def record(state: IMMState, step: Step) -> tuple[ModeBeliefs, SlotRecord | None]:
            modes = ModeBeliefs(beliefs=state.beliefs, log_weights=state.log_weights)
            if state.start is None:
                return modes, None
            withdrawn = state.start.withdrawn.astype(series.ys.dtype)
            return modes, SlotRecord(rows=state.start.augmented.rows, values=withdrawn)

        forward = run(model, self, series, state=start, record=record)
        filtered, slots = forward.records
        if slots is not None:
            # The beliefs from before a restart hold the outlier, so filter again without it.
            series = without_cells(series, slots, model.channels + len(model.shock_names), first)
            again = run(model, self, series, state=start._replace(start=None), record=record)
            filtered, _ = again.records

        def transitions_at(
            model: LinearModel, row: Index, dt: TimeDelta, before: Belief
        ) -> Transition:
            transitions = self.mode_transitions(model, row, dt)
            return _share_matrices_while_diffuse(
                before, transitions, self.mode_emissions(model, row)
            )[0]

        log_switching = self._log_switching(first + 1)
        smoothed, weights = kim_smooth(
            model, series, first, filtered, log_switching, transitions_at
        )
        outputs = SmootherOutputs(info=IMMInfo(mode_probabilities=weights))
        return smoothed, forward._replace(records=outputs)

    def draw_scenario(
        self, model: LinearModel, future: Series, state: IMMState, key: PRNGKeyArray
    ) -> tuple[GivenModes, Float[Array, " n"]]:
        state_key, path_key = jax.random.split(key)

        def switch(mode: Array, row: tuple[Index, PRNGKeyArray]) -> tuple[Array, Array]:
            index, key = row
            mode = jax.random.categorical(key, self._log_switching(index)[mode])
            return mode, mode

        steps = len(future.ys)
        rows = (state.clock.row + jnp.arange(steps), jax.random.split(path_key, steps))
        mode, present = draw_from_particles(state_key, state.log_weights, state.beliefs)
        _, modes = lax.scan(switch, mode, rows)
        given = GivenModes(model=model, method=self, modes=modes, first=state.clock.row)
        return given, present

    def _log_switching(self, index: Index) -> Float[Array, "modes modes"]:
        """The log probabilities of the switches into step `index`."""
        switching = self.switching / jnp.sum(self.switching, axis=1, keepdims=True)
        # The initial probabilities are those at row 0, so no switch leads into it.
        no_switch = jnp.eye(len(switching), dtype=switching.dtype)
        return jnp.where(index == 0, log_probabilities(no_switch), log_probabilities(switching))

    def _predict_modes(
        self, state: IMMState
    ) -> tuple[Float[Array, "modes modes"], Float[Array, " modes"]]:
        """The logs of the mixing probabilities, and of each mode's probability at this row.

        Entry (j, i) of the first is the probability of having come from mode i, given mode j now.
        """
        log_switching = self._log_switching(state.clock.row)
        log_mixing, log_prior = jax.vmap(normalize)(log_switching.T + state.log_weights)
        # The log of zero is held as a large finite number. For a mode that cannot be reached it
        # would be added at every row, and overflow.
        log_of_zero = log_probabilities(jnp.zeros_like(log_prior))
        return log_mixing, jnp.maximum(log_prior, log_of_zero)

    def mode_transitions(self, model: LinearModel, index: Index, dt: TimeDelta) -> Transition:
        """Every mode's state equation, stacked."""
        return self._of_each_mode(model.transition_at(index, dt), index, dt)

    def _of_each_mode(
        self, transition: AnyTransition, index: Index, dt: TimeDelta
    ) -> AnyTransition:
        """The model's own `transition` as each scaled mode has it, and then the alternatives'."""
        factors = jnp.broadcast_to(self.transition_scales**2, self._scaled_mode_count)
        modes = [transition._replace(cov=factor * transition.cov) for factor in factors]
        modes += [other.transition_at(index, dt) for other in self.alternatives]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *modes)

    def mode_emissions(self, model: LinearModel, index: Index) -> Emission:
        """Every mode's observation equation, stacked."""
        emission = model.emission_at(index)
        factors = jnp.broadcast_to(self.observation_scales**2, self._scaled_mode_count)
        modes = [
            emission.with_cov(factor * emission.cov, independent=emission.independent)
            for factor in factors
        ]
        modes += [other.emission_at(index) for other in self.alternatives]
        # `independent` is static, so the modes can be stacked only if they agree on it.
        independent = all(mode.independent for mode in modes)
        modes = [mode.with_cov(mode.cov, independent=independent) for mode in modes]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *modes)


def _switching_matrix(switching: Float[Array, "..."], modes: int) -> Float[Array, "modes modes"]:
    """A matrix as it is, or the matrix for one probability of staying."""
    if switching.ndim > 0:
        return switching
    if modes == 1:
        return jnp.ones((1, 1), switching.dtype)
    return jnp.where(jnp.eye(modes, dtype=bool), switching, (1 - switching) / (modes - 1))


def _share_matrices_while_diffuse(
    beliefs: Belief, transitions: AnyTransition, emissions: Emission
) -> tuple[AnyTransition, Emission]:
    """Give every mode the first one's A and C: beliefs mix only if diffuse in the same way."""
    if beliefs.start is None:
        return transitions, emissions
    diffuse = jnp.any(beliefs.start.diffuse != 0)

    def shared(matrices: Array) -> Array:
        return jnp.where(diffuse, matrices[0], matrices)

    emissions = Emission(
        matrix=shared(emissions.matrix),
        offset=emissions.offset,
        cov=emissions.cov,
        independent=emissions.independent,
    )
    return transitions._replace(matrix=jax.tree.map(shared, transitions.matrix)), emissions
