"""`Method`, the whole interface between a way of filtering and the drivers."""

import abc
import warnings
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.backward import rts_smooth
from ssjax.core.clock import clock_of, first_row, with_time
from ssjax.core.results import FilterResult, ForwardPass, SmoothingPass, SmoothResult, Step
from ssjax.core.rows import with_rows_looked_up, with_series_inputs
from ssjax.core.scan import Record, sequential_scan
from ssjax.core.series import Series
from ssjax.core.state_draws import draw_from_belief, single_belief
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import Index, LinearModel, Model
from ssjax.models.display import describe
from ssjax.models.parameters import cast, float_dtype, unwrap
from ssjax.models.parametric import built

State = TypeVar("State")
AnyModel = TypeVar("AnyModel", bound=Model)


class Method(eqx.Module, Generic[State]):
    """A way to filter. Write `init` and `step`, and every driver can run it.

    Both must be pure, and the state must be a pytree of arrays that keeps its shapes. Give the
    state a `Clock` in a field named `clock`, and it resumes with `times`. Give it a `Belief` in a
    field named `belief`, and it smooths. The other hooks have defaults.
    """

    stochastic: ClassVar[bool | None] = None
    """Whether the log density is a random estimate, which `fit` must average over keys.

    If it is left as None, it is taken to be so when the state holds a random key.
    """
    nonsmooth: ClassVar[bool] = False
    """Whether `objective` can peak at a corner, where `fit` must not wait for a zero gradient."""
    likelihood_failure: ClassVar[str | None] = None
    """The usual cause of a `likelihood_pass` that gives NaN, and its remedy, for a warning."""

    @abc.abstractmethod
    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> State:
        """The state before any observation. Methods that draw random numbers need `key`."""

    @abc.abstractmethod
    def step(
        self, model: Any, state: State, y: ArrayLike, *, dt: ArrayLike | None = None
    ) -> tuple[State, Step]:
        """Take in one observation, `dt` after the last. NaN marks a missing cell."""

    def check_model(self, model: Any) -> None:
        """Raise, and say why, if the method cannot run on `model`. By default any model will do."""

    def objective(self, step: Step) -> Float[Array, ""]:
        """This step's term in the sum that `fit` maximises: by default its log density."""
        return step.log_density

    def forward_pass(self, model: Any, series: Series, state: State, record: Record) -> ForwardPass:
        """Filter a whole series from `state`: by default, in one `lax.scan` over `step`.

        Override it if the method has a faster way to the same results.

        Args:
            model: The model, as plain arrays of the series' dtype.
            series: The observations `series.ys`, and the time deltas `series.dts` or None. In a
                batch of unequal lengths, only the first `series.length` rows count.
            state: The state before the first row.
            record: `record(state, step)` is what to store after each row. None stores nothing.
        """

        def step(model: Any, state: State, y: Array, dt: Array | None) -> tuple[State, Step]:
            return self.step(model, state, y, dt=dt)

        return sequential_scan(step, model, series, state, record=record, objective=self.objective)

    def likelihood_pass(self, model: Any, series: Series, state: State) -> ForwardPass:
        """The totals that `log_likelihood` and `fit` use: by default, those of `forward_pass`.

        Override it if the whole series gives a better likelihood than one row at a time does.
        """
        return self.forward_pass(model, series, state, None)

    def warn_of_trouble(self, model: Any, result: FilterResult, ys: np.ndarray) -> None:
        """Warn if a result is finite but misleading, with the cause and the remedy.

        An eager `filter`, `smooth` or `forecast` calls it with concrete arrays. A field that was
        not kept is None, as all those of `Step` are under `smooth`.
        """

    def provisional_objective(
        self, model: Any, series: Series, *, fixed_matrices: bool = False
    ) -> tuple[Float[Array, ""], Bool[Array, ""]] | None:
        """The log-likelihood by a loop that compiles sooner, and whether it can be relied on.

        An eager `fit` tries it first, and compiles `forward_pass` only if it must. It is for a
        method whose objective is the log-likelihood. By default there is none.

        With `fixed_matrices`, nothing that is learned enters a linear model's transition matrix,
        its observation matrix or its diffuse directions, so the gradient may leave those out.
        """
        return None

    def provisional_smoothing(self, model: Any, series: Series) -> SmoothingPass | None:
        """`smoothing_pass` from the prior, by loops that compile sooner. By default there are none.

        An eager `smooth` tries it first, and goes on to `smoothing_pass` unless the result is `ok`.
        """
        return None

    def belief_of(self, state: State) -> Belief:
        """The filtered distribution that the default smoother starts from: `state.belief`."""
        belief = getattr(state, "belief", None)
        if not isinstance(belief, Belief):
            raise TypeError(
                f"{type(self).__name__} has no smoother: it does not carry a single Gaussian. "
                "Use `filter`. To smooth a linear model with outliers, use `RBPF` or `CEBASS`."
            )
        return belief

    def smoothing_pass(
        self, model: Any, series: Series, *, key: PRNGKeyArray | None, state: State | None
    ) -> SmoothingPass:
        """The smoothed beliefs, stacked over time, and the result of filtering.

        By default it is the recursion of Rauch, Tung and Striebel (1965) over `belief_of` each
        state. An override can begin with
        `ssjax.filter(model, series, method=self, key=key, state=state)`.
        """
        forward = run(
            model, self, series, key=key, state=state, record=lambda state, _: self.belief_of(state)
        )
        if not isinstance(model, LinearModel):
            raise TypeError(
                f"The default smoother needs a linear-Gaussian model, but got "
                f"{type(model).__name__}. Give {type(self).__name__} a `smoothing_pass`."
            )
        return rts_smooth(model, series, forward.records, first_row(state)), forward

    def smoothing_trouble(self, model: Any, result: SmoothResult) -> str | None:
        """Why a smoothed result has failed or misleads, and the remedy, to warn an eager caller."""
        return None

    def forecast_quantiles(
        self, model: Any, future: Series, state: State, probabilities: Float[Array, " q"]
    ) -> Float[Array, "steps q p"] | None:
        """Quantiles of the wholly missing rows of `future`, which follow `state`.

        By default there are none, and `forecast` gives the intervals of a normal distribution.
        """
        return None

    def step_quantiles(
        self, model: Any, index: Index, step: Step, probabilities: Float[Array, " q"]
    ) -> Float[Array, "q p"]:
        """Quantiles of the missing row at step `index`, if its `step` is all that they need.

        Write it in place of `forecast_quantiles` where you can: it takes no further pass.
        """
        raise NotImplementedError

    def draw_scenario(
        self, model: Any, future: Series, state: State, key: PRNGKeyArray
    ) -> tuple[Any, Float[Array, " n"]]:
        """What one path of `forecast` is simulated from: a model, and a draw of the present state.

        By default they are the model itself and a draw from `belief_of`. A method that has random
        variables of its own draws them for the rows of `future`, and returns the model given those.
        """
        if single_belief(state) is None and not overrides(self, Method, "belief_of"):
            raise TypeError(
                f"{type(self).__name__} has no joint draws of the future. Give it a "
                "`draw_scenario`, or use a built-in method such as `Kalman` or `Bootstrap`."
            )
        return model, draw_from_belief(key, single_belief(state) or self.belief_of(state))

    def outlying_cells(self, model: LinearModel, data: Series) -> Bool[Array, "series time p"]:
        """The cells of several stacked series that `em` should treat as missing."""
        raise TypeError(
            "`em` needs `ssjax.Kalman()` or a robust one-pass filter such as `ssjax.ACM2()`, but "
            f"got {self!r}. Use `fit` for other methods."
        )

    def __repr__(self) -> str:
        return describe(self)


