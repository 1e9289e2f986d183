"""Models in which a few independent latent processes drive many channels."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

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
    def build_latents(self) -> Sequence[LinearModel]:
        """The latents, in groups of like structure that are each stacked on a first axis.

        A latent has one channel, with no noise or offset, and a proper prior.
        """

    @abc.abstractmethod
    def build_loadings(self) -> FactorLoadings:
        """How the latents' values reach the channels."""

    def mixing(self) -> FactorLoadings:
        """The loading, the offset and the noise variances, as plain arrays."""
        return self._plain().build_loadings()

    def for_each_latent(self, function: Callable[[LinearModel], PyTree]) -> tuple[PyTree, ...]:
        """`function` of every latent, stacked for each group of latents."""
        return tuple(jax.vmap(function)(group) for group in self._plain().build_latents())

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
        return self.build_loadings().emission(self.readout)


def joined(groups: Sequence[PyTree]) -> PyTree:
    """Stacked pytrees as one: vectors end to end, and matrices along the diagonal."""

    def block_diagonal_of(stack: Float[Array, "count rows columns"]) -> Array:
        count, rows, columns = stack.shape
        on_diagonal = jnp.eye(count, dtype=bool)[:, None, :, None]
        blocks = jnp.where(on_diagonal, stack[:, :, None, :], 0)
        return blocks.reshape(count * rows, count * columns)

    def join(*stacks: Array) -> Array:
        if stacks[0].ndim == 2:
            return jnp.concatenate([stack.reshape(-1) for stack in stacks])
        return linalg.block_diagonal([block_diagonal_of(stack) for stack in stacks])

    return jax.tree.map(join, *groups)
