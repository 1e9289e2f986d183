"""Fitting a call from plain Python to the time that it will take to compile and to run."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ssjax.backend.eager import Effort, as_array, is_eager, on_cpu, padded_size
from ssjax.core.method import Method, as_method
from ssjax.core.plan import Plan
from ssjax.core.series import PADDING_INPUT, Series
from ssjax.models.base import LinearModel, Model
from ssjax.models.counts import CountModel
from ssjax.models.nonlinear import Nonlinear
from ssjax.models.parameters import has_per_step
from ssjax.models.parametric import built

# The work of a pass is counted in entries of a covariance, with this many for a row's overhead.
_ROW_OVERHEAD = 64
# Up to this much, a pass takes a few hundredths of a second even without the optimiser.
_BRIEF_WORK = 2**17
# Up to this much, it takes about a second, which is less than the optimiser would.
_MODERATE_WORK = 2**25
# From this much on, reusing a converged gain saves a tenth of a second or more in each pass.
_WORK_TO_REUSE_GAIN = 2**22
# Up to this many rows count as few: the usual length of a forecast.
_FEW_ROWS = 16
# A gain needs about this many complete rows in succession to converge and then be of use.
_ROWS_TO_CONVERGE = 200


class PlannedCall(NamedTuple):
    """A series as it is to be passed, and how hard to compile the program that takes it."""

    series: Series
    effort: Effort
    compiling_dominates: bool = False
    """Whether the call is from plain Python, and runs in less time than it takes to compile."""


def plan_call(
    model: Model,
    method: Method,
    series: Series,
    *others: Any,
    pad: bool = True,
    skip_padding: bool = False,
    passes: int = 1,
) -> PlannedCall:
    """The plan for one series, or a stack of them. Inside a transformation it changes nothing.

    Args:
        model: The model.
        method: The method.
        series: The data.
        others: The call's other arguments, which may be traced.
        pad: Whether to add missing rows, up to one of a few sizes, and set the series' `length`.
        skip_padding: Whether nothing reads what the forward pass records for those rows.
        passes: How many passes over the series the call is worth.
    """
    length = series.ys.shape[-2]
    if not length or series.length is not None or not is_eager(model, method, series, others):
        return PlannedCall(series=series, effort=Effort.FULL)
    model = built(model)
    # A `PerStep` array has no values for the padding.
    pad = pad and not has_per_step(model)
    size = padded_size(length) if pad else length
    cpu = on_cpu(model, series, others)
    # The cost of a method that draws lies in its particles, of which the model says nothing.
    predictable = cpu and as_method(method).stochastic is False
    skips_padding = pad and skip_padding and cpu
    # A forecast's few rows are brief work even for a large model. Beyond them the size decides, so
    # that it is compiled once.
    rows = _FEW_ROWS if skips_padding and length <= _FEW_ROWS else size
    work = passes * rows * math.prod(series.ys.shape[:-2]) * _work_of_a_row(model)
    plan = Plan(
        brief=bool(predictable and work <= _BRIEF_WORK),
        reuses_gain=bool(work >= _WORK_TO_REUSE_GAIN and _has_long_complete_run(series)),
        skips_padding=skips_padding,
    )
    effort = _least_effort(work, series.ys.dtype) if predictable else Effort.FULL
    if pad and len(series.ys.devices()) == 1:
        series = _padded(series, size)
    return PlannedCall(
        series=series._replace(plan=plan),
        effort=effort,
        compiling_dominates=bool(predictable and work <= _MODERATE_WORK),
    )


def _least_effort(work: int, dtype: np.dtype) -> Effort:
    if work <= _BRIEF_WORK:
        return Effort.LEAST
    return Effort.LOW if work <= _MODERATE_WORK and dtype == np.float64 else Effort.QUICK


def _work_of_a_row(model: Model) -> int:
    states = model.state_size if isinstance(model, LinearModel | Nonlinear | CountModel) else 0
    return _ROW_OVERHEAD + states**2 + model.channels**2


def _has_long_complete_run(series: Series) -> bool:
    incomplete = np.isnan(np.asarray(series.ys)).any(axis=-1).ravel()
    edges = np.concatenate([[-1], np.flatnonzero(incomplete), [incomplete.size]])
    return np.diff(edges).max() > _ROWS_TO_CONVERGE


def _padded(series: Series, size: int) -> Series:
    stack_shape = series.ys.shape[:-2]
    length = series.ys.shape[-2]

    def pad(rows: jax.Array, filler: float) -> jax.Array:
        widths = [(0, 0)] * rows.ndim
        widths[len(stack_shape)] = (0, size - length)
        padded = np.pad(np.asarray(rows), widths, constant_values=filler)
        return jax.device_put(padded, rows.sharding if rows.committed else None)

    return series._replace(
        ys=pad(series.ys, np.nan),
        dts=None if series.dts is None else pad(series.dts, 1),
        inputs=None if series.inputs is None else pad(series.inputs, PADDING_INPUT),
        length=as_array(np.full(stack_shape, length), np.int32),
    )
