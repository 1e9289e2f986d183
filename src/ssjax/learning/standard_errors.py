"""Standard errors of fitted parameters, from the information in the objective."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.learning.coordinates import Params
from ssjax.learning.objective import FitProblem
from ssjax.math.linalg import matmul

# How many independent runs of a method that draws go into its information.
_SCORE_RUNS = 8


def estimate_standard_errors(
    problem: FitProblem, params: Params, key: PRNGKeyArray | None, *, stochastic: bool
) -> PyTree:
    """The pair (model, method), with each parameter's standard error in its place.

    They are zero for parameters that the objective ignores, and NaN away from a maximum.
    """
    if stochastic:
        assert key is not None
        cov = _invert(_score_information(problem, params, key))
    else:
        # The loss is for each observed cell, and the information for all of them.
        cov = _invert(_loss_hessian(problem, params, key)) / problem.observed_cells
    coordinates = problem.coordinates
    jacobians = jax.jacfwd(coordinates.learned_values)(params)
    return coordinates.tree_with_zeros([_delta_method(jacobian, cov) for jacobian in jacobians])


def _loss_hessian(
    problem: FitProblem, params: Params, key: PRNGKeyArray | None
) -> Float[Array, "size size"]:
    """The Hessian of the loss, by central differences of its exact gradient."""
    size = params.size
    identity = jnp.eye(size, dtype=params.dtype)
    spacing = float(jnp.finfo(params.dtype).eps) ** 0.25
    points = params + spacing * jnp.concatenate([identity, -identity])
    grads = lax.map(jax.grad(lambda point: problem.loss(point, key)), points)
    return (grads[:size] - grads[size:]) / (2 * spacing)


def _score_information(
    problem: FitProblem, params: Params, key: PRNGKeyArray
) -> Float[Array, "size size"]:
    """The information, as the sum over rows of the outer product of each row's score.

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
    return (products + products.T) / (_SCORE_RUNS * (_SCORE_RUNS - 1))


def _invert(information: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse, with zeros for ignored coordinates; NaN unless positive definite."""
    identity = jnp.eye(len(information), dtype=information.dtype)
    matters = jnp.diagonal(information) != 0
    both_matter = matters[:, None] & matters[None, :]
    factor = jnp.linalg.cholesky(jnp.where(both_matter, information, identity))
    return jnp.where(both_matter, jax.scipy.linalg.cho_solve((factor, True), identity), 0)


def _delta_method(
    jacobian: Float[Array, "*shape size"], cov: Float[Array, "size size"]
) -> Float[Array, "*shape"]:
    """The standard errors in natural units: the square roots of the diagonal of `J cov J'`."""
    rows = jacobian.reshape(-1, len(cov))
    variances = jnp.sum(matmul(rows, cov) * rows, axis=1)
    return jnp.sqrt(variances).reshape(jacobian.shape[:-1])
