"""The variational filter for Student-t observation noise."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.filters.robust.base import Revision, RobustFilter, Update, widened
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import dot, matvec, safe_reciprocal, safe_sqrt
from ssjax.models.constraints import THRESHOLD
from ssjax.models.parameters import ParameterLike, checked, parameter


class StudentTFilter(RobustFilter):
    """Estimate each row's noise covariance along with the state (Agamennoni et al. 2011).

    From `G = R`, it repeats a Kalman update with noise G, giving m and P, and then sets
    `G = (df R + d d' + C P C') / (df + 1)` with `d = y - C m`. Only the direction of the error is
    discounted, so the other channels still count. The weight is `e' S^-1 e` under G over its
    value under R, up to 1. It costs `iterations + 1` Kalman updates with a full covariance.

    Args:
        df: The degrees of freedom; infinity gives the Kalman filter.
        iterations: How often G is revised. The count is fixed, so that gradients exist.
    """

    iterations: int = eqx.field(static=True)
    df: Float[Array, ""] = parameter(THRESHOLD, learned=False)

    def __init__(self, *, df: ParameterLike = 4.0, iterations: int = 10) -> None:
        self.df = checked(self, "df", df, ndim=0)
        self.iterations = require_count("iterations", iterations)

    def _revise(self, update: Update) -> Revision:
        plain = update.innovation.distance
        (belief, distance), _ = lax.scan(
            lambda last, _: (self._refine(update, last[0]), None),
            (update.kalman, plain),
            length=self.iterations,
        )
        weight = jnp.where(plain > 0, jnp.clip(distance * safe_reciprocal(plain), 0, 1), 1)
        return Revision(belief, weight, update.innovation)

    def _refine(self, update: Update, last: Belief) -> tuple[Belief, Float[Array, ""]]:
        """The update under the noise that `last` suggests, and the squared distance under it."""
        share, emission = 1 / (self.df + 1), update.emission
        signal = gaussian.observe(last, emission.with_cov(jnp.zeros_like(emission.cov)))
        noise = (1 - share) * emission.cov + share * signal.finite_cov
        belief, innovation = gaussian.update(update.predicted, emission.with_cov(noise), update.y)
        # The term d d' enters by Sherman and Morrison's formula: in G it could round R away.
        error = matvec(innovation.inverse_ldl_factor, update.error(last.mean))
        variance = share / (1 + share * dot(error, innovation.precisions * error))
        overlap = dot(error, innovation.precisions * innovation.residuals)
        residuals = innovation.residuals - variance * overlap * error
        mean = update.predicted.mean + matvec(innovation.gains.T, residuals)
        spread = safe_sqrt(variance) * matvec(innovation.gains.T, error)
        distance = dot(residuals, innovation.precisions * innovation.residuals)
        return widened(belief._replace(mean=mean), spread), distance
