"""The Riccati equation, and Kalman steps that reuse one gain at O(n^2 + n p) each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ssjax.backend.trees import select
from ssjax.math import linalg
from ssjax.math.gaussian.associative import ScanElement, combine, scan_element
from ssjax.math.gaussian.belief import Belief, Emission, Innovation, Transition
from ssjax.math.gaussian.filtering import observe, predict, update
from ssjax.math.linalg import diagonal, matmul, matvec, outer, sandwich

# The steady state is sought over up to 2**22 steps.
_DOUBLINGS = 22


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
        zero = jnp.zeros_like(transition.offset)
        predicted = predict(Belief(mean=zero, cov=cov), transition)._replace(mean=zero)
        filtered, innovation = update(predicted, emission, emission.offset)
        loading = matmul(emission.matrix, transition.matrix)
        return Gain(
            cov=filtered.cov,
            expected_cov=observe(predicted, emission).cov,
            rows=matmul(innovation.inverse_ldl_factor, loading),
            innovation=innovation,
        )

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
        residuals = matvec(self.innovation.inverse_ldl_factor, target) - matvec(self.rows, mean)
        innovation = self.innovation._replace(residuals=residuals)
        innovation = innovation._replace(
            log_density=innovation.log_density - innovation.distance / 2
        )
        return predicted + matvec(innovation.gains.T, residuals), expected, innovation


def agree(
    cov: Float[Array, "n n"], other: Float[Array, "n n"], tolerance: ArrayLike | None = None
) -> Bool[Array, ""]:
    """Whether two covariances are equal, relative to their variances; by default to rounding."""
    deviations = jnp.sqrt(jnp.abs(diagonal(cov)))
    scales = outer(deviations, deviations)
    limit = linalg.rounding_error(scales, len(cov)) if tolerance is None else tolerance * scales
    return jnp.all(jnp.abs(cov - other) <= limit)


def steady_cov(transition: Transition, emission: Emission) -> Float[Array, "n n"]:
    """The limit of the filtered covariance from a known state, by doubling (Anderson 1978).

    A run of steps is combined with itself until the variances of the observed signal stop
    growing. A state that no channel sees may have no limit, and then keeps a finite value.
    """
    size = len(transition.offset)
    tolerance = float(jnp.finfo(transition.cov.dtype).eps) ** 0.5

    def signal_variances(element: ScanElement) -> Float[Array, " p"]:
        return diagonal(sandwich(emission.matrix, element.transition.cov))

    def double(
        carry: tuple[ScanElement, Array], power: Array
    ) -> tuple[tuple[ScanElement, Array], None]:
        element, converged = carry
        # A converged run forgets its start, so that a hidden unstable state cannot overflow.
        element = select(converged, _without_memory(element), element)
        doubled = combine(element, element)
        before = signal_variances(element)
        after = signal_variances(doubled)
        # A shock can take as many steps as there are states to reach the signal.
        unchanged = jnp.all(after - before <= tolerance * after) & (2**power >= size)
        matrices = doubled.transition.cov + doubled.transition.matrix
        finite = jnp.all(jnp.isfinite(matrices + doubled.likelihood.information))
        return (select(finite, doubled, element), converged | unchanged | ~finite), None

    centred = transition._replace(offset=jnp.zeros_like(transition.offset))
    one_step = scan_element(centred, emission, emission.offset)
    powers = jnp.arange(_DOUBLINGS, dtype=jnp.int32)
    (limit, _), _ = lax.scan(double, (one_step, jnp.asarray(False)), powers)
    return limit.transition.cov


def _without_memory(element: ScanElement) -> ScanElement:
    zeros = jnp.zeros_like(element.transition.matrix)
    return ScanElement(
        transition=element.transition._replace(matrix=zeros),
        likelihood=element.likelihood._replace(information=zeros),
    )


def steady_gain(transition: Transition, emission: Emission) -> tuple[Gain, Bool[Array, ""]]:
    """The gain at the stabilising solution of the Riccati equation, and whether there is one.

    One Newton step (Hewer 1971) polishes `steady_cov`, and gives it its derivative.
    """
    cov = steady_cov(lax.stop_gradient(transition), lax.stop_gradient(emission))
    gain = Gain.after(cov, transition, emission)
    closed_loop = lax.stop_gradient(transition.matrix - matmul(gain.innovation.gains.T, gain.rows))
    stable = jnp.isfinite(linalg.stationary_cov(closed_loop, cov)).all()

    # The Newton correction D solves D = L D L' + (Riccati(P) - P), for the closed loop L.
    cov = cov + linalg.stationary_cov(jnp.where(stable, closed_loop, 0), gain.cov - cov)
    gain = Gain.after(cov, transition, emission)
    tolerance = float(jnp.finfo(cov.dtype).eps) ** 0.5
    return gain, stable & agree(cov + transition.cov, gain.cov + transition.cov, tolerance)
