"""What every noise family can do: be sampled, and give its density."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import require, require_choice, require_count, require_key
from ssjax.math import linalg
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.models.constraints import COVARIANCE, PERSISTENCE
from ssjax.models.noise import markov
from ssjax.models.noise.mixing import Gamma, InverseGamma, MixingLaw
from ssjax.models.parameters import as_floats, cast, float_dtype, unwrap


class Family(eqx.Module):
    """The base of the noise families, each a normal variance-mean mixture.

    In `sample` and `log_density`, `cov` is the scale matrix. If it is a number, every entry of
    an array is a noise of its own. If it is (d, d), the last axis is a vector of d entries that
    share one mixing variable.
    """

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = (), *, cov: ArrayLike = 1.0
    ) -> Float[Array, "..."]:
        """Independent draws, of shape `shape`, or `(*shape, d)` if `cov` is a matrix."""
        shape = tuple(require_count("shape", size, 0) for size in np.atleast_1d(shape).tolist())
        return _sample(self, require_key(key, "sample"), shape, _scale_matrix(cov))

    def log_density(self, x: ArrayLike, *, cov: ArrayLike = 1.0) -> Float[Array, "..."]:
        """The log density at `x`, with the mixing variable integrated out."""
        points, matrix = as_floats(x), _scale_matrix(cov)
        if points.shape[-1:] != matrix.shape[:1] != ():
            raise ValueError(
                f"`cov` has shape {matrix.shape}, so the last axis of `x` must have "
                f"{matrix.shape[0]} entries, but `x` has shape {points.shape}."
            )
        return _log_density(self, points, matrix)

    def sample_mixing(
        self,
        key: PRNGKeyArray,
        steps: int,
        *,
        correlation: ArrayLike = 0.0,
        kernel: markov.KernelName = "sticky",
    ) -> Float[Array, " steps"]:
        """A stationary chain of the mixing variable. The options are those of `RBPF`."""
        check_kernel(self, correlation, kernel)
        key, steps = require_key(key, "sample_mixing"), require_count("steps", steps)
        return _sample_mixing(self, key, steps, as_floats(correlation), kernel)

    @abc.abstractmethod
    def _law(self, dtype: DTypeLike) -> MixingLaw:
        """The law of the mixing variable. The parameters are plain arrays of `dtype`."""

    def _offsets(self) -> tuple[Array, Array] | None:
        """The location and the skew, or None for a family that is symmetric about zero."""
        return None


def offsets_of(family: Family, size: int) -> tuple[Array, Array] | None:
    """The family's location and skew for each of `size` components."""
    offsets = family._offsets()
    if offsets is None:
        return None
    for name, offset in zip(("location", "skew"), offsets, strict=True):
        if offset.shape not in ((), (size,)):
            raise ValueError(
                f"`{type(family).__name__}.{name}` must be one number, or one for each of the "
                f"noise's {size} components, but has shape {offset.shape}."
            )
    return jnp.broadcast_to(offsets[0], size), jnp.broadcast_to(offsets[1], size)


def check_kernel(family: Family, correlation: Any, kernel: str) -> None:
    """Raise unless the family's mixing variable can follow that kernel."""
    require_choice("kernel", kernel, markov.KERNELS)
    PERSISTENCE.check("correlation", correlation)
    if np.ndim(unwrap(correlation)):
        raise ValueError(f"`correlation` must be one number, but got {correlation!r}.")
    if kernel == "sticky":
        return
    law, name = unwrap(family)._law(float_dtype(family)), type(family).__name__
    if not isinstance(law, Gamma | InverseGamma):
        raise ValueError(
            f"The autoregressive kernel needs a gamma or inverse-gamma mixing law, which {name} "
            "does not have. Use kernel='sticky'."
        )
    if isinstance(law, InverseGamma):
        expected = "above 2 for the autoregressive kernel (kernel='sticky' takes any)"
        require(f"{name}.df", 2 * law.shape, lambda df: df > 2, expected)


def _scale_matrix(cov: Any) -> Any:
    """`cov`, checked. A Python number stays weakly typed, so that it does not set the precision."""
    if np.shape(cov) not in ((), np.shape(cov)[:1] * 2):
        raise ValueError(f"`cov` must be a number or a square matrix, but is {np.shape(cov)}.")
    array = jnp.asarray(cov)
    COVARIANCE.check("cov", array)
    return array


def _plain(family: Family, *arrays: Array) -> tuple[Family, list[Array]]:
    """Everything in the arrays' precision, or the family's if they have none."""
    strong = [x for x in arrays if eqx.is_inexact_array(x) and not jax.typeof(x).weak_type]
    dtype = float_dtype(strong or family)
    return cast(unwrap(family), dtype), [x.astype(dtype) for x in arrays]


@eqx.filter_jit
def _sample(family: Family, key: PRNGKeyArray, shape: tuple[int, ...], cov: Array) -> Array:
    family, (matrix,) = _plain(family, jnp.atleast_2d(cov))
    law, size = family._law(matrix.dtype), matrix.shape[0]
    mixing_key, normal_key = jax.random.split(key)
    variance, shift = law.effect(law.draw(mixing_key, (*shape, 1)))
    normals = jax.random.normal(normal_key, (*shape, size), matrix.dtype)
    noise = jnp.sqrt(variance) * _apply(linalg.psd_factor(matrix), normals)
    if offsets := offsets_of(family, size):
        noise = noise + linalg.safe_sqrt(linalg.diagonal(matrix)) * (
            offsets[0] + offsets[1] * shift
        )
    return noise if cov.ndim else noise[..., 0]


@eqx.filter_jit
def _log_density(family: Family, x: Array, cov: Array) -> Array:
    family, (x, cov) = _plain(family, x if cov.ndim else x[..., None], jnp.atleast_2d(cov))
    size, scales = cov.shape[0], jnp.sqrt(linalg.diagonal(cov))
    location, skew = offsets_of(family, size) or (0, 0)
    lower, pivots = linalg.ldl(cov)
    whiten = linalg.unit_lower_inverse(lower) / jnp.sqrt(pivots)[:, None]
    infinite = jnp.isinf(x)
    x = _apply(whiten, jnp.where(infinite, 0, x) - scales * location)
    s = _apply(whiten, scales * skew)
    products = (jnp.sum(a * b, axis=-1) for a, b in ((x, x), (x, s), (s, s)))
    average = family._law(cov.dtype).log_average(size, *products)
    density = average - (size * LOG_TWO_PI + jnp.sum(jnp.log(pivots))) / 2
    return jnp.where(jnp.any(infinite, axis=-1), -jnp.inf, density)


@eqx.filter_jit
def _sample_mixing(
    family: Family, key: PRNGKeyArray, steps: int, correlation: Array, kernel: markov.KernelName
) -> Array:
    dtype = float_dtype(family)
    family, correlation = cast(unwrap((family, correlation)), dtype)
    law = family._law(dtype)
    chain = markov.draw_chain(key, markov.stationary_kernel(law, correlation, kernel), steps, 1)
    return law.effect(chain[:, 0])[0]


def _apply(matrix: Float[Array, "d d"], vectors: Float[Array, "... d"]) -> Float[Array, "... d"]:
    return linalg.matmul(vectors.reshape(-1, matrix.shape[0]), matrix.T).reshape(vectors.shape)
