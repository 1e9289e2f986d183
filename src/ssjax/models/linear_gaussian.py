"""A linear-Gaussian model given by its matrices."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require_choice
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.diffuse import exact_zeros_in_rotations, exact_zeros_over_time
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta, diffuse_belief, numbered_names
from ssjax.models.constraints import COVARIANCE, LOCATION, REAL, Partial
from ssjax.models.display import describe
from ssjax.models.inputs import InputColumns, InputsLike
from ssjax.models.marks import warn_of_idle_mark
from ssjax.models.parameters import (
    ParameterLike,
    PerStep,
    array_parameter,
    as_floats,
    at_step,
    axis_size,
    checked,
    float_dtype,
    has_per_step,
    is_per_step,
    learned_constraints,
    optional_parameter,
    step_shape,
    unwrap,
)


class LinearGaussian(LinearModel):
    """The model `x[t] = A x[t-1] + b + B N(0, Q)`, `y[t] = C x[t] + d + N(0, R)`.

    With inputs u, `control u[t]` is added to x[t], and `feedthrough u[t]` to y[t].

    Use it when you have the matrices; components build the common ones for you. Any matrix or
    offset may be a `PerStep`, and any covariance may be singular. A scalar stands for a 1 by 1
    matrix. A constant covariance may be a vector of variances, which is faster for many channels.

    `fit` learns Q and R, keeping their zeros, unless they vary by step. Wrap anything else, or
    single entries of it, in `Free` to learn it too.

    Args:
        transition: A, of shape (n, n).
        transition_cov: Q, of shape (n, n), or (k, k) with a `noise_input`.
        observation: C, of shape (p, n).
        observation_cov: R, of shape (p, p).
        initial_mean: The state's mean at the first observation; zero by default.
        initial_cov: Its covariance; needed unless every state is diffuse. With "stationary", the
            states that are not diffuse start at the distribution that the transition preserves,
            and `fit` keeps it stable. That gives their mean too, unless `initial_mean` does.
        transition_offset: b, of shape (n,).
        observation_offset: d, of shape (p,).
        noise_input: B, of shape (n, k), which carries k shocks into the state; by default the
            identity.
        control: The effect of m inputs on the state, of shape (n, m). The inputs of row t enter
            the move into step t.
        feedthrough: Their direct effect on the observation, of shape (p, m).
        inputs: The names of those inputs, if a frame's columns are to be matched by name.
        diffuse: Whether nothing is known of the first state, as one flag or one for each state.
        prior_before_first: Whether the prior describes the step before the first observation.
        name: The model's name in a sum.
    """

    diffuse: tuple[bool, ...] = eqx.field(static=True)
    prior_before_first: bool = eqx.field(static=True)
    transition: Float[Array, "n n"] | PerStep = array_parameter(REAL, ndim=2, learned=False)
    transition_cov: Float[Array, "n n"] | PerStep = array_parameter(COVARIANCE, ndim=2)
    observation: Float[Array, "p n"] | PerStep = array_parameter(REAL, ndim=2, learned=False)
    observation_cov: Float[Array, "p p"] | PerStep = array_parameter(COVARIANCE, ndim=2)
    initial_mean: Float[Array, " n"] | None = array_parameter(LOCATION, ndim=1, learned=False)
    """None if it is the stationary one."""
    initial_cov: Float[Array, "n n"] | None = array_parameter(COVARIANCE, ndim=2, learned=False)
    """None if it is the stationary one."""
    transition_offset: Float[Array, " n"] | PerStep = array_parameter(
        LOCATION, ndim=1, learned=False
    )
    observation_offset: Float[Array, " p"] | PerStep = array_parameter(
        LOCATION, ndim=1, learned=False
    )
    noise_input: Float[Array, "n k"] | PerStep | None = array_parameter(REAL, ndim=2, learned=False)
    name: str = eqx.field(static=True)
    control: Float[Array, "n m"] | PerStep | None = optional_parameter(REAL, learned=False)
    feedthrough: Float[Array, "p m"] | PerStep | None = optional_parameter(REAL, learned=False)
    inputs: InputColumns | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        *,
        transition: ParameterLike | PerStep,
        transition_cov: ParameterLike | PerStep,
        observation: ParameterLike | PerStep,
        observation_cov: ParameterLike | PerStep,
        initial_mean: ParameterLike | None = None,
        initial_cov: ParameterLike | Literal["stationary"] | None = None,
        transition_offset: ParameterLike | PerStep | None = None,
        observation_offset: ParameterLike | PerStep | None = None,
        noise_input: ParameterLike | PerStep | None = None,
        control: ParameterLike | PerStep | None = None,
        feedthrough: ParameterLike | PerStep | None = None,
        inputs: InputsLike | None = None,
        diffuse: bool | Sequence[bool] = False,
        prior_before_first: bool = False,
        name: str = "state",
    ) -> None:
        n = _matrix_size(transition, axis=-1)
        p = _matrix_size(observation, axis=-2)
        if np.shape(diffuse) not in ((), (n,)):
            raise ValueError(f"`diffuse` must be one flag or {n} flags, but got {diffuse!r}.")
        self.diffuse = tuple(bool(flag) for flag in np.broadcast_to(diffuse, n))
        if initial_cov is None and not all(self.diffuse):
            raise ValueError(
                'Give `initial_cov`, which may be "stationary", or `diffuse=True` if the first '
                "state is unknown."
            )
        stationary = isinstance(initial_cov, str)
        if stationary:
            require_choice("initial_cov", initial_cov, ("stationary",))
        if any(is_per_step(unwrap(value)) for value in (initial_mean, initial_cov)):
            raise ValueError("`initial_mean` and `initial_cov` describe one step: drop `PerStep`.")
        self.transition = self._shaped("transition", transition, (n, n))
        if noise_input is None:
            k = n
            self.noise_input = None
        else:
            k = _matrix_size(noise_input, axis=-1)
            self.noise_input = self._shaped("noise_input", noise_input, (n, k))
        self.transition_cov = self._shaped("transition_cov", transition_cov, (k, k))
        loadings = self._shaped("observation", observation, (p, n))
        if any(self.diffuse) and is_per_step(unwrap(loadings)):
            loadings = jax.tree.map(exact_zeros_over_time, loadings)
        self.observation = loadings
        self.observation_cov = self._shaped("observation_cov", observation_cov, (p, p))
        has_own_mean = not stationary or initial_mean is not None or transition_offset is None
        self.initial_mean = (
            self._shaped("initial_mean", initial_mean, (n,)) if has_own_mean else None
        )
        self.initial_cov = None if stationary else self._shaped("initial_cov", initial_cov, (n, n))
        for field in "initial_mean", "initial_cov":
            _refuse_free_if_diffuse(field, getattr(self, field), self.diffuse)
        self.transition_offset = self._shaped("transition_offset", transition_offset, (n,))
        self.observation_offset = self._shaped("observation_offset", observation_offset, (p,))
        self.inputs = _input_columns(inputs, feedthrough if control is None else control)
        m = 0 if self.inputs is None else len(self.inputs.names)
        self.control = None if control is None else self._shaped("control", control, (n, m))
        self.feedthrough = (
            None if feedthrough is None else self._shaped("feedthrough", feedthrough, (p, m))
        )
        self.prior_before_first = bool(prior_before_first)
        self.name = name
        if stationary:
            self._require_stationary()

    def _require_stationary(self) -> None:
        equation = (self.transition, self.transition_cov, self.noise_input)
        if has_per_step(equation) or (
            self.initial_mean is None and has_per_step(self.transition_offset)
        ):
            raise ValueError(
                "A transition that varies by step has no stationary distribution. Give "
                "`initial_mean` and `initial_cov` as numbers."
            )
        matrix = concrete(unwrap(self.transition))
        if matrix is None:
            return
        own = ~np.array(self.diffuse)
        if matrix[np.ix_(own, ~own)].any():
            raise ValueError("A state that follows a diffuse one is not stationary: mark it too.")
        radius = np.abs(np.linalg.eigvals(matrix[np.ix_(own, own)])).max(initial=0)
        if radius >= 1:
            raise ValueError(
                f"`transition` has an eigenvalue of modulus {radius:.6g}, so it has no stationary "
                "distribution. Start it below 1, or mark the states that wander as `diffuse`."
            )

    def _shaped(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        """The checked value of a field, in `shape` at each step. None stands for zeros."""
        if value is None:
            value = np.zeros(shape, float_dtype(self.transition))
        found = step_shape(value)
        varies = is_per_step(unwrap(value))
        is_variances = name.endswith("_cov") and not varies and found == shape[:1] and found != (1,)
        if found == shape or is_variances:
            return checked(self, name, value)

        # Leading axes of length 1 may be left out: a vector is one row, and a scalar is 1 by 1.
        padded = (1,) * (len(shape) - len(found)) + found
        if padded != shape:
            when = " at each step" if varies else ""
            hint = " Wrap it in `PerStep` if it varies over time." if found[1:] == shape else ""
            raise ValueError(
                f"`{name}` must have shape {shape}{when}, to agree with the other matrices, but "
                f"has shape {found}.{hint}"
            )

        def reshape(array: Array) -> Array:
            return array.reshape(array.shape[:1] + shape if varies else shape)

        return checked(self, name, jax.tree.map(reshape, as_floats(value)))

    def __repr__(self) -> str:
        zeros = {}
        for name in "initial_mean", "transition_offset", "observation_offset":
            value = getattr(self, name)
            known = concrete(value) if eqx.is_array(value) else None
            if known is not None and not known.any():
                zeros[name] = None
        start = {"initial_cov": "stationary"} if self.initial_cov is None else {}
        return describe(self, **zeros, **start, diffuse=self.diffuse if any(self.diffuse) else None)

    @property
    def state_size(self) -> int:
        return len(self.diffuse)

    @property
    def channels(self) -> int:
        return axis_size(self.observation, axis=-2)

    @property
    def shock_names(self) -> tuple[str, ...]:
        if self.noise_input is None:
            return super().shock_names
        return numbered_names(self.name, axis_size(self.noise_input, axis=-1))

    @property
    def discrete_time(self) -> bool:
        return True

    @property
    def moves_into_first_step(self) -> bool:
        return self.prior_before_first

    def build_prior(self) -> Belief:
        mean = self.initial_mean
        if mean is not None and self.initial_cov is not None:
            return diffuse_belief(mean, linalg.covariance_matrix(self.initial_cov), self.diffuse)
        step = self.build_transition(jnp.asarray(0), None)
        own = ~np.array(self.diffuse)
        matrix = jnp.where(np.outer(own, own), step.matrix, 0)
        if mean is None:
            offset = jnp.where(own, at_step(self.transition_offset, jnp.asarray(0)), 0)
            mean = jnp.linalg.solve(jnp.eye(len(own), dtype=matrix.dtype) - matrix, offset)
        return diffuse_belief(mean, linalg.stationary_cov(matrix, step.cov), self.diffuse)

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        cov = linalg.covariance_matrix(at_step(self.transition_cov, index))
        if self.noise_input is not None:
            cov = linalg.sandwich(at_step(self.noise_input, index), cov)
        matrix = at_step(self.transition, index)
        if any(self.diffuse):
            matrix = exact_zeros_in_rotations(matrix)
        offset = self._with_effect_of_inputs(self.transition_offset, self.control, index)
        return Transition(matrix=matrix, offset=offset, cov=cov)

    def _with_effect_of_inputs(
        self, offset: Array | PerStep, effect: Array | PerStep | None, index: Index
    ) -> Float[Array, " k"]:
        if effect is None or self.inputs is None:
            return at_step(offset, index)
        return at_step(offset, index) + linalg.matvec(at_step(effect, index), self.inputs.at(index))

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        directions, variances = linalg.ldl(
            linalg.covariance_matrix(at_step(self.transition_cov, index))
        )
        if self.noise_input is not None:
            directions = linalg.matmul(at_step(self.noise_input, index), directions)
        return Shocks(directions=directions, variances=variances)

    def build_emission(self, index: Index) -> Emission:
        cov = at_step(self.observation_cov, index)
        return Emission(
            matrix=at_step(self.observation, index),
            offset=self._with_effect_of_inputs(self.observation_offset, self.feedthrough, index),
            cov=linalg.covariance_matrix(cov),
            independent=cov.ndim == 1,
        )


def _input_columns(inputs: InputsLike | None, effect: Any) -> InputColumns | None:
    if effect is None:
        if inputs is not None:
            raise ValueError("`inputs` have no effect without `control` or `feedthrough`.")
        return None
    return InputColumns.of(_matrix_size(effect, axis=-1) if inputs is None else inputs)


def _refuse_free_if_diffuse(name: str, value: Any, diffuse: tuple[bool, ...]) -> None:
    """Raise if a part of the prior is `Free` only where the likelihood does not depend on it."""
    if not isinstance(value, eqx.Module):
        return
    (constraint,) = learned_constraints(value)
    ignored = np.array(diffuse)
    if isinstance(constraint, Partial):
        if constraint.entries.learned.ndim == 2:
            ignored = ignored[:, None] | ignored
        ignored = ignored[constraint.entries.learned].any()
    if constraint is not None and ignored.all():
        warn_of_idle_mark(
            f"`{name}` is marked `Free` for a diffuse state, whose prior has nothing to learn. "
            "Drop the mark, or `diffuse`."
        )


def _matrix_size(matrix: ParameterLike | PerStep, axis: int) -> int:
    """The number of rows (axis -2) or columns (axis -1); 1 if that axis was left out."""
    shape = step_shape(matrix)
    return shape[axis] if len(shape) >= -axis else 1
