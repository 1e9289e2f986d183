"""Masreliez's filter for contaminated normal noise."""

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float

from ssjax.filters.robust.base import RobustFilter
from ssjax.filters.robust.update import Revision, Update, weighted_average, widened
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Emission
from ssjax.math.linalg import diagonal_matrix, safe_sqrt, symmetrize
from ssjax.models.constraints import CHANCE, COVARIANCE, LOCATION
from ssjax.models.parameters import ParameterLike, checked, parameter

# Unless `outlier_cov` is given, it is this multiple of R.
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
        patience: After this many rejected rows in succession, accept a new level.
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
        patience: int | None = None,
    ) -> None:
        self.patience = patience
        self.contamination = checked(self, "contamination", contamination, ndim=0)
        self.outlier_mean = checked(self, "outlier_mean", outlier_mean)
        if outlier_cov is None:
            self.outlier_cov = None
        else:
            self.outlier_cov = checked(self, "outlier_cov", outlier_cov)

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        if_outlier, outlier_innovation = gaussian.update(
            terms.predicted, self._outlier_emission(terms.emission), terms.y
        )
        # The joint log density of the row and of each explanation for it.
        log_clean = jnp.log1p(-self.contamination) + terms.innovation.log_density
        log_outlier = jnp.log(self.contamination) + outlier_innovation.log_density
        any_observed = jnp.any(terms.observed)
        weight = jnp.where(any_observed, nn.sigmoid(log_clean - log_outlier), 1)
        log_density = jnp.where(any_observed, jnp.logaddexp(log_clean, log_outlier), 0)
        # A mixture's covariance is the average one, plus w (1 - w) d d' for means d apart.
        spread = safe_sqrt(weight * (1 - weight)) * (terms.kalman.mean - if_outlier.mean)
        return Revision(
            belief=widened(weighted_average(weight, terms.kalman, if_outlier), spread),
            weight=weight,
            innovation=terms.innovation._replace(log_density=log_density),
        )

    def _outlier_emission(self, emission: Emission) -> Emission:
        """The observation equation of an outlier."""
        channels = emission.offset.size
        _check_shape("outlier_mean", self.outlier_mean, channels, most_axes=1)
        if self.outlier_cov is None:
            cov = _DEFAULT_INFLATION * emission.cov
            independent = emission.independent
        else:
            _check_shape("outlier_cov", self.outlier_cov, channels, most_axes=2)
            cov = self.outlier_cov
            independent = cov.ndim < 2
            if independent:
                cov = diagonal_matrix(jnp.broadcast_to(cov, channels))
        return Emission(
            matrix=emission.matrix,
            offset=emission.offset + self.outlier_mean,
            cov=symmetrize(cov),
            independent=independent,
        )


def _check_shape(name: str, value: Array, channels: int, *, most_axes: int) -> None:
    if value.ndim > most_axes or any(size != channels for size in value.shape):
        raise ValueError(
            f"`Masreliez.{name}` has shape {value.shape}, but the model has {channels} channels."
        )
