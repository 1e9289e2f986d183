"""Fixed-size summaries of the latest observations, which replace CE-BASS's stacked matrices.

A window describes its observations as a function of z: the state just before the window, less
a centre, followed by one extra shock along each direction at the window's first step.

    log p(observations | z) = constant + score . z - z' information z / 2
    state now | z, observations ~ N(mean + response z, cov)

Starting before the first transition keeps the summary finite with no observation noise, and the
centre keeps a large level from cancelling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend import vectorized
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.steady import steady_cov
from ssjax.math.linalg import diagonal, dot, matmul, matvec, sandwich


class Window(NamedTuple):
    """The summary of one run of observations."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    response: Float[Array, "n n+k"]
    information: Float[Array, "n+k n+k"]
    score: Float[Array, " n+k"]
    constant: Float[Array, ""]
    valid: Bool[Array, ""]
    """False once a cell was an exact function of z, which this form cannot hold."""


class Fit(NamedTuple):
    """A window combined with a Gaussian belief about the state before it."""

    log_likelihood: Float[Array, ""]
    """Of the window's observations, with no extra shock."""
    score: Float[Array, " k"]
    """That log-likelihood's slope in each shock."""
    information: Float[Array, " k"]
    """Its negative curvature in each shock."""
    magnitude: Float[Array, ""]
    """The size of the terms that cancel in `log_likelihood`."""
    belief: Belief
    """The state now, with no extra shock."""
    effects: Float[Array, "n k"]
    """How a unit of each shock moves the mean of that belief."""


def open_window(
    centre: Float[Array, " n"], transition: Transition, directions: Float[Array, "n k"]
) -> Window:
    """A window that has made its first transition and seen nothing."""
    response = jnp.hstack([transition.matrix, directions])
    score = jnp.zeros(response.shape[1], centre.dtype)
    mean = matvec(transition.matrix, centre) + transition.offset
    information, constant = linalg.outer(score, score), jnp.zeros((), centre.dtype)
    return Window(mean, transition.cov, response, information, score, constant, jnp.asarray(True))


def predict(window: Window, transition: Transition) -> Window:
    """Carry a window into the next step."""
    mean, cov, _ = gaussian.predict(Belief(window.mean, window.cov), transition)
    return window._replace(mean=mean, cov=cov, response=matmul(transition.matrix, window.response))


def update(window: Window, emission: Emission, y: Float[Array, " p"]) -> Window:
    """Add one observation to a window."""
    belief, innovation = gaussian.update(Belief(window.mean, window.cov), emission, y)
    seen = matmul(matmul(innovation.inverse_ldl_factor, emission.matrix), window.response)
    weighted = seen.T * innovation.precisions
    valid = window.valid & (innovation.scored == jnp.sum(~jnp.isnan(y)))
    return Window(
        belief.mean,
        belief.cov,
        window.response - matmul(innovation.gains.T, seen),
        window.information + matmul(weighted, seen),
        window.score + matvec(weighted, innovation.residuals),
        window.constant + jnp.where(valid, innovation.log_density, 0),
        valid,
    )


def fit(window: Window, offset: Float[Array, " n"], factor: Float[Array, "n n"]) -> Fit:
    """Integrate out the earlier state, which is N(centre + offset, factor factor')."""
    n = offset.shape[0]
    rows = window.information[:n]
    slope = window.score - matvec(rows.T, offset)
    lower, pivots = linalg.ldl(jnp.eye(n, dtype=offset.dtype) + sandwich(factor.T, rows[:, :n]))
    # The earlier state's posterior covariance is basis' diag(1 / pivots) basis.
    basis = linalg.unit_lower_solve(lower, factor.T)
    pull, links = matvec(basis, slope[:n]), matmul(basis, rows[:, n:])
    moved = matmul(window.response[:, :n], basis.T) / pivots
    linear = dot(window.score[:n] + slope[:n], offset) / 2
    quadratic = dot(pull, pull / pivots) / 2
    mean = window.mean + matvec(window.response[:, :n], offset) + matvec(moved, pull)
    log_determinant = linalg.total(vectorized.log(pivots), 0)
    return Fit(
        log_likelihood=window.constant + linear + quadratic - log_determinant / 2,
        score=slope[n:] - matvec(links.T, pull / pivots),
        information=diagonal(window.information[n:, n:]) - matvec(links.T**2, 1 / pivots),
        magnitude=jnp.abs(window.constant) + jnp.abs(linear) + quadratic,
        belief=Belief(mean, window.cov + linalg.symmetrize(matmul(moved * pivots, moved.T))),
        effects=window.response[:, n:] - matmul(moved, links),
    )


def steady_information(
    transition: Transition, emission: Emission, directions: Float[Array, "n k"], length: int
) -> tuple[Float[Array, " p"], Float[Array, "length k"]]:
    """How much a filter in its steady state learns of an anomaly's size.

    Returns the information on a shift in each channel, and on a shock along each direction after
    1 to `length` observations. These are the quantities of theorem 4 of Fisch et al. (2020).
    """
    origin, y = jnp.zeros_like(transition.offset), emission.offset
    transition = transition._replace(offset=origin)
    steady = Belief(origin, steady_cov(transition, emission))
    _, innovation = gaussian.update(gaussian.predict(steady, transition), emission, y)
    seen = matmul(innovation.inverse_ldl_factor, emission.matrix)

    def learn(effects: Array, _: Array) -> tuple[Array, Array]:
        signal = matmul(seen, effects)
        rest = matmul(transition.matrix, effects - matmul(innovation.gains.T, signal))
        return rest, matvec(signal.T**2, innovation.precisions)

    _, gained = lax.scan(learn, directions, jnp.arange(length))
    return diagonal(innovation.precision), jnp.cumsum(gained, axis=0)
