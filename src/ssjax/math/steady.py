"""Kalman steps that reuse one gain, at O(n^2 + n p) each, once the covariance has converged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ssjax.math import associative, gaussian, linalg
from ssjax.math.belief import Belief, Emission, Innovation, Transition
from ssjax.math.linalg import matmul, matvec, outer


class Gain(NamedTuple):
    """The part of a Kalman step that does not depend on the data, if no cell is missing."""

    cov: Float[Array, "n n"]
    """The filtered covariance after the step."""
    expected_cov: Float[Array, "p p"]
    rows: Float[Array, "p n"]
    """How much each residual falls for a unit of the previous mean."""
    innovation: Innovation
    """That of an observation equal to its forecast."""

    @staticmethod
    def after(cov: Float[Array, "n n"], transition: Transition, emission: Emission) -> "Gain":
        """The step that follows a filtered covariance of `cov`."""
        predicted = gaussian.predict(Belief(transition.offset, cov), transition)
        predicted = predicted._replace(mean=jnp.zeros_like(predicted.mean))
        belief, innovation = gaussian.update(predicted, emission, emission.offset)
        rows = matmul(innovation.unmix, matmul(emission.matrix, transition.matrix))
        return Gain(belief.cov, gaussian.observe(predicted, emission).cov, rows, innovation)

    def holds_at(self, cov: Float[Array, "n n"], tolerance: ArrayLike | None = None) -> Array:
        """Whether `cov` is the gain's own covariance, and no cell needs the full update's care."""
        return agree(self.cov, cov, tolerance) & jnp.all(self.innovation.precisions > 0)

    def step(
        self, mean: Array, transition: Transition, emission: Emission, y: Float[Array, " p"]
    ) -> tuple[Float[Array, " n"], Float[Array, " p"], Innovation]:
        """The filtered mean, the forecast of `y`, and the innovation."""
        predicted = matvec(transition.matrix, mean) + transition.offset
        expected = matvec(emission.matrix, predicted) + emission.offset
        # Going through `expected` would double the chain of operations that each step waits for.
        target = y - (matvec(emission.matrix, transition.offset) + emission.offset)
        residuals = matvec(self.innovation.unmix, target) - matvec(self.rows, mean)
        innovation = self.innovation._replace(residuals=residuals)
        innovation = innovation._replace(
            log_density=innovation.log_density - innovation.distance / 2
        )
        return predicted + matvec(innovation.gains.T, residuals), expected, innovation


def agree(
    cov: Float[Array, "n n"], other: Float[Array, "n n"], tolerance: ArrayLike | None = None
) -> Bool[Array, ""]:
    """Whether two covariances are equal, relative to their variances; by default to rounding."""
    scales = jnp.sqrt(jnp.abs(linalg.diagonal(cov)))
    scales = outer(scales, scales)
    limit = linalg.rounding_error(scales, len(cov)) if tolerance is None else tolerance * scales
    return jnp.all(jnp.abs(cov - other) <= limit)


def steady_gain(transition: Transition, emission: Emission) -> tuple[Gain, Bool[Array, ""]]:
    """The gain at the stabilising solution of the Riccati equation, and whether there is one.

    Joining a span of steps to itself again and again finds the solution (Anderson 1978). One
    Newton step (Hewer 1971) then polishes it, and gives it its derivative.
    """
    span = associative.span_of(*lax.stop_gradient((transition, emission, emission.offset)))
    doublings = jnp.finfo(emission.cov.dtype).nmant
    span = lax.fori_loop(0, doublings, lambda _, span: associative.join(span, span), span)
    # The span's matrix is what the filter remembers of its start: nothing, if it is stable.
    found = jnp.all(span.move.matrix == 0) & jnp.all(jnp.isfinite(span.move.cov))
    cov = jnp.where(found, span.move.cov, 0)
    gain = Gain.after(cov, transition, emission)
    closed_loop = transition.matrix - matmul(gain.innovation.gains.T, gain.rows)
    stable = jnp.isfinite(linalg.stationary_cov(lax.stop_gradient(closed_loop), cov)).all()
    closed_loop = jnp.where(found & stable, lax.stop_gradient(closed_loop), 0)
    cov = cov + linalg.stationary_cov(closed_loop, gain.cov - cov)
    gain = Gain.after(cov, transition, emission)
    tolerance = float(jnp.finfo(cov.dtype).eps) ** 0.5
    return gain, found & stable & agree(cov + transition.cov, gain.cov + transition.cov, tolerance)
