"""One flat, unconstrained vector for the parameters that a fit learns."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssjax.models.constraints import LENGTH, Constraint, Partial
from ssjax.models.parameters import learned_constraints, with_array_parameters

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

    def unconstrained(self, params: Params) -> Array:
        """Its coordinates in its own shape, with zeros for the entries that are held."""
        own = params[self.span]
        if own.size < self.start.size:
            positions = np.flatnonzero(self.constraint.has_coordinate(self.start.shape))
            own = jnp.zeros(self.start.size, params.dtype).at[positions].set(own)
        return own.reshape(self.start.shape)

    def own_entries(self, values: Array) -> Array:
        """The entries of an array of its shape that have a coordinate."""
        has_coordinate = self.constraint.has_coordinate(self.start.shape)
        return values.ravel() if has_coordinate.all() else values[has_coordinate]


def _coordinate_count(leaf: Array, constraint: Constraint | None) -> int:
    return 0 if constraint is None else int(constraint.has_coordinate(leaf.shape).sum())


def learned_size(start: PyTree) -> int:
    """How many numbers a fit from `start` learns."""
    start = with_array_parameters(start)
    return sum(map(_coordinate_count, jax.tree.leaves(start), learned_constraints(start)))


class Coordinates:
    """The map from unconstrained parameters to a pytree like `start`.

    Entries that are not learned have no coordinate, so no optimizer can touch them.

    Args:
        start: The starting values, whose marks say what is learned.
        unit: The typical size of the data, which scales the parameters that are in its units.
        channel_units: That of each channel.
    """

    def __init__(
        self, start: PyTree, unit: Float[Array, ""], channel_units: Float[Array, " p"] | None = None
    ) -> None:
        start = with_array_parameters(start)
        self._leaves, self._structure = jax.tree.flatten(start)
        self._unit = unit
        self._channel_units = channel_units
        self._learned: list[_LearnedLeaf] = []
        self.size = 0
        for position, constraint in enumerate(learned_constraints(start)):
            leaf = self._leaves[position]
            count = _coordinate_count(leaf, constraint)
            if constraint is None or count == 0:
                continue
            span = slice(self.size, self.size + count)
            self._learned.append(
                _LearnedLeaf(position=position, start=leaf, constraint=constraint, span=span)
            )
            self.size = span.stop

    def learned_values(self, params: Params) -> list[Array]:
        """The learned leaves, in natural units."""
        values = []
        for leaf in self._learned:
            # Held entries keep their precision, even if that of the data is lower.
            holds_some = isinstance(leaf.constraint, Partial)
            start = jnp.asarray(leaf.start, None if holds_some else params.dtype)
            values.append(
                leaf.constraint.apply(leaf.unconstrained(params), start, self._unit_of(leaf))
            )
        return values

    def _unit_of(self, leaf: _LearnedLeaf) -> Float[Array, "*p"]:
        whole = leaf.constraint.whole if isinstance(leaf.constraint, Partial) else leaf.constraint
        units = self._channel_units
        if units is not None and whole.by_channel and leaf.start.shape[-1:] == units.shape:
            return units
        return self._unit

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
                own_entries = leaf.own_entries(leaf.constraint.inflation(leaf.start.astype(dtype)))
                row = jnp.pad(own_entries, (leaf.span.start, self.size - leaf.span.stop))
                rows.append(row[None])
        return jnp.concatenate(rows)

    def _assemble(self, learned: list[Array], others: list[PyTree]) -> PyTree:
        leaves = list(others)
        for leaf, value in zip(self._learned, learned, strict=True):
            leaves[leaf.position] = value
        return self._structure.unflatten(leaves)
