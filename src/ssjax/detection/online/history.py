"""The window of recent rows from which the causal detector describes its events."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ssjax.detection.events import LONGEST_OUTLIER, Finding, diagnose
from ssjax.detection.inputs import Matrix
from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.structure import Structure, fit_structure
from ssjax.detection.online.alarms import SETTLING_ROWS
from ssjax.detection.report import ranked_channels
from ssjax.detection.scoring import probability

WINDOW = 256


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
        return Recent(
            matrix + np.nan, matrix + 1, matrix, vector, vector, vector, vector > 0, vector == 0
        )

    def followed_by(self, other: "Recent") -> "Recent":
        """These rows and then the other's."""
        return Recent(*map(np.concatenate, zip(self, other, strict=True)))

    def before(self, stop: int) -> "Recent":
        """The window that ends just before row `stop`."""
        return Recent(*(part[stop - WINDOW : stop].copy() for part in self))

    def explain(
        self, alarm: int, structures: Matrix, precision: Matrix
    ) -> tuple[Finding, list[int], tuple[float, ...], float]:
        """For an alarm: what happened, in which channels, their shares, and its probability."""
        evidence = self.evidence[alarm:]
        strong = alarm + np.flatnonzero(evidence >= min(evidence.max() / 2, evidence[0]))
        order, shares = ranked_channels(self.parts[strong].sum(0))
        top = order[0]
        taken = np.flatnonzero(self.alarms[:alarm]) + SETTLING_ROWS
        earliest = 1 + max([-1, *taken, *np.flatnonzero(self.training)])

        def cause(column: Vector, structure: Structure | None) -> Finding | None:
            seen = np.flatnonzero(np.isfinite(column))
            first, stop = np.searchsorted(seen, [int(earliest), alarm + 1]).tolist()
            if seen.size < 8 or first == stop:
                return None
            values, positions = column[seen], np.cumsum(self.gaps)[seen]
            structure = structure or fit_structure(values, positions).structure
            found = diagnose(values, positions, structure, first, stop - 1)
            return found and found._replace(first=seen[found.first], last=seen[found.last])

        # The noise as it was before the incident could inflate it.
        loudness = float(np.median(self.loudness[max(alarm - 100, 0) : alarm + 1, top]))
        own = self.adjusted[:, top]
        finding = cause(own, Structure(*structures[top].tolist()).louder(loudness))
        if finding is None and len(precision) > 1:
            # The channel may be ordinary in itself, and odd only beside the others.
            live = np.isfinite(self.adjusted).sum(0) >= np.isfinite(own).sum() / 2
            finding = cause(
                self.adjusted[:, live] @ precision[live, top] / precision[top, top], None
            )
        if finding is None:
            before, during = (x[np.isfinite(x)] for x in (own[:alarm], own[strong]))
            away = during - (np.median(before) if before.size else 0)
            kind = "outlier" if strong.size <= LONGEST_OUTLIER else "excursion"
            finding = Finding(kind, alarm, strong[-1], max(away, key=abs, default=0.0))
        return finding, order, shares, probability(float(evidence.max()))
