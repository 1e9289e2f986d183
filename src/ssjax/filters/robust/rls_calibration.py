"""The clipping height at which the rLS filter loses a given efficiency on clean data.

The rLS error is the Kalman filter's error plus a lag that is independent of it, since the lag
depends on past innovations only. So the loss is the lag's mean square over the trace of P.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.math.linalg import matmul

_SIMULATED_STEPS = 2**18
_FEWEST_PATHS = 1024
_BISECTIONS = 24
# The search covers clips from e**-12 to e**3 times the typical correction.
_LOG_RANGE = (-12.0, 3.0)


def clip_for_loss(
    transition: Float[Array, "n n"],
    passage: Float[Array, "n n"],
    unit_gains: Float[Array, "p n"],
    allowance: Float[Array, ""],
    horizon: int,
) -> Float[Array, ""]:
    """The clip at which the lag's mean square is `allowance` after `horizon` steps; 0 if none is.

    `passage` is K C, and the Kalman correction has covariance `unit_gains' unit_gains`. The lag is
    simulated with a fixed seed, so the answer repeats exactly.
    """
    paths, dtype = max(_SIMULATED_STEPS // horizon, _FEWEST_PATHS), transition.dtype
    normals = jax.random.normal(jax.random.key(0), (horizon, paths, unit_gains.shape[0]), dtype)
    typical = jnp.sqrt(jnp.sum(unit_gains**2))

    def mean_square_lag(clip: Array) -> Array:
        def advance(lag: Array, normal: Array) -> tuple[Array, Array]:
            lag, ideal = matmul(lag, transition.T), matmul(normal, unit_gains)
            move = ideal + matmul(lag, passage.T)
            length = jnp.linalg.norm(move, axis=1, keepdims=True)
            lag = lag + ideal - move * jnp.minimum(1, clip / length)
            return lag, jnp.sum(lag**2) / paths

        _, squares = lax.scan(advance, jnp.zeros((paths, transition.shape[0]), dtype), normals)
        # The lag has built up by the second half, and averaging over it lowers the noise.
        return jnp.mean(squares[horizon // 2 :])

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = mean_square_lag(typical * jnp.exp(middle)) <= allowance
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    lowest, highest = jnp.asarray(_LOG_RANGE, dtype)
    low, high = lax.fori_loop(0, _BISECTIONS, halve, (lowest, highest))
    return jnp.where(low > lowest, typical * jnp.exp(high), 0)
