"""The Huber filter for innovative outliers."""

from typing import ClassVar

import jax.numpy as jnp

from ssjax.filters.robust.clipping import ClippingFilter
from ssjax.filters.robust.update import Revision, Update
from ssjax.math.linalg import matmul, matvec, psd_solve, safe_sqrt
from ssjax.models.parameters import ParameterLike


class InnovationHuber(ClippingFilter):
    """Follow jumps in the state at once, by clipping the noise (Ruckdeschel et al. 2014).

    The Kalman update leaves `u = (I - C K) e` to the observation noise. Whatever of u exceeds a
    length of `clip` is put down to the state: the mean moves by `K e + C^-1 (u - clipped u)`. The
    covariance is the Kalman filter's, and the weight is the share of u that is kept. Where C has
    no inverse, the state makes the most likely move that fits the excess best.

    It is the opposite of `RLS`: it tracks a real shift in one step, and an additive outlier too.
    It costs a Kalman step and O(p^3 + p^2 n).

    Args:
        clip: The longest u, in the data's units. By default it is three times the root mean
            square length of that step's u on clean data.
    """

    # Every clean row that is clipped moves the state, which costs more than it does in `RLS`.
    _default_multiple: ClassVar[float] = 3.0
    _rejects_rows: ClassVar[bool] = False

    def __init__(self, *, clip: ParameterLike | None = None) -> None:
        super().__init__(clip=clip)

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        innovation = terms.innovation
        # The matrix W that standardises the innovation: W S W' = I.
        whitening = safe_sqrt(innovation.precisions)[:, None] * innovation.inverse_ldl_factor
        # Since u = R S^-1 e, its covariance on clean data is (W R)' (W R).
        noise = terms.error(terms.kalman.mean)
        noise_factor = jnp.where(terms.observed, matmul(whitening, terms.emission.cov), 0)
        weight = self._share_kept(noise, noise_factor)

        # The most likely moves are combinations G' a of the gains. The coefficients a solve
        # W C G' a = W (u - clipped u) by least squares.
        gains = terms.standardized_gains
        design = matmul(matmul(whitening, terms.emission.matrix), gains.T)
        excess = matvec(whitening, (1 - weight) * noise)
        coefficients = psd_solve(matmul(design.T, design), matvec(design.T, excess)[:, None])[:, 0]
        belief = terms.kalman._replace(mean=terms.kalman.mean + matvec(gains.T, coefficients))
        return Revision(belief=belief, weight=weight, innovation=innovation)
