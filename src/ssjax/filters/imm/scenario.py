"""The linear model that holds along one path of the modes."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from ssjax.backend.trees import take
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, TimeDelta


class GivenModes(LinearModel):
    """`model` under an `IMM`, which is in these modes at the steps from `first` on."""

    model: LinearModel
    method: Any
    modes: Int[Array, " steps"]
    first: Int[Array, ""]

    @property
    def state_size(self) -> int:
        return self.model.state_size

    @property
    def channels(self) -> int:
        return self.model.channels

    @property
    def moves_into_first_step(self) -> bool:
        # Each mode's `transition_at` has already dealt with the first step.
        return True

    def build_prior(self) -> Belief:
        return self.model.prior()

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return take(self.method.mode_transitions(self.model, index, dt), self._mode_at(index))

    def build_emission(self, index: Index) -> Emission:
        return take(self.method.mode_emissions(self.model, index), self._mode_at(index))

    def _mode_at(self, index: Index) -> Int[Array, ""]:
        return jnp.take(self.modes, index - self.first, mode="clip")
