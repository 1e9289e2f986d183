"""The sets that parameters live in, and the unconstrained coordinates that `fit` uses for each."""

from ssjax.models.constraints.base import Constraint, Entries
from ssjax.models.constraints.correlation import Correlation
from ssjax.models.constraints.elementwise import (
    Fraction,
    FractionOrZero,
    LowerBound,
    Mean,
    Offset,
    Positive,
    Real,
    Threshold,
)
from ssjax.models.constraints.lag_matrices import LagMatrices
from ssjax.models.constraints.matrices import Covariance, Orthonormal
from ssjax.models.constraints.partial import Partial
from ssjax.models.constraints.vectors import LagPolynomial, Simplex

__all__ = ["Constraint", "Covariance", "Entries", "LagPolynomial", "Partial"]

REAL = Real()
LOCATION = Real(in_data_units=True)
OFFSET = Offset()
MEAN = Mean()
LOWER_BOUND = LowerBound()

POSITIVE = Positive()
PERIOD = Positive(time_scale="period")
LENGTH = Positive(time_scale="lengthscale")
SCALE = Positive(power=1)
VARIANCE = Positive(power=2)
THRESHOLD = Threshold()

FRACTION = Fraction()
CHANCE = FractionOrZero()
PERSISTENCE = FractionOrZero()
SIMPLEX = Simplex()

COVARIANCE = Covariance()
CORRELATION = Correlation()
LAG_MATRICES = LagMatrices()
ORTHONORMAL = Orthonormal()

BY_NAME: dict[str, Constraint] = {
    "real": REAL,
    "location": LOCATION,
    "positive": POSITIVE,
    "scale": SCALE,
    "variance": VARIANCE,
    "fraction": FRACTION,
    "covariance": COVARIANCE,
}
"""The constraints that users can name in `parameter`."""
