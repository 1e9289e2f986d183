"""Lining CE-BASS's revised anomalies up with the rows that they belong to."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.trees import concatenate, take
from ssjax.core.method import Method, run
from ssjax.core.results import ForwardPass, Step
from ssjax.core.series import Series
from ssjax.filters.cebass.prior import component_names
from ssjax.filters.cebass.state import AnomalyEstimate, CEBASSInfo, CEBASSState
from ssjax.filters.start.augmented import EMPTY
from ssjax.filters.start.mixture import MixtureStart
from ssjax.filters.start.verdicts import SlotRecord, last_values
from ssjax.models.base import LinearModel


class Anomalies(eqx.Module):
    """For every row and component, the probability of an anomaly and its mean size if real."""

    probability: Float[Array, "time components"]
    """As revised `lag` rows later, or at the end of the series if that comes first."""
    size: Float[Array, "time components"]
    """Revised likewise, in the units of the channel or the state."""
    first_probability: Float[Array, "time components"]
    """As first seen."""
    first_size: Float[Array, "time components"]
    """As first seen."""
    log_likelihood: Float[Array, ""]
    """The filter's estimate."""
    ok: Bool[Array, ""]
    """False if the computation failed numerically."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The components: each channel, where an anomaly is an outlier, then each of the shocks."""


def find_anomalies(
    model: LinearModel, method: Method[CEBASSState], series: Series, key: PRNGKeyArray | None
) -> tuple[Anomalies, ForwardPass]:
    """Run CE-BASS over the series from its start."""

    def record(state: CEBASSState, step: Step) -> tuple[CEBASSInfo, SlotRecord | None]:
        slots = None
        if state.start is not None:
            slots = SlotRecord(rows=state.start.augmented.rows, values=state.start.sizes)
        return step.info._replace(particles=None), slots

    forward = run(model, method, series, key=key, record=record)
    info, slots = forward.records
    forward = forward._replace(records=info)
    revised = _revised_by_row(info, forward.state)
    if slots is not None:
        revised = _with_first_rows_revised(revised, slots, forward.state.start)
    found = Anomalies(
        probability=revised.probability,
        size=revised.size,
        first_probability=info.probability,
        first_size=info.size,
        log_likelihood=forward.log_likelihood,
        ok=forward.ok,
        names=component_names(model),
    )
    return found, forward


def _revised_by_row(info: CEBASSInfo, final: CEBASSState) -> AnomalyEstimate:
    """Each row's latest estimate.

    Row t is reported at row t + lag. So the first `lag` reports are of no row, and the last `lag`
    rows are still in the final state's history.
    """
    lag = final.ages.size - 1
    reported = AnomalyEstimate(probability=info.lagged_probability, size=info.lagged_size)
    by_slot = final.history.estimate(
        final.log_weights, info.probability.shape[1], final.joint_sizes
    )
    oldest_first = jnp.argsort(-final.ages)
    # The oldest slot was reported at the last row.
    unreported = take(by_slot, oldest_first[1:])
    return take(concatenate(reported, unreported), slice(lag, None))


def _with_first_rows_revised(
    estimate: AnomalyEstimate, slots: SlotRecord, final: MixtureStart
) -> AnomalyEstimate:
    """The robust start's last word on each row, up to the last at which the particles restarted.

    What the particles reported of those rows rested on an outlier that they had taken on trust.
    """
    length, components = estimate.size.shape
    sizes = last_values(slots, components)
    was_open = jnp.any(slots.rows != EMPTY, axis=1)
    replaced = (was_open & (jnp.arange(length) < final.restarted))[:, None]
    return AnomalyEstimate(
        probability=jnp.where(replaced, sizes != 0, estimate.probability),
        size=jnp.where(replaced, sizes, estimate.size),
    )
