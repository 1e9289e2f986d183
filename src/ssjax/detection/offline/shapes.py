"""The odd beats of a whole series."""

import numpy as np

from ssjax.detection import tuning
from ssjax.detection.arrays import Vector, true_runs
from ssjax.detection.events import ChannelEvent
from ssjax.detection.model.shapes import ShapeLibrary
from ssjax.detection.offline.merge import ScoredChannelEvent


def odd_beats(library: ShapeLibrary, surprise: Vector, errors: Vector) -> list[ScoredChannelEvent]:
    """An excursion for each stretch whose centred surprise is far above that of most beats.

    Beyond a high quantile of the beats' peaks, the chance of a surprise falls as a power of it.
    """
    beat = int(library.beat)
    excess = np.maximum(surprise - library.centre, 0)
    peaks = np.maximum.reduceat(excess, np.arange(0, excess.size, beat))
    usual = max(float(np.quantile(peaks, 1 - tuning.ODD_BEAT_SHARE)), float(library.sd))
    events = []
    for first, stop in true_runs(excess > usual).tolist():
        stretch = excess[first:stop]
        rarity = tuning.ODD_BEAT_TAIL_POWER * np.log(stretch.max() / usual)
        rows = first + np.flatnonzero(stretch > stretch.max() / 2)
        event = ChannelEvent(
            kind="excursion",
            first_row=int(rows[0]),
            last_row=int(rows[-1]),
            size=float(max(np.nan_to_num(errors[rows]), key=abs)),
        )
        evidence = float(np.log(beat / tuning.ODD_BEAT_SHARE) + rarity)
        events.append(
            ScoredChannelEvent(event=event, evidence=evidence, channel=int(library.channel))
        )
    return events
