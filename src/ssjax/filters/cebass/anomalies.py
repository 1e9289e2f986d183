"""CE-BASS's verdict on every row."""

from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from ssjax.core.method import check_method
from ssjax.core.series import prepare
from ssjax.filters.cebass.alignment import Anomalies, find_anomalies
from ssjax.filters.cebass.method import CEBASS, component_names
from ssjax.models.base import LinearModel


def anomalies(
    model: LinearModel,
    ys: Any,
    *,
    key: PRNGKeyArray,
    method: CEBASS | None = None,
    times: Any = None,
) -> Anomalies:
    """Run CE-BASS, and line its revised anomalies up with the rows they belong to.

    The arguments are those of `filter`, whose `info` reports each row `lag` rows late.
    """
    method = CEBASS() if method is None else method
    if not isinstance(method, CEBASS):
        raise TypeError(f"`anomalies` needs a CEBASS method, but got {type(method).__name__}.")
    series = prepare(model, ys, times)
    check_method(model, method)
    found, _ = _compiled_find_anomalies(model, method, series, key, component_names(model))
    return found


_compiled_find_anomalies = eqx.filter_jit(find_anomalies)
