"""The variational filter for Student-t observation noise."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.filters.robust.base import RobustFilter
from ssjax.filters.robust.update import Revision, Update, UpdateTerms, widened
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import dot, matvec, safe_reciprocal, safe_sqrt
from ssjax.models.constraints import THRESHOLD
from ssjax.models.parameters import ParameterLike, checked, parameter


class _VariationalUpdate(NamedTuple):
    """The update under one estimate G of the noise covariance."""

    belief: Belief
    squared_distance: Float[Array, ""]
    """`e' S^-1 e`, with G in place of R."""


class StudentTFilter(RobustFilter):
    """Estimate each row's noise covariance along with the state (Agamennoni et al. 2011).

    From `G = R`, it repeats a Kalman update with noise G, giving m and P, and then sets
    `G = (df R + d d' + C P C') / (df + 1)` with `d = y - C m`. Only the direction of the error is
    discounted, so the other channels still count. The weight is `e' S^-1 e` under G over its
    value under R, up to 1. It costs `iterations + 1` Kalman updates with a full covariance.

    Args:
        df: The degrees of freedom; infinity gives the Kalman filter.
        iterations: How often G is revised. The count is fixed, so that gradients exist.
        patience: After this many rejected rows in succession, accept a new level.
    """

    iterations: int = eqx.field(static=True)
    df: Float[Array, ""] = parameter(THRESHOLD, learned=False)

    def __init__(
        self, *, df: ParameterLike = 4.0, iterations: int = 10, patience: int | None = None
    ) -> None:
        self.patience = patience
        self.df = checked(self, "df", df, ndim=0)
        self.iterations = require_count("iterations", iterations)

    def revise(self, update: Update) -> Revision:
        terms = update.internal

        def iterate(previous: _VariationalUpdate, _: None) -> tuple[_VariationalUpdate, None]:
            return self._next_iterate(terms, previous.belief), None

        first = _VariationalUpdate(belief=terms.kalman, squared_distance=terms.innovation.distance)
        last, _ = lax.scan(iterate, first, length=self.iterations)
        ratio = last.squared_distance * safe_reciprocal(first.squared_distance)
        weight = jnp.where(first.squared_distance > 0, jnp.clip(ratio, 0, 1), 1)
        return Revision(belief=last.belief, weight=weight, innovation=terms.innovation)

    def _next_iterate(self, terms: UpdateTerms, previous: Belief) -> _VariationalUpdate:
        """The update under the noise covariance G that the belief `previous` suggests."""
        emission = terms.emission
        share = 1 / (self.df + 1)
        # First update without G's term `share d d'`, which for a gross outlier would round R away.
        signal = gaussian.observe(previous, emission.with_cov(jnp.zeros_like(emission.cov)))
        noise_cov = (1 - share) * emission.cov + share * signal.finite_cov
        belief, innovation = gaussian.update(terms.predicted, emission.with_cov(noise_cov), terms.y)

        # Then add that term by the formula of Sherman and Morrison: S^-1 loses `c S^-1 d d' S^-1`,
        # with `c = share / (1 + share d' S^-1 d)`. So e loses `c (d' S^-1 e) d`, and P gains
        # `c K d d' K'`. Here d is decorrelated as the residuals are, which makes S^-1 diagonal.
        error = matvec(innovation.inverse_ldl_factor, terms.error(previous.mean))
        coefficient = share / (1 + share * dot(error, innovation.precisions * error))
        overlap = dot(error, innovation.precisions * innovation.residuals)
        residuals = innovation.residuals - coefficient * overlap * error
        mean = terms.predicted.mean + matvec(innovation.gains.T, residuals)
        spread = safe_sqrt(coefficient) * matvec(innovation.gains.T, error)
        return _VariationalUpdate(
            belief=widened(belief._replace(mean=mean), spread),
            squared_distance=dot(residuals, innovation.precisions * innovation.residuals),
        )
