"""The weighted-likelihood filter."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.checks import require_choice
from ssjax.filters.robust.base import Revision, RobustFilter, Update
from ssjax.math import gaussian
from ssjax.math.linalg import diagonal, dot, outer, psd_solve, safe_reciprocal
from ssjax.models.constraints import THRESHOLD
from ssjax.models.parameters import ParameterLike, checked, parameter


class WeightedLikelihood(RobustFilter):
    """A Kalman update with R inflated by `1 + |e|^2 / threshold^2` (Duran-Martin et al. 2024).

    The influence of a row fades smoothly as its error e grows, and never quite reaches zero. It
    has no corners, which suits gradient methods. The weight it reports is the reciprocal of the
    inflation. A channel with no noise stays exact. It costs two Kalman updates.

    Args:
        threshold: The length of e at which a row counts half. Clean errors grow as the square
            root of the number of channels, and so should this.
        norm: "mahalanobis" for `|e|^2 = e' R^-1 e`, which needs no units, or "euclidean", for
            which `threshold` is in the data's units.
    """

    norm: str = eqx.field(static=True)
    threshold: Float[Array, ""] = parameter(THRESHOLD, learned=False)

    def __init__(
        self,
        *,
        threshold: ParameterLike = 5.0,
        norm: Literal["mahalanobis", "euclidean"] = "mahalanobis",
    ) -> None:
        require_choice("norm", norm, ("mahalanobis", "euclidean"))
        self.threshold = checked(self, "threshold", threshold, ndim=0)
        self.norm = norm

    def _revise(self, update: Update) -> Revision:
        emission = update.emission
        inflation = 1 + self._squared_length(update) * (1 / self.threshold) ** 2
        inflated = emission.with_cov(inflation * emission.cov, independent=emission.independent)
        belief, _ = gaussian.update(update.predicted, inflated, update.y)
        return Revision(belief, 1 / inflation, update.innovation)

    def _squared_length(self, update: Update) -> Float[Array, ""]:
        error = update.error(update.predicted.mean)
        if self.norm == "euclidean":
            return dot(error, error)
        if update.emission.independent:
            return dot(error, error * safe_reciprocal(diagonal(update.emission.cov)))
        noise = jnp.where(outer(update.observed, update.observed), update.emission.cov, 0)
        return dot(error, psd_solve(noise, error[:, None])[:, 0])
