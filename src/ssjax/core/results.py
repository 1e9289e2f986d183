"""What a step, a pass and the drivers return. Programs unpack these tuples: keep their order."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, PyTree


class Step(NamedTuple):
    """What a method reports for one observation."""

    mean: Float[Array, " n"]
    """The state's mean, given the observations so far."""
    cov: Float[Array, "n n"]
    """Its covariance. A state that is still diffuse has infinite variance."""
    expected: Float[Array, " p"]
    """The forecast of this observation, made before seeing it."""
    expected_cov: Float[Array, "p p"]
    """The forecast's covariance."""
    log_density: Float[Array, ""]
    """The predictive log density of the observed cells; zero for a missing or a diffuse cell."""
    info: Any = None
    """The method's own outputs, as a pytree."""


class ForwardPass(NamedTuple):
    """What `Method.forward_pass` returns."""

    state: Any
    """The state after the last row."""
    records: PyTree
    """`record(state, step)` after each row, stacked over time."""
    log_likelihood: Float[Array, ""]
    objective: Float[Array, ""]
    """The sum of `Method.objective` over the rows."""
    ok: Bool[Array, ""]
    """Whether every filtered mean was finite."""


class FilterResult(NamedTuple):
    """The fields of `Step`, stacked over time, and the totals. A field not kept is None."""

    mean: Float[Array, "time n"]
    cov: Float[Array, "time n n"]
    expected: Float[Array, "time p"]
    expected_cov: Float[Array, "time p p"]
    log_density: Float[Array, " time"]
    info: Any
    log_likelihood: Float[Array, ""]
    state: Any
    """Pass it as `state=` to go on with the rest of the series."""
    ok: Bool[Array, ""]
    """False if the computation failed numerically, or the model cannot produce these data."""


class Contribution(NamedTuple):
    """A component's contribution to the observation, given the whole series."""

    mean: Float[Array, "time p"]
    cov: Float[Array, "time p p"]


class SmoothResult(NamedTuple):
    """The state at each step, given the whole series."""

    mean: Float[Array, "time n"]
    cov: Float[Array, "time n n"]
    components: dict[str, Contribution]
    """The contribution of each component that has a state, by name."""
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]


class Forecast(NamedTuple):
    """The distribution of each future observation, and of the state behind it."""

    mean: Float[Array, "steps p"]
    cov: Float[Array, "steps p p"]
    lower: Float[Array, "steps p"]
    upper: Float[Array, "steps p"]
    state_mean: Float[Array, "steps n"]
    state_cov: Float[Array, "steps n n"]
    ok: Bool[Array, ""]
