"""The robust least-squares filter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.filters.psi import clipping_weight
from ssjax.filters.robust import Revision, RobustFilter, Update
from ssjax.filters.settings import THRESHOLD
from ssjax.math.linalg import dot, safe_sqrt
from ssjax.models.parameters import ParameterLike, checked, parameter

_DEFAULT_MULTIPLE = 2.0


class ClippingFilter(RobustFilter):
    """A filter that cuts a vector back to a length of `clip`."""

    clip: Float[Array, ""] | None = parameter(THRESHOLD, learned=False)

    def __init__(self, *, clip: ParameterLike | None = None) -> None:
        self.clip = None if clip is None else checked(self, "clip", clip, ndim=0)

    def _weight(self, vector: Float[Array, " k"], factor: Float[Array, "p k"]) -> Float[Array, ""]:
        """The share of `vector` that is kept. On clean data its covariance is `factor' factor`."""
        clip = self.clip
        if clip is None:
            clip = _DEFAULT_MULTIPLE * safe_sqrt(jnp.sum(factor**2))
        return clipping_weight(safe_sqrt(dot(vector, vector)), clip)


class RLS(ClippingFilter):
    """Clip the length of the Kalman correction (Ruckdeschel 2001).

    The mean moves by `K e min(1, clip / |K e|)`, and the covariance is the Kalman filter's. No
    row can move the state by more than `clip`, and none is ever ignored, so a real shift is
    followed at that pace. It costs a Kalman step and O(n).

    Args:
        clip: The longest move, in the states' units. By default it is twice the root mean square
            length of that step's correction on clean data, which needs no units. See also
            `RLS.calibrated`.
    """

    def _revise(self, update: Update) -> Revision:
        correction = update.correction
        weight = self._weight(correction, update.unit_gains)
        belief = update.kalman._replace(mean=update.predicted.mean + weight * correction)
        return Revision(belief, weight, update.innovation)
