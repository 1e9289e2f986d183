"""A robust filter that weights each cell of a row by itself."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.core.results import Step
from ssjax.filters.robust.base import Revision, RobustFilter, Update
from ssjax.filters.robust.bounded_loss import bounded_log_density
from ssjax.filters.robust.psi import Psi, PsiLike, as_psi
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
    """

    psi: Psi

    def __init__(self, *, psi: PsiLike = None) -> None:
        self.psi = as_psi(psi)

    def objective(self, step: Step) -> Float[Array, ""]:
        cells = step.info.residual[:, None], step.info.precision[:, None]
        return jnp.sum(jax.vmap(bounded_log_density)(*cells))

    def _revise(self, update: Update) -> Revision:
        emission, error = update.emission, update.error(update.predicted.mean)
        cov = gaussian.observe(update.predicted, emission).finite_cov
        variances = diagonal(cov)
        weight = self.psi.weight(jnp.abs(error) * safe_sqrt(safe_reciprocal(variances)))
        # Scaling a cell by sqrt(w) keeps its added noise finite as w goes to zero.
        root = safe_sqrt(weight)
        noise = outer(root, root) * emission.cov + diagonal_matrix((1 - weight) * variances)
        scaled = Emission(
            root[:, None] * emission.matrix, root * emission.offset, noise, emission.independent
        )
        y = jnp.where(update.observed, root * jnp.where(update.observed, update.y, 0), jnp.nan)
        belief, weighted = gaussian.update(update.predicted, scaled, y)
        residuals, precisions = _at_full_weight(weighted, error, cov, root)
        innovation = update.innovation._replace(residuals=residuals, precisions=precisions)
        return Revision(belief, weight, innovation)


def _at_full_weight(
    weighted: Innovation, error: Float[Array, " p"], cov: Float[Array, "p p"], root: Array
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Each cell's own residual and precision, given the weighted cells before it."""
    cross = jnp.tril(matmul(cov * root, weighted.inverse_ldl_factor.T), -1)
    residuals = error - matvec(cross, weighted.precisions * weighted.residuals)
    variances = diagonal(cov) - jnp.sum(cross * weighted.precisions * cross, axis=1)
    # A cell at full weight has both from the update, which is safer from cancellation.
    return (
        jnp.where(root == 1, weighted.residuals, residuals),
        jnp.where(root == 1, weighted.precisions, safe_reciprocal(jnp.maximum(variances, 0))),
    )
