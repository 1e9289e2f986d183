"""The Gaussian predict and update that every method is built on.

Both are exact for missing cells, singular covariances and a diffuse start. Covariances are
updated in Joseph's form, so that a huge prior variance does not cancel to zero or below.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.math import diffuse, linalg
from ssjax.math.belief import Belief, Emission, Innovation, Start, Transition
from ssjax.math.linalg import diagonal, dot, matmul, matvec, outer, symmetrize

Form = TypeVar("Form")

LOG_TWO_PI = math.log(2 * math.pi)


def predict(belief: Belief, transition: Transition) -> Belief:
    """The distribution of `A x + b + N(0, Q)`.

    The covariance is symmetric to within rounding, and `update` makes it exactly so.
    """
    matrix, offset, cov = transition
    start = belief.start
    if start is not None:
        start = Start(
            diffuse.map_diffuse(matrix, start.diffuse), diffuse.map_weak(matrix, start.weak)
        )
    cov = matmul(matmul(matrix, belief.cov), matrix.T) + cov
    return Belief(matvec(matrix, belief.mean) + offset, cov, start)


def observe(belief: Belief, emission: Emission) -> Belief:
    """The distribution of the observation; its `mean` and `reported_cov` are the forecast."""
    expected = predict(belief, Transition(emission.matrix, emission.offset, emission.cov))
    return expected._replace(cov=symmetrize(expected.cov))


def update(belief: Belief, emission: Emission, y: Float[Array, " p"]) -> tuple[Belief, Innovation]:
    """Condition on the cells of `y` that are not NaN.

    A cell that the model says is exactly known, and that disagrees, has log density -inf.
    """
    if belief.start is not None:
        variances = jnp.sum(matmul(emission.matrix, belief.cov) * emission.matrix, axis=1)
        variances = variances + diagonal(emission.cov)
        belief = diffuse.settle_if_harmless(belief, emission, variances)
    if belief.start is None and linalg.prefers_block_update(*emission.matrix.shape[::-1]):
        belief, innovation = _update_at_once(belief, emission, y)
    else:
        belief, innovation = update_by_cell(_update_cell, belief, emission, y)
    return belief._replace(cov=symmetrize(belief.cov)), innovation


class Outcome(NamedTuple):
    """One cell's entries of an `Innovation`."""

    residual: Array
    precision: Array
    gain: Array
    log_density: Array


class Cell(NamedTuple):
    """One scalar observation, `target = row . x + N(0, noise)`."""

    row: Array
    target: Array
    noise: Array
    floor: Array
    """A predictive variance this small is rounding error."""
    slack: Array
    """How far an exactly known cell may lie from its prediction."""

    def outcome(
        self, mean: Array, gain: Array, variance: Array, known: Array, scored: Array
    ) -> Outcome:
        """The cell's score against the `mean` that came before it."""
        residual = self.target - dot(self.row, mean)
        precision = jnp.where(scored, 1 / jnp.where(scored, variance, 1), 0)
        clash = known & ~(jnp.abs(residual) <= self.slack)
        return Outcome(residual, precision, gain, _log_densities(residual, variance, scored, clash))


def update_by_cell(
    update_cell: Callable[[Form, Cell], tuple[Form, Outcome]],
    belief: Form,
    emission: Emission,
    y: Float[Array, " p"],
) -> tuple[Form, Innovation]:
    """Decorrelate the observed cells and take them in turn. `belief` needs a `mean` and a `cov`."""
    observed, matrix, target, cov = _observed_part(emission, y)
    size = target.shape[0]
    decorrelate = jnp.eye(size, dtype=target.dtype)
    if emission.independent or size == 1:
        noise = diagonal(cov)
        floor, slack = _limits(belief, matrix, target, noise)
    else:
        lower, noise = linalg.ldl(cov)
        decorrelate = linalg.unit_lower_inverse(lower)
        gross = matmul(jnp.abs(decorrelate), jnp.abs(matrix))
        floor, slack = _limits(belief, gross, matvec(jnp.abs(decorrelate), jnp.abs(target)), noise)
        matrix, target = matmul(decorrelate, matrix), matvec(decorrelate, target)
    cells = Cell(matrix, target, noise, floor, slack)
    if size and linalg.unroll(size):
        belief, outcomes = linalg.sweep(
            lambda belief, i: update_cell(belief, Cell(*(part[i] for part in cells))), belief, size
        )
    else:
        belief, outcomes = lax.scan(update_cell, belief, cells)
    residuals, precisions, gains, log_densities = outcomes
    unmix = jnp.where(observed, linalg.unit_lower_solve(matmul(matrix, gains.T), decorrelate), 0)
    return belief, Innovation(residuals, precisions, gains, unmix, jnp.sum(log_densities))


