"""The weighted-likelihood filter."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.backend.checks import require_choice
from ssjax.filters.robust.base import RobustFilter
from ssjax.filters.robust.update import Revision, Update, UpdateTerms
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
        patience: After this many rejected rows in succession, accept a new level.
    """

    norm: str = eqx.field(static=True)
    threshold: Float[Array, ""] = parameter(THRESHOLD, learned=False)

    def __init__(
        self,
        *,
        threshold: ParameterLike = 5.0,
        norm: Literal["mahalanobis", "euclidean"] = "mahalanobis",
        patience: int | None = None,
    ) -> None:
        self.patience = patience
        require_choice("norm", norm, ("mahalanobis", "euclidean"))
        self.threshold = checked(self, "threshold", threshold, ndim=0)
        self.norm = norm

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        emission = terms.emission
        inflation = 1 + self._squared_length(terms) * (1 / self.threshold) ** 2
        inflated = emission.with_cov(inflation * emission.cov, independent=emission.independent)
        belief, _ = gaussian.update(terms.predicted, inflated, terms.y)
        return Revision(belief=belief, weight=1 / inflation, innovation=terms.innovation)

    def _squared_length(self, terms: UpdateTerms) -> Float[Array, ""]:
        """`|e|^2` over the observed cells, in the chosen norm."""
        error = terms.error(terms.predicted.mean)
        if self.norm == "euclidean":
            return dot(error, error)
        if terms.emission.independent:
            return dot(error, error * safe_reciprocal(diagonal(terms.emission.cov)))
        observed_cov = jnp.where(outer(terms.observed, terms.observed), terms.emission.cov, 0)
        return dot(error, psd_solve(observed_cov, error[:, None])[:, 0])
