"""Normal variance-mean mixtures (Saha, section II-B), and finite mixtures.

`location` and `skew` are in units of each component's scale, and are one number or one for each
component. The mean is `location + skew E[v]`, which is not zero unless you make it so.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ssjax.models.constraints import POSITIVE, REAL, SIMPLEX
from ssjax.models.noise.family import Family, Offsets
from ssjax.models.noise.mixing import (
    Categorical,
    Gamma,
    GeneralizedInverseGaussian,
    InverseGamma,
    MixingLaw,
)
from ssjax.models.parameters import ParameterLike, checked, parameter, unwrap


class _Skewed(Family):
    skew: Float[Array, "*d"] = parameter(REAL, learned=False)
    location: Float[Array, "*d"] = parameter(REAL, learned=False)

    def offsets(self) -> Offsets:
        return Offsets(location=self.location, skew=self.skew)


class _SkewedByDegrees(_Skewed):
    df: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(
        self, df: ParameterLike = 6.0, *, skew: ParameterLike = 0.0, location: ParameterLike = 0.0
    ) -> None:
        self.df = checked(self, "df", df, ndim=0)
        self.skew = checked(self, "skew", skew)
        self.location = checked(self, "location", location)


class SkewT(_SkewedByDegrees):
    """The generalised hyperbolic skew t (Aas and Haff 2006): `1 / v ~ Gamma(df / 2, df / 2)`.

    The tail on the side of `skew` falls as a power and the other exponentially, which suits
    one-sided outliers. `E[v]` is `df / (df - 2)`, and the variance is finite for `df` above 4.
    """

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return InverseGamma(shape=self.df / 2, rate=self.df / 2)


class SkewVarianceGamma(_SkewedByDegrees):
    """The generalised hyperbolic variance gamma: `v ~ Gamma(df / 2, df / 2)`.

    Both tails are exponential, and `E[v]` is 1. With `df` 2 it is the asymmetric Laplace.
    """

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return Gamma(shape=self.df / 2, rate=self.df / 2)


class GeneralizedHyperbolic(_Skewed):
    """The generalised hyperbolic distribution (Barndorff-Nielsen 1977).

    The density of v is proportional to `v^(index - 1) exp(-(psi v + chi / v) / 2)`. An `index`
    of 1 gives the hyperbolic distribution, and -1/2 the normal inverse Gaussian. For the limits
    at which `psi` or `chi` is zero, use `SkewT` or `SkewVarianceGamma`.
    """

    index: Float[Array, ""] = parameter(REAL, learned=False)
    psi: Float[Array, ""] = parameter(POSITIVE, learned=False)
    chi: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(
        self,
        index: ParameterLike = -0.5,
        *,
        psi: ParameterLike = 1.0,
        chi: ParameterLike = 1.0,
        skew: ParameterLike = 0.0,
        location: ParameterLike = 0.0,
    ) -> None:
        self.index = checked(self, "index", index, ndim=0)
        self.psi = checked(self, "psi", psi, ndim=0)
        self.chi = checked(self, "chi", chi, ndim=0)
        self.skew = checked(self, "skew", skew)
        self.location = checked(self, "location", location)

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return GeneralizedInverseGaussian(p=self.index, a=self.psi, b=self.chi)


class GaussianMixture(Family):
    """With probability `weights[k]`, the noise is `s locations[k] + scales[k] N(0, S)`.

    Use it for contamination of a known rate and size, or to approximate any other density. The
    mixing variable v is the square of the chosen scale.
    """

    weights: Float[Array, " k"] = parameter(SIMPLEX, learned=False)
    scales: Float[Array, " k"] = parameter(POSITIVE, learned=False)
    locations: Float[Array, " k"] | None = parameter(REAL, learned=False)

    def __init__(
        self,
        weights: ParameterLike = (0.95, 0.05),
        scales: ParameterLike = (1.0, 10.0),
        *,
        locations: ParameterLike | None = None,
    ) -> None:
        self.weights = checked(self, "weights", weights, ndim=1)
        self.scales = checked(self, "scales", scales, ndim=1)
        self.locations = (
            None if locations is None else checked(self, "locations", locations, ndim=1)
        )
        parts = unwrap((self.weights, self.scales, self.locations))
        sizes = [np.size(part) for part in parts if part is not None]
        if len(set(sizes)) > 1:
            raise ValueError(
                "A GaussianMixture needs as many `scales` and `locations` as `weights`, but their "
                f"lengths are {sizes}."
            )

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        shifts = jnp.zeros_like(self.scales) if self.locations is None else self.locations
        return Categorical(
            weights=self.weights / jnp.sum(self.weights), variances=self.scales**2, shifts=shifts
        )

    def offsets(self) -> Offsets | None:
        if self.locations is None:
            return None
        # The mixing law's shifts are the locations, and a skew of 1 passes them on.
        dtype = self.scales.dtype
        return Offsets(location=jnp.zeros((), dtype), skew=jnp.ones((), dtype))
