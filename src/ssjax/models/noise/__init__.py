"""Heavy-tailed and skewed noise families, for `RBPF` and `simulate`.

Each is Gaussian given a mixing variable v. With the model's covariance S as its scale matrix,
and s the square roots of that diagonal,

    noise = s (location + skew v) + sqrt(v) N(0, S)

so no parameter here has a unit. `fit` learns a parameter only if it is wrapped in `Free`.
"""

from ssjax.models.noise.family import Family
from ssjax.models.noise.skewed import (
    GaussianMixture,
    GeneralizedHyperbolic,
    SkewT,
    SkewVarianceGamma,
)
from ssjax.models.noise.symmetric import (
    Cauchy,
    Gaussian,
    Laplace,
    PearsonVII,
    Slash,
    StudentT,
    VarianceGamma,
)

__all__ = [
    "Cauchy",
    "Family",
    "Gaussian",
    "GaussianMixture",
    "GeneralizedHyperbolic",
    "Laplace",
    "PearsonVII",
    "SkewT",
    "SkewVarianceGamma",
    "Slash",
    "StudentT",
    "VarianceGamma",
]
