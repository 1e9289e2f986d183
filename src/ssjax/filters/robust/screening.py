"""Finding the cells that robust EM leaves out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ssjax.core.method import Method, run
from ssjax.core.results import Step
from ssjax.core.series import Series
from ssjax.math.linalg import diagonal
from ssjax.math.sampling.chi_square import tail_test
from ssjax.models.base import LinearModel

# Cutting this much from the tail of clean data lowers a scale by about 0.6%.
_TAIL_PROBABILITY = 1e-3


def outlying_cells(
    model: LinearModel, method: Method, data: Series
) -> Bool[Array, "series time p"]:
    """The cells whose residuals under `method` are too large to be Gaussian.

    Residuals are measured against their own median, since the model's scales may still be far
    off: otherwise too small a start would reject every row, and too large a start none.
    """

    def record(_: object, step: Step) -> tuple[object, Array]:
        if model.prior().start is None:
            return step.info, jnp.zeros(step.expected.shape, bool)
        return step.info, jnp.isinf(diagonal(step.expected_cov))

    info, diffuse = jax.vmap(lambda series: run(model, method, series, record=record).records)(data)
    distance, count = info.residual**2, (info.precision > 0).astype(data.ys.dtype)
    most = 1
    if info.weight.ndim < distance.ndim:
        distance, count = (jnp.sum(x, axis=2, keepdims=True) for x in (distance, count))
        most = model.channels
    # The median of a chi-square law, by Wilson and Hilferty (1931). Exact ties carry no scale.
    ratios = distance / (count * (1 - 2 / (9 * count)) ** 3)
    scale = jnp.nanmedian(jnp.where(distance > 0, ratios, jnp.nan), axis=(0, 1))
    tail = jnp.asarray(_TAIL_PROBABILITY, distance.dtype)
    rare = jnp.vectorize(tail_test(tail, most))(distance / scale, count)
    # A row that pinned down a diffuse state was never judged, so later rows take over its job.
    unjudged = jnp.any(diffuse & ~jnp.isnan(data.ys), axis=2, keepdims=True)
    return (rare | unjudged) & ~jnp.isnan(data.ys)
