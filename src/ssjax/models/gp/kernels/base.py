"""What every kernel provides, and how kernels add and multiply (Solin 2016)."""

import abc
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete
from ssjax.math import linalg
from ssjax.models.base import Shocks
from ssjax.models.constraints import VARIANCE
from ssjax.models.display import describe
from ssjax.models.parameters import (
    Fixed,
    ParameterLike,
    cast,
    checked,
    float_dtype,
    hook_result,
    parameter,
    unwrap,
)

Lags: TypeAlias = Float[Array, "..."]
"""An array with an entry for each pair of times."""
Weights: TypeAlias = Float[Array, " n"] | Float[np.ndarray, " n"]


class Discretization(NamedTuple):
    """A kernel's state over one time delta: `x' = matrix x + N(0, cov)`."""

    matrix: Float[Array, "n n"]
    cov: Float[Array, "n n"]


class Kernel(eqx.Module):
    """The covariance of a process `f(t) = h . x(t)` whose state x is Markov.

        x(t + dt) = A(dt) x(t) + N(0, Q(dt))        x at the first row ~ N(0, P)

    Kernels add and multiply, and a number times a kernel scales its variance.

    A subclass writes `state_size`, `initial_cov` for P and `transition_matrix` for A, and declares
    its numbers with `parameter`. For a stationary process whose first state is f, the rest
    follows. Otherwise replace `observation_weights`, or `stationary` and `process_noise`. The
    hooks return arrays, and see the parameters as plain arrays of one dtype, without `Fixed` or
    `Free`.
    """

    # What a subclass writes

    @property
    @abc.abstractmethod
    def state_size(self) -> int:
        """The number n of states. A step costs O(n^3)."""

    @abc.abstractmethod
    def initial_cov(self) -> Float[Array, "n n"]:
        """P, the state's covariance at the first row: the stationary one, if there is one."""

    @abc.abstractmethod
    def transition_matrix(self, dt: Float[Array, ""]) -> Float[Array, "n n"]:
        """A, which is `expm(F dt)` for the process `dx = F x dt + noise`. `dt` may be zero."""

    # What a subclass may replace

    def process_noise(self, dt: Float[Array, ""]) -> Float[Array, "n n"]:
        """Q. The default is `P - A P A'`, which keeps the state's covariance at P.

        That difference cancels over time deltas far shorter than the lengthscale. Write a closed
        form if you have such times, above all in float32.
        """
        if not self.stationary:
            raise NotImplementedError(
                f"{type(self).__name__} is not stationary, so it must define `process_noise`."
            )
        cov = self._verified_initial_cov()
        return cov - linalg.sandwich(self._verified_transition_matrix(dt), cov)

    def observation_weights(self) -> Weights:
        """h. The default takes the first state."""
        return np.eye(self.state_size)[0]

    @property
    def stationary(self) -> bool:
        """Whether k(t, s) depends on t - s alone. If not, time counts from the first row."""
        return True

    @property
    def deterministic(self) -> bool:
        """Whether Q is zero, so that the state at one time settles the whole path.

        Only such a kernel can multiply one that is not stationary.
        """
        return False

    @property
    def shock_names(self) -> tuple[str, ...]:
        """One name for each state, and for the shock that moves it."""
        return tuple(f"state_{i}" for i in range(self.state_size))

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        """k at two times `lag` apart, whose paths from time zero coincide for `overlap`.

        The default is `h' A(lag) V h`, where V is the state's covariance at time `overlap`.
        Filters never call it: a closed form only makes `kernel(t, s)` faster.
        """
        weights = hook_result(
            self, "observation_weights", self.observation_weights(), (self.state_size,)
        )

        def of_pair(lag: Array, overlap: Array) -> Array:
            cov = self._verified_initial_cov()
            if not self.stationary:
                since_start = self.discretize(overlap)
                cov = linalg.sandwich(since_start.matrix, cov) + since_start.cov
            cross_cov = linalg.matmul(self._verified_transition_matrix(lag), cov)
            return linalg.dot(weights, linalg.matvec(cross_cov, weights))

        return jnp.vectorize(of_pair)(lag, overlap)

    def scaled(self, factor: float) -> "Kernel":
        """The kernel with its variance times `factor`, as far as it is free to change.

        `GPFA.from_data` uses it for its starting values. The default changes nothing.
        """
        return self

    # What models and users call

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        """A and Q together."""
        n = self.state_size
        return Discretization(
            matrix=self._verified_transition_matrix(dt),
            cov=hook_result(self, "process_noise", self.process_noise(dt), (n, n)),
        )

    def shocks(self, dt: Float[Array, ""]) -> Shocks:
        """Q as independent shocks, one for each state."""
        # Factored from the last state up, so that the shock to the value leaves the slope alone.
        lower, variances = linalg.ldl(self.discretize(dt).cov[::-1, ::-1])
        variances = jnp.where(variances < 0, 0, variances)
        return Shocks(directions=lower[::-1, ::-1], variances=variances[::-1])

    def __call__(self, t: ArrayLike, s: ArrayLike) -> Float[Array, "..."]:
        """k(t, s), broadcast: `kernel(t[:, None], t)` is the dense covariance matrix.

        An approximate kernel gives the covariance that its state-space form really has.
        """
        # The lag comes before any cast, which would merge nearby epochs.
        xp = jnp if concrete(t) is None or concrete(s) is None else np
        t = xp.asarray(t)
        s = xp.asarray(s)
        if not {t.dtype.kind, s.dtype.kind} <= set("iuf"):
            raise TypeError(f"A kernel takes times as numbers, but got {t.dtype} and {s.dtype}.")
        lag = xp.maximum(t, s) - xp.minimum(t, s)
        # Times on opposite sides of zero have no path in common.
        overlap = xp.where((t > 0) == (s > 0), xp.minimum(abs(t), abs(s)), 0)
        dtype = float_dtype(self)
        kernel = cast(unwrap(self), dtype)
        return kernel.covariance(jnp.asarray(lag, dtype), jnp.asarray(overlap, dtype))

    def __repr__(self) -> str:
        return describe(self)

    def __add__(self, other: "Kernel") -> "Kernel":
        return KernelSum([self, other]) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        """`sum` starts from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return KernelProduct(self, other)
        if isinstance(other, eqx.Module):
            return NotImplemented
        return KernelProduct(self, Constant(Fixed(other)))

    __rmul__ = __mul__

    def _verified_initial_cov(self) -> Float[Array, "n n"]:
        n = self.state_size
        return hook_result(self, "initial_cov", self.initial_cov(), (n, n))

    def _verified_transition_matrix(self, dt: Float[Array, ""]) -> Float[Array, "n n"]:
        n = self.state_size
        return hook_result(self, "transition_matrix", self.transition_matrix(dt), (n, n))


class ClosedFormKernel(Kernel):
    """A kernel that names its states, and computes A and Q in one go since they share terms."""

    @property
    @abc.abstractmethod
    def shock_names(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        """A and Q, with Q accurate relative to its own size for any time delta."""

    @property
    def state_size(self) -> int:
        return len(self.shock_names)

    def transition_matrix(self, dt: Float[Array, ""]) -> Float[Array, "n n"]:
        return self.discretize(dt).matrix

    def process_noise(self, dt: Float[Array, ""]) -> Float[Array, "n n"]:
        return self.discretize(dt).cov


class BasicKernel(ClosedFormKernel):
    """A kernel that is not made of others, and is proportional to its `variance`."""

    variance: eqx.AbstractVar[Float[Array, ""]]

    def scaled(self, factor: float) -> Kernel:
        if isinstance(self.variance, Fixed):
            return self
        scaled = jax.tree.map(lambda variance: variance * factor, self.variance)
        return eqx.tree_at(lambda kernel: kernel.variance, self, scaled)


class Constant(BasicKernel):
    """An unknown constant: `k(t, s) = variance`. One state."""

    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(self, variance: ParameterLike = 1.0) -> None:
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return ("value",)

    @property
    def deterministic(self) -> bool:
        return True

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        return jnp.broadcast_to(self.variance, lag.shape)

    def initial_cov(self) -> Float[Array, "n n"]:
        return self.variance[None, None]

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        return Discretization(matrix=jnp.ones((1, 1), dt.dtype), cov=jnp.zeros((1, 1), dt.dtype))


class KernelSum(ClosedFormKernel):
    """Independent processes, added. Their states are joined end to end."""

    terms: tuple[Kernel, ...]

    def __init__(self, terms: Sequence[Kernel]) -> None:
        flat: list[Kernel] = []
        for term in terms:
            flat.extend(term.terms if isinstance(term, KernelSum) else [term])
        self.terms = tuple(flat)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(f"{i}.{name}" for i, k in enumerate(self.terms) for name in k.shock_names)

    @property
    def stationary(self) -> bool:
        return all(term.stationary for term in self.terms)

    @property
    def deterministic(self) -> bool:
        return all(term.deterministic for term in self.terms)

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        return functools.reduce(jnp.add, (term.covariance(lag, overlap) for term in self.terms))

    def initial_cov(self) -> Float[Array, "n n"]:
        return linalg.block_diagonal([term.initial_cov() for term in self.terms])

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        steps = [term.discretize(dt) for term in self.terms]
        return Discretization(
            matrix=linalg.block_diagonal([step.matrix for step in steps]),
            cov=linalg.block_diagonal([step.cov for step in steps]),
        )

    def observation_weights(self) -> Weights:
        weights = [term.observation_weights() for term in self.terms]
        return _array_module(weights).concatenate(weights)

    def shocks(self, dt: Float[Array, ""]) -> Shocks:
        return Shocks.joined([term.shocks(dt) for term in self.terms])

    def scaled(self, factor: float) -> Kernel:
        return KernelSum([term.scaled(factor) for term in self.terms])


class KernelProduct(ClosedFormKernel):
    """The product of two kernels. Its state is the Kronecker product of theirs."""

    left: Kernel
    right: Kernel

    def __init__(self, left: Kernel, right: Kernel) -> None:
        for one, other in (left, right), (right, left):
            if not one.stationary and not other.deterministic:
                raise ValueError(
                    f"{type(left).__name__} * {type(right).__name__} has no state-space form "
                    "whose steps depend on the time delta alone. A kernel that is not stationary, "
                    "such as Brownian, can be multiplied only by Constant, Cosine and Periodic: "
                    "add the kernels, or use a Matern kernel with a long lengthscale."
                )
        self.left = left
        self.right = right

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(f"{a}*{b}" for a in self.left.shock_names for b in self.right.shock_names)

    @property
    def stationary(self) -> bool:
        return self.left.stationary and self.right.stationary

    @property
    def deterministic(self) -> bool:
        return self.left.deterministic and self.right.deterministic

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        return self.left.covariance(lag, overlap) * self.right.covariance(lag, overlap)

    def initial_cov(self) -> Float[Array, "n n"]:
        return jnp.kron(self.left.initial_cov(), self.right.initial_cov())

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        left = self.left.discretize(dt)
        right = self.right.discretize(dt)
        # P - A P A' = kron(Q1, P2) + kron(P1 - Q1, Q2), in which nothing cancels for a short dt.
        cov = jnp.kron(left.cov, self.right.initial_cov())
        cov = cov + jnp.kron(self.left.initial_cov() - left.cov, right.cov)
        return Discretization(matrix=jnp.kron(left.matrix, right.matrix), cov=cov)

    def observation_weights(self) -> Weights:
        left = self.left.observation_weights()
        right = self.right.observation_weights()
        return _array_module([left, right]).kron(left, right)

    def scaled(self, factor: float) -> Kernel:
        left = self.left.scaled(factor)
        if eqx.tree_equal(left, self.left):
            return KernelProduct(left, self.right.scaled(factor))
        return KernelProduct(left, self.right)


def derivative_names(count: int) -> tuple[str, ...]:
    """Names for a state that holds a value and its first derivatives."""
    higher = [f"derivative_{k}" for k in range(3, count)]
    return ("value", "slope", "curvature", *higher)[:count]


def _array_module(weights: Sequence[Weights]) -> ModuleType:
    """NumPy if no weight depends on a parameter, so that the result is a constant when traced."""
    return np if all(isinstance(part, np.ndarray) for part in weights) else jnp


def angle(dt: Array, period: Array) -> Array:
    """How far a cycle turns in `dt`, in radians."""
    return dt * (2 * math.pi / period)
