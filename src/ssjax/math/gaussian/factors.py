"""Observing a few latent values through many channels, with no matrix of channels by channels.

Everything here is linear in the number p of channels (Jungbacker and Koopman 2008).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Innovation
from ssjax.math.linalg import dot, matmul, matvec, safe_reciprocal, safe_sqrt
from ssjax.math.orthogonal import gram_schmidt


class FactorLoadings(NamedTuple):
    """`y = loading z + offset + N(0, diag(variances))`, with positive variances."""

    loading: Float[Array, "p k"]
    offset: Float[Array, " p"]
    variances: Float[Array, " p"]

    def emission(self, readout: Float[Array, "k n"]) -> Emission:
        """The same observation in dense form, of a state x with `z = readout x`."""
        return Emission(
            matrix=matmul(self.loading, readout),
            offset=self.offset,
            cov=linalg.diagonal_matrix(self.variances),
            independent=True,
        )

    def whitened(self, y: Float[Array, " p"], latents: Float[Array, " k"]) -> tuple[Array, Array]:
        """The loading's columns and the error of `latents`, in units of noise; zero if missing."""
        observed = ~jnp.isnan(y)
        error = jnp.where(observed, y, 0) - self.offset - matvec(self.loading, latents)
        scales = jnp.where(observed, lax.rsqrt(self.variances), 0)
        return self.loading.T * scales, error * scales


class RowScore(NamedTuple):
    """How well a forecast met one row."""

    log_density: Float[Array, ""]
    distance: Float[Array, ""]
    """The squared Mahalanobis distance."""
    scored: Float[Array, ""]
    """The number of observed cells."""


class Projection(NamedTuple):
    """The latent values that explain one row best, by weighted least squares."""

    latents: Float[Array, " k"]
    variances: Float[Array, " k"]
    """What the noise adds to each of them."""
    determined: Bool[Array, " k"]
    """Whether the observed cells determine each of them."""
    remainder: Float[Array, " p"]
    """What they leave unexplained, in units of noise."""
    freedom: Float[Array, ""]
    """The remainder's degrees of freedom."""


def latent_values(belief: Belief, readout: Float[Array, "k n"]) -> Belief:
    """The distribution of the latents, from that of the state."""
    return Belief(mean=matvec(readout, belief.mean), cov=linalg.sandwich(readout, belief.cov))


def update(
    belief: Belief, readout: Float[Array, "k n"], loadings: FactorLoadings, y: Float[Array, " p"]
) -> tuple[Belief, RowScore, Innovation]:
    """Condition on any cells of `y`, in O(p k^2 + k n^2).

    The state is split into k standard normal sources that determine the latents, and a rest that
    `y` says nothing about. Finding the sources is ridge regression, so no rank has to be decided
    and the new covariance is a sum that cannot cancel. The innovation is that of k observations
    of the latents which would have led to the same belief.
    """
    k = len(readout)
    zeros = jnp.zeros(k, y.dtype)
    identity = jnp.eye(k, dtype=y.dtype)

    # Observing the latents without noise splits the state: x = m + effects' sources + rest.
    latents = matvec(readout, belief.mean)
    noiseless = Emission(matrix=readout, offset=zeros, cov=0 * identity, independent=True)
    rest, exact = gaussian.update(belief, noiseless, latents)
    effects = safe_sqrt(safe_reciprocal(exact.precisions))[:, None] * exact.gains

    # Minimise |error - design' sources|^2 + |sources|^2, by orthogonalising [design I; error 0].
    # The identity's columns record the row operations, and so end as the inverse factor.
    columns, error = loadings.whitened(y, latents)
    design = matmul(matmul(effects, readout.T), columns)
    augmented = jnp.vstack([jnp.hstack([design, identity]), jnp.append(error, zeros)])
    rows, weights, squares = gram_schmidt(augmented, k)
    orthogonal_design = rows[:k, :-k]
    inverse_factor = rows[:k, -k:]
    remainder = rows[k]
    sources = matvec(inverse_factor.T, weights[k])
    root = lax.rsqrt(squares)[:, None] * matmul(inverse_factor, effects)
    updated = Belief(
        mean=belief.mean + matvec(effects.T, sources),
        cov=rest.cov + linalg.symmetrize(matmul(root.T, root)),
    )

    observed = ~jnp.isnan(y)
    scored = jnp.sum(observed).astype(y.dtype)
    distance = dot(remainder, remainder)
    log_noises = jnp.where(observed, jnp.log(loadings.variances), 0)
    log_determinant = jnp.sum(jnp.log(squares)) + jnp.sum(log_noises)
    row_score = RowScore(
        log_density=-(scored * gaussian.LOG_TWO_PI + log_determinant + distance) / 2,
        distance=distance,
        scored=scored,
    )

    to_sources = safe_sqrt(exact.precisions)[:, None] * exact.inverse_ldl_factor
    response = matmul(inverse_factor.T / squares, matmul(orthogonal_design, columns.T))
    innovation = _equivalent_innovation(
        score=matvec(to_sources.T, sources),
        information=linalg.symmetrize(matmul(to_sources.T, response)),
        cross=matmul(readout, belief.cov),
    )
    return updated, row_score, innovation


