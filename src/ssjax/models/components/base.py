"""The base of the structural components."""

import abc
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta, numbered_names
from ssjax.models.parameters import hook_result, unwrap

Elapsed: TypeAlias = Float[Array, ""] | float
"""A time delta as a number: the Python float 1.0 if the data have no times."""


class Component(LinearModel):
    """One term of a structural model: a signal in one channel, driven by k independent shocks.

        x[t] = A(dt) x[t-1] + D(dt) e[t],  e[t] ~ N(0, diag(v(dt)))        signal = w(t) . x[t]

    A subclass writes `state_size`, `transition_matrix` for A and `shock_variances` for v, and
    declares its numbers with `parameter`. The rest has defaults:

    - `shock_directions`, D: one shock for each state.
    - `observation_weights`, w: the first state.
    - `build_prior`: diffuse. Return `self.stationary_prior()` or a `Belief` for another.
    - `discrete_time`: False. Set it if A and v hold for whole steps only.
    - `name`, `shock_names` and `prior_is_time_invariant`, as in `LinearModel`.

    `dt` is the time since the previous row: 1.0 if the data have no times, and zero for tied
    times. The hooks may return JAX or NumPy arrays or nested lists. Add `Noise` for the
    observation noise.
    """

    @abc.abstractmethod
    def transition_matrix(self, dt: Elapsed) -> ArrayLike:
        """A, of shape (n, n)."""

    @abc.abstractmethod
    def shock_variances(self, dt: Elapsed) -> ArrayLike:
        """v, of shape (k,), or one number for all shocks."""

    def shock_directions(self, dt: Elapsed) -> ArrayLike:
        """D, of shape (n, k): column j is how a unit of shock j moves the states."""
        return np.eye(self.state_size)

    def observation_weights(self, index: Index) -> ArrayLike:
        """w at step `index`, of shape (n,)."""
        return np.eye(self.state_size)[0]

    def build_prior(self) -> Belief:
        return self.diffuse_prior()

    def stationary_prior(self) -> Belief:
        """The distribution that a unit step preserves: mean zero and `P = A P A' + Q`.

        It exists if every eigenvalue of A lies inside the unit circle.
        """
        step = self._plain().build_transition(jnp.asarray(0), None)
        cov = linalg.stationary_cov(step.matrix, step.cov)
        return Belief(mean=jnp.zeros_like(step.offset), cov=cov)

    @property
    def shock_names(self) -> tuple[str, ...]:
        directions = unwrap(self).shock_directions(1.0)
        return numbered_names(self.name, _column_count(directions))

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        return (0,) if self._inherits(Component, "observation_weights", "build_emission") else None

    def _inherits(self, base: type, *hooks: str) -> bool:
        """Whether these hooks are those of `base`, so that what it declares of them still holds."""
        return all(getattr(type(self), hook) is getattr(base, hook) for hook in hooks)

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        n = self.state_size
        matrix = self.transition_matrix(elapsed(dt))
        return Transition(
            matrix=hook_result(self, "transition_matrix", matrix, (n, n)),
            offset=jnp.zeros(n, self.dtype),
            cov=self.build_shocks(index, dt).cov,
        )

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        directions = self.shock_directions(elapsed(dt))
        k = _column_count(directions)
        variances = jnp.asarray(self.shock_variances(elapsed(dt)))
        if variances.ndim == 0:
            variances = jnp.broadcast_to(variances, k)
        return Shocks(
            directions=hook_result(self, "shock_directions", directions, (self.state_size, k)),
            variances=hook_result(self, "shock_variances", variances, (k,)),
        )

    def build_emission(self, index: Index) -> Emission:
        weights = self.observation_weights(index)
        return signal_only(hook_result(self, "observation_weights", weights, (self.state_size,)))


def signal_only(weights: Float[Array, " n"]) -> Emission:
    """The observation `y = weights . x`, with no offset and no noise."""
    return Emission(
        matrix=weights[None],
        offset=jnp.zeros(1, weights.dtype),
        cov=jnp.zeros((1, 1), weights.dtype),
        independent=True,
    )


def elapsed(dt: TimeDelta) -> Elapsed:
    """The time delta as a number, which is one unit unless given."""
    return 1.0 if dt is None else dt


def rotation(angle: Float[Array, ""]) -> Float[Array, "2 2"]:
    """The transition matrix of a sinusoid and its conjugate."""
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    matrix = jnp.array([[cos, sin], [-sin, cos]])
    # cos(pi / 2) rounds to 6e-17, and a diffuse start would take that for a weak observation of
    # a state that is in fact unobserved. So entries within the angle's rounding error become
    # zero. The cap keeps a huge angle from zeroing entries that matter.
    cap = float(jnp.finfo(angle.dtype).eps) ** 0.75
    return linalg.flushed(matrix, jnp.minimum(linalg.rounding_error(jnp.abs(angle), 0), cap))


def _column_count(directions: ArrayLike) -> int:
    array = directions if isinstance(directions, np.ndarray) else jnp.asarray(directions)
    return array.shape[-1] if array.ndim > 1 else 1
