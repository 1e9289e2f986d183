"""The window of recent rows from which the causal detector describes its events."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ssjax.detection.cosine import Vector
from ssjax.detection.diagnosis import Finding, diagnose
from ssjax.detection.inputs import Matrix
from ssjax.detection.onsets import SETTLING_ROWS
from ssjax.detection.report import Event, ranked_channels
from ssjax.detection.scoring import probability
from ssjax.detection.structure import Structure

WINDOW = 256

# On simulated series, half of the events with this much evidence are real.
_EVEN_ODDS = 8.5


class Recent(NamedTuple):
    """What an event needs of each row. Rows from before the series began are missing."""

    adjusted: Matrix
    loudness: Matrix
    parts: Matrix
    gaps: Vector
    ticks: Vector
    evidence: Vector
    alarms: Bool[np.ndarray, " n"]
    training: Bool[np.ndarray, " n"]

    @staticmethod
    def empty(channels: int) -> "Recent":
        """A full window with nothing in it."""
        matrix, vector = np.zeros((WINDOW, channels)), np.zeros(WINDOW)
        return Recent(matrix + np.nan, matrix + 1, matrix, *[vector] * 3, vector > 0, vector == 0)

    def followed_by(self, other: "Recent") -> "Recent":
        """These rows and then the other's."""
        return Recent(*map(np.concatenate, zip(self, other, strict=True)))

    def before(self, stop: int) -> "Recent":
        """The window that ends just before row `stop`."""
        return Recent(*(part[stop - WINDOW : stop].copy() for part in self))

    def event(
        self,
        alarm: int,
        structures: Matrix,
        scale: Vector,
        channels: tuple[Any, ...],
        locate: Callable[[int], tuple[int, Any]],
    ) -> Event:
        """The event of the alarm at a row of the window. `locate` gives a row's number and time."""
        peak = self.evidence[alarm:].max()
        strong = alarm + np.flatnonzero(
            self.evidence[alarm:] >= min(peak / 2, self.evidence[alarm])
        )
        order, shares = ranked_channels(self.parts[strong].sum(0))
        top = order[0]
        taken = np.flatnonzero(self.alarms[:alarm]) + SETTLING_ROWS
        earliest = 1 + max([-1, *taken, *np.flatnonzero(self.training)])

        seen = np.flatnonzero(np.isfinite(self.adjusted[:, top]))
        first, last = np.searchsorted(seen, earliest), np.searchsorted(seen, alarm, "right") - 1
        values = self.adjusted[seen, top]
        if seen.size >= 8 and first <= last:
            # The noise as it was before the incident could inflate it.
            loudness = float(np.median(self.loudness[seen[: last + 1], top]))
            structure = Structure(*structures[top].tolist()).louder(loudness)
            positions = np.cumsum(self.gaps)[seen]
            kind, start, end, size = diagnose(values, positions, structure, int(first), int(last))
            finding = Finding(kind, seen[start], seen[end], size)
        else:
            size = values[last] - np.median(values) if seen.size else 0.0
            finding = Finding("outlier", alarm, alarm, size)
        return Event(
            *locate(int(finding.first)),
            finding.kind,
            probability(float(peak), _EVEN_ODDS),
            float(finding.size * np.nan_to_num(scale[top])),
            tuple(channels[j] for j in order),
            shares,
            *locate(int(finding.last)),
        )
