"""What the `Fixed` and `Free` marks around an array, and on its entries, come to for each entry."""

import math
import warnings
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ssjax.backend.checks import concrete
from ssjax.models.constraints import REAL, Constraint, Entries, Partial
from ssjax.models.constraints.base import Mask

Flags: TypeAlias = tuple[bool, ...]
"""A flag for each entry of a flattened array, in a form that can be a static field."""


def flags_of(where: Any, shape: tuple[int, ...]) -> Flags:
    """The checked `where` of a `Free`, for a value of this shape."""
    mask = concrete(where)
    if mask is None:
        raise TypeError("`where` is structure, so it cannot be traced: give a NumPy array.")
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"`where` must hold True or False for each entry, but got {where!r}.")
    try:
        return tuple(np.broadcast_to(mask.astype(bool), shape).ravel().tolist())
    except ValueError:
        raise ValueError(
            f"`where` must have the shape of the value, {shape}, but has shape {mask.shape}."
        ) from None


class EntryMarks(NamedTuple):
    """Which entries are `Fixed`, and which `Free`. The others have no mark."""

    fixed: Mask
    free: Mask


class Marks(NamedTuple):
    """The marks on one array."""

    rest: Literal["fixed", "free"] | None = None
    """The mark on the entries that have none of their own."""
    fixed: Flags | None = None
    free: Flags | None = None

    def overridden(self, *, fixed: Flags, free: Flags) -> "Marks":
        """These marks, under those of single entries."""
        freed = np.array(free) | (_as_mask(self.free, (len(free),)) & ~np.array(fixed))
        return Marks(rest=self.rest, fixed=fixed, free=tuple(freed.tolist()))

    def by_entry(self, shape: tuple[int, ...], constraint: Constraint = REAL) -> EntryMarks:
        """Each entry's mark. One on a covariance applies to its mirror image too."""
        fixed, free = self._own(shape, constraint)
        if self.rest == "fixed":
            return EntryMarks(fixed=~free, free=free)
        return EntryMarks(fixed=fixed, free=~fixed if self.rest == "free" else free)

    def learned_constraint(
        self, constraint: Constraint, shape: tuple[int, ...], *, by_default: bool
    ) -> Constraint | None:
        """The constraint under which the array is learned; None if all of it is held."""
        if self.fixed is None and self.free is None:
            if self.rest is None:
                return constraint if by_default else None
            return constraint.released() if self.rest == "free" else None
        fixed, free = self.by_entry(shape, constraint)
        learned = ~fixed if by_default else free
        if not learned.any():
            return None
        if free.all():
            return constraint.released()
        # Outside a covariance, `Free` changes nothing for an entry that is learned anyway.
        if learned.all() and (len(shape) < 2 or constraint.released() == constraint):
            return constraint
        return Partial(whole=constraint, entries=Entries(learned=learned, released=free))

    def check(
        self, label: str, constraint: Constraint, shape: tuple[int, ...], start: np.ndarray | None
    ) -> None:
        """Raise if the marks contradict each other, and warn if `Free` is on what cannot move."""
        own = self._own(shape, constraint)
        if np.any(own.fixed & own.free):
            raise ValueError(f"`{label}` is symmetric, but has `Fixed` opposite `Free`.")
        free = self.by_entry(shape, constraint).free
        if start is None or not free.any():
            return
        movable = constraint.movable(start, free)
        # A mark on a whole array is of use if any entry can move.
        if np.any(own.free & ~movable) or not movable.any():
            warn_of_idle_mark(
                f"`{label}` is marked `Free` where it cannot be learned: "
                f"{constraint.why_immovable}."
            )

    def _own(self, shape: tuple[int, ...], constraint: Constraint) -> EntryMarks:
        return EntryMarks(
            fixed=constraint.tied(_as_mask(self.fixed, shape)),
            free=constraint.tied(_as_mask(self.free, shape)),
        )


def _as_mask(flags: Flags | None, shape: tuple[int, ...]) -> Mask:
    """The flags in the array's present shape. A constructor may have reshaped or broadcast it."""
    if flags is None:
        return np.zeros(shape, bool)
    if len(flags) == 1:
        return np.full(shape, flags[0])
    if len(flags) != math.prod(shape):
        raise ValueError(
            f"There are marks for {len(flags)} entries around an array of shape {shape}. To "
            "change the shape of a parameter, replace it together with its marks."
        )
    return np.array(flags, bool).reshape(shape)


def warn_of_idle_mark(message: str) -> None:
    """Say that a `Free` has no effect. The model itself is sound, so it is not refused."""
    warnings.warn(message, stacklevel=2)
