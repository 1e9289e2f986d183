"""What a step, a pass and the drivers return. Programs unpack these tuples: keep their order."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxtyping import Array, Bool, Float, PyTree

from ssjax.core import result_frames
from ssjax.core.attributes import WithAttributes
from ssjax.math.gaussian.belief import Belief

if TYPE_CHECKING:
    import pandas as pd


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
    """The sum of the rows' log densities."""
    objective: Float[Array, ""]
    """The sum of `Method.objective` over the rows."""
    ok: Bool[Array, ""]
    """Whether every filtered mean was finite."""


class _FilterFields(NamedTuple):
    mean: Float[Array, "time n"]
    """The state's mean, given the rows so far."""
    cov: Float[Array, "time n n"]
    """Its covariance. A state that is still diffuse has infinite variance."""
    expected: Float[Array, "time p"]
    """The forecast of each row, made before seeing it."""
    expected_cov: Float[Array, "time p p"]
    """The forecast's covariance."""
    log_density: Float[Array, " time"]
    """The predictive log density of each row's observed cells."""
    info: Any
    """The method's own outputs; for the Kalman filter, the standardised `residual`."""
    log_likelihood: Float[Array, ""]
    """The sum of `log_density`."""
    state: Any
    """Pass it as `state=` to go on with the rest of the series."""
    ok: Bool[Array, ""]
    """False if the computation failed numerically, or the model cannot produce these data."""


class FilterResult(WithAttributes, _FilterFields):
    """The fields of `Step`, stacked over time, and the totals. A field not kept is None."""

    label_fields = ("state_names",)
    state_names: tuple[str, ...] | None = None

    def to_frame(self, like: Any = None, *, times: Any = None) -> "pd.DataFrame":
        """A pandas frame of the states, each row's forecast, their deviations and `log_density`.

        Args:
            like: The data, which give the index and the names of the channels.
            times: Another index.
        """
        return result_frames.filtered_frame(self, like, times)


SmoothingPass: TypeAlias = tuple[Belief, ForwardPass | FilterResult]
"""What `Method.smoothing_pass` returns."""


class SmootherOutputs(NamedTuple):
    """As the `records` of a smoothing pass's `ForwardPass`, it becomes the result's `info`."""

    info: Any
    """Each array is a single value, or is stacked over time."""


class Contribution(NamedTuple):
    """A component's contribution to the observation, given the whole series."""

    mean: Float[Array, "time p"]
    cov: Float[Array, "time p p"]


class _SmoothFields(NamedTuple):
    mean: Float[Array, "time n"]
    """The state's mean."""
    cov: Float[Array, "time n n"]
    """Its covariance."""
    components: dict[str, Contribution]
    """The contribution of each component that has a state, by name and in the model's order. For
    counts it is the contribution to the signal."""
    log_likelihood: Float[Array, ""]
    """That of the whole series."""
    ok: Bool[Array, ""]
    """False if the computation failed numerically."""


class SmoothResult(WithAttributes, _SmoothFields):
    """The state at each step, given the whole series."""

    extra_fields = ("fitted", "info")
    label_fields = ("state_names",)
    fitted: Float[Array, "time p"] | None = None
    """The expected observation at the smoothed state, for a linear model or counts."""
    info: Any = None
    """The smoother's own outputs, if it has any."""
    state_names: tuple[str, ...] | None = None

    def to_frame(self, like: Any = None, *, times: Any = None) -> "pd.DataFrame":
        """A pandas frame of `fitted`, the components and the states, with their deviations.

        Args:
            like: The data, which give the index and the names of the channels.
            times: Another index.
        """
        return result_frames.smoothed_frame(self, like, times)


class _ForecastFields(NamedTuple):
    mean: Float[Array, "steps p"]
    """The expected observation at each step."""
    cov: Float[Array, "steps p p"]
    """Its covariance."""
    lower: Float[Array, "steps p"]
    """The lower end of the central interval that holds a share `level`."""
    upper: Float[Array, "steps p"]
    """Its upper end."""
    state_mean: Float[Array, "steps n"]
    """The state's mean."""
    state_cov: Float[Array, "steps n n"]
    """The state's covariance."""
    ok: Bool[Array, ""]
    """False if the computation failed numerically."""


class Forecast(WithAttributes, _ForecastFields):
    """The distribution of each future observation, and of the state behind it."""

    extra_fields = ("paths",)
    label_fields = ("times",)
    times: Any = None
    """The `future_times` or `new_times`, if any were given. `jit`, `batch` and files drop them."""
    paths: Float[Array, "draws steps p"] | None = None
    """Joint draws of all the future observations, if `draws` were asked for."""

    def to_frame(self, like: Any = None, *, times: Any = None) -> "pd.DataFrame":
        """A pandas frame of `mean`, `sd`, `lower` and `upper`.

        Args:
            like: The data, which give the names of the channels. The index goes on from theirs.
            times: Another index. By default it is the result's own `times`, if it has any.
        """
        return result_frames.forecast_frame(self, like, times)
