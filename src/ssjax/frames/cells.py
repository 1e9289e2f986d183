"""Arrays, lists and single values as real numbers, with NaN for whatever is missing."""

import datetime
import itertools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssjax.backend.checks import concrete

# `float` accepts some of these, and gives a count of nanoseconds or a real part.
_NOT_REAL = (datetime.date, np.datetime64, np.timedelta64, np.complexfloating)


class NotNumericError(TypeError, ValueError):
    """The data are not real numbers. The filters promise a `TypeError`, and `detect` the other."""


def real_numbers(cells: Any, name: str) -> np.ndarray | None:
    """`cells` as an array, with NaN for masked cells, None and `pd.NA`; None if it is traced."""
    if isinstance(cells, np.ma.MaskedArray):
        _require_real_dtype(cells.dtype, name)
        cells = np.where(np.ma.getmaskarray(cells), np.nan, cells.data)
    elif isinstance(cells, list | tuple) and _holds_masked_array(cells):
        cells = [real_numbers(item, name) for item in cells]
        if any(item is None for item in cells):
            return None
    values = concrete(cells)
    if values is None:
        return None
    _require_real_dtype(values.dtype, name)
    return _objects_as_floats(values, name) if values.dtype == object else values


def missing_cells(objects: np.ndarray) -> np.ndarray:
    """Which entries of an array of objects stand for a missing value."""
    # If pandas has not been imported, no cell can be one of its markers.
    pandas = sys.modules.get("pandas")
    markers = (
        [None, np.ma.masked] if pandas is None else [None, np.ma.masked, pandas.NA, pandas.NaT]
    )
    identities = set(map(id, markers))
    missing = [
        id(cell) in identities or (isinstance(cell, float) and cell != cell)
        for cell in objects.flat
    ]
    return np.array(missing, bool).reshape(objects.shape)


def refuse_infinite(values: np.ndarray, name: str) -> None:
    """Raise if any of `values`, whose first axis is time, is infinite."""
    if values.ndim and np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"`{name}` is infinite at row {row}. Use NaN for a missing value.")


def _require_real_dtype(dtype: np.dtype, name: str) -> None:
    if dtype.kind in "cmMSTU" or dtype.names:
        raise NotNumericError(f"`{name}` must hold real numbers, but has dtype {dtype}.")


def _holds_masked_array(items: Sequence[Any]) -> bool:
    """Whether nested lists hold a mask, which `np.asarray` would drop."""
    types = set(map(type, items))
    if any(issubclass(one, np.ma.MaskedArray) for one in types):
        return True
    if not any(issubclass(one, list | tuple) for one in types):
        return False
    lists = (item for item in items if isinstance(item, list | tuple))
    return _holds_masked_array(list(itertools.chain.from_iterable(lists)))


def _objects_as_floats(objects: np.ndarray, name: str) -> np.ndarray:
    present = ~missing_cells(objects)
    cells = objects[present]
    for one in set(map(type, cells)):
        if issubclass(one, _NOT_REAL):
            raise NotNumericError(f"`{name}` must hold real numbers, but holds a {one.__name__}.")
    values = np.full(objects.shape, np.nan)
    try:
        values[present] = cells.astype(float)
    except (TypeError, ValueError) as error:
        raise NotNumericError(f"`{name}` must hold real numbers: {error}.") from None
    return values
