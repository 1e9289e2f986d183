"""The robust least-squares filter."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.checks import concrete, require_count
from ssjax.filters.robust.base import Revision, RobustFilter, Update
from ssjax.filters.robust.psi import clipping_weight
from ssjax.filters.robust.rls_calibration import clip_for_loss
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal, dot, matmul, safe_sqrt
from ssjax.models.base import LinearModel
from ssjax.models.constraints import POSITIVE, THRESHOLD
from ssjax.models.parameters import ParameterLike, checked, parameter


class ClippingFilter(RobustFilter):
    """A filter that cuts a vector back to a length of `clip`."""

    clip: Float[Array, ""] | None = parameter(THRESHOLD, learned=False)
    _default_multiple: ClassVar[float] = 2.0

    def __init__(self, *, clip: ParameterLike | None = None) -> None:
        self.clip = None if clip is None else checked(self, "clip", clip, ndim=0)

    def _weight(self, vector: Float[Array, " k"], factor: Float[Array, "p k"]) -> Float[Array, ""]:
        """The share of `vector` that is kept. On clean data its covariance is `factor' factor`."""
        clip = self.clip
        if clip is None:
            clip = self._default_multiple * safe_sqrt(jnp.sum(factor**2))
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

    @classmethod
    def calibrated(
        cls,
        model: LinearModel,
        efficiency_loss: float = 0.1,
        *,
        horizon: int = 200,
        row: int = 1000,
    ) -> Self:
        """The filter whose mean squared error on clean data is `1 + efficiency_loss` Kalman's.

        Args:
            model: The model that the filter will run on, with rows one unit of time apart.
            efficiency_loss: The price of robustness, as a fraction.
            horizon: For how many steps the effects of clipping add up. Ruckdeschel's rule is 1,
                which can understate the loss many times over if the gain is small.
            row: The row whose matrices and covariances stand for the steady state.
        """
        cls().check_model(model)
        POSITIVE.check("efficiency_loss", efficiency_loss)
        row, horizon = require_count("row", row), require_count("horizon", horizon)
        loss = jnp.asarray(efficiency_loss, model.dtype)
        clip = _calibrate(model, loss, jnp.asarray(row, jnp.int32), horizon)
        if (found := concrete(clip)) is not None and not found > 0:
            raise ValueError(
                f"No clip loses {efficiency_loss} of the efficiency over a horizon of {horizon}. "
                "Ask for a smaller loss or a longer horizon, and check that the model has a "
                f"row {row} at which the data still move the state and none of it is diffuse."
            )
        return cls(clip=clip)

    def _revise(self, update: Update) -> Revision:
        correction = update.correction
        weight = self._weight(correction, update.unit_gains)
        belief = update.kalman._replace(mean=update.predicted.mean + weight * correction)
        return Revision(belief, weight, update.innovation)


@eqx.filter_jit
def _calibrate(model: LinearModel, loss: Array, row: Array, horizon: int) -> Float[Array, ""]:
    def update_at(index: Array, belief: Belief) -> Update:
        predicted = gaussian.predict(belief, model.transition_at(index))
        emission = model.emission_at(index)
        # Gains and covariances do not depend on the values observed.
        y = jnp.zeros_like(emission.offset)
        return Update(predicted, emission, y, *gaussian.update(predicted, emission, y))

    before = lax.fori_loop(jnp.int32(0), row, lambda i, b: update_at(i, b).kalman, model.prior())
    steady = update_at(row, before)
    passage = matmul(steady.innovation.gain, steady.emission.matrix)
    allowance = loss * jnp.sum(diagonal(steady.kalman.reported_cov))
    matrix = model.transition_at(row).matrix
    return clip_for_loss(matrix, passage, steady.unit_gains, allowance, horizon)
