"""Masreliez's filter for contaminated normal noise."""

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float

from ssjax.filters.robust.base import Revision, RobustFilter, Update, blend, widened
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Emission
from ssjax.math.linalg import diagonal_matrix, safe_sqrt, symmetrize
from ssjax.models.constraints import CHANCE, COVARIANCE, LOCATION
from ssjax.models.parameters import ParameterLike, checked, parameter

_DEFAULT_INFLATION = 100.0


class Masreliez(RobustFilter):
    """The exact conditional mean and covariance, given a Gaussian forecast (Masreliez 1975).

    The noise is `(1 - contamination) N(0, R) + contamination N(outlier_mean, outlier_cov)`. With
    g the forecast density's score, the mean moves by `P C' g` and the covariance shrinks by
    `P C' g' C P`. Those are the moments of a mixture of two Kalman updates, which is how they are
    computed and what they cost. The weight is the probability that the row is clean, and the log
    density is the mixture's.

    Use it when you know what the outliers look like. One far beyond `outlier_cov` still moves the
    mean in proportion to its size.

    Args:
        contamination: The share of rows that are outliers; 0 gives the Kalman filter.
        outlier_mean: Their noise's mean, as one number or one for each channel.
        outlier_cov: Its covariance, as a matrix, or one variance, or one for each channel.
            By default it is 100 R.
    """

    contamination: Float[Array, ""] = parameter(CHANCE, learned=False)
    outlier_mean: Float[Array, "..."] = parameter(LOCATION, learned=False)
    outlier_cov: Float[Array, "..."] | None = parameter(COVARIANCE, learned=False)

    def __init__(
        self,
        *,
        contamination: ParameterLike = 0.05,
        outlier_mean: ParameterLike = 0.0,
        outlier_cov: ParameterLike | None = None,
    ) -> None:
        self.contamination = checked(self, "contamination", contamination, ndim=0)
        self.outlier_mean = checked(self, "outlier_mean", outlier_mean)
        given = outlier_cov is not None
        self.outlier_cov = checked(self, "outlier_cov", outlier_cov) if given else None

    def _revise(self, update: Update) -> Revision:
        wide, other = gaussian.update(update.predicted, self._outlying(update.emission), update.y)
        clean = jnp.log1p(-self.contamination) + update.innovation.log_density
        dirty = jnp.log(self.contamination) + other.log_density
        seen = jnp.any(update.observed)
        weight = jnp.where(seen, nn.sigmoid(clean - dirty), 1)
        spread = safe_sqrt(weight * (1 - weight)) * (update.kalman.mean - wide.mean)
        log_density = jnp.where(seen, jnp.logaddexp(clean, dirty), 0)
        return Revision(
            widened(blend(weight, update.kalman, wide), spread),
            weight,
            update.innovation._replace(log_density=log_density),
        )

    def _outlying(self, emission: Emission) -> Emission:
        """The observation equation of an outlier."""
        p, cov = emission.offset.size, self.outlier_cov
        for name, value, most in ("outlier_mean", self.outlier_mean, 1), ("outlier_cov", cov, 2):
            if value is not None and value.shape not in [(p,) * ndim for ndim in range(most + 1)]:
                raise ValueError(
                    f"`Masreliez.{name}` has shape {value.shape}, but the model has {p} channels."
                )
        offset = emission.offset + self.outlier_mean
        if cov is None:
            cov, independent = _DEFAULT_INFLATION * emission.cov, emission.independent
        elif independent := cov.ndim < 2:
            cov = diagonal_matrix(jnp.broadcast_to(cov, p))
        return Emission(emission.matrix, offset, symmetrize(cov), independent)