def _equivalent_innovation(score: Array, information: Array, cross: Array) -> Innovation:
    """The innovation with this score and information about the latents' forecast.

    `information = M' diag(precisions) M` with M lower triangular, which is an LDL factorisation
    with the rows and columns in reverse order.
    """
    lower, precisions = linalg.ldl(information[::-1, ::-1])
    inverse_factor = lower.T[::-1, ::-1]
    precisions = precisions[::-1]
    weighted_residuals = matvec(linalg.unit_lower_inverse(inverse_factor).T, score)
    return Innovation(
        residuals=weighted_residuals * safe_reciprocal(precisions),
        precisions=precisions,
        gains=precisions[:, None] * matmul(inverse_factor, cross),
        inverse_ldl_factor=inverse_factor,
        log_density=jnp.zeros((), score.dtype),
    )


def cell_residuals(
    forecast: Belief, loadings: FactorLoadings, y: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Each cell's standardised residual given the cells before it, and its precision.

    These are the dense filter's. `forecast` is the distribution of the latents.
    """

    def take_cell(
        belief: Belief, cell: tuple[FactorLoadings, Array]
    ) -> tuple[Belief, tuple[Array, Array]]:
        channel, value = cell
        emission = Emission(
            matrix=channel.loading[None],
            offset=channel.offset[None],
            cov=channel.variances[None, None],
            independent=True,
        )
        belief, innovation = gaussian.update(belief, emission, value[None])
        return belief, (innovation.standardized[0], innovation.precisions[0])

    _, (residuals, precisions) = lax.scan(take_cell, forecast, (loadings, y))
    return residuals, precisions


def project(loadings: FactorLoadings, y: Float[Array, " p"]) -> Projection:
    """Project the observed cells of `y` onto the loading, in O(p k^2)."""
    k = loadings.loading.shape[1]
    columns, target = loadings.whitened(y, jnp.zeros(k, y.dtype))
    eps = float(jnp.finfo(y.dtype).eps)
    sizes = jnp.sum(columns**2, axis=1)
    rows, weights, squares = gram_schmidt(jnp.vstack([columns, target]), k, eps * sizes)
    inverse_factor = linalg.unit_lower_inverse(weights[:k])
    # Where a column depends on others, its row of the inverse is a change that no cell would show.
    involved = (inverse_factor**2 * sizes > eps * sizes[:, None]) | jnp.eye(k, dtype=bool)
    return Projection(
        latents=matvec(inverse_factor.T, weights[k]),
        variances=matvec(inverse_factor.T**2, safe_reciprocal(squares)),
        determined=~jnp.any(involved & (squares == 0)[:, None], axis=0),
        remainder=rows[k],
        freedom=(jnp.sum(~jnp.isnan(y)) - jnp.sum(squares > 0)).astype(y.dtype),
    )
