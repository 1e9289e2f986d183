"""Comparing the row labels of two sets of data, and judging dates that are not used as times."""

import hashlib
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from ssjax.frames.libraries import Column
from ssjax.frames.notices import warn_caller
from ssjax.frames.read import LabelledValues
from ssjax.frames.times import plain_times, without_zone

LabelKind: TypeAlias = Literal["dates", "durations", "numbers", "names"]

# Steps of the calendar vary: February is 28/31 of January, and a day may have 23 or 25 hours.
# A row that is absent makes a step twice the shortest.
_MOST_UNEVEN_STEPS = 1.15


class LabelCodes(NamedTuple):
    """Row labels as integers, which are equal where the labels are, whichever library made them."""

    codes: Int[np.ndarray, " time"]
    """Microseconds for dates and durations, the bits of a float for numbers, or else a hash."""
    kind: LabelKind

    @property
    def counts_rows(self) -> bool:
        """Whether the labels are 0, 1, 2, ..., which pandas gives to rows that have none."""
        rows = np.arange(len(self.codes))
        return self.kind == "numbers" and np.array_equal(self.codes.view(np.float64), rows)

    def describe(self, row: int) -> str:
        """A row's label, for a message."""
        code = self.codes[row]
        if self.kind == "dates":
            return str(np.datetime_as_string(code.view("datetime64[us]"), unit="auto"))
        if self.kind == "durations":
            return str(code.view("timedelta64[us]").item())
        return f"{code.view(np.float64):.15g}" if self.kind == "numbers" else "a name of its own"


def label_codes(labels: Column) -> LabelCodes:
    """The codes of an index, a date column or an array of times."""
    plain = plain_times(labels, "the row labels")
    if plain is None:
        # Saved models hold these hashes, so they must not depend on a process or a version.
        hashes = (hashlib.blake2b(str(label).encode(), digest_size=8).digest() for label in labels)
        return LabelCodes(codes=np.frombuffer(b"".join(hashes), "<i8"), kind="names")
    times = without_zone(plain)
    if times.dtype.kind == "M":
        return LabelCodes(codes=times.astype("datetime64[us]").view(np.int64), kind="dates")
    if times.dtype.kind == "m":
        return LabelCodes(codes=times.astype("timedelta64[us]").view(np.int64), kind="durations")
    return LabelCodes(codes=times.astype(np.float64).view(np.int64), kind="numbers")


def comparable(own: LabelCodes, labels: "Column | None", times: Any) -> LabelCodes | None:
    """The data's labels, to compare with `own`. Dates as `times` stand in for any other labels."""
    given = None if labels is None else label_codes(labels)
    if own.kind == "dates" and times is not None and (given is None or given.kind != "dates"):
        from_times = label_codes(times)
        return from_times if from_times.kind == "dates" else given
    return given


def first_misaligned_row(own: LabelCodes, given: LabelCodes, start: int = 0) -> int | None:
    """The first row of `given` whose label is not that of its row of `own`, from `start` on."""
    paired = own.codes[start : start + len(given.codes)]
    differing = np.flatnonzero(paired != given.codes[: len(paired)])
    if not differing.size:
        return None
    # 0, 1, 2, ... may be no labels at all. They count only where they find every row elsewhere.
    if given.counts_rows and start:
        return None
    if (own.counts_rows or given.counts_rows) and not np.isin(given.codes, own.codes).all():
        return None
    return int(differing[0])


def warn_of_unused_dates(data: LabelledValues, name: str) -> None:
    """Warn if rows that are to be taken one unit apart have dates that say otherwise.

    An index is often uneven by design, as that of trading days is, so only its order is judged.
    """
    labels = data.labels
    if labels is None or (data.date_column is None and labels.dtype.kind != "M"):
        return
    dates = without_zone(labels)
    steps = np.diff(dates[~np.isnat(dates)]).view(np.int64)
    if not steps.size:
        return
    if steps.min() < 0:
        warn_caller(
            f"The dates of `{name}` are out of order, but its rows are taken as they stand. "
            "Sort the rows by time."
        )
    elif data.date_column is not None and steps.max() > _MOST_UNEVEN_STEPS * steps.min():
        warn_caller(
            f"The dates in column {data.date_column!r} of `{name}` are unevenly spaced, but its "
            "rows are taken one unit apart. Pass that column as `times`, add the absent rows as "
            "missing values, or drop the column to count rows."
        )
