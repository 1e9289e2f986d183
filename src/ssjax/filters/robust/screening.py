"""Finding the cells that robust EM leaves out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.method import Method, run
from ssjax.core.results import Step
from ssjax.core.series import Series
from ssjax.math.linalg import diagonal
from ssjax.math.sampling.chi_square import tail_test
from ssjax.models.base import LinearModel

# Cutting this much from the tail of clean data lowers a scale by about 0.6%.
_TAIL_PROBABILITY = 1e-3


class _Residuals(NamedTuple):
    """What the screening keeps of each step of a robust filter."""

    weight: Float[Array, "..."]
    residual: Float[Array, "... p"]
    scored: Bool[Array, "... p"]
    diffuse: Bool[Array, "... p"]
    """Whether the cell's forecast had an infinite variance."""


def outlying_cells(
    model: LinearModel, method: Method, data: Series
) -> Bool[Array, "series time p"]:
    """The cells whose residuals under `method` are too large to be Gaussian.

    Residuals are measured against their own median, since the model's scales may still be far
    off: otherwise too small a start would reject every row, and too large a start none.
    """
    filtered = _residuals(model, method, data)
    squared_distance = filtered.residual**2
    degrees_of_freedom = filtered.scored.astype(data.ys.dtype)
    # A filter with one weight for a row has its rows tested, and any other its cells.
    if filtered.weight.ndim < filtered.residual.ndim:
        squared_distance = jnp.sum(squared_distance, axis=2, keepdims=True)
        degrees_of_freedom = jnp.sum(degrees_of_freedom, axis=2, keepdims=True)
        most_cells = model.channels
    else:
        most_cells = 1

    # Exact ties, whose distance is zero, say nothing about the scale.
    ratios = squared_distance / _chi_square_median(degrees_of_freedom)
    variance_scale = jnp.nanmedian(jnp.where(squared_distance > 0, ratios, jnp.nan), axis=(0, 1))
    is_in_tail = tail_test(jnp.asarray(_TAIL_PROBABILITY, squared_distance.dtype), most_cells)
    outlying = jnp.vectorize(is_in_tail)(squared_distance / variance_scale, degrees_of_freedom)

    # A row that identified a diffuse state was never judged, so later rows take over its job.
    observed = ~jnp.isnan(data.ys)
    unjudged = jnp.any(filtered.diffuse & observed, axis=2, keepdims=True)
    return (outlying | unjudged) & observed


def _residuals(model: LinearModel, method: Method, data: Series) -> _Residuals:
    """Filter each of the stacked series."""

    def record(_: object, step: Step) -> _Residuals:
        if model.prior().start is None:
            diffuse = jnp.zeros(step.expected.shape, bool)
        else:
            diffuse = jnp.isinf(diagonal(step.expected_cov))
        return _Residuals(
            weight=step.info.weight,
            residual=step.info.residual,
            scored=step.info.precision > 0,
            diffuse=diffuse,
        )

    return jax.vmap(lambda series: run(model, method, series, record=record).records)(data)


def _chi_square_median(degrees_of_freedom: Float[Array, "..."]) -> Float[Array, "..."]:
    """The approximation of Wilson and Hilferty (1931)."""
    return degrees_of_freedom * (1 - 2 / (9 * degrees_of_freedom)) ** 3
