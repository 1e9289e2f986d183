"""What the structural components share."""

import abc

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import flushed, rounding_error
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta, diffuse_belief


class Component(LinearModel):
    """One channel with no noise of its own, driven by named shocks; diffuse unless overridden."""

    @abc.abstractmethod
    def _matrix(self, dt: TimeDelta) -> Float[Array, "n n"]:
        """The transition matrix."""

    @abc.abstractmethod
    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks: ...

    def _loading(self, index: Index) -> Float[Array, " n"]:
        """The weights of the states in the observation: the first state alone, by default."""
        return jnp.eye(self.state_size, dtype=self.dtype)[0]

    def build_prior(self) -> Belief:
        n = self.state_size
        return diffuse_belief(jnp.zeros(n, self.dtype), jnp.zeros((n, n), self.dtype), [True] * n)

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        offset = jnp.zeros(self.state_size, self.dtype)
        return Transition(self._matrix(dt), offset, self.build_shocks(index, dt).cov)

    def build_emission(self, index: Index) -> Emission:
        zero = jnp.zeros((1, 1), self.dtype)
        return Emission(self._loading(index)[None], zero[0], zero, independent=True)

    def _independent_shocks(self, variances: ArrayLike) -> Shocks:
        """One shock for each state."""
        n = self.state_size
        return Shocks(jnp.eye(n, dtype=self.dtype), jnp.broadcast_to(variances, n))


def elapsed(dt: TimeDelta) -> Float[Array, ""] | float:
    """The length of a gap, which is one unit unless given."""
    return 1.0 if dt is None else dt


def rotation(angle: Float[Array, ""]) -> Float[Array, "2 2"]:
    """The transition of a sinusoid and its conjugate."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    matrix = jnp.array([[cos, sin], [-sin, cos]])
    # A diffuse start would take the 6e-17 of cos(pi / 2) for a faint sight of a hidden state.
    noise = jnp.minimum(
        rounding_error(jnp.abs(angle), 0), float(jnp.finfo(angle.dtype).eps) ** 0.75
    )
    return flushed(matrix, noise)
