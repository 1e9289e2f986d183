"""The horizons at which each shock is proposed.

At horizon h, an anomaly is proposed h - 1 rows after it happened, in the light of h observations.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from ssjax.backend.checks import require_count

HorizonsLike: TypeAlias = int | Iterable[int] | Iterable[Iterable[int]]
"""The longest horizon, one set of horizons, or a set for each shock."""

HorizonSets: TypeAlias = tuple[tuple[int, ...], ...]
"""A set for each shock, or a single set that they share. Each is sorted and starts with 1."""


class HorizonTable(NamedTuple):
    """Every horizon that some shock uses, in increasing order, and which shocks use it."""

    lengths: Int[np.ndarray, " horizons"]
    used_by: Bool[np.ndarray, "horizons shocks"]

    @property
    def longest(self) -> int:
        """How many windows back-sampling must keep."""
        return int(self.lengths[-1])

    def back_sampled(self) -> "HorizonTable":
        """The table without horizon 1, which is the current row and needs no window."""
        return HorizonTable(lengths=self.lengths[1:], used_by=self.used_by[1:])


def parse_horizons(horizons: HorizonsLike) -> HorizonSets:
    """Check the horizons that a user gave, and put them in one form."""
    if not isinstance(horizons, Iterable):
        longest = require_count("horizons", horizons)
        return (tuple(range(1, longest + 1)),)
    entries = list(horizons)
    sets = [entry for entry in entries if isinstance(entry, Iterable)]
    if entries and len(sets) == len(entries):
        return tuple(_sorted_from_one(one_set) for one_set in sets)
    return (_sorted_from_one(entries),)


def _sorted_from_one(horizons: Iterable[object]) -> tuple[int, ...]:
    counts = {require_count("a horizon", horizon) for horizon in horizons}
    return tuple(sorted(counts | {1}))


def tabulate_horizons(
    sets: HorizonSets | None, state_size: int, shock_names: tuple[str, ...]
) -> HorizonTable:
    """The table for a model, from the user's sets or, if those are None, the default set."""
    if sets is None:
        sets = (_default_horizons(state_size),)
    shocks = len(shock_names)
    if len(sets) not in (1, shocks):
        raise ValueError(
            f"`horizons` has {len(sets)} sets, but the model has {shocks} shocks: "
            f"{', '.join(shock_names)}. Give one set for each, or one for all."
        )
    lengths = np.unique(np.concatenate(sets)) if shocks else np.ones(1, int)
    used_by = np.stack([np.isin(lengths, one_set) for one_set in sets], axis=1)
    return HorizonTable(lengths=lengths, used_by=np.broadcast_to(used_by, (len(lengths), shocks)))


def _default_horizons(state_size: int) -> tuple[int, ...]:
    """1, 2, 3, 4, 8, 16, ... and the number of states.

    A shock that will ever show does so within as many rows as there are states. Past four the
    horizons double, to keep large models affordable.
    """
    longest = max(state_size, 1)
    powers_of_two = {2**power for power in range(longest.bit_length())}
    return tuple(sorted(h for h in powers_of_two | {3, longest} if h <= longest))
