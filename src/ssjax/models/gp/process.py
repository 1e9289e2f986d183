"""A Gaussian process as a component."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.components.base import elapsed
from ssjax.models.gp.kernels import Kernel


class GP(LinearModel):
    """A Gaussian process of time with mean zero, in state-space form (Solin 2016).

    Add `Noise` for the observation noise, and other components at will. It takes irregular and
    tied times, and costs O(T n^3) for a kernel with n states, where the dense GP costs O(T^3).
    Under `Gate` it is the r-ssGP of Bock et al. (2022).

    Its shocks are named after the states, as in "gp.value" and "gp.slope". The first moves the
    value and nothing else.
    """

    kernel: Kernel
    name: str = eqx.field(static=True)

    def __init__(self, kernel: Kernel, *, name: str = "gp") -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                "`kernel` must be a kernel such as `ssjax.kernels.Matern32(lengthscale=10)`, "
                f"but got {kernel!r}."
            )
        self.kernel = kernel
        self.name = name

    @property
    def state_size(self) -> int:
        return self.kernel.state_size

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(f"{self.name}.{shock}" for shock in self.kernel.shock_names)

    @property
    def stationary(self) -> bool:
        """Whether the prior is the same at every time."""
        return self.kernel.stationary

    def build_prior(self) -> Belief:
        return Belief(jnp.zeros(self.state_size, self.dtype), self.kernel._initial_cov())

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        matrix, cov = self.kernel._move(self._elapsed(dt))
        return Transition(matrix, jnp.zeros(self.state_size, self.dtype), cov)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return self.kernel._shocks(self._elapsed(dt))

    def build_emission(self, index: Index) -> Emission:
        zero = jnp.zeros((1, 1), self.dtype)
        return Emission(jnp.asarray(self.kernel._readout()[None], self.dtype), zero[0], zero, True)

    def _elapsed(self, dt: TimeDelta) -> Float[Array, ""]:
        return jnp.asarray(elapsed(dt), self.dtype)
