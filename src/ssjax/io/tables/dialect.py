"""How a source writes its rows, which a saved detector remembers for the feed that follows."""

from typing import TypedDict

from ssjax.io.tables.columns import Layout
from ssjax.io.tables.grid import Grid
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import TimeFormat


class Habits(TypedDict, total=False):
    """What a whole file shows and a single row cannot. The keys are part of the save format."""

    names: list[str]
    """Every column, to name those of a feed that has no header."""
    time: list[str]
    values: list[str]
    time_kind: str | None
    date_order: str | None
    decimal: str | None
    timezone: str | None
    missing: list[str]


def has_times(habits: Habits) -> bool:
    """Whether the rows are placed in time, and not just labelled or counted."""
    return habits.get("time_kind") not in (None, "labels")


def habits_of(
    grid: Grid, layout: Layout, form: TimeFormat | None, decimal: str | None, options: Options
) -> Habits:
    """The habits of a table that has been read."""
    return Habits(
        names=list(grid.names),
        time=[grid.names[i] for i in layout.time],
        values=[grid.names[i] for i in layout.values],
        time_kind=form.kind if form else None,
        date_order=form.order if form else None,
        decimal=decimal,
        timezone=options.timezone,
        missing=list(options.missing),
    )
