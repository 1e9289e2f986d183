"""The base of models that wrap another and change only its noise."""

import abc

import equinox as eqx

from ssjax.math.gaussian.belief import Belief, Dynamics
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta


class AlteredModel(LinearModel):
    """A model with the states, channels, shocks and prior of `model`, under other noise.

    A subclass writes `build_transition`, `build_shocks` and `build_emission`, starting from the
    wrapped model's `transition_at`, `shocks_at` and `emission_at`.
    """

    model: LinearModel
    name: str = eqx.field(static=True)

    def __init__(self, model: LinearModel) -> None:
        self.model = model
        self.name = model.name

    @property
    def state_size(self) -> int:
        return self.model.state_size

    @property
    def channels(self) -> int:
        return self.model.channels

    @property
    def shock_names(self) -> tuple[str, ...]:
        return self.model.shock_names

    @property
    def moves_into_first_step(self) -> bool:
        # The wrapped model's `transition_at` has already dealt with the first step.
        return True

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        return self.model.observed_states

    @property
    def predicts_singular_cov(self) -> bool:
        return self.model.predicts_singular_cov

    def dynamics_at(self, index: Index, dt: TimeDelta = None) -> Dynamics:
        altered = self.transition_at(index, dt)
        return self.model.dynamics_at(index, dt)._replace(offset=altered.offset, cov=altered.cov)

    def build_prior(self) -> Belief:
        return self.model.prior()

    @abc.abstractmethod
    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        """The altered process noise, with one shock for each of `shock_names`."""
