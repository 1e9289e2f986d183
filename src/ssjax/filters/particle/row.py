"""The dynamics of one row, for any kind of model that the particle filters take."""

from typing import TypeAlias

import jax.numpy as jnp
from jax.typing import DTypeLike

from ssjax.filters.particle.count_dynamics import CountDynamics
from ssjax.filters.particle.dynamics import GeneralDynamics, LinearDynamics, NonlinearDynamics
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.counts import CountModel
from ssjax.models.general import GeneralModel, When
from ssjax.models.nonlinear import Nonlinear

ParticleModel: TypeAlias = GeneralModel | Nonlinear | LinearModel | CountModel
Dynamics: TypeAlias = GeneralDynamics | LinearDynamics | NonlinearDynamics | CountDynamics


def dynamics_at(model: ParticleModel, row: Index, dt: TimeDelta, dtype: DTypeLike) -> Dynamics:
    """The move into this row, and its observation."""
    if isinstance(model, GeneralModel):
        when = When(row=row, dt=jnp.ones((), dtype) if dt is None else dt)
        return GeneralDynamics(model=model, when=when)
    if isinstance(model, Nonlinear):
        return NonlinearDynamics(
            transition=model.transition_at(row, dt),
            emission=model.emission_at(row),
            state_angles=model.state_angles,
            observation_angles=model.observation_angles,
        )
    if isinstance(model, CountModel):
        return CountDynamics(signal=_linear(model.signal, row, dt), law=model.law_at(row))
    return _linear(model, row, dt)


def _linear(model: LinearModel, row: Index, dt: TimeDelta) -> LinearDynamics:
    return LinearDynamics(transition=model.transition_at(row, dt), emission=model.emission_at(row))
