"""One EM step for a `LinearGaussian`.

The prior, the transition and the observation are each a regression with Gaussian noise. The step
regresses the current noise on the state, under the smoothed distribution: the coefficients are
the change in the matrix and the offset, and what remains is the new covariance.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.series import Series
from ssjax.learning.em.moments import Moments, smoothed_moments
from ssjax.math import linalg
from ssjax.math.linalg import diagonal, matmul, matvec, outer, sandwich
from ssjax.models.constraints import Constraint, Covariance
from ssjax.models.linear_gaussian import LinearGaussian
from ssjax.models.parameters import at_step, is_per_step, learned_constraints, unwrap

_EQUATIONS = (
    ("transition", "transition_offset", "transition_cov"),
    ("observation", "observation_offset", "observation_cov"),
    (None, "initial_mean", "initial_cov"),
)


def improve_matrices(
    start: LinearGaussian, model: LinearGaussian, data: Series, floor: Float[Array, " p"]
) -> tuple[Float[Array, ""], LinearGaussian, Bool[Array, " p"]]:
    """The log-likelihood of `model`, the next model, and which channels met the floor.

    `start` says which parameters are learned.
    """
    learned = _learned(start)
    values, equations = jax.vmap(lambda series: smoothed_moments(model, series))(data)
    changes, floored = {}, jnp.zeros(floor.shape, bool)
    for (matrix, offset, cov), terms in zip(_EQUATIONS, equations, strict=True):
        terms = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), terms)
        slope, intercept, spread = _regress(terms, matrix in learned, offset in learned)
        for name, change in (matrix, slope), (offset, intercept):
            if name in learned:
                if matrix == "transition" and model.noise_input is not None:
                    carry = matmul if name == matrix else matvec
                    change = carry(at_step(model.noise_input, jnp.int32(0)), change)
                changes[name] = getattr(model, name) + change
        if cov in learned:
            old = getattr(model, cov)
            pattern = _pattern(old, learned[cov])
            spread = jnp.where(
                jnp.any(terms.counts), jnp.where(pattern, spread, 0), linalg.covariance_matrix(old)
            )
            if matrix == "observation":
                spread, floored = _raise_to_floor(spread, old, floor)
            changes[cov] = jnp.where(pattern, spread, 0) if old.ndim == 2 else diagonal(spread)
    better = eqx.tree_at(
        lambda m: [getattr(m, name) for name in changes], model, [*changes.values()]
    )
    return jnp.sum(values), better, floored


def _learned(model: LinearGaussian) -> dict[Any, Constraint]:
    """The constraint of each field that is learned."""
    found = zip(jax.tree.leaves_with_path(model), learned_constraints(model), strict=True)
    learned = {path[0].name: constraint for (path, _), constraint in found if constraint}
    varying = {name for name in vars(model) if is_per_step(unwrap(getattr(model, name)))}
    blocked = varying | {"noise_input"}
    if varying & {"transition_cov", "noise_input"}:
        blocked |= {"transition", "transition_offset"}
    if "observation_cov" in varying:
        blocked |= {"observation", "observation_offset"}
    if names := sorted(blocked & set(learned)):
        raise ValueError(
            f"`em` has no closed form for `{names[0]}` here: it learns neither `noise_input`, nor "
            "a `PerStep`, nor a matrix or offset whose noise varies by step. Use `fit`."
        )
    return learned


def _regress(terms: Moments, sloped: bool, shifted: bool) -> tuple[Array, Array, Array]:
    """The slope and intercept of the noise on the state, each zero unless free, and the scatter."""
    count = jnp.maximum(jnp.sum(terms.counts), 1).astype(terms.state.dtype)
    terms = jax.tree.map(lambda x: jnp.where(terms.counts, x.T, 0).T, terms)
    average = jax.tree.map(lambda x: jnp.sum(x, axis=0) / count, terms)
    state, noise = terms.state, terms.noise
    if shifted:
        state = jnp.where(terms.counts[:, None], state - average.state, 0)
        noise = jnp.where(terms.counts[:, None], noise - average.noise, 0)
    scatter = average.noise_cov + matmul(noise.T, noise) / count
    slope = jnp.zeros_like(average.cross_cov)
    if sloped:
        cross = average.cross_cov + matmul(noise.T, state) / count
        slope = linalg.psd_solve(average.state_cov + matmul(state.T, state) / count, cross.T).T
        scatter = scatter - matmul(slope, cross.T)
    return slope, average.noise - matvec(slope, average.state), linalg.symmetrize(scatter)


def _pattern(cov: Array, constraint: Constraint) -> Bool[Array, "k k"]:
    """The entries that may be non-zero: the blocks of `cov`, or all of them if it is `Free`."""
    linked = linalg.covariance_matrix(cov) != 0
    if cov.ndim == 1:
        return linked
    if constraint == Covariance(full=True):
        return outer(jnp.any(linked, axis=0), jnp.any(linked, axis=0))
    for _ in range(cov.shape[0].bit_length()):
        linked = matmul(linked.astype(cov.dtype), linked.astype(cov.dtype)) > 0
    return linked


def _raise_to_floor(
    cov: Float[Array, "p p"], old: Array, floor: Float[Array, " p"]
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """The most likely covariance that is at least `diag(floor)`, and the channels that it changes.

    The floor is lowered until `old` meets it too, or the step could lose likelihood.
    """
    if old.ndim == 1:
        lift = jnp.maximum(jnp.minimum(floor, old) - diagonal(cov), 0)
        return cov + linalg.diagonal_matrix(lift), lift > 0
    noisy = diagonal(old) > 0
    units = outer(*[jnp.sqrt(jnp.where(noisy, floor, 1))] * 2)
    noiseless = linalg.diagonal_matrix((~noisy).astype(cov.dtype))
    level = jnp.clip(jnp.linalg.eigvalsh(old / units + noiseless)[0], 0, 1)
    values, vectors = jnp.linalg.eigh(cov / units + noiseless)
    lift = sandwich(vectors, linalg.diagonal_matrix(jnp.maximum(level - values, 0)))
    # A channel outside the degenerate directions is lifted only by rounding.
    return cov + units * lift, diagonal(lift) > jnp.max(diagonal(lift)) / 1000
