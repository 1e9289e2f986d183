"""What the EM steps of all kinds of model have in common."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.method import run
from ssjax.core.plan import Plan
from ssjax.core.series import Series
from ssjax.filters.kalman.standard import Kalman
from ssjax.models.base import LinearModel
from ssjax.models.constraints import Constraint, Partial
from ssjax.models.parameters import learned_constraints


class EMStep(NamedTuple):
    """The outcome of one expectation and one maximisation."""

    log_likelihood: Float[Array, ""]
    """Of the model that the step began with."""
    model: LinearModel
    """The improved model."""
    floored: Bool[Array, " p"]
    """The channels whose noise variance in the improved model is held at the floor."""


def learned_fields(model: LinearModel) -> dict[str, Constraint]:
    """The constraint of each of the model's own fields that is learned, wholly or in part."""
    learned = {}
    leaves = jax.tree.leaves_with_path(model)
    for (path, _), constraint in zip(leaves, learned_constraints(model), strict=True):
        if constraint is not None:
            learned[path[0].name] = constraint
    return learned


def where_learned(constraint: Constraint | None, new: Array, old: Array) -> Array:
    """`new` in the entries of a parameter that are learned, and `old` in the others."""
    if isinstance(constraint, Partial):
        return jnp.where(constraint.entries.learned, new, old)
    return old if constraint is None else new


def log_likelihood_for_gradient(model: LinearModel, series: Series) -> Float[Array, ""]:
    """The exact log-likelihood, for a caller that always differentiates it.

    A gradient never reuses a converged gain, so this leaves out the loop that would, and saves the
    time of tracing it.
    """
    return run(model, Kalman(), series._replace(plan=Plan(reuses_gain=False))).log_likelihood
