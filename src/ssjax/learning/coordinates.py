"""One flat, unconstrained vector for the parameters that a fit learns."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssjax.models.constraints import LENGTH, Constraint
from ssjax.models.parameters import learned_constraints

Params: TypeAlias = Float[Array, " size"]
"""The unconstrained parameters. They have no units, and zero stands for the starting values."""


class RestartDirections(NamedTuple):
    """For each noise and each lengthscale, the change in `Params` that multiplies it by e."""

    noises: Float[Array, "noises size"]
    lengthscales: Float[Array, "lengthscales size"]


class _LearnedLeaf(NamedTuple):
    position: int
    """Its place among the pytree's leaves."""
    start: Array
    constraint: Constraint
    span: slice
    """Its entries in the flat vector."""


def learned_size(start: PyTree) -> int:
    """How many numbers a fit from `start` learns."""
    leaves = zip(jax.tree.leaves(start), learned_constraints(start), strict=True)
    return sum(leaf.size for leaf, constraint in leaves if constraint is not None)


class Coordinates:
    """The map from unconstrained parameters to a pytree like `start`.

    Leaves that are not learned have no coordinate, so no optimizer can touch them.

    Args:
        start: The starting values, whose marks say what is learned.
        unit: The typical size of the data, which scales the parameters that are in its units.
    """

    def __init__(self, start: PyTree, unit: Float[Array, ""]) -> None:
        self._leaves, self._structure = jax.tree.flatten(start)
        self._unit = unit
        self._learned: list[_LearnedLeaf] = []
        self.size = 0
        for position, constraint in enumerate(learned_constraints(start)):
            leaf = self._leaves[position]
            if constraint is None or leaf.size == 0:
                continue
            span = slice(self.size, self.size + leaf.size)
            self._learned.append(
                _LearnedLeaf(position=position, start=leaf, constraint=constraint, span=span)
            )
            self.size = span.stop

    def learned_values(self, params: Params) -> list[Array]:
        """The learned leaves, in natural units."""
        values = []
        for leaf in self._learned:
            unconstrained = params[leaf.span].reshape(leaf.start.shape)
            start = leaf.start.astype(params.dtype)
            values.append(leaf.constraint.apply(unconstrained, start, self._unit))
        return values

    def tree(self, params: Params) -> PyTree:
        """The whole pytree, in natural units."""
        return self._assemble(self.learned_values(params), others=self._leaves)

    def tree_with_zeros(self, values: list[Array]) -> PyTree:
        """A pytree with `values` in place of the learned leaves, and zeros in place of the rest."""
        zeros = [jnp.zeros_like(x) if eqx.is_inexact_array(x) else x for x in self._leaves]
        return self._assemble(values, others=zeros)

    def restart_directions(self) -> RestartDirections:
        """The directions in which the loss can be flat, far from any optimum."""
        return RestartDirections(
            noises=self._directions(lambda constraint: constraint.is_noise),
            lengthscales=self._directions(lambda constraint: constraint == LENGTH),
        )

    def _directions(self, wanted: Callable[[Constraint], bool]) -> Float[Array, "leaves size"]:
        """A row for each wanted leaf, which multiplies that leaf alone by e."""
        dtype = self._unit.dtype
        rows = [jnp.zeros((0, self.size), dtype)]
        for leaf in self._learned:
            if wanted(leaf.constraint):
                own_entries = leaf.constraint.inflation(leaf.start.astype(dtype)).ravel()
                row = jnp.pad(own_entries, (leaf.span.start, self.size - leaf.span.stop))
                rows.append(row[None])
        return jnp.concatenate(rows)

    def _assemble(self, learned: list[Array], others: list[PyTree]) -> PyTree:
        leaves = list(others)
        for leaf, value in zip(self._learned, learned, strict=True):
            leaves[leaf.position] = value
        return self._structure.unflatten(leaves)
