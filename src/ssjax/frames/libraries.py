"""The columns and the index of a pandas, polars, Arrow or xarray object."""

import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import narwhals
    import pandas as pd

Column: TypeAlias = "np.ndarray | pd.Index"
"""One column or index. pandas holds what NumPy cannot, such as dates in a zone, and periods."""

# The classes of each library that hold data. One that has not been imported cannot have made any.
_CONTAINERS = {
    "pandas": ("DataFrame", "Series", "Index"),
    "polars": ("DataFrame", "Series", "LazyFrame"),
    "pyarrow": ("Table", "RecordBatch", "ChunkedArray", "Array"),
    "xarray": ("DataArray", "Dataset"),
    "narwhals": ("DataFrame", "Series", "LazyFrame"),
}
# What Arrow calls a pandas index that has no name. The column lives on in polars.
_UNNAMED_INDEX = "__index_level_0__"


class Columns(NamedTuple):
    """A frame or a series, with its columns still of any type."""

    columns: list[Column]
    names: list[Hashable] | None
    """None if the columns have no names."""
    labels: "pd.Index | None" = None
    is_vector: bool = False
    """Whether it is a series, and so has no axis over columns."""


def library_of(data: Any) -> str | None:
    """The library whose frame or series `data` is; None for arrays, lists and numbers."""
    if isinstance(data, np.ndarray | list | tuple):
        return None
    for library, classes in _CONTAINERS.items():
        module = sys.modules.get(library)
        if any(isinstance(data, getattr(module, name, ())) for name in classes):
            return library
    return None


def is_table(data: Any) -> bool:
    """Whether `data` is a frame with named columns."""
    if library_of(data) == "xarray":
        return isinstance(data, sys.modules["xarray"].Dataset)
    return hasattr(data, "columns")


def columns_of(data: Any, name: str) -> Columns:
    """The columns of a frame or a series. An xarray object must have one or two dimensions."""
    library = library_of(data)
    if library == "pandas":
        return _pandas_columns(data)
    if library == "xarray":
        return _xarray_columns(data, name)
    if library == "pyarrow":
        return _arrow_columns(data, name)
    return _narwhals_columns(data, name)


def with_time_on_axis(data: Any, axis: int) -> Any:
    """An xarray `DataArray` with its time dimension moved to `axis`. Anything else is unchanged."""
    if library_of(data) != "xarray" or is_table(data) or data.ndim <= axis:
        return data
    time = _time_dimension(data)
    if time is None:
        return data
    dimensions = [dimension for dimension in data.dims if dimension != time]
    dimensions.insert(axis, time)
    return data.transpose(*dimensions)


def xarray_row(row: Any) -> Any:
    """One row that was picked out of an xarray object, with its time as a dimension again."""
    for name, coordinate in row.coords.items():
        if coordinate.ndim == 0 and (coordinate.dtype.kind == "M" or name == "time"):
            return row.expand_dims(name)
    return row.expand_dims("time") if _time_dimension(row) is None else row


def _pandas_columns(data: Any) -> Columns:
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        columns = [_pandas_column(column) for _, column in data.items()]
        return Columns(columns=columns, names=list(data.columns), labels=data.index)
    return Columns(
        columns=[_pandas_column(data)],
        names=None if data.name is None else [data.name],
        labels=data.index if isinstance(data, pd.Series) else None,
        is_vector=True,
    )


def _pandas_column(column: Any) -> Column:
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        return _arrow_columns(pyarrow.array(column), "data").columns[0]
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return pd.Index(column)
    return np.asarray(column)


def _arrow_columns(data: Any, name: str) -> Columns:
    import pyarrow

    if isinstance(data, pyarrow.Array):
        data = pyarrow.chunked_array([data])
    elif isinstance(data, pyarrow.RecordBatch):
        data = pyarrow.Table.from_batches([data])
    if isinstance(data, pyarrow.Table) and data.schema.pandas_metadata:
        # Only this metadata says which columns are an index, and which integers are periods.
        return _pandas_columns(data.to_pandas())
    return _narwhals_columns(data, name)


