"""One EM step for the scales of a sum of components.

If a scale s governs N independent normal terms, the step is `s^2 <- s^2 (1 + s dl/ds / N)`, with l
the log-likelihood (Koopman and Shephard 1992). The gradient's backward pass does the work of the
smoother, so any component will do. Overcounting N only shortens the step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.core.series import Series
from ssjax.learning.em.step import EMStep, log_likelihood_for_gradient, where_learned
from ssjax.math.linalg import diagonal, safe_sqrt
from ssjax.models.base import LinearModel
from ssjax.models.components.white_noise import Noise
from ssjax.models.constraints import SCALE, Constraint, Partial
from ssjax.models.parameters import has_per_step, learned_constraints


def improve_scales(
    start: LinearModel, model: LinearModel, data: Series, floor: Float[Array, " p"]
) -> EMStep:
    """One step from `model`. The marks of `start` say which scales are learned."""
    _require_only_scales(start)
    leaves, structure = jax.tree.flatten(model)
    component_of_leaf = [part for part in model.components.values() for _ in jax.tree.leaves(part)]
    constraints = learned_constraints(start)
    # The learned scales, by their positions among the leaves.
    scales = {
        position: leaves[position]
        for position, constraint in enumerate(constraints)
        if _is_scale(constraint)
    }

    def with_scales(scales: dict[int, Array]) -> LinearModel:
        return structure.unflatten(scales.get(i, leaf) for i, leaf in enumerate(leaves))

    def total_log_likelihood(scales: dict[int, Array]) -> Float[Array, ""]:
        of_each_series = jax.vmap(log_likelihood_for_gradient, in_axes=(None, 0))
        return jnp.sum(of_each_series(with_scales(scales), data))

    log_likelihood, grads = jax.value_and_grad(total_log_likelihood)(scales)
    # The log of a term's standard deviation rises one for one with the log of its scale, so s times
    # this gradient counts the terms that s governs in one row.
    counting_grads = jax.grad(lambda scales: _sum_of_log_deviations(with_scales(scales)))(scales)

    series_count, length, _ = data.ys.shape
    new_scales = {}
    floored = jnp.zeros(floor.shape, bool)
    for position, scale in scales.items():
        component = component_of_leaf[position]
        terms_in_rows = length * scale * counting_grads[position]
        # The scale may govern the prior too, with at most one term for each state.
        terms = series_count * (terms_in_rows + component.state_size)
        variance = scale**2 * (1 + scale * grads[position] / jnp.maximum(terms, 1))
        if isinstance(component, Noise):
            own_floor = floor if scale.shape == floor.shape else jnp.min(floor)
            # Never above the present variance, or the step could lower the likelihood.
            own_floor = jnp.minimum(own_floor, scale**2)
            is_below = variance < own_floor
            floored |= where_learned(constraints[position], is_below, jnp.zeros_like(is_below))
            variance = jnp.maximum(variance, own_floor)
        new_scales[position] = where_learned(constraints[position], safe_sqrt(variance), scale)
    return EMStep(log_likelihood=log_likelihood, model=with_scales(new_scales), floored=floored)


def _sum_of_log_deviations(model: LinearModel) -> Float[Array, ""]:
    """The sum of the log standard deviations of one row's shocks and observation noises."""
    row = jnp.int32(1)  # Row 0 may have no transition into it.
    of_components = []
    for component in model.components.values():
        noise_variances = diagonal(component.emission_at(row).cov)
        of_components.append(component.shocks_at(row).variances)
        of_components.append(jnp.broadcast_to(noise_variances, model.channels))
    variances = jnp.concatenate(of_components)
    return jnp.sum(jnp.log(jnp.where(variances > 0, variances, 1))) / 2


def _is_scale(constraint: Constraint | None) -> bool:
    return (constraint.whole if isinstance(constraint, Partial) else constraint) == SCALE


def _require_only_scales(model: LinearModel) -> None:
    for name, component in model.components.items():
        leaves = jax.tree.leaves_with_path(component)
        for (path, leaf), constraint in zip(leaves, learned_constraints(component), strict=True):
            if constraint is None or not leaf.size:
                continue
            if has_per_step(getattr(component, path[0].name)):
                raise ValueError(f"`em` cannot learn the `PerStep` of `{name}`. Use `fit`.")
            if not _is_scale(constraint):
                raise ValueError(
                    f"`em` learns only the scales of components, not "
                    f"`{name}{jax.tree_util.keystr(path)}`. Wrap it in `Fixed`, or use `fit`."
                )
