"""Standard errors of fitted parameters, from the information in the objective."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import Params
from ssjax.learning.loss import Loss
from ssjax.learning.objective import FitProblem
from ssjax.math.linalg import matmul

# How many independent runs of a method that draws go into its information.
_SCORE_RUNS = 8


def covariance(
    problem: FitProblem, loss: Loss, params: Params, key: PRNGKeyArray | None, *, stochastic: bool
) -> Float[Array, "size size"]:
    """The inverse Hessian of the loss, which is the parameters' covariance times the cell count.

    It is zero for parameters that the objective ignores, and NaN away from a maximum.
    """
    if stochastic:
        hessian = loss.flow.call(_score_information, problem, params, key, small=False)
    else:
        hessian = _loss_hessian(loss, params, key)
    return _invert(loss.flow, hessian)


def in_natural_units(problem: FitProblem, params: Params, cov: Float[Array, "size size"]) -> PyTree:
    """The pair (model, method), with each parameter's standard error in its place."""
    cov = cov / problem.observed_cells
    coordinates = problem.coordinates
    jacobians = jax.jacfwd(coordinates.learned_values)(params)
    return coordinates.tree_with_zeros([_delta_method(jacobian, cov) for jacobian in jacobians])


def _loss_hessian(
    loss: Loss, params: Params, key: PRNGKeyArray | None
) -> Float[Array, "size size"]:
    """The Hessian of the loss, by central differences of its exact gradient."""
    xp = loss.flow.xp
    size = params.size
    identity = xp.eye(size, dtype=params.dtype)
    spacing = float(jnp.finfo(params.dtype).eps) ** 0.25
    points = params + spacing * xp.concatenate([identity, -identity])
    grads = loss.flow.map(lambda point: loss.value_and_grad(point, key)[1], points)
    return (grads[:size] - grads[size:]) / (2 * spacing)


def _score_information(
    problem: FitProblem, params: Params, key: PRNGKeyArray
) -> Float[Array, "size size"]:
    """The information for each cell, from the sum of the outer products of the rows' scores.

    Differences of noisy gradients are too rough for a Hessian. With `S_i` the rows' scores in run
    i, this is the mean of `S_i' S_j` over all i != j. The two factors come from independent runs,
    or their Monte Carlo variance would pass for information.
    """

    def add_run(sums: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], None]:
        earlier_scores, products = sums
        scores = jax.jacfwd(problem.objective_by_row)(params, key)
        return (earlier_scores + scores, products + matmul(earlier_scores.T, scores)), None

    rows = jax.eval_shape(problem.objective_by_row, params, key).size
    no_scores = jnp.zeros((rows, params.size), params.dtype)
    no_products = jnp.zeros((params.size, params.size), params.dtype)
    keys = jax.random.split(key, _SCORE_RUNS)
    (_, products), _ = lax.scan(add_run, (no_scores, no_products), keys)
    information = (products + products.T) / (_SCORE_RUNS * (_SCORE_RUNS - 1))
    if problem.log_prior is not None:
        information -= jax.hessian(
            lambda at: problem.log_prior_of(problem.coordinates.tree(at)[0])
        )(params)
    return information / problem.observed_cells


def _invert(flow: ControlFlow, hessian: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse, with zeros for ignored coordinates; NaN unless positive definite."""
    xp = flow.xp
    finite = xp.isfinite(hessian).all()
    hessian = xp.where(finite, (hessian + hessian.T) / 2, -1)
    matters = xp.diagonal(hessian) != 0
    both_matter = matters[:, None] & matters[None, :]
    # With a unit diagonal, a parameter that barely matters costs the others no digits.
    roots = xp.sqrt(xp.where(matters, xp.abs(xp.diagonal(hessian)), 1))
    scales = roots[:, None] * roots[None, :]
    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    values, vectors = xp.linalg.eigh(xp.where(both_matter, hessian / scales, identity))
    values = xp.where(values.min() > 0, values, xp.nan)
    inverse = flow.matmul(vectors / values, vectors.T)
    return xp.where(both_matter, inverse / scales, 0)


def _delta_method(
    jacobian: Float[Array, "*shape size"], cov: Float[Array, "size size"]
) -> Float[Array, "*shape"]:
    """The standard errors in natural units: the square roots of the diagonal of `J cov J'`."""
    rows = jacobian.reshape(-1, len(cov))
    variances = jnp.sum(matmul(rows, cov) * rows, axis=1)
    return jnp.sqrt(variances).reshape(jacobian.shape[:-1])
