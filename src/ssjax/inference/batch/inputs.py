"""The inputs of several series: one table for all of them, or one for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssjax.frames.libraries import is_table, library_of, with_time_on_axis
from ssjax.models.input_data import CheckedInputs, read_inputs, require_inputs_if_read
from ssjax.models.inputs import InputLayout


def inputs_of_each(
    layout: InputLayout, inputs: Any, count: int, name: str, like: CheckedInputs | None = None
) -> list[CheckedInputs] | None:
    """The checked inputs of each of `count` series; None if the model reads none."""
    require_inputs_if_read(layout, inputs, name)
    if inputs is None:
        return None
    if _are_shared(inputs, len(layout), count, name):
        return [read_inputs(layout, inputs, name, like)] * count
    inputs = with_time_on_axis(inputs, 1)
    if len(inputs) != count:
        raise ValueError(f"There are {count} series in `ys` and {len(inputs)} in `{name}`.")
    tables: list[CheckedInputs] = []
    for i, own in enumerate(inputs):
        like = tables[0] if tables and like is None else like
        tables.append(read_inputs(layout, own, f"{name}[{i}]", like))
    return tables


def _are_shared(inputs: Any, columns: int, count: int, name: str) -> bool:
    if is_table(inputs) or isinstance(inputs, Mapping):
        return True
    if isinstance(inputs, list | tuple) and len(inputs):
        first = inputs[0]
        if isinstance(first, Mapping) or library_of(first) or getattr(first, "shape", ()):
            return False
        shape = (len(inputs), *np.shape(first))
    else:
        shape = getattr(inputs, "shape", ())
    if len(shape) != 2 or columns > 1:
        return len(shape) < 3
    if shape == (count, 1) and count > 1:
        raise ValueError(
            f"`{name}` of shape {shape} could be {count} rows for all series, or one row for each. "
            f"Pass shape ({count},) for the first, and ({count}, 1, 1) for the second."
        )
    return shape[1] == 1
