"""What kind of event something is.

There are three rules, one for each thing that the detector may know of an event:

| It knows | Rule | Used |
|---|---|---|
| The interventions that explain it | `event_from_interventions` | In both modes |
| Which shock of a user's model it is | `effect_of_shock` | Offline |
| Only which rows stood out | `kind_by_duration` | Online, when no intervention explains it |

A change of variance is no intervention, and each mode has a test of its own for it.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Matrix, Vector
from ssjax.detection.model.interventions import (
    LEVEL_SHIFT,
    OUTLIER,
    SLOPE_CHANGE,
    Intervention,
    InterventionKind,
)

EventKind: TypeAlias = Literal[
    "outlier", "excursion", "level_shift", "trend_change", "variance_change"
]


class ChannelEvent(NamedTuple):
    """An event in one channel."""

    kind: EventKind
    first_row: int
    last_row: int
    size: float

    @staticmethod
    def at(row: int, kind: EventKind, size: float) -> "ChannelEvent":
        """An event that starts and ends at one row."""
        return ChannelEvent(kind=kind, first_row=row, last_row=row, size=size)

    def moved(self, rows: int) -> "ChannelEvent":
        """The same event, this many rows later."""
        return self._replace(first_row=self.first_row + rows, last_row=self.last_row + rows)

    def renumbered(self, source_rows: np.ndarray) -> "ChannelEvent":
        """An event in a selection of a series' rows, as an event in the whole series."""
        return self._replace(
            first_row=int(source_rows[self.first_row]), last_row=int(source_rows[self.last_row])
        )


class ShockEffect(NamedTuple):
    """The event that a shock of size one makes."""

    kind: EventKind
    sizes: Vector
    """In each channel."""


def kind_by_duration(rows: int) -> EventKind:
    """The kind of a departure that ends after this many rows."""
    return "outlier" if rows <= tuning.LONGEST_OUTLIER else "excursion"


def event_from_interventions(
    interventions: Sequence[Intervention], sizes: Sequence[float]
) -> ChannelEvent:
    """One event from interventions that lie close together, by what their joint effect leaves."""
    first = min(intervention.row for intervention in interventions)
    last = max(intervention.row for intervention in interventions)
    changes = np.zeros((len(InterventionKind), last - first + 1))
    for intervention, size in zip(interventions, sizes, strict=True):
        changes[intervention.kind, intervention.row - first] += size
    slope = np.cumsum(changes[SLOPE_CHANGE])
    level = np.cumsum(changes[LEVEL_SHIFT] + slope)
    effect = level + changes[OUTLIER]
    peak = float(effect[np.argmax(np.abs(effect))])
    final_slope = float(slope[-1])
    final_level = float(level[-1])

    slope_lasts = abs(final_slope) > tuning.LASTING_SLOPE_SHARE * np.abs(slope).max()
    if slope_lasts and abs(final_slope) * tuning.SLOPE_HORIZON > abs(final_level):
        row = first + int(np.argmax(np.abs(changes[SLOPE_CHANGE])))
        return ChannelEvent.at(row, kind="trend_change", size=final_slope)

    negligible = tuning.NEGLIGIBLE_SHARE_OF_PEAK * abs(peak)
    level_lasts = abs(final_level) > tuning.LASTING_LEVEL_SHARE * np.abs(level).max()
    if level_lasts and abs(final_level) > negligible:
        rows = first + np.flatnonzero(changes[LEVEL_SHIFT] + changes[SLOPE_CHANGE])
        return ChannelEvent(
            kind="level_shift", first_row=int(rows[0]), last_row=int(rows[-1]), size=final_level
        )

    rows = first + np.flatnonzero(np.abs(effect - final_level) >= negligible)
    if not rows.size:
        rows = np.array([first])
    return ChannelEvent(
        kind=kind_by_duration(rows.size), first_row=int(rows[0]), last_row=int(rows[-1]), size=peak
    )


def value_reached(event: ChannelEvent, adjusted: Vector, seasonal: Vector) -> float:
    """Where an event takes its channel. Under a transformation its size depends on that."""
    if event.kind in ("outlier", "excursion"):
        rows = slice(event.first_row, event.last_row + 1)
        if np.isfinite(adjusted[rows]).any():
            peak = np.nanargmax(np.sign(event.size) * adjusted[rows])
            return float(adjusted[rows][peak] + seasonal[rows][peak])
    is_shift = event.kind == "level_shift"
    row = event.last_row if is_shift else event.first_row
    following = adjusted[row : row + tuning.JUMP_LEVEL_ROWS]
    return float(np.nanmedian(following)) if np.isfinite(following).any() else 0.0


def effect_of_shock(response: Matrix) -> ShockEffect:
    """The event that a shock makes, from the channels' impulse response to it."""
    sizes = np.abs(response).max(axis=1)
    final_movement = np.ptp(response[-tuning.SETTLED_RESPONSE_ROWS :], axis=0).max()
    settled = final_movement < tuning.SETTLED_RESPONSE_TOLERANCE * sizes[-1]
    if settled and sizes[-1] > tuning.NEGLIGIBLE_SHARE_OF_PEAK * sizes.max():
        return ShockEffect(kind="level_shift", sizes=response[-1])
    if sizes[-1] > tuning.GROWING_RESPONSE_RATIO * sizes[: len(sizes) // 2].max():
        return ShockEffect(kind="trend_change", sizes=response[-1] - response[-2])
    rows_above_half = int(np.sum(sizes > sizes.max() / 2))
    return ShockEffect(kind=kind_by_duration(rows_above_half), sizes=response[np.argmax(sizes)])


def level_jumps_at(values: Vector, row: int, noise_sd: float) -> bool:
    """Whether the level jumps near `row`.

    A drop to a flat zero changes the variance too, but is to be reported as a drop.
    """
    before = values[max(row - tuning.JUMP_LEVEL_ROWS, 0) : row]
    after = values[row : row + tuning.JUMP_LEVEL_ROWS]
    if not before.size:
        return False
    nearby = values[max(row - tuning.JUMP_REACH, 0) : row + tuning.JUMP_REACH]
    largest_move = np.abs(np.diff(nearby)).max()
    change_of_level = abs(np.median(after) - np.median(before))
    return bool(min(largest_move, change_of_level) > tuning.JUMP_SDS * noise_sd)
