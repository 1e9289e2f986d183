"""The robust least-squares filter."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.backend.checks import concrete, require_count
from ssjax.filters.robust.clipping import ClippingFilter
from ssjax.filters.robust.rls_calibration import clip_for_excess_error
from ssjax.filters.robust.update import Revision, Update, UpdateTerms
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import diagonal, matmul
from ssjax.models.base import LinearModel
from ssjax.models.constraints import POSITIVE


class RLS(ClippingFilter):
    """Clip the length of the Kalman correction (Ruckdeschel 2001).

    The mean moves by `K e min(1, clip / |K e|)`, and the covariance is the Kalman filter's. No
    row can move the state by more than `clip`, and none is ever ignored, so a real shift is
    followed at that pace. It costs a Kalman step and O(n).

    Args:
        clip: The longest move, in the states' units. By default it is twice the root mean square
            length of that step's correction on clean data, which needs no units. See also
            `RLS.calibrated`.
        patience: After this many rows in succession are cut by half or more, accept the next.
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
        row = require_count("row", row)
        horizon = require_count("horizon", horizon)
        loss = jnp.asarray(efficiency_loss, model.dtype)
        clip = _calibrate(model, loss, jnp.asarray(row, jnp.int32), horizon)
        known_clip = concrete(clip)
        if known_clip is not None and not known_clip > 0:
            raise ValueError(
                f"No clip loses {efficiency_loss} of the efficiency over a horizon of {horizon}. "
                "Ask for a smaller loss or a longer horizon, and check that the model has a "
                f"row {row} at which the data still move the state and none of it is diffuse."
            )
        return cls(clip=clip)

    def revise(self, update: Update) -> Revision:
        terms = update.internal
        correction = terms.correction
        weight = self._share_kept(correction, terms.standardized_gains)
        belief = terms.kalman._replace(mean=terms.predicted.mean + weight * correction)
        return Revision(belief=belief, weight=weight, innovation=terms.innovation)


@eqx.filter_jit
def _calibrate(
    model: LinearModel, loss: Float[Array, ""], row: Int[Array, ""], horizon: int
) -> Float[Array, ""]:
    """The clip that costs `loss`, for the Kalman filter's gain and covariance at `row`."""

    def update_at(index: Int[Array, ""], belief: Belief) -> UpdateTerms:
        predicted = gaussian.predict(belief, model.transition_at(index))
        emission = model.emission_at(index)
        # Gains and covariances do not depend on the values observed.
        return UpdateTerms.of(predicted, emission, jnp.zeros_like(emission.offset))

    def advance(index: Int[Array, ""], belief: Belief) -> Belief:
        return update_at(index, belief).kalman

    steady = update_at(row, lax.fori_loop(jnp.int32(0), row, advance, model.prior()))
    kalman_mean_square_error = jnp.sum(diagonal(steady.kalman.reported_cov))
    return clip_for_excess_error(
        transition_matrix=model.transition_at(row).matrix,
        state_gain=matmul(steady.innovation.gain, steady.emission.matrix),
        standardized_gains=steady.standardized_gains,
        excess_error=loss * kalman_mean_square_error,
        horizon=horizon,
    )
