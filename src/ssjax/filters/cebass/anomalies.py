"""`anomalies`, the driver that gives CE-BASS's estimates for every row of a series."""

from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from ssjax.core.method import check_method
from ssjax.core.series import prepare
from ssjax.filters.cebass.alignment import Anomalies, find_anomalies
from ssjax.filters.cebass.method import CEBASS
from ssjax.models.base import LinearModel
from ssjax.models.parametric import built

_compiled_find_anomalies = eqx.filter_jit(find_anomalies)


def anomalies(
    model: LinearModel,
    ys: Any,
    *,
    key: PRNGKeyArray,
    method: CEBASS | None = None,
    times: Any = None,
    inputs: Any = None,
) -> Anomalies:
    """The probability and the size of an anomaly at each row, in each channel and each shock.

    This runs CE-BASS, by default `CEBASS()`, with the arguments of `filter`. Where the `info` of
    `filter` gives a row's revised estimates `lag` rows late, here they are at the row itself.
    """
    if method is None:
        method = CEBASS()
    if not isinstance(method, CEBASS):
        raise TypeError(f"`anomalies` needs a CEBASS method, but got {type(method).__name__}.")
    model = built(model)
    series = prepare(model, ys, times, inputs=inputs)
    check_method(model, method)
    found, _ = _compiled_find_anomalies(model, method, series, key)
    return found
