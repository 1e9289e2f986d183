"""Taking a row one cell at a time: the univariate treatment of Koopman and Durbin (2000)."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.trees import take
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Emission, Innovation
from ssjax.math.linalg import diagonal, dot, matmul, matvec, outer

LOG_TWO_PI = math.log(2 * math.pi)

# An exactly known cell may miss by this many standard deviations of a rounding-sized variance.
_ROUNDING_DEVIATIONS = 8


class HasMoments(Protocol):
    """A Gaussian in any form, factored or not."""

    @property
    def mean(self) -> Float[Array, " n"]: ...

    @property
    def cov(self) -> Float[Array, "n n"]: ...


Form = TypeVar("Form", bound=HasMoments)


class CellUpdate(NamedTuple):
    """One cell's entries of an `Innovation`."""

    residual: Float[Array, ""]
    precision: Float[Array, ""]
    gain: Float[Array, " n"]
    log_density: Float[Array, ""]


class Cell(NamedTuple):
    """One scalar observation, `target = row . x + N(0, noise)`."""

    row: Float[Array, " n"]
    target: Float[Array, ""]
    noise: Float[Array, ""]
    least_variance: Float[Array, ""]
    """A predictive variance this small is rounding error, and the cell is exactly known."""
    largest_residual: Float[Array, ""]
    """How far an exactly known cell may lie from its prediction."""

    def scored_against(
        self, mean: Array, gain: Array, variance: Array, *, known: Array, scored: Array
    ) -> CellUpdate:
        """The cell's residual and log density, given the `mean` that came before it."""
        residual = self.target - dot(self.row, mean)
        impossible = known & ~(jnp.abs(residual) <= self.largest_residual)
        return CellUpdate(
            residual=residual,
            precision=jnp.where(scored, 1 / jnp.where(scored, variance, 1), 0),
            gain=gain,
            log_density=log_densities(residual, variance, scored, impossible),
        )


class ObservedPart(NamedTuple):
    """`target = matrix x + N(0, cov)`, with zeros in the rows of missing cells."""

    observed: Bool[Array, " p"]
    matrix: Float[Array, "p n"]
    target: Float[Array, " p"]
    cov: Float[Array, "p p"]


def observed_part(emission: Emission, y: Float[Array, " p"]) -> ObservedPart:
    """The observation equation of the cells that are not NaN."""
    observed = ~jnp.isnan(y)
    return ObservedPart(
        observed=observed,
        matrix=jnp.where(observed[:, None], emission.matrix, 0),
        target=jnp.where(observed, y, 0) - jnp.where(observed, emission.offset, 0),
        cov=jnp.where(outer(observed, observed), emission.cov, 0),
    )


def update_by_cell(
    scalar_update: Callable[[Form, Cell], tuple[Form, CellUpdate]],
    belief: Form,
    emission: Emission,
    y: Float[Array, " p"],
) -> tuple[Form, Innovation]:
    """Decorrelate the observed cells, and condition on one after another."""
    present = observed_part(emission, y)
    cells, decorrelation = _independent_cells(belief, present, emission.independent)
    count = len(cells.target)
    # A diffuse start's algebra is slow to compile, and runs for a few rows only.
    is_diffuse = getattr(belief, "start", None) is not None
    if count == 1 or (count and linalg.unroll(count) and not is_diffuse):
        belief, updates = linalg.sweep(
            lambda belief, i: scalar_update(belief, take(cells, i)), belief, count
        )
    else:
        belief, updates = lax.scan(scalar_update, belief, cells)

    # Residual j moves the forecast of a later cell i by row_i . gain_j, which is L[i, j].
    lower = matmul(cells.row, updates.gain.T)
    inverse_lower = linalg.unit_lower_solve(lower, decorrelation)
    return belief, Innovation(
        residuals=updates.residual,
        precisions=updates.precision,
        gains=updates.gain,
        inverse_ldl_factor=jnp.where(present.observed, inverse_lower, 0),
        log_density=jnp.sum(updates.log_density),
    )


def _independent_cells(
    belief: HasMoments, present: ObservedPart, independent: bool
) -> tuple[Cell, Float[Array, "p p"]]:
    """A stack of cells with independent noise, and the matrix that takes a row to them."""
    matrix = present.matrix
    target = present.target
    if independent or len(target) == 1:
        decorrelation = jnp.eye(len(target), dtype=target.dtype)
        noise = diagonal(present.cov)
        least_variance, largest_residual = rounding_limits(belief, matrix, target, noise)
    else:
        lower, noise = linalg.ldl(present.cov)
        decorrelation = linalg.unit_lower_inverse(lower)
        # Rounding error follows the size of the terms, however much of them cancels.
        least_variance, largest_residual = rounding_limits(
            belief,
            matrix=matmul(jnp.abs(decorrelation), jnp.abs(matrix)),
            target=matvec(jnp.abs(decorrelation), jnp.abs(target)),
            noise=noise,
        )
        matrix = matmul(decorrelation, matrix)
        target = matvec(decorrelation, target)
    cells = Cell(
        row=matrix,
        target=target,
        noise=noise,
        least_variance=least_variance,
        largest_residual=largest_residual,
    )
    return cells, decorrelation


def rounding_limits(
    belief: HasMoments, matrix: Array, target: Array, noise: Array
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """The `least_variance` and the `largest_residual` of each cell."""
    spread = matvec(matrix**2, jnp.abs(diagonal(belief.cov)))
    least_variance = jnp.where(noise == 0, linalg.rounding_error(spread, sum(matrix.shape)), 0)
    magnitude = jnp.abs(target) + matvec(jnp.abs(matrix), jnp.abs(belief.mean))
    tolerance = float(jnp.finfo(target.dtype).eps) ** 0.5
    largest_residual = tolerance * magnitude + _ROUNDING_DEVIATIONS * jnp.sqrt(least_variance)
    return lax.stop_gradient((least_variance, largest_residual))


def log_densities(residuals: Array, variances: Array, scored: Array, impossible: Array) -> Array:
    """The normal log density where `scored`, minus infinity where `impossible`, and else zero."""
    variances = jnp.where(scored, variances, 1)
    density = -(LOG_TWO_PI + jnp.log(variances) + residuals / variances * residuals) / 2
    return jnp.where(scored, density, jnp.where(impossible, -jnp.inf, 0))
