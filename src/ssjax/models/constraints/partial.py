"""The constraint on an array of which only some entries are learned."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.models.constraints.base import Constraint, Entries, Mask


@dataclasses.dataclass(frozen=True, eq=False)
class Partial(Constraint):
    """The values within `whole` whose held entries are those of the start, bit for bit."""

    whole: Constraint
    entries: Entries

    @property
    def is_noise(self) -> bool:
        return self.whole.is_noise

    def check(self, name: str, value: Any) -> None:
        self.whole.check(name, value)

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, ""]) -> Array:
        rounded = start.astype(unconstrained.dtype)
        moved = self.whole.apply_to_some(unconstrained, rounded, unit, self.entries)
        return jnp.where(self.entries.learned, moved, start)

    def has_coordinate(self, shape: tuple[int, ...]) -> Mask:
        return self.entries.learned & self.whole.has_coordinate(shape)

    def degrees_of_freedom(self, value: Any, entries: Entries | None = None) -> Any:
        return self.whole.degrees_of_freedom(value, self.entries)

    @property
    def geometry(self) -> Literal["elementwise", "joint", "manifold"]:
        return self.whole.geometry

    def for_sampling(self) -> Constraint:
        return Partial(whole=self.whole.for_sampling(), entries=self.entries)

    def inflation(self, start: Array) -> Array:
        return self.whole.inflation(start)
