"""One flat, unconstrained vector for the parameters that a fit may move."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssjax.models.constraints import LENGTH, Constraint
from ssjax.models.parameters import learned_constraints


class Probes(NamedTuple):
    """For each noise and each lengthscale, the move that makes it e times as large."""

    noises: Float[Array, "noises size"]
    lengths: Float[Array, "lengths size"]


class Coordinates:
    """Maps a vector of moves to a pytree like `start`; zero gives `start` itself.

    Frozen leaves have no coordinate, so no optimizer can touch them.
    """

    def __init__(self, start: PyTree, unit: Float[Array, ""]) -> None:
        self._leaves, self._structure = jax.tree.flatten(start)
        self._unit = unit
        self._free: list[tuple[int, Constraint]] = [
            (i, constraint)
            for i, constraint in enumerate(learned_constraints(start))
            if constraint is not None and self._leaves[i].size
        ]
        self._bounds = [0, *itertools.accumulate(self._leaves[i].size for i, _ in self._free)]
        self.size = self._bounds[-1]

    def values(self, moves: Float[Array, " size"]) -> list[Array]:
        """The free parameters, in natural units."""
        return [
            constraint.apply(move, self._leaves[i].astype(moves.dtype), self._unit)
            for (i, constraint), move in zip(self._free, self._split(moves), strict=True)
        ]

    def tree(self, moves: Float[Array, " size"]) -> Any:
        """The whole pytree."""
        return self._fill(self._leaves, self.values(moves))

    def like_tree(self, values: list[Array]) -> Any:
        """A pytree with `values` in place of the free parameters and zeros in place of the rest."""
        zeros = [jnp.zeros_like(x) if eqx.is_inexact_array(x) else x for x in self._leaves]
        return self._fill(zeros, values)

    def probes(self) -> Probes:
        """The directions in which the loss can be flat, far from any optimum."""
        return Probes(
            self._inflations(lambda c: c.is_noise), self._inflations(lambda c: c == LENGTH)
        )

    def _inflations(self, wanted: Callable[[Constraint], bool]) -> Float[Array, "leaves size"]:
        rows = [jnp.zeros((0, self.size), self._unit.dtype)]
        for (i, constraint), span in zip(self._free, itertools.pairwise(self._bounds), strict=True):
            if wanted(constraint):
                move = constraint.inflation(self._leaves[i].astype(self._unit.dtype)).ravel()
                rows.append(jnp.pad(move, (span[0], self.size - span[1]))[None])
        return jnp.concatenate(rows)

    def _split(self, moves: Array) -> list[Array]:
        spans = zip(self._free, itertools.pairwise(self._bounds), strict=True)
        return [moves[a:b].reshape(self._leaves[i].shape) for (i, _), (a, b) in spans]

    def _fill(self, leaves: list[Any], values: list[Array]) -> Any:
        leaves = list(leaves)
        for (i, _), value in zip(self._free, values, strict=True):
            leaves[i] = value
        return self._structure.unflatten(leaves)
