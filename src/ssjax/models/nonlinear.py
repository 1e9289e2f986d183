"""A state-space model given by two functions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.angles import angle_positions, nearest_turn
from ssjax.models.base import Index, Model, TimeDelta
from ssjax.models.constraints import COVARIANCE, LOCATION, REAL
from ssjax.models.inputs import InputColumns, InputsLike
from ssjax.models.parameters import (
    ParameterLike,
    PerStep,
    array_parameter,
    as_array_tree,
    as_floats,
    at_step,
    axis_size,
    checked,
    is_per_step,
    parameter,
    step_shape,
    unwrap,
    with_static_leaves,
)


class NoisyMap(NamedTuple):
    """The distribution `function(x) + N(0, cov)`, at one step."""

    function: Callable[[Float[Array, " n"]], Float[Array, " k"]]
    cov: Float[Array, "k k"]


class Nonlinear(Model):
    """The model `x[t] = f(x[t-1]) + N(0, Q)`, `y[t] = h(x[t]) + N(0, R)`.

    Filter it with `Extended`, `Unscented`, `Bootstrap` or `Auxiliary`. It moves one step for each
    row. Covariances are given and learned as in `LinearGaussian`. Define the functions once: a new
    one means a new compilation. To save the model, first name its functions with `register`.

    Args:
        transition: f, a JAX function from a state of shape (n,) to the next.
        transition_cov: Q, of shape (n, n).
        observation: h, from a state to p values.
        observation_cov: R, of shape (p, p).
        initial_mean: The state's mean at the first observation, of shape (n,).
        initial_cov: Its covariance. There is no diffuse start, as f needs a point to expand about.
        arguments: A pytree, such as arrays or an Equinox network, which both functions then get as
            a second argument. They see the current row of any `PerStep` in it, and `fit` learns
            whatever is `Free`.
        inputs: How many inputs come with the data, or their names. Both functions then get the
            vector of the current row as their last argument.
        observation_angles: The positions of the channels that are angles in radians, such as a
            bearing. Their innovations are taken the short way round the circle.
        state_angles: The positions of the states that are angles, if f wraps them. Each then moves
            by less than pi in a step, and is reported without wrapping.
        prior_before_first: Whether the prior describes the step before the first observation.
    """

    transition: Callable[..., Any] = eqx.field(static=True)
    observation: Callable[..., Any] = eqx.field(static=True)
    prior_before_first: bool = eqx.field(static=True)
    observation_size: int = eqx.field(static=True)
    observation_angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    transition_cov: Float[Array, "n n"] | PerStep = array_parameter(COVARIANCE, ndim=2)
    observation_cov: Float[Array, "p p"] | PerStep = array_parameter(COVARIANCE, ndim=2)
    initial_mean: Float[Array, " n"] = array_parameter(LOCATION, ndim=1, learned=False)
    initial_cov: Float[Array, "n n"] = array_parameter(COVARIANCE, ndim=2, learned=False)
    arguments: PyTree = parameter(REAL, learned=False)
    inputs: InputColumns | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        *,
        transition: Callable[..., Any],
        transition_cov: ParameterLike | PerStep,
        observation: Callable[..., Any],
        observation_cov: ParameterLike | PerStep,
        initial_mean: ParameterLike,
        initial_cov: ParameterLike,
        arguments: PyTree = None,
        inputs: InputsLike | None = None,
        observation_angles: Sequence[int] = (),
        state_angles: Sequence[int] = (),
        prior_before_first: bool = False,
    ) -> None:
        if any(is_per_step(unwrap(value)) for value in (initial_mean, initial_cov)):
            raise ValueError("`initial_mean` and `initial_cov` describe one step: drop `PerStep`.")
        self.transition = transition
        self.observation = observation
        self.prior_before_first = bool(prior_before_first)
        mean = jax.tree.map(jnp.atleast_1d, as_floats(initial_mean))
        self.initial_mean = checked(self, "initial_mean", mean, ndim=1)
        self.arguments = as_array_tree(arguments)
        self.inputs = None if inputs is None else InputColumns.of(inputs)
        n = self.state_size
        size = self._output_size("transition")
        if size != n:
            raise ValueError(f"`transition` must return the {n} states, but returns {size} values.")
        self.observation_size = self._output_size("observation")
        self.observation_angles = angle_positions(
            "observation_angles", observation_angles, self.channels
        )
        self.state_angles = angle_positions("state_angles", state_angles, n)
        self.transition_cov = self._covariance("transition_cov", transition_cov, n)
        self.observation_cov = self._covariance("observation_cov", observation_cov, self.channels)
        self.initial_cov = self._covariance("initial_cov", initial_cov, n)

    @property
    def state_size(self) -> int:
        """The number n of states."""
        return axis_size(self.initial_mean, axis=-1)

    @property
    def channels(self) -> int:
        return self.observation_size

    def check_time_deltas(self, dts: np.ndarray) -> None:
        uneven = np.flatnonzero(dts != 1)
        if uneven.size:
            raise ValueError(
                f"A Nonlinear model moves one step for each row, but the time delta into row "
                f"{uneven[0] + 1} is {dts[uneven[0]]:g}. Leave out `times`, and hand the time "
                "deltas to the functions as `arguments=PerStep(dts)`."
            )

    def prior(self) -> Belief:
        """The distribution of the state, before the first step's transition."""
        cov = _cov_at(self.initial_cov, jnp.asarray(0), self.state_size)
        return Belief(mean=unwrap(self.initial_mean), cov=cov)

    def transition_at(self, index: Index, dt: TimeDelta = None) -> NoisyMap:
        """The move into step `index`. Where the prior describes step 0, that move is none."""
        moves = jnp.not_equal(index, 0) | self.prior_before_first
        # A traced time delta cannot raise, so a wrong one fails the series instead.
        legal = True if dt is None else (dt == 1) | jnp.equal(index, 0)

        def move(x: Array) -> Array:
            moved = nearest_turn(self._evaluate(self.transition, x, index), x, self.state_angles)
            return jnp.where(moves, jnp.where(legal, moved, jnp.nan), x)

        cov = jnp.where(moves, _cov_at(self.transition_cov, index, self.state_size), 0)
        return NoisyMap(function=move, cov=cov)

    def emission_at(self, index: Index) -> NoisyMap:
        """The observation equation of step `index`."""
        cov = _cov_at(self.observation_cov, index, self.channels)
        return NoisyMap(function=lambda x: self._evaluate(self.observation, x, index), cov=cov)

    def _evaluate(self, function: Callable[..., Any], x: Array, index: Index) -> Array:
        further = []
        if self.arguments is not None:
            arguments = jax.tree.map(
                lambda node: at_step(node, index), unwrap(self.arguments), is_leaf=is_per_step
            )
            further.append(with_static_leaves(arguments))
        if self.inputs is not None:
            further.append(self.inputs.at(index).astype(x.dtype))
        return jnp.atleast_1d(jnp.asarray(function(x, *further), x.dtype))

    def _output_size(self, name: str) -> int:
        function = getattr(self, name)
        if not callable(function) or any(map(eqx.is_array, jax.tree.leaves(function))):
            raise TypeError(
                f"`{name}` must be a plain function of the state, but got a "
                f"{type(function).__name__}. Pass its arrays as `arguments`, or use "
                "`LinearGaussian` if it is a matrix."
            )
        shape = jax.eval_shape(
            lambda x: self._evaluate(function, x, jnp.asarray(0)), unwrap(self.initial_mean)
        ).shape
        if len(shape) != 1:
            raise ValueError(f"`{name}` must return a vector, but returns shape {shape}.")
        return shape[0]

    def _covariance(self, name: str, value: Any, size: int) -> Any:
        """A checked covariance: a matrix at each step, or a constant vector of variances."""
        value = as_floats(value)
        varies = is_per_step(unwrap(value))
        shape = step_shape(value)
        is_variances = shape == (size,) and not varies
        if size == 1 and shape in ((), (1,)):
            value = jax.tree.map(lambda x: x.reshape((len(x), 1, 1) if varies else (1, 1)), value)
        elif shape != (size, size) and not is_variances:
            raise ValueError(f"`{name}` must have shape {(size, size)}, but has shape {shape}.")
        return checked(self, name, value)


def _cov_at(cov: Array | PerStep, index: Index, size: int) -> Float[Array, "k k"]:
    matrix = linalg.covariance_matrix(jnp.atleast_1d(at_step(unwrap(cov), index)))
    # One that was put in by `equinox.tree_at` is unchecked, and would broadcast.
    if matrix.shape != (size, size):
        raise ValueError(f"A covariance must have shape {(size, size)}, but has {matrix.shape}.")
    return matrix
