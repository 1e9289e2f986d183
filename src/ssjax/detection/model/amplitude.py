"""A season that stops, starts or changes its amplitude part of the way through a series."""

import itertools
from typing import NamedTuple

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Indices, Vector


class AmplitudeChange(NamedTuple):
    """The first row of a new amplitude."""

    row: int
    size: float
    """The change in the pattern's standard deviation."""
    evidence: float


class Amplitudes(NamedTuple):
    """How strongly each row shows the pattern, as a multiple of it, and where that changes."""

    gain: Vector
    changes: list[AmplitudeChange]


def find_amplitudes(values: Vector, pattern: Vector, cycles: Indices) -> Amplitudes:
    """Split the series where its regression on the pattern, within each cycle, changes for good.

    The rows are all observed, and in order of time.
    """
    _, cycle = np.unique(cycles, return_inverse=True)
    counts = np.bincount(cycle)

    def centred(rows: Vector) -> Vector:
        return rows - (np.bincount(cycle, rows) / counts)[cycle]

    # A trend within a cycle is like a part of the pattern, but is the same in every cycle.
    values = values - np.interp(
        np.arange(values.size),
        np.cumsum(counts) - (counts + 1) / 2,
        np.bincount(cycle, values) / counts,
    )
    products = centred(values) * centred(pattern)
    squares = centred(pattern) ** 2
    power = np.bincount(cycle, squares)
    full = np.flatnonzero(power > np.median(power) / 2)
    splits = _splits(np.bincount(cycle, products)[full] / power[full], first=0)
    if not splits:
        return Amplitudes(gain=np.ones(values.size), changes=[])

    product_sums = np.append(0, np.cumsum(products))
    square_sums = np.append(0, np.cumsum(squares))

    def gain_between(first: Indices | int, stop: Indices | int) -> Vector:
        power = square_sums[stop] - square_sums[first]
        return (product_sums[stop] - product_sums[first]) / np.maximum(power, TINY)

    cycle_starts = np.append(0, np.cumsum(counts))
    rough = [0, *(int(cycle_starts[full[split]]) for split in sorted(splits)), values.size]
    edges = [0]
    for split, row, stop in zip(sorted(splits), rough[1:], rough[2:], strict=False):
        before, after = gain_between(edges[-1], row), gain_between(row, stop)
        rows = np.arange(int(cycle_starts[full[split - 1]]), int(cycle_starts[full[split] + 1]))
        errors = [(values[rows] - gain * pattern[rows]) ** 2 for gain in (before, after)]
        edges.append(int(rows[np.argmin(np.cumsum(errors[0] - errors[1]))]) + 1)
    edges.append(values.size)

    gains = [float(gain_between(first, stop)) for first, stop in itertools.pairwise(edges)]
    changes = [
        AmplitudeChange(
            row=row, size=(abs(after) - abs(before)) * pattern.std(), evidence=splits[split]
        )
        for split, row, before, after in zip(
            sorted(splits), edges[1:], gains, gains[1:], strict=False
        )
    ]
    return Amplitudes(gain=np.repeat(gains, np.diff(edges)), changes=changes)


def _splits(gains: Vector, first: int) -> dict[int, float]:
    """Binary segmentation of the cycles' gains: the evidence for each split, by its cycle."""
    n = gains.size
    shortest = tuning.AMPLITUDE_CYCLES
    if n < 2 * shortest:
        return {}
    candidates = np.arange(shortest, n - shortest + 1)
    sums = np.cumsum(gains - gains.mean())[candidates - 1]
    split = int(candidates[np.argmax(sums**2 / (candidates * (n - candidates)))])
    # Only the cycles beside it count, so that a gradual change is no split.
    near = tuning.AMPLITUDE_NEAR_CYCLES
    before = float(np.median(gains[max(split - near, 0) : split]))
    after = float(np.median(gains[split : split + near]))
    scatter = np.median(np.abs(np.diff(gains))) + tuning.LEAST_AMPLITUDE_SCATTER
    statistic = abs(after - before) / scatter
    ratio = tuning.AMPLITUDE_RATIO
    if statistic < tuning.AMPLITUDE_Z or max(before, after) < ratio * min(before, after):
        return {}
    found = {first + split: float(statistic**2 / 2)}
    return found | _splits(gains[:split], first) | _splits(gains[split:], first + split)
