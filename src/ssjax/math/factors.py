"""Observing a few latent values through many channels, with no matrix of channels by channels.

Everything here is linear in the number p of channels (Jungbacker and Koopman 2008).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.math import gaussian, linalg
from ssjax.math.belief import Belief, Emission, Innovation
from ssjax.math.linalg import dot, matmul, matvec, safe_reciprocal, safe_sqrt
from ssjax.math.orthogonal import gram_schmidt


class Mixing(NamedTuple):
    """`y = loading z + offset + N(0, diag(variances))`, with positive variances."""

    loading: Float[Array, "p k"]
    offset: Float[Array, " p"]
    variances: Float[Array, " p"]

    def emission(self, readout: Float[Array, "k n"]) -> Emission:
        """The same observation in dense form, of a state x with `z = readout x`."""
        noise = linalg.diagonal_matrix(self.variances)
        return Emission(matmul(self.loading, readout), self.offset, noise, independent=True)

    def whitened(self, y: Float[Array, " p"], latents: Float[Array, " k"]) -> tuple[Array, Array]:
        """The loading's columns and the error of `latents`, in units of noise; zero if missing."""
        observed, scales = ~jnp.isnan(y), lax.rsqrt(self.variances)
        error = jnp.where(observed, y, 0) - self.offset - matvec(self.loading, latents)
        scales = jnp.where(observed, scales, 0)
        return self.loading.T * scales, error * scales


class Surprise(NamedTuple):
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
    """Whether the observed cells settle each of them."""
    remainder: Float[Array, " p"]
    """What they leave unexplained, in units of noise."""
    freedom: Float[Array, ""]
    """The remainder's degrees of freedom."""


def latent_values(belief: Belief, readout: Float[Array, "k n"]) -> Belief:
    """The distribution of the latents, from that of the state."""
    return Belief(matvec(readout, belief.mean), linalg.sandwich(readout, belief.cov))


def update(
    belief: Belief, readout: Float[Array, "k n"], mixing: Mixing, y: Float[Array, " p"]
) -> tuple[Belief, Surprise, Innovation]:
    """Condition on any cells of `y`, in O(p k^2 + k n^2).

    The state is split into k standard normal sources that settle the latents, and a rest that
    `y` says nothing about. Finding the sources is ridge regression, so no rank has to be decided
    and the new covariance is a sum that cannot cancel. The innovation is that of k observations
    of the latents which would have taught the same.
    """
    k, dtype = readout.shape[0], y.dtype
    zeros, identity = jnp.zeros(k, dtype), jnp.eye(k, dtype=dtype)
    latents = matvec(readout, belief.mean)
    rest, exact = gaussian.update(belief, Emission(readout, zeros, 0 * identity, True), latents)
    effects = safe_sqrt(safe_reciprocal(exact.precisions))[:, None] * exact.gains
    columns, error = mixing.whitened(y, latents)
    design = matmul(matmul(effects, readout.T), columns)
    rows, weights, squares = gram_schmidt(
        jnp.vstack([jnp.hstack([design, identity]), jnp.append(error, zeros)]), k
    )
    unmix, observed = rows[:k, -k:], ~jnp.isnan(y)
    sources = matvec(unmix.T, weights[k])
    spread = lax.rsqrt(squares)[:, None] * matmul(unmix, effects)
    updated = Belief(
        belief.mean + matvec(effects.T, sources),
        rest.cov + linalg.symmetrize(matmul(spread.T, spread)),
    )

    distance, scored = dot(rows[k], rows[k]), jnp.sum(observed).astype(dtype)
    volume = jnp.sum(jnp.log(squares)) + jnp.sum(jnp.where(observed, jnp.log(mixing.variances), 0))
    surprise = Surprise(-(scored * gaussian.LOG_TWO_PI + volume + distance) / 2, distance, scored)

    to_sources = safe_sqrt(exact.precisions)[:, None] * exact.unmix
    response = matmul(unmix.T / squares, matmul(rows[:k, :-k], columns.T))
    information = linalg.symmetrize(matmul(to_sources.T, response))
    cross = matmul(readout, belief.cov)
    return updated, surprise, _equivalent(matvec(to_sources.T, sources), information, cross)


def _equivalent(score: Array, information: Array, cross: Array) -> Innovation:
    """The innovation with this score and information about the latents' forecast."""
    lower, precisions = linalg.ldl(information[::-1, ::-1])
    unmix = lower.T[::-1, ::-1]
    precisions = precisions[::-1]
    pulls = matvec(linalg.unit_lower_inverse(unmix).T, score)
    gains = precisions[:, None] * matmul(unmix, cross)
    unscored = jnp.zeros((), score.dtype)
    return Innovation(pulls * safe_reciprocal(precisions), precisions, gains, unmix, unscored)


def cell_residuals(
    forecast: Belief, mixing: Mixing, y: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Each cell's standardised residual given the cells before it, and its precision.

    These are the dense filter's. `forecast` is the distribution of the latents.
    """

    def take(belief: Belief, cell: tuple[Array, ...]) -> tuple[Belief, tuple[Array, Array]]:
        row, offset, variance, value = (part[None] for part in cell)
        belief, found = gaussian.update(belief, Emission(row, offset, variance[None], True), value)
        return belief, (found.standardized[0], found.precisions[0])

    return lax.scan(take, forecast, (*mixing, y))[1]


def project(mixing: Mixing, y: Float[Array, " p"]) -> Projection:
    """Project the observed cells of `y` onto the loading, in O(p k^2)."""
    k = mixing.loading.shape[1]
    columns, target = mixing.whitened(y, jnp.zeros(k, y.dtype))
    eps, sizes = float(jnp.finfo(y.dtype).eps), jnp.sum(columns**2, axis=1)
    rows, weights, squares = gram_schmidt(jnp.vstack([columns, target]), k, eps * sizes)
    unmix = linalg.unit_lower_inverse(weights[:k])
    # Where a column depends on others, its row of `unmix` is a change that no cell would show.
    involved = (unmix**2 * sizes > eps * sizes[:, None]) | jnp.eye(k, dtype=bool)
    return Projection(
        latents=matvec(unmix.T, weights[k]),
        variances=matvec(unmix.T**2, safe_reciprocal(squares)),
        determined=~jnp.any(involved & (squares == 0)[:, None], axis=0),
        remainder=rows[k],
        freedom=(jnp.sum(~jnp.isnan(y)) - jnp.sum(squares > 0)).astype(y.dtype),
    )
