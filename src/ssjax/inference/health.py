"""Whether a result can be used, and telling an eager caller why not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.backend.checks import concrete
from ssjax.backend.eager import is_eager
from ssjax.core.series import Series
from ssjax.math.linalg import diagonal


def usable_moments(
    series: Series, mean: Float[Array, "time k"] | None, cov: Float[Array, "time k k"] | None
) -> Bool[Array, ""]:
    """Whether the means are finite, and no variance is NaN or negative. None is not checked.

    A diffuse state has an infinite variance. One that is exactly known has zero, which rounding
    can leave just below zero, beside the other variances.
    """
    usable = jnp.asarray(True) if mean is None else series.all_finite(mean)
    if cov is None:
        return usable
    variances = diagonal(cov)
    if series.real_rows is not None:
        variances = jnp.where(series.real_rows[:, None], variances, 0)
    largest = jnp.max(jnp.where(jnp.isfinite(variances), variances, 0), initial=0)
    rounding = float(jnp.finfo(cov.dtype).eps) ** 0.5 * largest
    # Where every state is known there is no variance to go by, and a mean has its own rounding.
    if mean is not None:
        rounding = rounding + float(jnp.finfo(cov.dtype).eps) * mean**2
    return usable & jnp.all(variances >= -rounding)


def warn_of_failure(
    driver: str,
    ok: Bool[Array, ""],
    log_likelihood: Float[Array, ""],
    log_densities: Float[Array, " time"] | None = None,
    *,
    cause: str | None = None,
) -> None:
    """Warn, with the likely cause and the remedy, if an eager call has failed.

    `cause` is the method's own explanation of a NaN.
    """
    if not is_eager(ok) or ok:
        return
    where = ""
    densities = None if log_densities is None else concrete(log_densities)
    if densities is not None and not np.isfinite(densities).all():
        where = f" at row {np.flatnonzero(~np.isfinite(densities))[0]}"
    if np.asarray(log_likelihood) == -np.inf:
        reason = (
            "the model gives the data zero probability. Either a cell with no noise contradicts "
            "the others, in which case add `Noise`, or a value is far too large for the scales."
        )
    elif cause is not None:
        reason = cause
    else:
        precision = "Use `SquareRootKalman`"
        if not jax.config.values["jax_enable_x64"] or log_likelihood.dtype == np.float32:
            precision = "Use float64, or `SquareRootKalman`,"
        reason = (
            "a result is NaN or infinite, or a variance is negative. Look for an unstable "
            f"transition, or a model function that returns NaN. {precision} if the covariance is "
            "ill-conditioned."
        )
    warnings.warn(f"`{driver}` failed{where}: {reason}", RuntimeWarning, stacklevel=3)
