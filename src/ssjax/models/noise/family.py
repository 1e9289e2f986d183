"""What every noise family can do: be sampled, and give its density."""

import abc
from typing import Any, NamedTuple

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


class Offsets(NamedTuple):
    """A noise's mean given its mixing variable: `location + skew shift`, in units of its scale."""

    location: Float[Array, "*d"]
    skew: Float[Array, "*d"]


class Family(eqx.Module):
    """The base of the noise families, each a normal variance-mean mixture.

    In `sample` and `log_density`, `cov` is the scale matrix. If it is a number, every entry of
    an array is a noise of its own. If it is (d, d), the last axis is a vector of d entries that
    share one mixing variable.

    It is public for annotations and `isinstance`, and is not for users to subclass: `RBPF` has a
    proposal for each kind of mixing law, and those are not public. `GaussianMixture` can
    approximate another density, and `GeneralModel` takes any.
    """

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = (), *, cov: ArrayLike = 1.0
    ) -> Float[Array, "..."]:
        """Independent draws, of shape `shape`, or `(*shape, d)` if `cov` is a matrix."""
        shape = tuple(require_count("shape", size, 0) for size in np.atleast_1d(shape).tolist())
        return _sample(self, require_key(key, "sample"), shape, _scale_matrix(cov))

    def log_density(self, x: ArrayLike, *, cov: ArrayLike = 1.0) -> Float[Array, "..."]:
        """The log density at `x`, with the mixing variable integrated out."""
        points = as_floats(x)
        matrix = _scale_matrix(cov)
        if matrix.ndim and points.shape[-1:] != matrix.shape[:1]:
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
        key = require_key(key, "sample_mixing")
        steps = require_count("steps", steps)
        return _sample_mixing(self, key, steps, as_floats(correlation), kernel)

    @abc.abstractmethod
    def mixing_law(self, dtype: DTypeLike) -> MixingLaw:
        """The law of the mixing variable. The parameters are plain arrays of `dtype`."""

    def offsets(self) -> Offsets | None:
        """The location and the skew, or None for a family that is symmetric about zero."""
        return None


def offsets_of(family: Family, size: int) -> Offsets | None:
    """The family's location and skew for each of `size` components."""
    offsets = family.offsets()
    if offsets is None:
        return None
    for name, offset in offsets._asdict().items():
        if offset.shape not in ((), (size,)):
            raise ValueError(
                f"`{type(family).__name__}.{name}` must be one number, or one for each of the "
                f"noise's {size} components, but has shape {offset.shape}."
            )
    return Offsets(
        location=jnp.broadcast_to(offsets.location, size), skew=jnp.broadcast_to(offsets.skew, size)
    )


def check_kernel(family: Family, correlation: Any, kernel: str) -> None:
    """Raise unless the family's mixing variable can follow that kernel."""
    require_choice("kernel", kernel, markov.KERNELS)
    PERSISTENCE.check("correlation", correlation)
    if np.ndim(unwrap(correlation)):
        raise ValueError(f"`correlation` must be one number, but got {correlation!r}.")
    if kernel == "sticky":
        return
    law = unwrap(family).mixing_law(float_dtype(family))
    name = type(family).__name__
    if not isinstance(law, Gamma | InverseGamma):
        raise ValueError(
            f"The autoregressive kernel needs a gamma or inverse-gamma mixing law, which {name} "
            "does not have. Use kernel='sticky'."
        )
    if isinstance(law, InverseGamma):
        expected = "above 2 for the autoregressive kernel (kernel='sticky' takes any)"
        require(f"{name}.df", 2 * law.shape, lambda df: df > 2, expected)


def _scale_matrix(cov: ArrayLike) -> Array:
    """`cov`, checked. A Python number stays weakly typed, so that it does not set the precision."""
    shape = np.shape(cov)
    is_square = len(shape) == 2 and shape[0] == shape[1]
    if shape and not is_square:
        raise ValueError(f"`cov` must be a number or a square matrix, but is {shape}.")
    array = jnp.asarray(cov)
    COVARIANCE.check("cov", array)
    return array


def _working_dtype(family: Family, *arrays: Array) -> np.dtype:
    """The arrays' precision, or the family's if they are all weakly typed."""
    strong = [x for x in arrays if eqx.is_inexact_array(x) and not jax.typeof(x).weak_type]
    return float_dtype(strong or family)


@eqx.filter_jit
def _sample(family: Family, key: PRNGKeyArray, shape: tuple[int, ...], cov: Array) -> Array:
    matrix = jnp.atleast_2d(cov)
    dtype = _working_dtype(family, matrix)
    family = cast(unwrap(family), dtype)
    matrix = matrix.astype(dtype)
    size = matrix.shape[0]

    law = family.mixing_law(dtype)
    mixing_key, normal_key = jax.random.split(key)
    variance, shift = law.effect(law.draw(mixing_key, (*shape, 1)))
    normals = jax.random.normal(normal_key, (*shape, size), dtype)
    noise = jnp.sqrt(variance) * _apply(linalg.psd_factor(matrix), normals)
    offsets = offsets_of(family, size)
    if offsets is not None:
        scales = linalg.safe_sqrt(linalg.diagonal(matrix))
        noise = noise + scales * (offsets.location + offsets.skew * shift)
    return noise if cov.ndim else noise[..., 0]


@eqx.filter_jit
def _log_density(family: Family, x: Array, cov: Array) -> Array:
    if cov.ndim == 0:
        x = x[..., None]
    cov = jnp.atleast_2d(cov)
    dtype = _working_dtype(family, x, cov)
    family = cast(unwrap(family), dtype)
    x = x.astype(dtype)
    cov = cov.astype(dtype)
    size = cov.shape[0]

    offsets = offsets_of(family, size)
    location = 0 if offsets is None else offsets.location
    skew = 0 if offsets is None else offsets.skew
    scales = jnp.sqrt(linalg.diagonal(cov))
    lower, pivots = linalg.ldl(cov)
    whitening = linalg.unit_lower_inverse(lower) / jnp.sqrt(pivots)[:, None]
    infinite = jnp.isinf(x)
    white_x = _apply(whitening, jnp.where(infinite, 0, x) - scales * location)
    white_skew = _apply(whitening, scales * skew)

    log_average = family.mixing_law(dtype).log_average(
        size,
        xx=jnp.sum(white_x * white_x, axis=-1),
        xs=jnp.sum(white_x * white_skew, axis=-1),
        ss=jnp.sum(white_skew * white_skew, axis=-1),
    )
    log_density = log_average - (size * LOG_TWO_PI + jnp.sum(jnp.log(pivots))) / 2
    return jnp.where(jnp.any(infinite, axis=-1), -jnp.inf, log_density)


@eqx.filter_jit
def _sample_mixing(
    family: Family, key: PRNGKeyArray, steps: int, correlation: Array, kernel: markov.KernelName
) -> Array:
    dtype = float_dtype(family)
    correlation = cast(unwrap(correlation), dtype)
    law = cast(unwrap(family), dtype).mixing_law(dtype)
    chain = markov.draw_chain(key, markov.stationary_kernel(law, correlation, kernel), steps, 1)
    variance, _ = law.effect(chain[:, 0])
    return variance


def _apply(matrix: Float[Array, "d d"], vectors: Float[Array, "... d"]) -> Float[Array, "... d"]:
    return linalg.matmul(vectors.reshape(-1, matrix.shape[0]), matrix.T).reshape(vectors.shape)
