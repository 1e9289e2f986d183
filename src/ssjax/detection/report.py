"""What detection returns: events, and a report that is aligned with the input rows."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    import pandas as pd


BAND = 1.96
"""The half-width of a report's band, in standard deviations."""


class Event(NamedTuple):
    """One incident."""

    row: int
    """The row where it starts, from 0, in input order."""
    time: Any
    """That row's time, or its pandas index label; the row itself if there is neither."""
    kind: str
    """One of "outlier", "level_shift", "trend_change", "variance_change" and "excursion"."""
    probability: float
    """The probability that it is real."""
    size: float
    """In the units of the first of `channels`; for a trend change, in those units for each row."""
    channels: tuple[Any, ...]
    """The channels involved, largest share first: column names, or column numbers from 0."""
    shares: tuple[float, ...]
    """Each of those channels' share of the evidence."""
    end_row: int
    """Its last row."""
    end_time: Any


def ranked_channels(evidence: Float[np.ndarray, " p"]) -> tuple[list[int], tuple[float, ...]]:
    """The channels with a fifth of the leader's evidence or more, in order, and their shares."""
    evidence = evidence + 1e-300
    order = np.argsort(-evidence, kind="stable")
    order = order[evidence[order] >= 0.2 * evidence.max()]
    return order.tolist(), tuple((evidence[order] / evidence[order].sum()).tolist())


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """The result of detection. Every array has one row for each input row, in input order."""

    score: Float[np.ndarray, " time"]
    """How anomalous each row is: zero or more, never NaN, and comparable across series."""
    alert: Float[np.ndarray, " time"]
    """From 0 to 1. It reaches 0.5 once for each event, at the onset, and is mostly 0 elsewhere."""
    events: tuple[Event, ...]
    """The incidents, in order of time."""
    description: str
    """The model, in words."""
    level: Float[np.ndarray, "time p"]
    """The estimate of each channel without its noise and outliers, seasonal pattern included."""
    lower: Float[np.ndarray, "time p"]
    """With `upper`, the band about the level that holds 95% of ordinary observations."""
    upper: Float[np.ndarray, "time p"]
    contributions: Float[np.ndarray, "time p"]
    """Each channel's part of `score`; a row's parts add up to its score."""
    data: Float[np.ndarray, "time p"]
    """The input, with NaN for missing cells."""
    times: Any
    """The input's times or pandas index, or else the row numbers."""
    channels: tuple[Any, ...]
    """The column names, or the column numbers from 0."""
    train: int | None = None
    """How many of these rows were training rows; None in hindsight."""
    first_row: int = 0
    """The number of the first of these rows, where a `Detector` had seen others before."""
    settled: tuple[int, ...] = ()
    """From a `Detector`: for each event, the row at which it was settled and reported."""

    def to_frame(self) -> "pd.DataFrame":
        """`score` and `alert` as a pandas table, indexed by `times`."""
        import pandas as pd

        return pd.DataFrame({"score": self.score, "alert": self.alert}, index=self.times)

    def events_frame(self) -> "pd.DataFrame":
        """The events as a pandas table, one in each row."""
        import pandas as pd

        return pd.DataFrame(list(self.events), columns=pd.Index(Event._fields))

    def __repr__(self) -> str:
        shown = [
            f"\n  {event.time}: {event.kind} of {event.size:+.4g}, p = {event.probability:.2f}"
            for event in self.events[:20]
        ]
        more = "\n  ..." * (len(self.events) > len(shown))
        head = f"Report(rows={len(self.score)}, events={len(self.events)}). {self.description}"
        return head + "".join(shown) + more
