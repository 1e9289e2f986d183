"""Fixed-size summaries of the latest observations, which replace CE-BASS's stacked matrices.

A window describes its observations as a function of z = (x - centre, w), where x is the state just
before the window, and w holds one extra shock along each direction at the window's first step:

    log p(observations | z) = constant + score . z - z' information z / 2
    state now | z, observations ~ N(mean + response z, cov)

Starting before the first transition keeps the summary finite with no observation noise, and the
centre keeps a large level from cancelling. All particles share the windows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.backend import vectorized
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Dynamics, Emission, Transition
from ssjax.math.linalg import diagonal, dot, matmul, matvec, sandwich
from ssjax.math.structured import product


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


class WindowMarginal(NamedTuple):
    """A window as a function of the extra shocks alone, with the earlier state integrated out."""

    log_likelihood: Float[Array, ""]
    """Of the window's observations, with no extra shock."""
    score: Float[Array, " k"]
    """That log-likelihood's slope in each shock."""
    information: Float[Array, " k"]
    """Its negative curvature in each shock."""
    magnitude: Float[Array, ""]
    """The size of the terms that cancel in `log_likelihood`, which sets its rounding error."""
    belief: Belief
    """The state now, with no extra shock."""
    effects: Float[Array, "n k"]
    """How a unit of each shock moves the mean of that belief."""


def open_window(
    centre: Float[Array, " n"], transition: Transition, directions: Float[Array, "n k"]
) -> Window:
    """A window that has made its first transition and seen nothing."""
    response = jnp.hstack([transition.matrix, directions])
    size = response.shape[1]
    return Window(
        mean=matvec(transition.matrix, centre) + transition.offset,
        cov=transition.cov,
        response=response,
        information=jnp.zeros((size, size), centre.dtype),
        score=jnp.zeros(size, centre.dtype),
        constant=jnp.zeros((), centre.dtype),
        valid=jnp.asarray(True),
    )


def predict_window(window: Window, transition: Dynamics) -> Window:
    """Carry a window into the next step."""
    predicted = gaussian.predict(Belief(mean=window.mean, cov=window.cov), transition)
    return window._replace(
        mean=predicted.mean,
        cov=predicted.cov,
        response=product(transition.matrix, window.response),
    )


def update_window(window: Window, emission: Emission, y: Float[Array, " p"]) -> Window:
    """Add one observation to a window.

    With the innovation e at z = 0, its covariance S, the gain K and `G = C response`, the
    information gains `G' S^-1 G`, the score gains `G' S^-1 e`, and the response loses `K G`.
    """
    belief, innovation = gaussian.update(Belief(mean=window.mean, cov=window.cov), emission, y)
    # G, for the uncorrelated residuals that `innovation` holds in place of e.
    loadings = matmul(matmul(innovation.inverse_ldl_factor, emission.matrix), window.response)
    weighted = loadings.T * innovation.precisions
    valid = window.valid & (innovation.scored == jnp.sum(~jnp.isnan(y)))
    return Window(
        mean=belief.mean,
        cov=belief.cov,
        response=window.response - matmul(innovation.gains.T, loadings),
        information=window.information + matmul(weighted, loadings),
        score=window.score + matvec(weighted, innovation.residuals),
        constant=window.constant + jnp.where(valid, innovation.log_density, 0),
        valid=valid,
    )


def marginalize_window(
    window: Window, offset: Float[Array, " n"], factor: Float[Array, "n n"]
) -> WindowMarginal:
    """Integrate out the state before the window, which is N(centre + offset, factor factor').

    Write F for `factor`, J for the state's block of the information, and g for the score in the
    state at `offset`. With `I + F' J F = L D L'` and `B = L^-1 F'`, that state's posterior
    covariance is `B' D^-1 B`, and

        log_likelihood = log p(observations | offset) + g' B' D^-1 B g / 2 - log det(D) / 2
    """
    n = offset.shape[0]
    state_rows = window.information[:n]
    state_response = window.response[:, :n]
    score_at_offset = window.score - matvec(state_rows.T, offset)

    identity = jnp.eye(n, dtype=offset.dtype)
    lower, pivots = linalg.ldl(identity + sandwich(factor.T, state_rows[:, :n]))
    basis = linalg.unit_lower_solve(lower, factor.T)
    projected_score = matvec(basis, score_at_offset[:n])
    # The information that the state shares with each shock.
    coupling = matmul(basis, state_rows[:, n:])
    gain = matmul(state_response, basis.T) / pivots

    offset_term = dot(window.score[:n] + score_at_offset[:n], offset) / 2
    quadratic_term = dot(projected_score, projected_score / pivots) / 2
    log_determinant = linalg.total(vectorized.log(pivots), 0)
    belief = Belief(
        mean=window.mean + matvec(state_response, offset) + matvec(gain, projected_score),
        cov=window.cov + linalg.symmetrize(matmul(gain * pivots, gain.T)),
    )
    return WindowMarginal(
        log_likelihood=window.constant + offset_term + quadratic_term - log_determinant / 2,
        score=score_at_offset[n:] - matvec(coupling.T, projected_score / pivots),
        information=diagonal(window.information[n:, n:]) - matvec(coupling.T**2, 1 / pivots),
        magnitude=jnp.abs(window.constant) + jnp.abs(offset_term) + quadratic_term,
        belief=belief,
        effects=window.response[:, n:] - matmul(gain, coupling),
    )
