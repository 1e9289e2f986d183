"""What a constraint provides."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Mask = Bool[np.ndarray, "..."]
"""A flag for each entry of a parameter. It is structure, and never traced."""


class Entries(NamedTuple):
    """What a fit does with each entry of a parameter."""

    learned: Mask
    released: Mask
    """Those of the learned entries that are marked `Free`."""


class Constraint(abc.ABC):
    """A set of legal values, with unconstrained coordinates around any starting value in it.

    The coordinates have the shape of the value, and are zero at the start. They have no units,
    so a fit behaves the same whatever the units of the data.
    """

    by_channel: ClassVar[bool] = False
    """Whether `unit` is to have an entry for each channel, if the value's last axis has."""

    @abc.abstractmethod
    def check(self, name: str, value: Any) -> None:
        """Raise if a concrete `value` lies outside the set."""

    @abc.abstractmethod
    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        """The value at these coordinates around `start`. `unit` is the typical size of the data."""

    def apply_to_some(
        self, unconstrained: Array, start: Array, unit: Float[Array, ""], entries: Entries
    ) -> Array:
        """`apply`, if only some entries are learned. It is NaN where it would leave the set.

        The others have coordinates of zero, and the caller puts their starting values back. The
        default suits a constraint that holds for each entry by itself.
        """
        return self.apply(unconstrained, start, unit)

    def has_coordinate(self, shape: tuple[int, ...]) -> Mask:
        """The entries whose coordinates may act. The others are always given zero."""
        return np.ones(shape, bool)

    def degrees_of_freedom(self, value: Any, entries: Entries | None = None) -> Any:
        """A mask of the entries that a fit can move, without those that the others determine.

        Their coordinates are the ones that act. `value` may be traced. By default all entries are
        learned, and none is marked `Free`.
        """
        learned = self.has_coordinate(value.shape)
        return self.movable(value, learned if entries is None else learned & entries.learned)

    @property
    def geometry(self) -> Literal["elementwise", "joint", "manifold"]:
        """Whether each coordinate moves its own entry alone; or they move the degrees of freedom
        together; or the values lie on a curved surface, on which no entries can serve as a chart.
        """
        return "joint"

    def for_sampling(self) -> "Constraint":
        """The same set, with coordinates that cover it and no more, if these do not."""
        return self

    def tied(self, marked: Mask) -> Mask:
        """The entries that a mark on these applies to."""
        return marked

    def movable(self, start: np.ndarray, learned: Mask) -> Mask:
        """The entries that can leave this start, if these are learned."""
        return learned

    @property
    def why_immovable(self) -> str:
        """The cause and the remedy, for an entry that is not `movable`."""
        return "it cannot move from its starting value"

    @property
    def is_time(self) -> bool:
        """Whether the values are in the units of `times`, and so may be given as durations."""
        return False

    @property
    def is_noise(self) -> bool:
        """Whether the values are the sizes of noises."""
        return False

    def inflation(self, start: Array) -> Array:
        """The coordinates at which a standard deviation, or a lengthscale, is e times as large."""
        return jnp.ones_like(start)

    def released(self) -> "Constraint":
        """The constraint that holds when the value is wrapped in `Free`."""
        return self
