"""Saying what happened: the kind, extent and size of an incident in one channel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssjax.detection.model.interventions import BEND, OUTLIER, SHIFT, Intervention, Vector
from ssjax.detection.model.structure import Structure

LONGEST_OUTLIER = 3
_LEAST_GAIN = 8.0
_LEAP = 5.0
_SHORTEST_STANDSTILL, _WAITING_POWER = 8, 2.0


class Finding(NamedTuple):
    """An incident in one channel, in standardised units."""

    kind: str
    first: int
    last: int
    size: float


def summarize(found: Sequence[Intervention], sizes: Sequence[float]) -> Finding:
    """One incident from interventions that lie close together."""
    first, last = min(one.row for one in found), max(one.row for one in found)
    changes = np.zeros((3, last - first + 1))
    for (kind, row), size in zip(found, sizes, strict=True):
        changes[kind, row - first] += size
    slope = np.cumsum(changes[BEND])
    lasting = np.cumsum(changes[SHIFT] + slope)
    path = lasting + changes[OUTLIER]
    peak = float(path[np.argmax(np.abs(path))])
    turned = abs(slope[-1]) > 0.5 * np.abs(slope).max()
    if turned and abs(slope[-1]) * 10 > abs(lasting[-1]):
        row = first + int(np.argmax(np.abs(changes[BEND])))
        return Finding("trend_change", row, row, float(slope[-1]))
    if abs(lasting[-1]) > 0.4 * np.abs(lasting).max() and abs(lasting[-1]) > 0.1 * abs(peak):
        rows = first + np.flatnonzero(changes[SHIFT] + changes[BEND])
        return Finding("level_shift", int(rows[0]), int(rows[-1]), float(lasting[-1]))
    rows = first + np.flatnonzero(np.abs(path - lasting[-1]) >= 0.1 * abs(peak))
    rows = rows if rows.size else np.array([first])
    kind = "outlier" if rows.size <= LONGEST_OUTLIER else "excursion"
    return Finding(kind, int(rows[0]), int(rows[-1]), peak)


def diagnose(
    values: Vector, positions: Vector, structure: Structure, earliest: int, alarm: int
) -> Finding | None:
    """The incident behind an alarm, from a window of one channel that goes on a little past it.

    It started between the rows `earliest` and `alarm`, and the window has no gaps. The answer is
    None if nothing there stands out under this structure.
    """
    if change := _variance_change(values, structure, earliest, alarm):
        return change
    # The series may have taken on a slope since training.
    structure = structure._replace(trending=structure.trending or alarm >= 64)
    regression = structure.regression(values, positions)
    regression.search(_LEAST_GAIN, most=12)
    sizes, statistics = regression.estimates()
    # An old outlier cannot have raised the alarm, and an old break only if nothing newer did.
    causes = [
        i
        for i, (kind, row) in enumerate(regression.found)
        if earliest <= row <= alarm + (kind != OUTLIER) * 3 and (kind != OUTLIER or row > alarm - 8)
    ]
    if not causes:
        return None
    cause = max(causes, key=lambda i: (regression.found[i].row > alarm - 8, abs(statistics[i])))
    start = min(regression.found[cause].row, alarm) - LONGEST_OUTLIER
    members = [i for i, one in enumerate(regression.found) if one.row >= max(start, earliest)]
    return summarize([regression.found[i] for i in members], sizes[members].tolist())


def standstills(values: Vector) -> list[tuple[int, int, float]]:
    """The first row, last row and evidence of each stretch in which a lively series sticks."""
    tied = np.diff(values) == 0
    edges = np.flatnonzero(np.diff(tied, prepend=False, append=False)).reshape(-1, 2)
    if tied.mean() > 0.5:
        return []
    lengths = edges[:, 1] - edges[:, 0]
    # What has happened three times is the series' habit. Longer waits get rarer as a power.
    habit = 1 + np.sort(np.append(lengths, [0, 0, 0]))[-3]
    evidence = np.log(values.size) + _WAITING_POWER * np.log(lengths / max(habit, 2))
    unusual = lengths >= max(_SHORTEST_STANDSTILL, 2 * habit)
    return list(zip(*edges[unusual].T.tolist(), evidence[unusual].tolist(), strict=True))


def jumps_at(values: Vector, row: int, noise: float) -> bool:
    """Whether the level leaps near `row`. A drop to a flat zero is news for the drop."""
    before, after = values[max(row - 6, 0) : row], values[row : row + 6]
    if not before.size:
        return False
    leap = np.abs(np.diff(values[max(row - 3, 0) : row + 3])).max()
    return bool(min(leap, abs(np.median(after) - np.median(before))) > _LEAP * noise)


def _variance_change(
    values: Vector, structure: Structure, earliest: int, alarm: int
) -> Finding | None:
    """A change in the size of the row-to-row moves that holds for most rows after it."""
    moves = np.abs(np.diff(values, prepend=values[1]) - np.median(np.diff(values)))
    logs = np.log(moves + 0.1 * structure.spread)
    rows = np.arange(8, min(alarm + 1, values.size - 8))
    if not rows.size:
        return None
    rest = values.size - rows
    after = np.cumsum(logs[::-1])[::-1][rows] / rest
    statistics = (after - logs.mean()) * np.sqrt(rest * values.size / rows)
    best = np.argmax(np.abs(statistics))
    row = int(rows[best])
    if row < earliest:
        # That change has had its own event, so only what came after it can be news.
        later = _variance_change(values[row:], structure, earliest - row, alarm - row)
        return later and later._replace(first=row + later.first, last=row + later.last)
    # A Gaussian move's median size is 0.95 standard deviations of the noise.
    old, new = (np.median(part) / 0.95 for part in (moves[:row], moves[row:]))
    if abs(statistics[best]) < 4 or old / 2 <= new <= 2 * old:
        return None
    if jumps_at(values, row, max(old, new)) or jumps_at(values, alarm, max(old, new)):
        return None
    return Finding("variance_change", row, row, float(new - old))
