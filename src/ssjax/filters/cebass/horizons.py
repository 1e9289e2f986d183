"""The sets of horizons at which each shock is back-sampled."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from ssjax.backend.checks import require_count

Horizons: TypeAlias = tuple[tuple[int, ...], ...]
"""One set for every shock, or a single set that they share."""


def parse(horizons: Any) -> Horizons | None:
    """Horizons given as a longest one, as one set, or as a set for each shock."""
    if horizons is None:
        return None
    if not isinstance(horizons, Iterable):
        return (tuple(range(1, require_count("horizons", horizons) + 1)),)
    sets = list(horizons)
    if not sets or not all(isinstance(one, Iterable) for one in sets):
        sets = [sets]
    return tuple(tuple(sorted({1, *(require_count("a horizon", h) for h in one)})) for one in sets)


def table(
    horizons: Horizons | None, states: int, shocks: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The horizons in use, starting with 1, and for each of them which shocks use it.

    A shock that will ever show does so within as many rows as there are states, so that is the
    longest default. Past four the defaults double, to keep large models affordable.
    """
    if horizons is None:
        doubling = (2**power for power in range(states.bit_length()))
        horizons = (tuple(h for h in {1, 3, states, *doubling} if 1 <= h <= max(states, 1)),)
    if len(horizons) not in (1, len(shocks)):
        raise ValueError(
            f"`horizons` has {len(horizons)} sets, but the model has {len(shocks)} shocks: "
            f"{', '.join(shocks)}. Give one set for each, or one for all."
        )
    used = np.unique(np.concatenate(horizons)) if shocks else np.ones(1, int)
    wanted = np.stack([np.isin(used, one) for one in horizons], axis=1)
    return used, np.broadcast_to(wanted, (len(used), len(shocks)))