class _Adapted(Method[Any]):
    """An object that has `init` and `step` without being a `Method`, with the default hooks."""

    adapted: Any

    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> Any:
        return self.adapted.init(model, key=key)

    def step(
        self, model: Any, state: Any, y: ArrayLike, *, dt: ArrayLike | None = None
    ) -> tuple[Any, Step]:
        return self.adapted.step(model, state, y, dt=dt)

    def objective(self, step: Step) -> Float[Array, ""]:
        if hasattr(self.adapted, "objective"):
            return self.adapted.objective(step)
        return super().objective(step)


def as_method(method: Any) -> Method:
    """What a caller passed as `method`, as a `Method`."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) or not (hasattr(method, "init") and hasattr(method, "step")):
        raise TypeError(f"`method` must be a method such as `ssjax.Kalman()`, but got {method!r}.")
    return _Adapted(adapted=method)


def check_method(model: Model, method: Method) -> None:
    """Raise unless `method` can run on `model`. Call it before `jit` hides their values."""
    as_method(method).check_model(built(model))


def cast_inputs(model: AnyModel, method: Method, series: Series) -> tuple[AnyModel, Method]:
    """The model and the method as plain arrays of the series' dtype, holding its inputs.

    For a stack of series the inputs are left out, and each series' own pass puts them in.
    """
    pair = cast(unwrap((built(model), as_method(method))), series.ys.dtype)
    return with_series_inputs(pair, series) if series.ys.ndim == 2 else pair


def starting_state(
    model: Model, method: Method, series: Series, key: PRNGKeyArray | None, state: Any
) -> Any:
    """The state to resume from, or a fresh one if that is None."""
    if state is None:
        return method.init(model, key=key)
    if float_dtype(state) != series.ys.dtype:
        raise TypeError(
            f"`state` is {float_dtype(state)} but `ys` is {series.ys.dtype}. Resume in the "
            "precision that you started in."
        )
    return state


def run(
    model: Model,
    method: Method,
    series: Series,
    *,
    key: PRNGKeyArray | None = None,
    state: Any = None,
    record: Record = None,
) -> ForwardPass:
    """Take `method` over `series`, stacking `record(state, step)` after each observation."""
    model, method = cast_inputs(model, method, series)
    if state is not None and clock_of(state) is None:
        model = with_rows_looked_up(model)
    state = starting_state(model, method, series, key, state)
    if record is None:
        forward = method.likelihood_pass(model, series, state)
    else:
        forward = method.forward_pass(model, series, state, record)
    if series.end is not None:
        forward = forward._replace(state=with_time(forward.state, series.end))
    return forward._replace(ok=forward.ok & jnp.isfinite(forward.log_likelihood))


def overrides(method: Method, base: type[Method], *hooks: str) -> bool:
    """Whether `method` is of a subclass of `base` that replaces any of these hooks."""
    return any(getattr(type(method), hook) is not getattr(base, hook) for hook in hooks)


def replaces_step(method: Method, base: type[Method]) -> bool:
    """Whether `method` steps otherwise than `base`, whose own passes then do not describe it."""
    return overrides(method, base, "step", "advance")


def warn_of_unused_step(method: Method, base: type[Method], where: str) -> None:
    """Warn that a computation follows the mathematics of `base`, if `method` has other steps."""
    if replaces_step(method, base):
        warnings.warn(
            f"{type(method).__name__} overrides `step`, but {where} reads the observations as "
            f"{base.__name__} does. Whatever the override does to them is left out there.",
            stacklevel=2,
        )
