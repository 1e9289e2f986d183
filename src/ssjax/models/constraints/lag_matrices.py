"""The coefficients of a vector autoregression."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.checks import require
from ssjax.math import autoregression
from ssjax.models.constraints.base import Constraint, Entries
from ssjax.models.constraints.vectors import COEFFICIENT_UNIT


@dataclasses.dataclass(frozen=True)
class LagMatrices(Constraint):
    """A stationary process's matrix for each lag. Entry (i, j) is in units of channel i over j.

    For an optimizer each entry moves by itself, since the likelihood is nearly quadratic in them.
    It falls without limit towards the edge of the stationary set, and beyond the edge the
    stationary prior is NaN, which no fit accepts.
    """

    by_channel = True

    def check(self, name: str, value: Any) -> None:
        require(name, value, np.isfinite, "finite")
        require(name, value, _is_stationary, "stationary (add a LocalLevel for a unit root)")

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, "*p"]) -> Array:
        ratios = unit[:, None] / unit if unit.ndim else 1
        return start + COEFFICIENT_UNIT * ratios * unconstrained

    def for_sampling(self) -> Constraint:
        return _PartialAutocorrelations()


@dataclasses.dataclass(frozen=True)
class _PartialAutocorrelations(LagMatrices):
    """The same set, with coordinates that cannot leave it."""

    def apply(self, unconstrained: Array, start: Array, unit: Float[Array, "*p"]) -> Array:
        origin = autoregression.unconstrained_coefficients(start)
        return autoregression.stationary_coefficients(origin + unconstrained)

    def apply_to_some(
        self, unconstrained: Array, start: Array, unit: Float[Array, "*p"], entries: Entries
    ) -> Array:
        """A partial autocorrelation moves every entry, so these move freely and may be NaN."""
        moved = LagMatrices().apply(unconstrained, start, unit)
        identity = jnp.eye(start.shape[-1], dtype=moved.dtype)
        cov = autoregression.stacked_cov(lax.stop_gradient(moved), identity)
        return moved + jnp.where(jnp.all(jnp.isfinite(cov)), 0, jnp.nan)


def _is_stationary(coefficients: np.ndarray) -> bool:
    lags, p, _ = coefficients.shape
    companion = np.vstack([np.hstack(list(coefficients)), np.eye((lags - 1) * p, lags * p)])
    return bool(np.abs(np.linalg.eigvals(companion)).max() < 1)
