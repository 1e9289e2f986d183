"""Reading what a caller passes as a model's inputs: by name if both have names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.frames.labels import comparable, first_misaligned_row, label_codes
from ssjax.frames.libraries import Column, is_table, library_of
from ssjax.frames.notices import warn_caller
from ssjax.frames.read import read_values
from ssjax.models.inputs import InputLayout, describe_inputs

_BY_POSITION = "To pair the rows by position, pass a NumPy array."


class CheckedInputs(NamedTuple):
    """Checked inputs, with their columns in the model's order."""

    values: Float[np.ndarray | Array, "time k"]
    labels: "Column | None" = None
    names: tuple[Hashable, ...] | None = None
    """What the caller's data called those columns."""


def require_inputs_if_read(layout: InputLayout, inputs: Any, name: str) -> None:
    """Raise unless there are inputs exactly if the model reads some."""
    if layout and inputs is None:
        raise ValueError(f"The model reads {describe_inputs(layout)}: pass `{name}`.")
    if not layout and inputs is not None:
        raise ValueError(
            f"`{name}` was given, but no part of the model reads inputs. Add one, such as "
            "`Regression(inputs=k)`."
        )


def read_inputs(
    layout: InputLayout, inputs: Any, name: str, like: CheckedInputs | None = None
) -> CheckedInputs:
    """A row of inputs for each step. If the model names no column, they follow those of `like`."""
    if isinstance(inputs, CheckedInputs):
        return inputs
    wanted = _wanted_columns(layout, inputs, name, None if like is None else like.names)
    if isinstance(inputs, Mapping):
        table = _read_mapping(inputs, wanted or tuple(inputs), name)
    else:
        read = read_values(inputs, name, only=wanted)
        if read is None:
            table = CheckedInputs(values=jnp.asarray(inputs))
        else:
            table = CheckedInputs(values=read.values, labels=read.labels, names=read.column_names)
    values = table.values
    if values.ndim == 1 and len(layout) == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != len(layout):
        raise ValueError(
            f"The model reads {describe_inputs(layout)}, so `{name}` must have shape "
            f"(T, {len(layout)}), but has shape {table.values.shape}."
        )
    _refuse_missing(values, table.names, name)
    return table._replace(values=values)


def read_input_row(layout: InputLayout, inputs: Any) -> Float[np.ndarray | Array, " k"]:
    """The inputs of one step: numbers, a mapping by name, or one row of a frame."""
    require_inputs_if_read(layout, inputs, "inputs")
    if library_of(inputs) == "pandas" and not is_table(inputs) and _has_text_index(inputs):
        inputs = inputs.to_dict()
    if isinstance(inputs, Mapping):
        inputs = {column: [value] for column, value in inputs.items()}
    elif not is_table(inputs):
        read = read_values(inputs, "inputs")
        row = jnp.asarray(inputs) if read is None else read.values
        inputs = row.reshape(1, -1) if row.ndim < 2 else row
    values = read_inputs(layout, inputs, "inputs").values
    if len(values) != 1:
        raise ValueError(f"One step takes one row of `inputs`, but got {len(values)}.")
    return values[0]


def check_input_rows(
    table: CheckedInputs, name: str, length: int, labels: "Column | None", times: Any = None
) -> None:
    """Raise unless the inputs have the data's rows: as many, and with the same labels if any."""
    if len(table.values) != length:
        raise ValueError(
            f"`{name}` has {len(table.values)} rows, but there are {length} steps. Give one row "
            "for each step of this call."
        )
    if table.labels is None:
        return
    own = label_codes(table.labels)
    given = comparable(own, labels, times)
    if given is None:
        return
    if own.kind != given.kind:
        if not (own.counts_rows or given.counts_rows):
            warn_caller(
                f"The rows of `{name}` are labelled by {own.kind} and the data's by {given.kind}, "
                f"so they may be paired wrongly. Label both alike. {_BY_POSITION}"
            )
        return
    row = first_misaligned_row(own, given)
    if row is not None:
        raise ValueError(
            f"`{name}` is not aligned with the data: its row {row} is labelled "
            f"{own.describe(row)}, where {given.describe(row)} is due. In pandas, select the rows "
            f"with `.loc`. {_BY_POSITION}"
        )


def _wanted_columns(
    layout: InputLayout, inputs: Any, name: str, earlier: Sequence[Hashable] | None
) -> tuple[Hashable, ...] | None:
    """The names of the columns to take, in order; None to take all as they come."""
    if None not in layout:
        return layout
    if not (is_table(inputs) or isinstance(inputs, Mapping)):
        return None
    if any(layout):
        raise ValueError(
            f"The model names only some of its inputs, so the columns of `{name}` cannot be "
            "matched. Name them all, or pass an array."
        )
    return None if earlier is None else tuple(earlier)


def _read_mapping(
    inputs: Mapping[Hashable, Any], wanted: tuple[Hashable, ...], name: str
) -> CheckedInputs:
    absent = [column for column in wanted if column not in inputs]
    if absent or not wanted:
        raise ValueError(f"`{name}` lacks the columns {absent}. It has {list(inputs)}.")
    columns = [read_inputs((None,), inputs[column], f"{name}[{column!r}]") for column in wanted]
    labelled = [column.labels for column in columns if column.labels is not None]
    labels = labelled[0] if labelled else None
    for column_name, column in zip(wanted, columns, strict=True):
        check_input_rows(column, f"{name}[{column_name!r}]", len(columns[0].values), labels)
    arrays = [column.values for column in columns]
    xp = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
    return CheckedInputs(values=xp.hstack(arrays), labels=labels, names=wanted)


def _has_text_index(series: Any) -> bool:
    return all(isinstance(label, str) for label in getattr(series, "index", [0]))


def _refuse_missing(
    values: np.ndarray | Array, names: Sequence[Hashable] | None, name: str
) -> None:
    if not isinstance(values, np.ndarray) or np.isfinite(values).all():
        return
    row, column = np.argwhere(~np.isfinite(values))[0].tolist()
    raise ValueError(
        f"`{name}` is missing or infinite at row {row} of column "
        f"{column if names is None else names[column]!r}. An input must be known at every row. If "
        "the observation there is marked as missing, a regression ignores the value you put in."
    )
