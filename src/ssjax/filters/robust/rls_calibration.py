"""The clipping height at which the rLS filter loses a given efficiency on clean data.

The rLS error is the Kalman filter's error plus a lag, the difference between their means. The lag
depends on past innovations only, so it is independent of the Kalman filter's error, and the loss
is the lag's mean square over the trace of P.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.math.linalg import matmul

# The size of the simulation: its steps over all paths, unless that leaves too few paths.
_SIMULATED_STEPS = 2**18
_FEWEST_PATHS = 1024
# The search covers clips from e**-12 to e**3 times the typical correction, and halves that range
# until the clip is known to one part in a million.
_LOWEST_LOG_CLIP = -12.0
_HIGHEST_LOG_CLIP = 3.0
_BISECTIONS = 24


def clip_for_excess_error(
    *,
    transition_matrix: Float[Array, "n n"],
    state_gain: Float[Array, "n n"],
    standardized_gains: Float[Array, "p n"],
    excess_error: Float[Array, ""],
    horizon: int,
) -> Float[Array, ""]:
    """The clip at which the lag has a given mean square; 0 if there is none.

    The lag is simulated with a fixed seed, so the answer repeats exactly. The search is a
    bisection in JAX, so that the model may be traced.

    Args:
        transition_matrix: A.
        state_gain: K C, which turns an error in the predicted state into a correction.
        standardized_gains: G, such that the Kalman correction has the covariance G' G.
        excess_error: The mean square that the lag is to have.
        horizon: The number of steps for which the lag builds up.
    """
    dtype = transition_matrix.dtype
    channels, states = standardized_gains.shape
    paths = max(_SIMULATED_STEPS // horizon, _FEWEST_PATHS)
    residuals = jax.random.normal(jax.random.key(0), (horizon, paths, channels), dtype)
    typical_correction = jnp.sqrt(jnp.sum(standardized_gains**2))

    def mean_square_lag(clip: Float[Array, ""]) -> Float[Array, ""]:
        def advance(
            lag: Float[Array, "paths n"], residual: Float[Array, "paths p"]
        ) -> tuple[Float[Array, "paths n"], Float[Array, ""]]:
            lag = matmul(lag, transition_matrix.T)
            kalman_correction = matmul(residual, standardized_gains)
            # The rLS filter's innovation is the Kalman filter's, plus C times the lag.
            correction = kalman_correction + matmul(lag, state_gain.T)
            length = jnp.linalg.norm(correction, axis=1, keepdims=True)
            lag = lag + kalman_correction - correction * jnp.minimum(1, clip / length)
            return lag, jnp.sum(lag**2) / paths

        _, mean_squares = lax.scan(advance, jnp.zeros((paths, states), dtype), residuals)
        # The lag has built up by the second half, and averaging over it lowers the noise.
        return jnp.mean(mean_squares[horizon // 2 :])

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        high_enough = mean_square_lag(typical_correction * jnp.exp(middle)) <= excess_error
        return jnp.where(high_enough, low, middle), jnp.where(high_enough, middle, high)

    lowest = jnp.asarray(_LOWEST_LOG_CLIP, dtype)
    highest = jnp.asarray(_HIGHEST_LOG_CLIP, dtype)
    low, high = lax.fori_loop(0, _BISECTIONS, bisect, (lowest, highest))
    # If the lower bound never moved, even the smallest clip loses less than was asked for.
    return jnp.where(low > lowest, typical_correction * jnp.exp(high), 0)
