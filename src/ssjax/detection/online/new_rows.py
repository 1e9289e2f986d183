"""Reading the rows that follow a detector's history: one or many, in any container."""

from typing import Any, NamedTuple

import numpy as np

from ssjax.detection.inputs import InputTable, read_input
from ssjax.detection.timeline import Timeline
from ssjax.frames.libraries import is_table, library_of, xarray_row
from ssjax.frames.read import read_concrete


class ExpectedRows(NamedTuple):
    """The columns and the times of a history, as `Detector` has them."""

    channels: tuple[Any, ...]
    named: bool
    timeline: Timeline

    def read(self, rows: Any, times: Any) -> InputTable:
        """New rows as a table whose columns and times agree with the history's."""
        table = self._with_history_columns(read_input(self._as_rows(rows), times))
        timeline = self.timeline
        if timeline.style.kind == "rows":
            if times is not None and table.ticks is not None:
                raise ValueError("The history had no times, so `times` cannot be used now.")
            return table._replace(ticks=None)
        if not len(table.values):
            return table._replace(ticks=np.zeros(0))
        dated = table.style.kind != "number"
        if table.ticks is None or dated != timeline.dated:
            wanted = "dates" if timeline.dated else "numbers"
            raise ValueError(f"The history had times, so these rows need `times` too, as {wanted}.")
        return table

    def _as_rows(self, rows: Any) -> Any:
        """`rows`, with a time axis if they are a single row."""
        channels = len(self.channels)
        library = library_of(rows)
        if library == "xarray":
            rank = len(rows.dims)
            is_one_row = rank == 0 or (rank == 1 and channels > 1 and not is_table(rows))
            return xarray_row(rows) if is_one_row else rows
        if is_table(rows):
            return rows
        if library == "pandas" and hasattr(rows, "index"):
            # A row of a frame that has a date column holds objects, and one cell more.
            cells = channels + 1 if rows.dtype == object else channels
            indexed_by_channel = (
                self.named and len(rows) <= cells and set(self.channels) <= set(rows.index)
            )
            if channels > 1 or indexed_by_channel:
                return rows.to_frame(0 if rows.name is None else rows.name).T
            return rows
        values = read_concrete(rows, "data").values
        if values.ndim == 0 and np.isnan(values):
            return np.full((1, channels), np.nan)
        if values.ndim == 0 or (values.ndim == 1 and channels > 1):
            return values.reshape(-1, values.size or channels)
        return rows if library else values

    def _with_history_columns(self, table: InputTable) -> InputTable:
        """Match the columns by name, if both sides have names and there is a choice to make."""
        channels = self.channels
        names = table.column_names
        if self.named and names and names != channels and max(len(channels), len(names)) > 1:
            for name in channels:
                if name not in names:
                    raise ValueError(f"The rows lack the column {name!r} of the history.")
            table = table._replace(values=table.values[:, [names.index(name) for name in channels]])
        found = table.values.shape[1]
        if found != len(channels):
            raise ValueError(
                f"The history had {len(channels)} channels, but these rows have {found}."
            )
        return table
