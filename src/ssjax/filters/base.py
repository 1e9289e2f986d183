"""The interface that every method shares: `init`, `step`, and what a step returns."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.math.checks import is_traced
from ssjax.models.base import Gap, LinearModel, Model
from ssjax.models.parameters import cast, float_dtype, unwrap

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

_LAST_ROW = np.iinfo(np.int32).max


class Clock(NamedTuple):
    """Where a state stands in its series. Every built-in state has one, named `clock`."""

    row: Int[Array, ""]
    """The row that comes next. It stops rising at 2**31 - 1, so do not index a buffer by it."""
    time: Float[Array, "4"]
    """The latest row's time, NaN if none was given, as a sum: float32 cannot hold an epoch."""

    @staticmethod
    def start(dtype: DTypeLike) -> "Clock":
        """The clock before the first row."""
        return Clock(jnp.zeros((), jnp.int32), jnp.full(4, jnp.nan, dtype))

    def tick(self, dt: Gap) -> "Clock":
        """The clock after one more row."""
        return self.after(1, 1 if dt is None else dt)

    def after(self, rows: ArrayLike, elapsed: ArrayLike) -> "Clock":
        """The clock after this many more rows, and this much more time."""
        rows = jnp.asarray(rows, jnp.int32)
        time = self.time + jnp.eye(4, dtype=self.time.dtype)[-1] * elapsed
        return Clock(jnp.minimum(self.row, _LAST_ROW - rows) + rows, time)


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
    """The predictive log density of the observed cells; zero for a gap or a diffuse cell."""
    info: Any = None
    """The method's own outputs, as a pytree."""


class Method(eqx.Module, Generic[State]):
    """A way to filter. Write `init` and `step`, and every loop in ssjax can run it.

    Both must be pure, and the state must be a pytree of arrays that keeps its shapes.
    """

    @abc.abstractmethod
    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> State:
        """The state before any observation. Methods that draw random numbers need `key`."""

    @abc.abstractmethod
    def step(
        self, model: Any, state: State, y: ArrayLike, *, dt: ArrayLike | None = None
    ) -> tuple[State, Step]:
        """Take in one observation, `dt` after the last. NaN marks a missing cell."""

    def objective(self, step: Step) -> Float[Array, ""]:
        """This step's term in the sum that `fit` maximises."""
        return step.log_density


class _Binder:
    """Binds a method as a `Partial`. Equinox's own binding takes as long as a whole Kalman step."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: Any = None) -> Callable[..., Any]:
        return self.function if instance is None else Partial(self.function, instance)


def _bound_cheaply(function: Function) -> Function:
    return _Binder(function)  # pyright: ignore[reportReturnType]


class CompiledMethod(Method[State]):
    """A method whose public calls check their input and run compiled.

    Subclasses write `_init` and `_step`. These see plain arrays of one dtype in the method and
    the model, and a `y` of shape (p,). Settings that are not arrays must be static fields.
    """

    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> State:
        self._check_model(model)
        return _compiled_init(self, model, key)

    @_bound_cheaply
    def step(
        self, model: Any, state: State, y: ArrayLike, *, dt: ArrayLike | None = None
    ) -> tuple[State, Step]:
        if dt is not None and not is_traced(dt):
            _check_gap(model, state, dt)
        if not isinstance(y, (float, np.ndarray, np.generic, jax.Array)):
            y = jnp.asarray(y)
        return _compiled_step(self, model, state, y, dt)

    def _check_model(self, model: Any) -> None:
        """Raise, and say why, if the method cannot run on `model`."""
        if not isinstance(model, LinearModel):
            raise TypeError(
                f"{type(self).__name__} needs a linear-Gaussian model, such as a LinearGaussian "
                f"or a sum of components, but got {type(model).__name__}."
            )

    @abc.abstractmethod
    def _init(self, model: Any, key: PRNGKeyArray | None) -> State: ...

    @abc.abstractmethod
    def _step(
        self, model: Any, state: State, y: Float[Array, " p"], dt: Gap
    ) -> tuple[State, Step]: ...


def _check_gap(model: Model, state: Any, dt: ArrayLike) -> None:
    gap = np.asarray(dt)
    if gap.ndim or gap.dtype.kind not in "iuf" or not 0 <= gap < np.inf:
        raise ValueError(f"`dt` must be one finite number, zero or more, but got {dt!r}.")
    try:
        model.check_gaps(gap[None])
    except ValueError:
        # No time passes before the first observation, so any gap will do there.
        if not is_traced(state.clock.row) and state.clock.row > 0:
            raise


@jax.jit
def _compiled_init(method: CompiledMethod[State], model: Model, key: PRNGKeyArray | None) -> State:
    method, model = cast(unwrap((method, model)), model.dtype)
    return method._init(model, key)


def _plain_step(
    method: CompiledMethod[State], model: Model, state: State, y: Array, dt: Gap
) -> tuple[State, Step]:
    if jnp.ndim(y) > 1 or jnp.size(y) != model.channels:
        raise ValueError(
            f"`y` must be one observation, of shape ({model.channels},), but has shape "
            f"{jnp.shape(y)}. Use `filter` for a whole series."
        )
    dtype = float_dtype(state)
    method, model = cast(unwrap((method, model)), dtype)
    if dt is not None:
        dt = jnp.asarray(dt, dtype)
        dt = jnp.where(dt >= 0, dt, jnp.nan)
    return method._step(model, state, jnp.asarray(y, dtype).reshape(-1), dt)


# Inlined, so that a loop can see which parts of a step are the same every time.
_compiled_step = jax.jit(_plain_step, inline=True)
