"""What detection returns: events, and a report that is aligned with the input rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float

from ssjax.detection import tuning
from ssjax.detection.arrays import TINY, Matrix, Vector
from ssjax.detection.model.components import ChosenModel
from ssjax.detection.model.parameters import StructuralParameters
from ssjax.models.base import Model

if TYPE_CHECKING:
    import pandas as pd

Progress: TypeAlias = Callable[[float], Any]
"""A function that is told the fraction of the work that is done."""

# A Gaussian lies within this many standard deviations 95% of the time.
_BAND_SDS = 1.96
_EVENTS_IN_REPR = 20


class Event(NamedTuple):
    """One thing that went wrong, in one channel or several."""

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
    """That row's time."""


class ChannelRanking(NamedTuple):
    """The column numbers of an event's channels, largest share first, and their shares."""

    channels: list[int]
    shares: tuple[float, ...]


def rank_channels(evidence: Vector) -> ChannelRanking:
    """The channels whose evidence is not far below the leader's."""
    evidence = evidence + TINY
    order = np.argsort(-evidence, kind="stable")
    listed = order[evidence[order] >= tuning.LISTED_CHANNEL_SHARE * evidence.max()]
    shares = evidence[listed] / evidence[listed].sum()
    return ChannelRanking(channels=listed.tolist(), shares=tuple(shares.tolist()))


class Band(NamedTuple):
    """A report's `level`, `lower` and `upper`."""

    level: Matrix
    lower: Matrix
    upper: Matrix

    @staticmethod
    def about(level: Matrix, sd: Matrix) -> "Band":
        """The band that holds 95% of Gaussian observations."""
        return Band(level=level, lower=level - _BAND_SDS * sd, upper=level + _BAND_SDS * sd)

    def map(self, convert: Callable[[Matrix], Matrix]) -> "Band":
        """The band in other units."""
        return Band(level=convert(self.level), lower=convert(self.lower), upper=convert(self.upper))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """The result of detection. Every array has one row for each input row, in input order."""

    score: Float[np.ndarray, " time"]
    """How anomalous each row is: zero or more, never NaN, and comparable across series."""
    alert: Float[np.ndarray, " time"]
    """From 0 to 1. It reaches 0.5 once for each event, at the onset, and is mostly 0 elsewhere."""
    events: tuple[Event, ...]
    """The events, in order of time."""
    description: str
    """The model, in words."""
    level: Float[np.ndarray, "time p"]
    """The estimate of each channel without its noise and outliers, seasonal pattern included."""
    lower: Float[np.ndarray, "time p"]
    """With `upper`, the band about the level that holds 95% of ordinary observations."""
    upper: Float[np.ndarray, "time p"]
    """The top of that band."""
    contributions: Float[np.ndarray, "time p"]
    """Each channel's part of `score`; a row's parts add up to its score."""
    data: Float[np.ndarray, "time p"]
    """The input, with NaN for missing cells."""
    times: Any
    """The input's times or pandas index, or else the row numbers."""
    channels: tuple[Any, ...]
    """The column names, or the column numbers from 0."""
    train: int | None = None
    """How many of these rows were training rows; None offline."""
    first_row: int = 0
    """The number of the first of these rows, where a `Detector` had seen others before."""
    settled: tuple[int, ...] = ()
    """From a `Detector`: for each event, the row at which it was settled and reported."""
    source: ChosenModel | Model | None = None
    """What `model` is made from."""

    @functools.cached_property
    def model(self) -> Model:
        """The model as an ssjax model, in the data's units, to forecast from, refit or filter.

        It sees one unit of time for each usual step, unless `times=` was passed. It leaves out
        the events, the holidays and the noise's profile, and is additive.
        """
        if self.source is None:
            raise ValueError("This report was saved without its model. Run `detect` again.")
        return self.source.build() if isinstance(self.source, ChosenModel) else self.source

    def to_saved(self) -> dict[str, Any]:
        """The record that `ssjax.save` writes. A user's own model is theirs to save."""
        record = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        record["source"] = None
        if isinstance(self.source, ChosenModel):
            structures = self.source.structures._asdict()
            record["source"] = self.source._asdict() | {"structures": structures}
        return record

    @classmethod
    def from_saved(cls, record: dict[str, Any]) -> Self:
        """The report that `to_saved` described, or that format 1 holds."""
        source = record.get("source")
        if source is not None:
            structures = StructuralParameters(**source["structures"])
            source = ChosenModel(**source | {"structures": structures})
        fields: dict[str, Any] = {**record, "source": source}
        return cls(**fields)

    def to_frame(self) -> "pd.DataFrame":
        """`score` and `alert` as a pandas table, indexed by `times`."""
        import pandas as pd

        return pd.DataFrame({"score": self.score, "alert": self.alert}, index=self.times)

    def events_frame(self) -> "pd.DataFrame":
        """The events as a pandas table, one in each row."""
        import pandas as pd

        return pd.DataFrame(list(self.events), columns=pd.Index(Event._fields))

    def __repr__(self) -> str:
        lines = [f"Report(rows={len(self.score)}, events={len(self.events)}). {self.description}"]
        for event in self.events[:_EVENTS_IN_REPR]:
            lines.append(
                f"  {event.time}: {event.kind} of {event.size:+.4g}, p = {event.probability:.2f}"
            )
        if len(self.events) > _EVENTS_IN_REPR:
            lines.append("  ...")
        return "\n".join(lines)
