"""Recovery from a lasting shift: counting rejected rows, and the variance that lets one in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ssjax.math.gaussian.belief import Transition
from ssjax.math.linalg import diagonal, diagonal_matrix, dot, matmul, matvec, safe_reciprocal


def extend_run(
    run: Float[Array, " p"], side: Float[Array, " p"], judged: Bool[Array, " p"]
) -> Float[Array, " p"]:
    """Each channel's count of rejected cells in succession, after one more row.

    `side` is 0 for an accepted cell, and 1 or -1 for a rejected one. The count has that sign, and
    begins again when it changes. A cell that was not `judged` leaves it as it is.
    """
    continued = jnp.where(side * run > 0, run, 0)
    return jnp.where(judged, continued + side, run)


class RejectedRun(NamedTuple):
    """The cells that each channel has just had rejected, in succession."""

    length: Float[Array, " p"]
    first_error: Float[Array, " p"]
    """The forecast error of the first of them."""

    @staticmethod
    def none(channels: int, dtype: DTypeLike) -> "RejectedRun":
        """Before any row."""
        zeros = jnp.zeros(channels, dtype)
        return RejectedRun(length=zeros, first_error=zeros)

    def extended(
        self, rejected: Bool[Array, " p"], error: Float[Array, " p"], observed: Bool[Array, " p"]
    ) -> "RejectedRun":
        """The runs after one more row."""
        length = extend_run(self.length, rejected.astype(self.length.dtype), observed)
        first_error = jnp.where(self.length > 0, self.first_error, error)
        return RejectedRun(length=length, first_error=jnp.where(length > 0, first_error, 0))

    def overdue(self, patience: int, rejected: Bool[Array, " p"]) -> Bool[Array, " p"]:
        """Which of the next row's rejected cells must be accepted all the same."""
        return rejected & (self.length >= patience)


def shift_cov(
    run: RejectedRun,
    patience: int,
    *,
    rejected: Bool[Array, " p"],
    error: Float[Array, " p"],
    cov: Float[Array, "n n"],
    transition: Transition,
    loadings: Float[Array, "p n"],
    noise: Float[Array, " p"],
) -> Float[Array, "n n"]:
    """What to add to the last row's covariance `cov`, for the channels whose patience ends now.

    Their forecast variance grows by about the square of their error. It goes to their levels: the
    observed states that the transition leaves as they are. A state that feeds a level, as a slope
    does, gains the square of the error's drift over the run. A season is so left as it was learned.
    For a channel with no level, the process noise is scaled up.
    """
    shifted = rejected & (run.length == patience)
    squares = loadings**2
    forecast_variance = jnp.sum(matmul(loadings, cov) * loadings, axis=1) + noise
    weights = jnp.where(shifted, safe_reciprocal(forecast_variance), 0)

    identity = jnp.eye(len(cov), dtype=cov.dtype)
    is_level = jnp.all(transition.matrix == identity, axis=0)
    # Levels share a shift in proportion to their variances, which needs no units.
    shares = jnp.where(is_level, diagonal(cov) + diagonal(transition.cov), 0)
    from_levels = matvec(squares, shares)

    def level_variances(change: Float[Array, " p"]) -> Float[Array, " n"]:
        wanted = matvec(squares.T, weights * change**2)
        return shares * wanted * safe_reciprocal(matvec(squares.T, weights * from_levels))

    feeds = jnp.where(is_level[:, None], transition.matrix - identity, 0)
    drift_variances = level_variances((error - run.first_error) / patience)
    slope_variances = matvec(safe_reciprocal(feeds**2).T, drift_variances)

    weights_without_level = jnp.where(from_levels > 0, 0, weights)
    from_shocks = jnp.sum(matmul(loadings, transition.cov) * loadings, axis=1)
    factor = dot(weights_without_level, error**2) * safe_reciprocal(
        dot(weights_without_level, from_shocks)
    )
    return diagonal_matrix(level_variances(error) + slope_variances) + factor * transition.cov
