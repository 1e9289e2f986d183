"""How a source writes its rows, which a saved detector remembers for the feed that follows."""

from typing import TypedDict

from ssjax.io.tables.grid import Grid
from ssjax.io.tables.layout import Layout
from ssjax.io.tables.options import Options
from ssjax.io.tables.times import TimeFormat


class Dialect(TypedDict, total=False):
    """What a whole file shows and a single row cannot. The keys are part of the save format."""

    names: list[str]
    """Every column, to name those of a feed that has no header."""
    time: list[str]
    """The names of the time columns."""
    values: list[str]
    """The names of the value columns."""
    time_kind: str | None
    """A `TimeFormat.kind`, or None if there is no time column."""
    date_order: str | None
    decimal: str | None
    timezone: str | None
    missing: list[str]


def has_times(dialect: Dialect) -> bool:
    """Whether the rows are placed in time, and not just labelled or counted."""
    return dialect.get("time_kind") not in (None, "labels")


def table_dialect(
    grid: Grid,
    layout: Layout,
    time_format: TimeFormat | None,
    decimal: str | None,
    options: Options,
) -> Dialect:
    """The dialect of a table that has been read."""
    return Dialect(
        names=list(grid.names),
        time=[grid.names[i] for i in layout.time],
        values=[grid.names[i] for i in layout.values],
        time_kind=time_format.kind if time_format else None,
        date_order=time_format.order if time_format else None,
        decimal=decimal,
        timezone=options.timezone,
        missing=list(options.missing),
    )
