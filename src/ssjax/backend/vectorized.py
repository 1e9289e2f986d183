"""Help for XLA's CPU back end with arithmetic on thousands of particles at once.

The figures here are from `examples/benchmarks/workarounds.py`, for the RBPF at 2,000 particles.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.backend.fusion import materialize
from ssjax.backend.primitives import elementwise

# The series of atanh(s) / s, which has converged by this term for any |s| that `log` meets.
_ATANH = [1 / (2 * power + 1) for power in range(10, 0, -1)]
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.log`, in vector instructions. XLA takes float64 logs one at a time, through libm.

    With `jnp.log` the whole filter takes 1.3 times as long.
    """
    return _log(jnp.asarray(x)) if x.dtype == jnp.float64 else jnp.log(x)


def _log_by_series(x: Float[Array, "..."]) -> Float[Array, "..."]:
    # x = 2^exponent * m, with m between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log m = 2 atanh(s).
    s = (m - 1) / (m + 1)
    series = 0.0
    for coefficient in _ATANH:
        series = (series + coefficient) * (s * s)
    value = exponent.astype(jnp.int32) * math.log(2) + 2 * (s + s * series)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return materialize(jnp.where((x > 0) & (x < jnp.inf), value, edge))


_log = elementwise(
    "log", plain=jnp.log, on_cpu=_log_by_series, tangent=lambda change, x: change / x
)


def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.log1p`, to within an absolute rounding error, which a sum of logs cannot tell apart."""
    return log(1 + x) if x.dtype == jnp.float64 else jnp.log1p(x)


def sine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The sine of an angle within a right angle of zero, in vector instructions.

    With `jnp.sin` the whole filter took 1.1 and 1.6 times as long, in two runs.
    """
    series = 1.0
    for power in range(21, 1, -2):
        series = 1 - series * (x * x) * (1 / (power * (power - 1)))
    return x * series
