"""Covariates that remember the labels of their rows, and the check that the data have the same."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssjax.backend.checks import concrete, is_traced
from ssjax.frames.labels import LabelCodes, LabelKind, comparable, first_misaligned_row, label_codes
from ssjax.frames.libraries import Column
from ssjax.frames.notices import warn_caller
from ssjax.frames.precision import warn_of_lost_variation
from ssjax.frames.read import read_values
from ssjax.math.gaussian.diffuse import exact_zeros_over_time
from ssjax.models.parameters import PerStep, checked, is_per_step, parameter_shape

_DIGIT = np.dtype("<u2")
_CODE = np.dtype("<i8")
_DIGITS_IN_A_CODE = _CODE.itemsize // _DIGIT.itemsize

_BY_POSITION = "To pair the rows by position, give the model a NumPy array."


class LabelledPerStep(PerStep):
    """A `PerStep` that came from a frame or a series with an index or dates."""

    label_digits: Float[np.ndarray | Array, "time 4"]
    """Each row's label code, in digits of 16 bits. It is an array, so that new labels compile
    nothing, and of floats, so that `jax.grad` takes the model. float32 holds each digit exactly."""
    label_kind: LabelKind = eqx.field(static=True)

    def __init__(self, values: Any, labels: LabelCodes) -> None:
        super().__init__(values)
        digits = labels.codes.astype(_CODE).view(_DIGIT).reshape(-1, _DIGITS_IN_A_CODE)
        self.label_digits = digits.astype(np.float32)
        self.label_kind = labels.kind

    @property
    def labels(self) -> LabelCodes | None:
        """None under `jit`, and if they no longer belong to the values."""
        digits = self.label_digits
        # Under `grad` alone, this gives the numbers back.
        digits = concrete(jax.lax.stop_gradient(digits) if is_traced(digits) else digits)
        if digits is None or len(digits) != parameter_shape(self.values)[0]:
            return None
        # In a batch of models, shorter covariates are padded with NaN.
        digits = digits[~np.isnan(digits[:, 0])]
        whole = np.ascontiguousarray(digits, _DIGIT)
        if not np.array_equal(whole, digits):
            # Arithmetic on every leaf of the model, such as a weight decay, has changed them.
            return None
        return LabelCodes(codes=whole.view(_CODE)[:, 0], kind=self.label_kind)


def checked_rows(module: eqx.Module, name: str, data: Any) -> PerStep:
    """An array, a series or a frame as the checked value of a field, with its labels if any."""
    read = None if _is_jax_or_marked(data) else read_values(data, name)
    data = data if read is None else read.values
    rows = data if isinstance(data, PerStep) else PerStep(data)
    rows = jax.tree.map(lambda x: x[:, None] if x.ndim == 1 else x, rows)
    rows = jax.tree.map(exact_zeros_over_time, checked(module, name, rows, ndim=2))
    if read is None:
        return rows
    warn_of_lost_variation(read.values, rows.values.dtype, name)
    return rows if read.labels is None else LabelledPerStep(rows.values, label_codes(read.labels))


def _is_jax_or_marked(data: Any) -> bool:
    """Whether they are on a device already, or hold a `Fixed` or a `Free` that must be kept."""
    if not isinstance(data, list | tuple):
        return isinstance(data, jax.Array | eqx.Module)
    nodes = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, eqx.Module))
    return any(isinstance(node, eqx.Module) for node in nodes)


def labelled_covariates(model: PyTree) -> list[LabelledPerStep]:
    """Each of the model's covariates that has labels."""
    nodes = jax.tree.leaves(model, is_leaf=is_per_step)
    return [node for node in nodes if isinstance(node, LabelledPerStep)]


def without_labels(model: PyTree) -> PyTree:
    """`model`, with covariates that are paired with the data by position."""
    return jax.tree.map(
        lambda node: PerStep(node.values) if isinstance(node, LabelledPerStep) else node,
        model,
        is_leaf=is_per_step,
    )


def check_alignment(
    model: PyTree, start: np.ndarray | int | None, labels: "Column | None", times: Any = None
) -> None:
    """Raise unless the covariates' rows from `start` on have the labels of the data's rows.

    Args:
        model: A model, which need have no covariates.
        start: The row at which the data begin; None if it is traced.
        labels: The data's index or date column, if they have one.
        times: The data's concrete times, if any. Dates stand in for labels that are not dates.
    """
    if start is None or (labels is None and times is None):
        return
    for covariates in labelled_covariates(model):
        own = covariates.labels
        if own is None:
            continue
        given = comparable(own, labels, times)
        if given is not None:
            _compare(own, given, int(start))


def _compare(own: LabelCodes, given: LabelCodes, start: int) -> None:
    if own.kind != given.kind:
        if not (own.counts_rows or given.counts_rows):
            warn_caller(
                f"The covariates' rows are labelled by {own.kind} and the data's by {given.kind}, "
                f"so they may be paired wrongly. Label both alike. {_BY_POSITION}"
            )
        return
    row = first_misaligned_row(own, given, start)
    if row is None:
        return
    raise ValueError(
        f"The covariates are not aligned with the data: row {row} of the data is labelled "
        f"{given.describe(row)}, but would be paired with row {start + row} of the covariates, "
        f"labelled {own.describe(start + row)}. Give the model the data's rows, in their order, "
        "and then any to forecast: in pandas, `X.loc[y.index]` or `X.loc[y.index[0]:]`. A resumed "
        f"state goes on from the row where it stopped. {_BY_POSITION}"
    )
