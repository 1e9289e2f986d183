"""Checking that the inputs of a forecast carry on from the data."""

from typing import Any

import numpy as np

from ssjax.frames.future import following_labels
from ssjax.frames.labels import LabelCodes, label_codes
from ssjax.frames.libraries import library_of
from ssjax.frames.notices import warn_caller
from ssjax.frames.read import read_concrete
from ssjax.models.base import Model
from ssjax.models.input_data import (
    CheckedInputs,
    check_input_rows,
    read_inputs,
    require_inputs_if_read,
)
from ssjax.models.inputs import input_layout


def read_past_and_future(
    model: Model, ys: Any, inputs: Any, future_inputs: Any, future_times: Any
) -> tuple[CheckedInputs | None, CheckedInputs | None]:
    """Both sets of inputs, with their columns in one order; None for what there is none of."""
    layout = input_layout(model)
    if ys is not None:
        require_inputs_if_read(layout, inputs, "inputs")
    elif inputs is not None:
        raise ValueError("`inputs` go with `ys`. Those of the forecast are `future_inputs`.")
    require_inputs_if_read(layout, future_inputs, "future_inputs")
    if not layout:
        return None, None
    past = None if inputs is None else read_inputs(layout, inputs, "inputs")
    future = read_inputs(layout, future_inputs, "future_inputs", like=past)
    if past is not None and future_times is None:
        labels = read_concrete(ys, "ys").labels if library_of(ys) else None
        check_future_rows(future, past.labels if labels is None else labels)
    return past, future


def check_future_rows(future: CheckedInputs, past_labels: Any, name: str = "future_inputs") -> None:
    """Raise if the future inputs have labels, and these are not the ones after `past_labels`."""
    if future.labels is None or past_labels is None or not len(past_labels):
        return
    own = label_codes(future.labels)
    past = label_codes(past_labels)
    if own.kind != past.kind or own.kind == "names" or own.counts_rows or not len(own.codes):
        return
    due = following_labels(past_labels, len(own.codes))
    if due is not None and np.asarray(due).dtype.kind == "f":
        # Steps of a fraction are known only to rounding.
        due = None
    # A calendar may skip days that the past did not, so only the first row is held to it.
    if due is not None:
        first = future._replace(values=future.values[:1], labels=future.labels[:1])
        check_input_rows(first, name, 1, due[:1])
    order = np.append(past.codes[-1], own.codes)
    steps = np.diff(order.view(np.float64) if own.kind == "numbers" else order)
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0))
        raise ValueError(
            f"The rows of `{name}` must follow the data, which end at {past.describe(-1)}, in "
            f"order. But row {row} is labelled {own.describe(row)}."
        )
    if due is not None and len(due) > 1:
        _warn_of_skipped_rows(own, label_codes(due), name)


def _warn_of_skipped_rows(own: LabelCodes, due: LabelCodes, name: str) -> None:
    differing = np.flatnonzero(own.codes != due.codes)
    if differing.size:
        row = int(differing[0])
        warn_caller(
            f"Row {row} of `{name}` is labelled {own.describe(row)}, but is forecast as the "
            f"next step of the data, {due.describe(row)}. Unless the calendar skips the "
            "rows between, give a row for each step, or pass `times` and `future_times`."
        )
