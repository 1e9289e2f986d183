"""A robust filter that weights each cell of a row by itself."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.core.results import Step
from ssjax.filters.robust.base import RobustFilter
from ssjax.filters.robust.bounded_loss import bounded_log_density
from ssjax.filters.robust.psi import Psi, PsiLike, as_psi
from ssjax.filters.robust.update import Revision, Update
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Emission, Innovation
from ssjax.math.linalg import (
    diagonal,
    diagonal_matrix,
    matmul,
    matvec,
    outer,
    safe_reciprocal,
    safe_sqrt,
)


class Cellwise(RobustFilter):
    """`ACM2` with a weight for each cell, so that one bad sensor does not cost the whole row.

    Cell i has `r = |e_i| / sqrt(S_ii)` and `w = psi(r) / r`, and gains noise of its own that
    raises its forecast variance to `S_ii / w`. A rejected cell acts exactly as a missing one, the
    order of the channels does not matter, and with one channel this is `ACM2`. Each cell is
    judged against its own forecast, not against the other cells. It costs two Kalman updates, and
    O(p^3) for the residuals, each of which is given the cells before it, as weighted.

    Args:
        psi: One of `ssjax.psi`, or a function of r; `Hampel(2.5, 2.5, 5)` by default.
        patience: After this many rejected cells of a channel in succession, accept a new level.
    """

    psi: Psi

    def __init__(self, *, psi: PsiLike = None, patience: int | None = None) -> None:
        self.patience = patience
        self.psi = as_psi(psi)

    def objective(self, step: Step) -> Float[Array, ""]:
        # Each cell counts as a row of its own.
        residuals = step.info.residual[:, None]
        precisions = step.info.precision[:, None]
        return jnp.sum(jax.vmap(bounded_log_density)(residuals, precisions))

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        emission = terms.emission
        error = terms.error(terms.predicted.mean)
        forecast_cov = gaussian.observe(terms.predicted, emission).finite_cov
        variances = diagonal(forecast_cov)
        weight = self.psi.weight(jnp.abs(error) * safe_sqrt(safe_reciprocal(variances)))

        # The added noise, S_ii (1 - w) / w, is infinite at w = 0. Multiplying the cell and its
        # equation by sqrt(w) gives the same update, with an added noise of S_ii (1 - w).
        scale = safe_sqrt(weight)
        scaled_emission = Emission(
            matrix=scale[:, None] * emission.matrix,
            offset=scale * emission.offset,
            cov=outer(scale, scale) * emission.cov + diagonal_matrix((1 - weight) * variances),
            independent=emission.independent,
        )
        # A NaN in the product would reach the gradient, so missing cells are zero meanwhile.
        scaled_y = scale * jnp.where(terms.observed, terms.y, 0)
        scaled_y = jnp.where(terms.observed, scaled_y, jnp.nan)
        belief, weighted = gaussian.update(terms.predicted, scaled_emission, scaled_y)

        residuals, precisions = _at_full_weight(weighted, error, forecast_cov, scale)
        innovation = terms.innovation._replace(residuals=residuals, precisions=precisions)
        return Revision(belief=belief, weight=weight, innovation=innovation)


def _at_full_weight(
    weighted: Innovation,
    error: Float[Array, " p"],
    forecast_cov: Float[Array, "p p"],
    scale: Float[Array, " p"],
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Each cell's own residual and precision, given the weighted cells before it.

    The weighted residuals are uncorrelated, so each error is regressed on them one by one.
    """
    # Entry (i, j) is the covariance of error i with weighted residual j, for j < i.
    cross = jnp.tril(matmul(forecast_cov * scale, weighted.inverse_ldl_factor.T), -1)
    residuals = error - matvec(cross, weighted.precisions * weighted.residuals)
    variances = diagonal(forecast_cov) - jnp.sum(cross * weighted.precisions * cross, axis=1)
    precisions = safe_reciprocal(jnp.maximum(variances, 0))
    # A cell at full weight has both from the update, which is safer from cancellation.
    full_weight = scale == 1
    return (
        jnp.where(full_weight, weighted.residuals, residuals),
        jnp.where(full_weight, weighted.precisions, precisions),
    )
