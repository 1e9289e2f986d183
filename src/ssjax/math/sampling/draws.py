"""Random draws that are fast inside a filter's loop, and differentiable in their parameters.

`jax.random.gamma` runs one rejection loop for each element. Here a round proposes for the whole
array at once, from one call for random bits, and few arrays need more than two rounds.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend import vectorized
from ssjax.backend.fusion import materialize

Size = int | tuple[int, ...]


def uniform(key: PRNGKeyArray, size: Size, dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform draws strictly between 0 and 1, so that any quantile function of them is finite."""
    return jax.random.uniform(key, _shape(size), dtype) + float(jnp.finfo(dtype).eps) / 2


def normal(key: PRNGKeyArray, size: Size, dtype: DTypeLike) -> Float[Array, "..."]:
    """Standard normal draws, which compile and run faster than `jax.random`'s quantiles."""
    return to_normal(*uniform(key, (2, *_shape(size)), dtype))


def to_normal(radius: Float[Array, "*size"], angle: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """Standard normal draws from two sets of the draws of `uniform` (Box and Muller 1958)."""
    length = jnp.sqrt(-2 * vectorized.log(radius))
    return materialize(length * vectorized.sine(math.pi * (angle - 0.5)))


def gamma(
    key: PRNGKeyArray, shape_parameter: ArrayLike, size: Size, dtype: DTypeLike
) -> Float[Array, "..."]:
    """Exact Gamma(`shape_parameter`, 1) draws; the parameter broadcasts to `size`."""
    return jnp.exp(log_gamma(key, shape_parameter, size, dtype))


def log_gamma(
    key: PRNGKeyArray, shape_parameter: ArrayLike, size: Size, dtype: DTypeLike
) -> Float[Array, "..."]:
    """The logs of `gamma` draws, which do not underflow however small the parameter is.

    The method is Marsaglia and Tsang's (2000). The derivative moves a draw so as to keep its
    quantile (Figurnov, Mohamed and Mnih 2018). A parameter that is not positive gives NaN.
    """
    a = jnp.asarray(shape_parameter, dtype)
    fixed = lax.stop_gradient(jnp.where(a > 0, a, jnp.nan))
    small = fixed < 1
    d = jnp.where(small, fixed + 1, fixed) - 1 / 3

    def propose(uniforms: Array) -> tuple[Array, Array]:
        t = to_normal(uniforms[0], uniforms[1]) / jnp.sqrt(9 * d)
        log_cube = 3 * vectorized.log1p(jnp.maximum(t, -1))
        slack = d * (log_cube - t * (3 - t * (1.5 - t))) - vectorized.log(uniforms[2])
        # Given acceptance the slack is a fresh exponential, which takes shape a + 1 down to a.
        return jnp.log(d) + log_cube - jnp.where(small, slack / fixed, 0), slack < 0

    return _following_quantile(a, by_rejection(key, propose, 3, size, dtype))


def by_rejection(
    key: PRNGKeyArray,
    propose: Callable[[Array], tuple[Float[Array, "..."], Bool[Array, "..."]]],
    uniforms: int,
    size: Size,
    dtype: DTypeLike,
) -> Float[Array, "..."]:
    """Each element's first proposal that is not rejected.

    `propose` maps an array of shape `(uniforms, *size)` to proposals and whether each is rejected.
    It must not reject NaN, or a failed filter would never stop.
    """
    size = _shape(size)

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, pending = search
        drawn = uniform(jax.random.fold_in(key, count), (uniforms, *size), dtype)
        proposals, rejected = propose(drawn)
        return count + 1, jnp.where(pending, proposals, values), pending & rejected

    start = jnp.zeros((), jnp.uint32), jnp.zeros(size, dtype), jnp.ones(size, bool)
    return lax.while_loop(lambda search: jnp.any(search[2]), attempt, start)[1]


def _shape(size: Size) -> tuple[int, ...]:
    return (size,) if isinstance(size, int) else tuple(size)


@jax.custom_jvp
def _following_quantile(a: Array, log_draws: Array) -> Array:
    return log_draws


@_following_quantile.defjvp
def _following_quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, log_draws = primals
    tiny = log_draws < math.log(jnp.finfo(log_draws.dtype).eps)
    draws = jnp.exp(jnp.where(tiny, 0, log_draws))
    a = jnp.broadcast_to(a, draws.shape)
    slope = lax.random_gamma_grad(a, draws) / draws  # pyright: ignore[reportCallIssue]
    # Near zero the distribution function is x^a / Gamma(a + 1).
    return log_draws, jnp.where(tiny, (digamma(a + 1) - log_draws) / a, slope) * tangents[0]
