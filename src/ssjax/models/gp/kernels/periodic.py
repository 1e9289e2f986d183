"""Kernels whose paths repeat exactly. Multiply by a Matern kernel to let the pattern drift."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require_count
from ssjax.math import linalg
from ssjax.models.components.base import rotation
from ssjax.models.constraints import PERIOD, POSITIVE, VARIANCE
from ssjax.models.gp.kernels.base import BasicKernel, Discretization, Lags, angle
from ssjax.models.parameters import ParameterLike, TimeLike, checked, parameter, unwrap

_EXTRA_ORDERS = 32
"""The continued fraction for the harmonics' weights starts this far beyond the last of them."""
_LARGEST_QUIET_LOSS = 0.01
"""The share of the variance that may be cut off without a warning."""
_PHASES_PER_HARMONIC = 64
"""How finely the exact kernel is sampled to measure that share."""


class Cosine(BasicKernel):
    """A sinusoid of unknown amplitude and phase: `k = variance cos(2 pi (t - s) / period)`.

    Two states. The likelihood has many local maxima in `period`, so start close to it.
    """

    period: Float[Array, ""] = parameter(PERIOD)
    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(self, period: TimeLike, variance: ParameterLike = 1.0) -> None:
        self.period = checked(self, "period", period, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)

    @property
    def shock_names(self) -> tuple[str, ...]:
        return ("cos", "sin")

    @property
    def deterministic(self) -> bool:
        return True

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        return self.variance * jnp.cos(angle(lag, self.period))

    def initial_cov(self) -> Float[Array, "n n"]:
        return self.variance * jnp.eye(2, dtype=self.variance.dtype)

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        matrix = rotation(angle(dt, self.period))
        return Discretization(matrix=matrix, cov=jnp.zeros((2, 2), dt.dtype))


class Periodic(BasicKernel):
    """A repeating shape: `k = variance exp(-2 sin^2(pi (t - s) / period) / lengthscale^2)`.

    It is the Fourier series of that kernel (Solin and Sarkka 2014), cut after `harmonics` and
    rescaled to keep the variance, with `2 harmonics + 1` states. The error in k is at most twice
    the share of the variance that was cut: 3e-6 by default, and under 1e-4 whenever
    `harmonics >= 4 / lengthscale + 1`. `lengthscale` has no unit.
    """

    harmonics: int = eqx.field(static=True)
    period: Float[Array, ""] = parameter(PERIOD)
    lengthscale: Float[Array, ""] = parameter(POSITIVE)
    variance: Float[Array, ""] = parameter(VARIANCE)

    def __init__(
        self,
        period: TimeLike,
        lengthscale: ParameterLike = 1.0,
        variance: ParameterLike = 1.0,
        *,
        harmonics: int = 6,
    ) -> None:
        self.period = checked(self, "period", period, ndim=0)
        self.lengthscale = checked(self, "lengthscale", lengthscale, ndim=0)
        self.variance = checked(self, "variance", variance, ndim=0)
        self.harmonics = require_count("harmonics", harmonics)
        known = concrete(unwrap(self.lengthscale))
        if known is not None:
            _warn_if_cut_short(float(known), self.harmonics)

    @property
    def shock_names(self) -> tuple[str, ...]:
        waves = [f"{wave}_{j}" for j in range(1, self.harmonics + 1) for wave in ("cos", "sin")]
        return ("mean", *waves)

    @property
    def deterministic(self) -> bool:
        return True

    def covariance(self, lag: Lags, overlap: Lags) -> Lags:
        orders = jnp.arange(self.harmonics + 1, dtype=lag.dtype)
        return jnp.sum(self._variances() * jnp.cos(angle(lag, self.period)[..., None] * orders), -1)

    def initial_cov(self) -> Float[Array, "n n"]:
        # The mean has one state, and each harmonic has two.
        return linalg.diagonal_matrix(jnp.repeat(self._variances(), 2)[1:])

    def discretize(self, dt: Float[Array, ""]) -> Discretization:
        turn = angle(dt, self.period)
        blocks = [rotation(j * turn) for j in range(1, self.harmonics + 1)]
        matrix = linalg.block_diagonal([jnp.ones((1, 1), dt.dtype), *blocks])
        return Discretization(matrix=matrix, cov=jnp.zeros_like(matrix))

    def observation_weights(self) -> np.ndarray:
        return np.append(1.0, np.tile([1.0, 0.0], self.harmonics))

    def _variances(self) -> Float[Array, " harmonics+1"]:
        """Harmonic j has weight `2 I_j(1 / lengthscale^2)`, and the mean has `I_0`.

        The Bessel functions' ratios `r_j = I_j / I_(j-1)` obey the recursion
        `r_j = 1 / (2 j lengthscale^2 + r_(j+1))`, which is stable downwards.
        """

        def next_lower(ratio: Array, order: Array) -> tuple[Array, Array]:
            ratio = 1 / (2 * order * self.lengthscale**2 + ratio)
            return ratio, ratio

        orders = jnp.arange(1, self.harmonics + _EXTRA_ORDERS, dtype=self.lengthscale.dtype)
        # The fixed point of the recursion is close to the ratio from which it should start.
        half = (orders[-1] + 0.5) * self.lengthscale**2
        _, ratios = lax.scan(next_lower, 1 / (half + jnp.hypot(half, 1)), orders, reverse=True)
        weights = jnp.append(jnp.ones_like(half), 2 * jnp.cumprod(ratios[: self.harmonics]))
        return self.variance * weights / jnp.sum(weights)


def _warn_if_cut_short(lengthscale: float, harmonics: int) -> None:
    phases = np.linspace(0, np.pi, _PHASES_PER_HARMONIC * harmonics, endpoint=False)
    weights = np.fft.rfft(np.exp(-2 * (np.sin(phases) / lengthscale) ** 2)).real / phases.size
    # The weights sum to 1 if every harmonic is counted twice and the mean once.
    lost = 1 + weights[0] - 2 * weights[: harmonics + 1].sum()
    if lost > _LARGEST_QUIET_LOSS:
        warnings.warn(
            f"With {harmonics} harmonics, Periodic leaves out {lost:.0%} of the spectrum of a "
            f"lengthscale of {lengthscale:g}. Pass `harmonics={np.ceil(4 / lengthscale + 1):.0f}`.",
            stacklevel=4,
        )
