"""The base of the built-in methods, whose `init` and `step` check their input and run compiled."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import concrete, is_traced
from ssjax.backend.semantics import with_standard_promotion
from ssjax.core.clock import first_row
from ssjax.core.method import Method
from ssjax.core.results import Step
from ssjax.core.rows import with_step_inputs
from ssjax.core.suitable import refusal
from ssjax.frames.libraries import is_table
from ssjax.frames.read import read_values
from ssjax.models.base import LinearModel, Model, TimeDelta
from ssjax.models.input_data import read_input_row, require_inputs_if_read
from ssjax.models.inputs import awaits_inputs, input_layout
from ssjax.models.parameters import cast, float_dtype, unwrap
from ssjax.models.parametric import built

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

_PLAIN_OBSERVATIONS = (float, np.floating, np.integer, jax.Array)


class _Binder:
    """Binds a method as a `Partial`. Under Equinox's binding a step takes 1.7 times as long."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: Any = None) -> Callable[..., Any]:
        return self.function if instance is None else Partial(self.function, instance)


def _bound_cheaply(function: Function) -> Function:
    return _Binder(function)  # pyright: ignore[reportReturnType]


class CompiledMethod(Method[State]):
    """A method whose public calls check their input and run compiled.

    Subclasses write `initial_state` and `advance`. These see plain arrays of one dtype in the
    method and the model, and a `y` of shape (p,). Settings that are not arrays must be static
    fields.
    """

    stochastic = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        has_own_steps = cls.init is not CompiledMethod.init or cls.step is not CompiledMethod.step
        if has_own_steps and cls.stochastic is False and "stochastic" not in vars(cls):
            # Its steps may draw, so what its base declared does not hold for it.
            cls.stochastic = None

    def init(self, model: Any, *, key: PRNGKeyArray | None = None) -> State:
        model = built(model)
        self.check_model(model)
        return _compiled_init(self, model, key)

    @_bound_cheaply
    def step(
        self,
        model: Any,
        state: State,
        y: ArrayLike,
        *,
        dt: ArrayLike | None = None,
        inputs: Any = None,
    ) -> tuple[State, Step]:
        """Take in one observation, `dt` after the last, with the `inputs` that the model reads."""
        if dt is not None and not is_traced(dt):
            _check_time_delta(model, state, dt)
        # A masked array is a subclass, and so is left out.
        is_plain_array = type(y) is np.ndarray and y.dtype.kind in "fiub"
        if not (is_plain_array or isinstance(y, _PLAIN_OBSERVATIONS)):
            y = _observation(model, y)
        if inputs is not None:
            inputs = read_input_row(input_layout(built(model)), inputs)
        if getattr(model, "restricts_observations", False):
            _check_observation(built(model), state, y, inputs)
        return _compiled_step(self, model, state, y, dt, inputs)

    def check_model(self, model: Any) -> None:
        if not isinstance(model, LinearModel):
            raise refusal(self, "a linear-Gaussian model", model)

    @abc.abstractmethod
    def initial_state(self, model: Any, key: PRNGKeyArray | None) -> State:
        """`init`, on checked input."""

    @abc.abstractmethod
    def advance(
        self, model: Any, state: State, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[State, Step]:
        """`step`, on checked input."""


def _observation(model: Model, y: Any) -> np.ndarray | Array:
    """One row in any form, as an array. One missing value stands for a whole missing row."""
    read = read_values(y, "y")
    if read is None:
        return jnp.asarray(y)
    values = read.values
    if is_table(y) and len(values) == 1:
        return values[0]
    if values.ndim == 0 and np.isnan(values):
        return np.full(model.channels, np.nan)
    return values


def _check_observation(model: Model, state: Any, y: Any, inputs: Any) -> None:
    values = concrete(y)
    if values is None or values.size != model.channels:
        return
    row = concrete(first_row(state))
    known = None if inputs is None else concrete(inputs)
    model.check_observations(
        values.reshape(1, -1).astype(float),
        first=None if row is None else int(row),
        inputs=None if known is None else known[None],
    )


def _check_time_delta(model: Model, state: Any, dt: ArrayLike) -> None:
    value = np.asarray(dt)
    if value.ndim or value.dtype.kind not in "iuf" or not 0 <= value < np.inf:
        raise ValueError(f"`dt` must be one finite number, zero or more, but got {dt!r}.")
    try:
        model.check_time_deltas(value[None])
    except ValueError:
        # No time passes before the first observation, so any `dt` will do there.
        row = concrete(first_row(state))
        if row is not None and row > 0:
            raise


@jax.jit
@with_standard_promotion
def _compiled_init(method: CompiledMethod[State], model: Model, key: PRNGKeyArray | None) -> State:
    method, model = cast(unwrap((method, model)), model.dtype)
    return method.initial_state(model, key)


@with_standard_promotion
def _cast_and_advance(
    method: CompiledMethod[State],
    model: Model,
    state: State,
    y: Array,
    dt: TimeDelta,
    inputs: Float[Array, " k"] | None,
) -> tuple[State, Step]:
    model = built(model)
    if jnp.ndim(y) > 1 or jnp.size(y) != model.channels:
        raise ValueError(
            f"`y` must be one observation, of shape ({model.channels},), but has shape "
            f"{jnp.shape(y)}. Use `filter` for a whole series."
        )
    dtype = float_dtype(state)
    method, model = cast(unwrap((method, model)), dtype)
    if inputs is not None:
        model, method = with_step_inputs((model, method), jnp.asarray(inputs, dtype))
    elif awaits_inputs(model):
        require_inputs_if_read(input_layout(model), inputs, "inputs")
    if dt is not None:
        dt = jnp.asarray(dt, dtype)
        dt = jnp.where(dt >= 0, dt, jnp.nan)
    return method.advance(model, state, jnp.asarray(y, dtype).reshape(-1), dt)


# Inlined, so that a loop can see which parts of a step are the same every time.
_compiled_step = jax.jit(_cast_and_advance, inline=True)
