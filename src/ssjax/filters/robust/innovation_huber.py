"""The Huber filter for innovative outliers."""

from typing import ClassVar

import jax.numpy as jnp

from ssjax.filters.robust.base import Revision, Update
from ssjax.filters.robust.rls import ClippingFilter
from ssjax.math.linalg import matmul, matvec, psd_solve, safe_sqrt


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

    def _revise(self, update: Update) -> Revision:
        innovation, emission = update.innovation, update.emission
        whiten = safe_sqrt(innovation.precisions)[:, None] * innovation.inverse_ldl_factor
        left = update.error(update.kalman.mean)
        weight = self._weight(left, jnp.where(update.observed, matmul(whiten, emission.cov), 0))
        # Moves are combinations of the gains. In whitened cells, C maps these by `reach`.
        reach = matmul(matmul(whiten, emission.matrix), update.unit_gains.T)
        excess = matvec(whiten, (1 - weight) * left)
        amounts = psd_solve(matmul(reach.T, reach), matvec(reach.T, excess)[:, None])[:, 0]
        mean = update.kalman.mean + matvec(update.unit_gains.T, amounts)
        return Revision(update.kalman._replace(mean=mean), weight, innovation)
