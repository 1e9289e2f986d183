"""Gaussian-process factor analysis in state-space form."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete
from ssjax.math.gaussian.factors import FactorLoadings
from ssjax.math.orthogonal import orthonormalize
from ssjax.models.constraints import LOCATION, OFFSET, ORTHONORMAL, SCALE
from ssjax.models.gp import principal_components
from ssjax.models.gp.factor_model import FactorModel
from ssjax.models.gp.kernels import Kernel
from ssjax.models.gp.process import GP
from ssjax.models.parameters import ParameterLike, checked, parameter, unwrap


class GPFA(FactorModel):
    """K latent Gaussian processes seen through D channels: the ssGPFA of Bock et al. (2022).

    `y(t) = loading z(t) + offset + noise`, where latent k has mean zero and `kernels[k]`. Start
    with `GPFA.from_data`, train with `em` or `fit`, and find an anomaly's cause with `explain`.

    In the orthogonal form the latents stay independent given the data, and a Kalman step is a
    projection and K small filters: O(D K). The unconstrained form costs O(D K^2 + K^3), and so
    does the orthogonal one from its first partly missing row on. Both are exact.

    Args:
        kernels: One kernel for each latent.
        loading: A (D, K) matrix.
        offset: The mean of each channel, or one for all.
        noise_scale: The noise's standard deviation. Only the unconstrained form has one for each
            channel.
        noise_floor: The standard deviation of further noise that is never learned. It keeps a
            constant or duplicated channel from making the likelihood unbounded.
        orthogonal: Whether the loading's columns are orthonormal, and stay so in training.
        name: The component's name in a sum.
    """

    kernels: tuple[Kernel, ...]
    # One of these is None: a field has one constraint. Read `loading`.
    orthonormal_loading: Float[Array, "p k"] | None = parameter(ORTHONORMAL)
    unconstrained_loading: Float[Array, "p k"] | None = parameter(LOCATION)
    offset: Float[Array, " p"] = parameter(OFFSET)
    noise_scale: Float[Array, "*p"] = parameter(SCALE)
    noise_floor: Float[Array, "*p"] = parameter(SCALE, learned=False)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        kernels: Sequence[Kernel],
        loading: ParameterLike,
        *,
        offset: ParameterLike = 0.0,
        noise_scale: ParameterLike = 1.0,
        noise_floor: ParameterLike = 0.0,
        orthogonal: bool = True,
        name: str = "gpfa",
    ) -> None:
        self.kernels = _checked_kernels(kernels)
        self.name = name
        field = "orthonormal_loading" if orthogonal else "unconstrained_loading"
        matrix = checked(self, field, loading, ndim=2)
        self.orthonormal_loading = matrix if orthogonal else None
        self.unconstrained_loading = None if orthogonal else matrix
        channels, latents = unwrap(matrix).shape
        if latents != len(self.kernels) or channels < (latents if orthogonal else 1):
            raise ValueError(
                f"`loading` must have a row for each channel and a column for each of the "
                f"{len(self.kernels)} kernels, and no more columns than rows if it is orthogonal, "
                f"but has shape {(channels, latents)}."
            )
        noise_shape = () if orthogonal else (channels,)
        self.offset = _broadcast_parameter(self, "offset", offset, (channels,))
        self.noise_scale = _broadcast_parameter(self, "noise_scale", noise_scale, noise_shape)
        self.noise_floor = _broadcast_parameter(self, "noise_floor", noise_floor, noise_shape)
        scale = concrete(unwrap(self.noise_scale))
        floor = concrete(unwrap(self.noise_floor))
        if scale is not None and floor is not None and np.any(scale + floor == 0):
            raise ValueError("GPFA needs noise in every channel, but `noise_scale` is zero.")

    @classmethod
    def from_data(
        cls,
        kernels: Sequence[Kernel],
        ys: Any,
        *,
        times: Any = None,
        orthogonal: bool = True,
        robust: bool = True,
        name: str = "gpfa",
    ) -> "GPFA":
        """A model to start training from, built on the principal components of `ys`.

        The components are turned until they are uncorrelated at every lag, and each goes to the
        kernel that is most like it. Kernel variances are scaled to match, unless they are
        `Fixed`. With `robust`, rows far from the rest are left out. This runs in NumPy.
        """
        kernels = _checked_kernels(kernels)
        start = principal_components.starting_values(
            kernels, ys, times, orthogonal=orthogonal, robust=robust
        )
        return cls(
            start.kernels,
            start.loading,
            offset=start.offset,
            noise_scale=start.noise_scale,
            noise_floor=start.noise_floor,
            orthogonal=orthogonal,
            name=name,
        )

    @property
    def orthogonal(self) -> bool:
        """Whether the loading has orthonormal columns and all channels have the same noise."""
        return self.orthonormal_loading is not None

    @property
    def loading(self) -> Float[Array, "p k"]:
        """The (D, K) matrix that takes the latents to the channels."""
        loading = self.orthonormal_loading if self.orthogonal else self.unconstrained_loading
        assert loading is not None
        return loading

    @property
    def stationary(self) -> bool:
        """Whether the prior is the same at every time."""
        return all(kernel.stationary for kernel in self.kernels)

    @property
    def prior_is_time_invariant(self) -> bool:
        return self.stationary

    @property
    def channels(self) -> int:
        return unwrap(self.loading).shape[-2]

    @property
    def state_size(self) -> int:
        return sum(kernel.state_size for kernel in self.kernels)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return tuple(
            f"{self.name}[{i}].{shock}"
            for i, kernel in enumerate(self.kernels)
            for shock in kernel.shock_names
        )

    def build_latents(self) -> list[GP]:
        groups = itertools.groupby(self.kernels, key=jax.tree.structure)
        return [GP(jax.tree.map(lambda *leaves: jnp.stack(leaves), *group)) for _, group in groups]

    def build_loadings(self) -> FactorLoadings:
        # The fast path relies on orthonormal columns, which a cast or a plain gradient step spoils.
        loading = orthonormalize(self.loading) if self.orthogonal else self.loading
        variances = jnp.broadcast_to(self.noise_scale**2 + self.noise_floor**2, self.channels)
        offset = jnp.broadcast_to(self.offset, self.channels)
        return FactorLoadings(loading=loading, offset=offset, variances=variances)


def _checked_kernels(kernels: Any) -> tuple[Kernel, ...]:
    listed = isinstance(kernels, Sequence) and all(isinstance(k, Kernel) for k in kernels)
    if not listed or not kernels:
        raise TypeError(f"`kernels` must be a list of one kernel a latent, but got {kernels!r}.")
    return tuple(kernels)


def _broadcast_parameter(model: GPFA, name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A checked parameter in its full shape, from a scalar if need be."""
    value = checked(model, name, value)
    if unwrap(value).shape not in ((), shape):
        expected = (
            f"a scalar or of shape {shape}" if shape else "a scalar unless `orthogonal=False`"
        )
        raise ValueError(f"`{name}` must be {expected}, but has shape {unwrap(value).shape}.")
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), value)
