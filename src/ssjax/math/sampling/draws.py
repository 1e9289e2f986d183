"""Random draws that are fast inside a filter's loop, and differentiable in their parameters.

`jax.random.gamma` runs one rejection loop for each element. Here a round proposes for the whole
array at once, from one call for random bits, and few arrays need more than two rounds: 20 ns a
draw against 399.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ssjax.backend import vectorized
from ssjax.backend.branching import by_platform
from ssjax.backend.fusion import materialize

Size: TypeAlias = int | tuple[int, ...]

# A gamma proposal is rejected at most 5% of the time, and this often in a row once in 1e17 draws.
_GAMMA_ROUNDS = 13


def threefry_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Keys for any function of `jax.random`, some of which take no other kind than Threefry."""
    if jax.random.key_impl(key) == "threefry2x32":
        return jax.random.split(key, count)
    bits = jax.random.bits(key, (count, 2), jnp.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def uniform(key: PRNGKeyArray, size: Size, dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform draws strictly between 0 and 1, so that any quantile function of them is finite."""
    return jax.random.uniform(key, _shape(size), dtype) + float(jnp.finfo(dtype).eps) / 2


def uniform_arrays(
    key: PRNGKeyArray, dtype: DTypeLike, **shapes: tuple[int, ...]
) -> dict[str, Float[Array, "..."]]:
    """Independent `uniform` draws in each of the named shapes, from one use of the key.

    On the CPU each use of a key, whether to split it or to draw, is a loop of its own to compile
    and to run. A step that draws in many places is faster if it draws everything at once.
    """
    flat = uniform(key, sum(math.prod(shape) for shape in shapes.values()), dtype)
    return dict(zip(shapes, _cut_into(flat, list(shapes.values())), strict=True))


def normal(key: PRNGKeyArray, size: Size, dtype: DTypeLike) -> Float[Array, "..."]:
    """Standard normal draws. With `jax.random.normal`, `Bootstrap` takes 1.2 times as long."""
    return normal_from_pairs(uniform(key, (2, *_shape(size)), dtype))


def normal_from_pairs(uniforms: Float[Array, "2 *size"]) -> Float[Array, "*size"]:
    """`to_normal`, for two sets of uniform draws in one array."""
    radius, angle = uniforms
    return to_normal(radius, angle)


def to_normal(radius: Float[Array, "*size"], angle: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """Standard normal draws from two sets of the draws of `uniform` (Box and Muller 1958)."""
    length = jnp.sqrt(-2 * vectorized.log(radius))
    return materialize(length * vectorized.sine(math.pi * (angle - 0.5)))


def categorical_from_uniform(
    uniforms: Float[Array, "..."], probabilities: Sequence[Float[Array, "..."]]
) -> Int[Array, "..."]:
    """One categorical draw for each uniform, among a few categories that need not sum to 1."""
    *bounds, total = itertools.accumulate(probabilities)
    index = jnp.zeros(uniforms.shape, jnp.int32)
    for bound in bounds:
        index = index + (uniforms * total > bound).astype(jnp.int32)
    return index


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
    fixed_a = lax.stop_gradient(jnp.where(a > 0, a, jnp.nan))
    # The method needs a shape of at least 1. Below that, Gamma(a) is Gamma(a + 1) U^(1 / a).
    boosted = fixed_a < 1
    d = jnp.where(boosted, fixed_a + 1, fixed_a) - 1 / 3

    def propose(uniforms: Float[Array, "3 ..."]) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
        # For a normal z and t = z / sqrt(9 d), the proposal is d v with v = (1 + t)^3. It is
        # accepted with log probability z^2 / 2 + d (1 - v + log v), here expanded in t.
        radius, angle, for_acceptance = uniforms
        t = to_normal(radius, angle) / jnp.sqrt(9 * d)
        log_v = 3 * vectorized.log1p(jnp.maximum(t, -1))
        log_acceptance = d * (log_v - t * (3 - t * (1.5 - t)))
        slack = log_acceptance - vectorized.log(for_acceptance)
        # Given acceptance the slack is a fresh exponential, so it serves as -log U.
        return jnp.log(d) + log_v - jnp.where(boosted, slack / fixed_a, 0), slack < 0

    return _with_implicit_gradient(a, by_rejection(key, propose, 3, size, dtype, _GAMMA_ROUNDS))


def log_gamma_arrays(
    key: PRNGKeyArray, *shape_parameters: Float[Array, "..."]
) -> list[Float[Array, "..."]]:
    """`log_gamma` for each of several arrays of parameters, from one rejection loop."""
    flat = jnp.concatenate([parameter.ravel() for parameter in shape_parameters])
    log_draws = log_gamma(key, flat, flat.shape, flat.dtype)
    return _cut_into(log_draws, [parameter.shape for parameter in shape_parameters])


class _RejectionRound(NamedTuple):
    number: UInt32[Array, ""]
    values: Float[Array, "..."]
    pending: Bool[Array, "..."]


def by_rejection(
    key: PRNGKeyArray,
    propose: Callable[[Array], tuple[Float[Array, "..."], Bool[Array, "..."]]],
    uniforms: int,
    size: Size,
    dtype: DTypeLike,
    enough_rounds: int | None = None,
) -> Float[Array, "..."]:
    """Each element's first proposal that is not rejected.

    `propose` maps an array of shape `(uniforms, *size)` to proposals and whether each is rejected.
    It must not reject NaN, or a failed filter would never stop. Given `enough_rounds`, an
    accelerator takes that many without asking whether it is done, for the same draws.
    """
    size = _shape(size)

    @functools.partial(jax.jit, inline=True)
    def next_round(last: _RejectionRound) -> _RejectionRound:
        drawn = uniform(jax.random.fold_in(key, last.number), (uniforms, *size), dtype)
        proposals, rejected = propose(drawn)
        return _RejectionRound(
            number=last.number + 1,
            values=jnp.where(last.pending, proposals, last.values),
            pending=last.pending & rejected,
        )

    start = _RejectionRound(
        number=jnp.zeros((), jnp.uint32),
        values=jnp.zeros(size, dtype),
        pending=jnp.ones(size, bool),
    )

    def until_done() -> Array:
        return lax.while_loop(lambda last: jnp.any(last.pending), next_round, start).values

    def in_fixed_rounds() -> Array:
        end, _ = lax.scan(lambda last, _: (next_round(last), None), start, length=enough_rounds)
        return end.values

    if enough_rounds is None:
        return until_done()
    return by_platform(cpu=until_done, other=in_fixed_rounds)


def _cut_into(flat: Float[Array, " total"], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of a vector, in these shapes."""
    ends = list(itertools.accumulate(math.prod(shape) for shape in shapes))
    parts = jnp.split(flat, ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _shape(size: Size) -> tuple[int, ...]:
    return (size,) if isinstance(size, int) else tuple(size)


@jax.custom_jvp
def _with_implicit_gradient(a: Array, log_draws: Array) -> Array:
    """`log_draws`, with the derivative in `a` that keeps each draw's quantile."""
    return log_draws


@_with_implicit_gradient.defjvp
def _with_implicit_gradient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, log_draws = primals
    a_tangent, _ = tangents
    tiny = log_draws < math.log(jnp.finfo(log_draws.dtype).eps)
    draws = jnp.exp(jnp.where(tiny, 0, log_draws))
    a = jnp.broadcast_to(a, draws.shape)
    slope = lax.random_gamma_grad(a, draws) / draws  # pyright: ignore[reportCallIssue]
    # Near zero the distribution function is x^a / Gamma(a + 1).
    slope_near_zero = (digamma(a + 1) - log_draws) / a
    return log_draws, jnp.where(tiny, slope_near_zero, slope) * a_tangent
