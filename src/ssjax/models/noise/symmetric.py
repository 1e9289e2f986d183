"""Scale mixtures of normals: `noise = sqrt(v) N(0, S)` (Saha, section II-A)."""

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ssjax.models.constraints import POSITIVE
from ssjax.models.noise.family import Family
from ssjax.models.noise.mixing import Categorical, Gamma, InverseGamma, MixingLaw, Pareto
from ssjax.models.parameters import ParameterLike, checked, parameter


class Gaussian(Family):
    """The model's own noise: v is always 1."""

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return Categorical(
            weights=jnp.ones(1, dtype), variances=jnp.ones(1, dtype), shifts=jnp.zeros(1, dtype)
        )


class StudentT(Family):
    """Student's t: `1 / v ~ Gamma(df / 2, df / 2)`.

    The first choice for outliers: its tails fall as a power, so a wild value is all but ignored.
    The variance is `df / (df - 2)` times the scale matrix, and infinite for `df` up to 2.
    """

    df: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(self, df: ParameterLike = 4.0) -> None:
        self.df = checked(self, "df", df, ndim=0)

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return InverseGamma(shape=self.df / 2, rate=self.df / 2)


class PearsonVII(Family):
    """Pearson's type VII: `1 / v ~ Gamma(df / 2, spread / 2)`.

    The density is proportional to `(1 + x^2 / spread)^(-(df + 1) / 2)`: Student's t with its
    width set apart from its tails.
    """

    df: Float[Array, ""] = parameter(POSITIVE, learned=False)
    spread: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(self, df: ParameterLike = 4.0, *, spread: ParameterLike = 1.0) -> None:
        self.df = checked(self, "df", df, ndim=0)
        self.spread = checked(self, "spread", spread, ndim=0)

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return InverseGamma(shape=self.df / 2, rate=self.spread / 2)


class Cauchy(Family):
    """Student's t with one degree of freedom, which has no mean."""

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return InverseGamma(shape=jnp.asarray(0.5, dtype), rate=jnp.asarray(0.5, dtype))


class Slash(Family):
    """The slash distribution: `1 / v ~ Beta(shape, 1)`.

    It has the tails of Student's t with `2 shape` degrees of freedom, but is never narrower than
    the Gaussian.
    """

    shape: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(self, shape: ParameterLike = 2.0) -> None:
        self.shape = checked(self, "shape", shape, ndim=0)

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return Pareto(shape=self.shape)


class VarianceGamma(Family):
    """The variance gamma distribution: `v ~ Gamma(df / 2, df / 2)`.

    A sharp peak and exponential tails, for a state that mostly rests and sometimes moves. Its
    variance is the scale matrix. A wild observation has a bounded pull, but is not ignored.
    """

    df: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def __init__(self, df: ParameterLike = 4.0) -> None:
        self.df = checked(self, "df", df, ndim=0)

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return Gamma(shape=self.df / 2, rate=self.df / 2)


class Laplace(Family):
    """The variance gamma distribution with `df` 2: v is exponential with mean 1."""

    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        return Gamma(shape=jnp.ones((), dtype), rate=jnp.ones((), dtype))