def _narwhals_columns(data: Any, name: str) -> Columns:
    import narwhals

    frame = narwhals.from_native(data, allow_series=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise TypeError(f"`{name}` is a lazy frame. Call its `collect()` first.")
    if frame.implementation.is_pandas():
        return _pandas_columns(frame.to_native())
    if isinstance(frame, narwhals.Series):
        names: list[Hashable] | None = [frame.name] if frame.name else None
        return Columns(columns=[_narwhals_column(frame)], names=names, is_vector=True)
    index = None
    if _UNNAMED_INDEX in frame.columns:
        import pandas as pd

        index = pd.Index(_narwhals_column(frame[_UNNAMED_INDEX]))
        frame = frame.drop(_UNNAMED_INDEX)
    columns = [_narwhals_column(column) for column in frame.iter_columns()]
    return Columns(columns=columns, names=list(frame.columns), labels=index)


def _narwhals_column(column: "narwhals.Series[Any]") -> Column:
    import narwhals

    dtype = column.dtype
    if isinstance(dtype, narwhals.Datetime) and dtype.time_zone:
        import pandas as pd

        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.DatetimeIndex(in_utc.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    if dtype == narwhals.Int128 or dtype == narwhals.UInt128:
        return column.cast(narwhals.Float64).to_numpy()
    is_time = isinstance(dtype, narwhals.Datetime | narwhals.Date | narwhals.Duration)
    if is_time or dtype.is_float() or dtype.is_integer() or dtype == narwhals.Boolean:
        return column.to_numpy()
    # Decimals come this way too: Python rounds them to the nearest float, and Arrow's cast may not.
    return np.fromiter(column.to_list(), object, len(column))


def _xarray_columns(data: Any, name: str) -> Columns:
    if not is_table(data):
        data = with_time_on_axis(data, 0)
        index = _xarray_index(data, data.dims[0])
        if data.ndim == 1:
            names = None if data.name is None else [data.name]
            return Columns(
                columns=[_xarray_column(data)], names=names, labels=index, is_vector=True
            )
        channels = data.indexes.get(data.dims[1])
        names = None if channels is None else list(channels)
        return Columns(columns=list(data.to_numpy().T), names=names, labels=index)

    variables = data.data_vars
    dimensions = {variable.dims for variable in variables.values()}
    if [len(own) for own in dimensions] != [1]:
        found = {key: variable.dims for key, variable in variables.items()}
        raise ValueError(
            f"The variables of `{name}` must lie along one dimension, the time, but have {found}. "
            "Select those that do, or pass one variable."
        )
    ((time,),) = dimensions
    columns = [_xarray_column(variable) for variable in variables.values()]
    return Columns(columns=columns, names=list(variables), labels=_xarray_index(data, time))


def _xarray_column(array: Any) -> Column:
    # Only an index keeps the zone of its dates.
    return array.to_index() if array.dtype.kind == "M" else array.to_numpy()


def _date_coordinates(data: Any) -> list[Any]:
    return [one for one in data.coords.values() if one.ndim == 1 and one.dtype.kind == "M"]


def _time_dimension(data: Any) -> Hashable | None:
    """The only dimension that has dates, or else the one that is called "time"."""
    dated = {coordinate.dims[0] for coordinate in _date_coordinates(data)}
    if len(dated) == 1:
        return dated.pop()
    return "time" if "time" in data.dims else None


def _xarray_index(data: Any, dimension: Hashable) -> "pd.Index | None":
    """The dimension's only coordinate of dates, or else its own coordinate."""
    dates = [one for one in _date_coordinates(data) if one.dims == (dimension,)]
    return dates[0].to_index() if len(dates) == 1 else data.indexes.get(dimension)