def _observed_part(emission: Emission, y: Array) -> tuple[Array, Array, Array, Array]:
    """Which cells are there, and the matrix, target and noise with zeros for the others."""
    observed = ~jnp.isnan(y)
    matrix = jnp.where(observed[:, None], emission.matrix, 0)
    target = jnp.where(observed, y, 0) - jnp.where(observed, emission.offset, 0)
    return observed, matrix, target, jnp.where(outer(observed, observed), emission.cov, 0)


def _log_densities(residuals: Array, variances: Array, scored: Array, clash: Array) -> Array:
    variances = jnp.where(scored, variances, 1)
    density = -(LOG_TWO_PI + jnp.log(variances) + residuals / variances * residuals) / 2
    return jnp.where(scored, density, jnp.where(clash, -jnp.inf, 0))


def _limits(belief: Any, matrix: Array, target: Array, noise: Array) -> tuple[Array, Array]:
    """The `floor` and `slack` of each cell."""
    terms = sum(matrix.shape)
    spread = matvec(matrix**2, jnp.abs(diagonal(belief.cov)))
    floor = jnp.where(noise == 0, linalg.rounding_error(spread, terms), 0)
    magnitude = jnp.abs(target) + matvec(jnp.abs(matrix), jnp.abs(belief.mean))
    tolerance = float(jnp.finfo(target.dtype).eps) ** 0.5
    return lax.stop_gradient((floor, tolerance * magnitude + 8 * jnp.sqrt(floor)))


def _update_cell(belief: Belief, cell: Cell) -> tuple[Belief, Outcome]:
    mean, cov, start = belief
    cross = matvec(cov.T, cell.row)
    variance = dot(cell.row, cross) + cell.noise
    known = jnp.abs(variance) <= cell.floor
    if start is not None:
        known = known | ((cell.noise == 0) & diffuse.swamped(belief, cell.row, cross, variance))
    gain = jnp.where(known, 0, cross / jnp.where(known, 1, variance))
    # Joseph's form as two rank-one changes: the second removes the rounding error of the first.
    cov = cov - outer(gain, cross)
    cov = cov - outer(matvec(cov, cell.row) - cell.noise * gain, gain)
    if start is None:
        outcome = cell.outcome(mean, gain, variance, known, ~known)
    else:
        start, outcome = _with_start(start, cell, mean, gain, jnp.where(known, 0, variance), known)
    return Belief(mean + outcome.gain * outcome.residual, cov, start), outcome


def _with_start(
    start: Start, cell: Cell, mean: Array, gain: Array, variance: Array, known: Array
) -> tuple[Start, Outcome]:
    floor = linalg.rounding_error(matvec(jnp.abs(start.weak.T), jnp.abs(cell.row)), mean.size)
    update = diffuse.update_start(start, cell.row, cell.target, gain, variance)
    known = known & ~update.spent & (update.variance <= dot(floor, floor))
    gain, scored = jnp.where(known, 0, update.gain), ~known & ~update.spent
    outcome = cell.outcome(mean, gain, update.variance, known, scored)
    log_density = outcome.log_density + update.correction(outcome.residual)
    return update.start, outcome._replace(log_density=log_density)


def _update_at_once(belief: Belief, emission: Emission, y: Array) -> tuple[Belief, Innovation]:
    observed, matrix, target, noise = _observed_part(emission, y)
    mean, cov, _ = belief
    cross = matmul(matrix, cov)
    lower, variances = linalg.ldl(symmetrize(matmul(cross, matrix.T)) + noise)
    unmix = linalg.unit_lower_inverse(lower)
    precisions = linalg.safe_reciprocal(variances)
    residuals = matvec(unmix, target - matvec(matrix, mean))
    gains = precisions[:, None] * matmul(unmix, cross)
    gain = matmul(gains.T, unmix)
    cov = cov - matmul(gain, cross)
    cov = cov - matmul(matmul(cov, matrix.T) - matmul(gain, noise), gain.T)
    known = variances == 0
    _, slack = _limits(belief, matrix, target, variances)
    clash = known & ~(jnp.abs(residuals) <= slack)
    log_density = jnp.sum(_log_densities(residuals, variances, ~known, clash))
    belief = Belief(mean + matvec(gains.T, residuals), cov)
    return belief, Innovation(
        residuals, precisions, gains, jnp.where(observed, unmix, 0), log_density
    )
