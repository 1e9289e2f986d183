"""Stationary vector autoregressions, from and to unconstrained matrices (Ansley and Kohn 1986).

A process is stationary exactly if each of its partial autocorrelation matrices has singular values
below 1. Whittle's (1963) recursion leads from those matrices to the coefficients, and back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ssjax.math import linalg
from ssjax.math.linalg import matmul


def companion_matrix(coefficients: Float[Array, "lags p p"]) -> Float[Array, "n n"]:
    """The transition of the stacked state `(z[t], z[t-1], ...)`."""
    lags, p, _ = coefficients.shape
    shift = jnp.eye((lags - 1) * p, lags * p, dtype=coefficients.dtype)
    return jnp.vstack([jnp.hstack(list(coefficients)), shift])


def stacked_cov(
    coefficients: Float[Array, "lags p p"], shock_cov: Float[Array, "p p"]
) -> Float[Array, "n n"]:
    """The stationary covariance of the stacked state; NaN if there is none."""
    matrix = companion_matrix(coefficients)
    return linalg.stationary_cov(matrix, jnp.pad(shock_cov, (0, len(matrix) - len(shock_cov))))


class _Predictors(NamedTuple):
    """The best forward and backward predictors of one order, for a process of unit covariance."""

    forward: list[Float[Array, "p p"]]
    backward: list[Float[Array, "p p"]]
    forward_root: Float[Array, "p p"]
    """The Cholesky factor of the forward error's covariance."""
    backward_root: Float[Array, "p p"]

    @staticmethod
    def of_order_zero(identity: Float[Array, "p p"]) -> "_Predictors":
        return _Predictors(forward=[], backward=[], forward_root=identity, backward_root=identity)

    def extended(self, partial: Float[Array, "p p"]) -> "_Predictors":
        """Those of the next order, given its partial autocorrelation."""
        forward = matmul(matmul(self.forward_root, partial), _inverse(self.backward_root))
        backward = matmul(matmul(self.backward_root, partial.T), _inverse(self.forward_root))

        def corrected(own: list[Array], newest: Array, others: list[Array]) -> list[Array]:
            pairs = zip(own, reversed(others), strict=True)
            return [one - matmul(newest, other) for one, other in pairs] + [newest]

        return _Predictors(
            forward=corrected(self.forward, forward, self.backward),
            backward=corrected(self.backward, backward, self.forward),
            forward_root=matmul(self.forward_root, _root_of_identity_plus(-1, partial)),
            backward_root=matmul(self.backward_root, _root_of_identity_plus(-1, partial.T)),
        )


def stationary_coefficients(unconstrained: Float[Array, "lags p p"]) -> Float[Array, "lags p p"]:
    """The coefficients of a stationary process. Each such process comes from exactly one input."""
    identity = jnp.eye(unconstrained.shape[-1], dtype=unconstrained.dtype)
    predictors = _Predictors.of_order_zero(identity)
    for matrix in unconstrained:
        partial = matmul(_inverse(_root_of_identity_plus(1, matrix)), matrix)
        predictors = predictors.extended(partial)
    # The basis in which the shocks, and not the process, have unit covariance.
    root = predictors.forward_root
    return jnp.stack([matmul(matmul(_inverse(root), one), root) for one in predictors.forward])


def unconstrained_coefficients(coefficients: Float[Array, "lags p p"]) -> Float[Array, "lags p p"]:
    """The inverse of `stationary_coefficients`."""
    lags, p, _ = coefficients.shape
    identity = jnp.eye(p, dtype=coefficients.dtype)
    cov = stacked_cov(coefficients, identity)
    # Block j is E[z[t] z[t-j]'], in the basis in which the process has unit covariance.
    whitening = _inverse(jnp.linalg.cholesky(cov[:p, :p]))
    blocks = [cov[:p, :p], *jnp.hsplit(matmul(companion_matrix(coefficients)[:p], cov), lags)]
    autocovs = [matmul(matmul(whitening, block), whitening.T) for block in blocks]

    predictors = _Predictors.of_order_zero(identity)
    matrices = []
    for lag in range(1, lags + 1):
        earlier = enumerate(predictors.forward, start=1)
        cross = autocovs[lag] - sum(matmul(one, autocovs[lag - j]) for j, one in earlier)
        partial = matmul(_inverse(predictors.forward_root), cross)
        partial = matmul(partial, _inverse(predictors.backward_root).T)
        matrices.append(matmul(_inverse(_root_of_identity_plus(-1, partial)), partial))
        predictors = predictors.extended(partial)
    return jnp.stack(matrices)


def _root_of_identity_plus(sign: int, matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The Cholesky factor of `I + sign M M'`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.linalg.cholesky(identity + sign * matmul(matrix, matrix.T))


def _inverse(lower: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
