"""A Gaussian process as a component."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.components.base import elapsed, signal_only
from ssjax.models.gp.kernels import Kernel
from ssjax.models.parameters import hook_result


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

    @property
    def prior_is_time_invariant(self) -> bool:
        return self.stationary

    def build_prior(self) -> Belief:
        return Belief(mean=jnp.zeros(self.state_size, self.dtype), cov=self.kernel.initial_cov())

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        step = self.kernel.discretize(self._elapsed(dt))
        offset = jnp.zeros(self.state_size, self.dtype)
        return Transition(matrix=step.matrix, offset=offset, cov=step.cov)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        return self.kernel.shocks(self._elapsed(dt))

    def build_emission(self, index: Index) -> Emission:
        weights = self.kernel.observation_weights()
        shape = (self.state_size,)
        return signal_only(hook_result(self.kernel, "observation_weights", weights, shape))

    def _elapsed(self, dt: TimeDelta) -> Float[Array, ""]:
        return jnp.asarray(elapsed(dt), self.dtype)
