"""What every kernel provides, and how kernels add and multiply (Solin 2016)."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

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
from ssjax.models.parameters import (
    Fixed,
    ParameterLike,
    cast,
    checked,
    float_dtype,
    parameter,
    unwrap,
)


class Move(NamedTuple):
    """A kernel's state over one gap: `x' = matrix x + N(0, cov)`."""

    matrix: Float[Array, "n n"]
    cov: Float[Array, "n n"]


class Kernel(eqx.Module):
    """The covariance of a process `f(t) = h . x(t)` whose state x is Markov.

    Kernels add and multiply, and a number times a kernel scales its variance. The underscored
    methods give the state-space form; they see plain arrays of one dtype.
    """

    @property
    @abc.abstractmethod
    def shock_names(self) -> tuple[str, ...]:
        """One name for each state, and for the shock that moves it."""

    @property
    def state_size(self) -> int:
        """The number n of states. A step costs O(n^3)."""
        return len(self.shock_names)

    @property
    def stationary(self) -> bool:
        """Whether k(t, s) depends on t - s alone. If not, time counts from the first row."""
        return True

    def __call__(self, t: ArrayLike, s: ArrayLike) -> Float[Array, "..."]:
        """k(t, s), broadcast: `kernel(t[:, None], t)` is the dense covariance matrix.

        An approximate kernel gives the covariance that its state-space form really has.
        """
        # The lag comes before any cast, which would merge nearby epochs.
        xp = jnp if concrete(t) is None or concrete(s) is None else np
        t, s = xp.asarray(t), xp.asarray(s)
        if not {t.dtype.kind, s.dtype.kind} <= set("iuf"):
            raise TypeError(f"A kernel takes times as numbers, but got {t.dtype} and {s.dtype}.")
        lag = xp.maximum(t, s) - xp.minimum(t, s)
        shared = xp.where((t > 0) == (s > 0), xp.minimum(abs(t), abs(s)), 0)
        dtype = float_dtype(self)
        kernel = cast(unwrap(self), dtype)
        return kernel._covariance(jnp.asarray(lag, dtype), jnp.asarray(shared, dtype))

    def __add__(self, other: "Kernel") -> "Kernel":
        return KernelSum([self, other]) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return KernelProduct(self, other)
        if isinstance(other, eqx.Module):
            return NotImplemented
        return KernelProduct(self, Constant(Fixed(other)))

    __rmul__ = __mul__

    @abc.abstractmethod
    def _covariance(self, lag: Float[Array, "..."], shared: Float[Array, "..."]) -> Array:
        """k at two times `lag` apart, whose paths from time zero overlap for `shared`."""

    @abc.abstractmethod
    def _initial_cov(self) -> Float[Array, "n n"]:
        """The state's covariance at the first row."""

    @abc.abstractmethod
    def _move(self, dt: Float[Array, ""]) -> Move:
        """The transition, with noise that is accurate relative to its size for any gap."""

    def _readout(self) -> np.ndarray:
        """The vector h."""
        return np.eye(self.state_size)[0]

    def _shocks(self, dt: Float[Array, ""]) -> Shocks:
        # Factored from the last state up, so that the shock to the value leaves the slope alone.
        lower, variances = linalg.ldl(self._move(dt).cov[::-1, ::-1])
        return Shocks(lower[::-1, ::-1], jnp.where(variances < 0, 0, variances)[::-1])

    @property
    def _noiseless(self) -> bool:
        """Whether the state at one time settles the whole path."""
        return False

    @abc.abstractmethod
    def _scaled(self, factor: float) -> "Kernel":
        """The kernel times `factor`, as far as variances that are not `Fixed` allow."""


class BasicKernel(Kernel):
    """A kernel that is not made of others, and is proportional to its `variance`."""

    variance: eqx.AbstractVar[Float[Array, ""]]

    def _scaled(self, factor: float) -> Kernel:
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
    def _noiseless(self) -> bool:
        return True

    def _covariance(self, lag: Array, shared: Array) -> Array:
        return jnp.broadcast_to(self.variance, lag.shape)

    def _initial_cov(self) -> Array:
        return self.variance[None, None]

    def _move(self, dt: Array) -> Move:
        return Move(jnp.ones((1, 1), dt.dtype), jnp.zeros((1, 1), dt.dtype))


class KernelSum(Kernel):
    """Independent processes, added. Their states are joined end to end."""

    terms: tuple[Kernel, ...]

    def __init__(self, terms: Sequence[Kernel]) -> None:
        nested = (term.terms if isinstance(term, KernelSum) else (term,) for term in terms)
        self.terms = sum(nested, ())

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(f"{i}.{name}" for i, k in enumerate(self.terms) for name in k.shock_names)

    @property
    def stationary(self) -> bool:
        return all(term.stationary for term in self.terms)

    @property
    def _noiseless(self) -> bool:
        return all(term._noiseless for term in self.terms)

    def _covariance(self, lag: Array, shared: Array) -> Array:
        return functools.reduce(jnp.add, (term._covariance(lag, shared) for term in self.terms))

    def _initial_cov(self) -> Array:
        return linalg.block_diagonal([term._initial_cov() for term in self.terms])

    def _move(self, dt: Array) -> Move:
        moves = [term._move(dt) for term in self.terms]
        return Move(*map(linalg.block_diagonal, zip(*moves, strict=True)))

    def _readout(self) -> np.ndarray:
        return np.concatenate([term._readout() for term in self.terms])

    def _shocks(self, dt: Array) -> Shocks:
        directions, variances = zip(*(term._shocks(dt) for term in self.terms), strict=True)
        return Shocks(linalg.block_diagonal(directions), jnp.concatenate(variances))

    def _scaled(self, factor: float) -> Kernel:
        return KernelSum([term._scaled(factor) for term in self.terms])


class KernelProduct(Kernel):
    """The product of two kernels. Its state is the Kronecker product of theirs."""

    left: Kernel
    right: Kernel

    def __init__(self, left: Kernel, right: Kernel) -> None:
        for one, other in (left, right), (right, left):
            if not one.stationary and not other._noiseless:
                raise ValueError(
                    f"{type(left).__name__} * {type(right).__name__} has no state-space form "
                    "whose steps depend on the gap alone. Brownian and IntegratedBrownian can "
                    "be multiplied only by Constant, Cosine and Periodic: add the kernels, or "
                    "use a Matern kernel with a long lengthscale."
                )
        self.left, self.right = left, right

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(f"{a}*{b}" for a in self.left.shock_names for b in self.right.shock_names)

    @property
    def stationary(self) -> bool:
        return self.left.stationary and self.right.stationary

    @property
    def _noiseless(self) -> bool:
        return self.left._noiseless and self.right._noiseless

    def _covariance(self, lag: Array, shared: Array) -> Array:
        return self.left._covariance(lag, shared) * self.right._covariance(lag, shared)

    def _initial_cov(self) -> Array:
        return jnp.kron(self.left._initial_cov(), self.right._initial_cov())

    def _move(self, dt: Array) -> Move:
        left, right = self.left._move(dt), self.right._move(dt)
        # P - A P A', arranged so that nothing cancels over a short gap.
        cov = jnp.kron(left.cov, self.right._initial_cov())
        cov = cov + jnp.kron(self.left._initial_cov() - left.cov, right.cov)
        return Move(jnp.kron(left.matrix, right.matrix), cov)

    def _readout(self) -> np.ndarray:
        return np.kron(self.left._readout(), self.right._readout())

    def _scaled(self, factor: float) -> Kernel:
        left = self.left._scaled(factor)
        if eqx.tree_equal(left, self.left):
            return KernelProduct(left, self.right._scaled(factor))
        return KernelProduct(left, self.right)


def derivative_names(count: int) -> tuple[str, ...]:
    """Names for a state that holds a value and its first derivatives."""
    return ("value", "slope", "curvature", *(f"derivative_{k}" for k in range(3, count)))[:count]


def angle(dt: Array, period: Array) -> Array:
    """How far a cycle turns in `dt`, in radians."""
    return dt * (2 * math.pi / period)
