"""Models in which a few independent latent processes drive many channels."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.factors import FactorLoadings
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta


class FactorModel(LinearModel):
    """A linear model that declares its structure, so that a filter can skip the dense matrices.

    To every other method it is an ordinary model, whose state joins those of the latents.
    """

    orthogonal: eqx.AbstractVar[bool]
    """A promise that the loading has orthonormal columns and all channels have the same noise."""

    @abc.abstractmethod
    def _latents(self) -> Sequence[LinearModel]:
        """Runs of latents, each stacked on a first axis.

        A latent has one channel, with no noise or offset, and a proper prior.
        """

    @abc.abstractmethod
    def _mixing(self) -> FactorLoadings:
        """How the latents' values reach the channels."""

    def mixing(self) -> FactorLoadings:
        """The loading, the offset and the noise variances, as plain arrays."""
        plain: Any = self._plain()
        return plain._mixing()

    def for_each_latent(self, function: Callable[[LinearModel], Any]) -> tuple[Any, ...]:
        """`function` of every latent, stacked for each run of latents."""
        plain: Any = self._plain()
        return tuple(jax.vmap(function)(run) for run in plain._latents())

    @property
    def readout(self) -> Float[Array, "k n"]:
        """The matrix that turns a state into the latents' values: `result.mean @ readout.T`."""
        return joined(self.for_each_latent(lambda latent: latent.emission_at(jnp.int32(0)).matrix))

    def build_prior(self) -> Belief:
        return joined(self.for_each_latent(lambda latent: latent.prior()))

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return joined(self.for_each_latent(lambda latent: latent.build_transition(index, dt)))

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return joined(self.for_each_latent(lambda latent: latent.build_shocks(index, dt)))

    def build_emission(self, index: Index) -> Emission:
        return self._mixing().emission(self.readout)


def joined(runs: Sequence[Any]) -> Any:
    """Stacked pytrees as one: vectors end to end, and matrices along the diagonal."""

    def spread(stack: Array) -> Array:
        count, rows, columns = stack.shape
        own = jnp.eye(count, dtype=bool)[:, None, :, None]
        return jnp.where(own, stack[:, :, None, :], 0).reshape(count * rows, count * columns)

    def join(*stacks: Array) -> Array:
        if stacks[0].ndim == 2:
            return jnp.concatenate([stack.reshape(-1) for stack in stacks])
        return linalg.block_diagonal([spread(stack) for stack in stacks])

    return jax.tree.map(join, *runs)
