"""The interacting multiple model filter."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.results import Step
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Transition, with_diffuse_phase
from ssjax.math.sampling.mixtures import collapse, reported_moments, stack_of
from ssjax.math.sampling.resampling import log_probabilities, normalize
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import POSITIVE, SIMPLEX
from ssjax.models.parameters import ParameterLike, as_floats, checked, parameter, unwrap


class IMMState(NamedTuple):
    """A Kalman filter for each mode, and the modes' log probabilities."""

    beliefs: Belief
    log_weights: Float[Array, " modes"]
    clock: Clock


class IMMInfo(NamedTuple):
    """The IMM's own outputs."""

    mode_probabilities: Float[Array, " modes"]


class IMM(CompiledMethod[IMMState]):
    """The interacting multiple model filter (Blom and Bar-Shalom 1988).

    The data switch among a few linear-Gaussian modes by a Markov chain. Each mode has a Kalman
    filter, which starts every step from the mean and covariance of all of them, weighted by the
    chance of having come from each. Use it when you can name the regimes, such as cruising and
    turning. It draws no random numbers, and is an approximation that more time does not improve.
    A step costs one Kalman step for each mode, and O(modes^2 n^2) to mix them.

    The modes are the model with its noises rescaled, and then any `alternatives`.

    Args:
        transition_scales: For each mode, a factor on the process noise's standard deviation.
            With no modes given in any way, (1, 10).
        observation_scales: The same for the observation noise.
        alternatives: Further modes, as models with the same states and channels. Their priors are
            not used, and until a diffuse start is pinned down neither are their A and C.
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
            transition_scales = (1.0, 10.0)
        scales = [1.0 if x is None else x for x in (transition_scales, observation_scales)]
        self.transition_scales = checked(self, "transition_scales", scales[0])
        self.observation_scales = checked(self, "observation_scales", scales[1])
        self.alternatives = tuple(alternatives)
        modes = self._scaled_modes + len(alternatives)
        switching = jax.tree.map(lambda x: _as_matrix(x, modes), as_floats(switching))
        if initial_probabilities is None:
            initial_probabilities = np.full(modes, 1 / modes)
        self.switching = checked(self, "switching", switching)
        self.initial_probabilities = checked(self, "initial_probabilities", initial_probabilities)
        for name, shape in (("switching", (modes, modes)), ("initial_probabilities", (modes,))):
            if (found := unwrap(getattr(self, name)).shape) != shape:
                raise ValueError(
                    f"With {modes} modes `{name}` must have shape {shape}, but has shape {found}."
                )

    @property
    def _scaled_modes(self) -> int:
        shapes = [x.shape for x in unwrap((self.transition_scales, self.observation_scales))]
        lists = {shape for shape in shapes if shape}
        if len(lists) > 1 or any(len(shape) > 1 or 0 in shape for shape in lists):
            raise ValueError(
                "`transition_scales` and `observation_scales` must each be a number or have one "
                f"entry for each mode, but their shapes are {shapes[0]} and {shapes[1]}."
            )
        return lists.pop()[0] if lists else 1

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> IMMState:
        for other in self.alternatives:
            if (other.state_size, other.channels) != (model.state_size, model.channels):
                raise ValueError(
                    f"Each of `alternatives` must have the model's {model.state_size} states and "
                    f"{model.channels} channels, but one has {other.state_size} and "
                    f"{other.channels}."
                )
        log_weights, _ = normalize(log_probabilities(self.initial_probabilities))
        beliefs = stack_of(model.prior(), log_weights.shape[0])
        return IMMState(beliefs, log_weights, Clock.start(model.dtype))

    def advance(
        self, model: LinearModel, state: IMMState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[IMMState, Step]:
        modes = self._modes(model, state.clock.row, dt)
        stay = jnp.eye(self.switching.shape[0], dtype=y.dtype)
        switching = self.switching / jnp.sum(self.switching, axis=1, keepdims=True)
        log_switching = jnp.where(
            state.clock.row == 0, log_probabilities(stay), log_probabilities(switching)
        )
        origins, log_prior = jax.vmap(normalize)(log_switching.T + state.log_weights)
        # A mode that cannot be reached must not sink any further, or it would overflow.
        log_prior = jnp.maximum(log_prior, log_probabilities(jnp.zeros_like(log_prior)))

        def advance(beliefs: Belief) -> tuple[Belief, tuple[Array, Step]]:
            transitions, emissions = _while_diffuse(beliefs, *modes)
            mixed = jax.vmap(collapse, (0, None))(jnp.exp(origins), beliefs)
            predicted = jax.vmap(gaussian.predict)(mixed, transitions)
            forecasts = jax.vmap(gaussian.observe)(predicted, emissions)
            expected = reported_moments(jnp.exp(log_prior), forecasts)
            beliefs, innovations = jax.vmap(gaussian.update, (0, 0, None))(predicted, emissions, y)
            log_weights, log_density = normalize(log_prior + innovations.log_density)
            weights = jnp.exp(log_weights)
            log_density = jnp.where(jnp.all(jnp.isnan(y)), 0, log_density)
            step = Step(
                *reported_moments(weights, beliefs), *expected, log_density, IMMInfo(weights)
            )
            return beliefs, (log_weights, step)

        beliefs, (log_weights, step) = with_diffuse_phase(advance, state.beliefs)
        return IMMState(beliefs, log_weights, state.clock.tick(dt)), step

    def _modes(self, model: LinearModel, row: Index, dt: TimeDelta) -> tuple[Transition, Emission]:
        """Every mode's transition and emission, stacked."""
        transition, emission = model.transition_at(row, dt), model.emission_at(row)
        scales = self.transition_scales, self.observation_scales
        q, r = (jnp.broadcast_to(scale**2, self._scaled_modes) for scale in scales)
        transitions = [transition._replace(cov=factor * transition.cov) for factor in q]
        transitions += [other.transition_at(row, dt) for other in self.alternatives]
        others = [other.emission_at(row) for other in self.alternatives]
        independent = all(each.independent for each in (emission, *others))
        emissions = [emission.with_cov(f * emission.cov, independent=independent) for f in r]
        emissions += [other.with_cov(other.cov, independent=independent) for other in others]
        return jax.tree.map(lambda *x: jnp.stack(x), *zip(transitions, emissions, strict=True))


def _as_matrix(switching: Array, modes: int) -> Array:
    if switching.ndim or modes == 1:
        return switching if switching.ndim else jnp.ones((1, 1), switching.dtype)
    return jnp.where(jnp.eye(modes, dtype=bool), switching, (1 - switching) / (modes - 1))


def _while_diffuse(
    beliefs: Belief, transitions: Transition, emissions: Emission
) -> tuple[Transition, Emission]:
    """Give every mode the first one's matrices: modes can mix only if unknown in the same way."""
    if beliefs.start is None:
        return transitions, emissions
    diffuse = jnp.any(beliefs.start.diffuse != 0)
    a, c = (jnp.where(diffuse, m[0], m) for m in (transitions.matrix, emissions.matrix))
    emissions = Emission(c, emissions.offset, emissions.cov, emissions.independent)
    return transitions._replace(matrix=a), emissions
