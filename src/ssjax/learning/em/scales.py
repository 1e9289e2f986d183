"""One EM step for the scales of a sum of components.

If a scale s governs N independent normal terms, the step is `s^2 <- s^2 (1 + s dl/ds / N)`, with l
the log-likelihood (Koopman and Shephard 1992). The gradient's backward pass does the work of the
smoother, so any component will do. Overcounting N only shortens the step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.method import run
from ssjax.core.series import Series
from ssjax.filters.kalman.standard import Kalman
from ssjax.math.linalg import diagonal, safe_sqrt
from ssjax.models.base import LinearModel
from ssjax.models.components.white_noise import Noise
from ssjax.models.constraints import SCALE
from ssjax.models.parameters import learned_constraints


def improve_scales(
    start: LinearModel, model: LinearModel, data: Series, floor: Float[Array, " p"]
) -> tuple[Float[Array, ""], LinearModel, Bool[Array, " p"]]:
    """The log-likelihood of `model`, the next model, and which channels met the floor.

    `start` says which parameters are learned.
    """
    _check(start)
    leaves, structure = jax.tree.flatten(model)
    free = [i for i, constraint in enumerate(learned_constraints(start)) if constraint == SCALE]
    series, length = data.ys.shape[:2]

    def with_scales(scales: list[Array]) -> LinearModel:
        replaced = dict(zip(free, scales, strict=True))
        return structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves))

    def log_likelihood(scales: list[Array]) -> Array:
        current = with_scales(scales)
        return jnp.sum(jax.vmap(lambda one: run(current, Kalman(), one).log_likelihood)(data))

    scales = [leaves[i] for i in free]
    value, slopes = jax.value_and_grad(log_likelihood)(scales)
    # The log of a term's standard deviation rises one for one with the log of its scale.
    counts = jax.grad(lambda scales: _log_volume(with_scales(scales)))(scales)
    parts = model.components.values()
    owners = [part for part in parts for _ in jax.tree.leaves(part)]
    better, floored = [], jnp.zeros(floor.shape, bool)
    for i, scale, slope, count in zip(free, scales, slopes, counts, strict=True):
        terms = series * (length * scale * count + owners[i].state_size)
        variance = scale**2 * (1 + scale * slope / jnp.maximum(terms, 1))
        if isinstance(owners[i], Noise):
            least = jnp.minimum(floor if scale.shape == floor.shape else jnp.min(floor), scale**2)
            floored, variance = floored | (variance < least), jnp.maximum(variance, least)
        better.append(safe_sqrt(variance))
    return value, with_scales(better), floored


def _log_volume(model: LinearModel) -> Float[Array, ""]:
    """The sum of the log standard deviations of one step's independent terms."""
    row, variances = jnp.int32(1), []
    for part in model.components.values():
        noise = jnp.broadcast_to(diagonal(part.emission_at(row).cov), model.channels)
        variances += [part.shocks_at(row).variances, noise]
    variances = jnp.concatenate(variances)
    return jnp.sum(jnp.log(jnp.where(variances > 0, variances, 1))) / 2


def _check(model: LinearModel) -> None:
    for name, part in model.components.items():
        found = zip(jax.tree.leaves_with_path(part), learned_constraints(part), strict=True)
        for (path, leaf), constraint in found:
            if constraint not in (None, SCALE) and leaf.size:
                raise ValueError(
                    f"`em` learns only the scales of components, not "
                    f"`{name}{jax.tree_util.keystr(path)}`. Wrap it in `Fixed`, or use `fit`."
                )
