"""The values that the Gaussian predict and update work on."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.branching import all_in_batch, by_platform
from ssjax.math.linalg import matmul, matvec
from ssjax.math.structured import StructuredMatrix

Extra = TypeVar("Extra")


class Transition(NamedTuple):
    """The state equation of one step: `x' = matrix x + offset + N(0, cov)`."""

    matrix: Float[Array, "n n"]
    """The transition matrix, A."""
    offset: Float[Array, " n"]
    """The offset, b."""
    cov: Float[Array, "n n"]
    """The process noise's covariance, Q."""


class StructuredTransition(NamedTuple):
    """A `Transition` whose matrix keeps its declared structure."""

    matrix: StructuredMatrix
    offset: Float[Array, " n"]
    cov: Float[Array, "n n"]


Dynamics: TypeAlias = Transition | StructuredTransition
"""What `predict` takes."""
AnyTransition = TypeVar("AnyTransition", bound=Dynamics)


class Emission(eqx.Module):
    """The observation equation of one step: `y = matrix x + offset + N(0, cov)`."""

    matrix: Float[Array, "p n"]
    """The observation matrix, C."""
    offset: Float[Array, " p"]
    """The offset, d."""
    cov: Float[Array, "p p"]
    """The observation noise's covariance, R."""
    independent: bool = eqx.field(static=True, default=False)
    """Declares that `cov` is diagonal, which saves a factorisation."""

    def with_cov(self, cov: Float[Array, "p p"], *, independent: bool = False) -> "Emission":
        """The same observation under other noise."""
        return Emission(matrix=self.matrix, offset=self.offset, cov=cov, independent=independent)

    @staticmethod
    def of(transition: Transition) -> "Emission":
        """The result of a transition, as an observation of the state that it starts from."""
        return Emission(matrix=transition.matrix, offset=transition.offset, cov=transition.cov)


class DiffuseFactors(NamedTuple):
    """What is left of a diffuse start, as factors of the covariance.

    The state's covariance is `cov + weak weak' + k diffuse diffuse'` as k goes to infinity.
    Each observation that sees a diffuse direction moves one column from `diffuse` to `weak`.
    These are the weakly identified directions. They can be enormous, as for a long seasonal
    period, and `cov` would be lost in their rounding error if they were added to it before later
    observations had shrunk them.
    """

    diffuse: Float[Array, "n d"]
    weak: Float[Array, "n d"]

    @staticmethod
    def of(diffuse: Float[Array, "n d"]) -> "DiffuseFactors":
        """These diffuse directions, and no weak ones."""
        return DiffuseFactors(diffuse=diffuse, weak=jnp.zeros_like(diffuse))


class Belief(NamedTuple):
    """A Gaussian distribution of the state, `Belief(mean, cov)`.

    The prior of a model with diffuse states has a `start` too, which holds the infinite part of
    the covariance. Read `reported_cov` to see that part as infinite variances.
    """

    mean: Float[Array, " n"]
    """The state's mean."""
    cov: Float[Array, "n n"]
    """Its covariance, without what `start` holds."""
    start: DiffuseFactors | None = None

    @property
    def in_diffuse_phase(self) -> Bool[Array, ""]:
        """Whether any of the diffuse start remains, here or in any belief of a stack."""
        if self.start is None:
            return jnp.asarray(False)
        return jnp.any((self.start.diffuse != 0) | (self.start.weak != 0))

    @property
    def finite_cov(self) -> Float[Array, "n n"]:
        """The covariance without its infinite part."""
        if self.start is None:
            return self.cov
        return self.cov + matmul(self.start.weak, self.start.weak.T)

    @property
    def reported_cov(self) -> Float[Array, "n n"]:
        """The covariance as users see it: an unknown state has infinite variance."""
        if self.start is None:
            return self.cov
        return with_infinite_variance(self.finite_cov, jnp.any(self.start.diffuse != 0, axis=1))

    def with_weak_merged(self) -> "Belief":
        """The same distribution, with the weak columns added into `cov`."""
        if self.start is None:
            return self
        start = DiffuseFactors.of(self.start.diffuse)
        return Belief(mean=self.mean, cov=self.finite_cov, start=start)


class Innovation(NamedTuple):
    """What an update learned, as one uncorrelated residual for each cell of the observation.

    With the forecast's covariance factored as `S = L diag(1 / precisions) L'`, the residuals are
    `L^-1 (y - expected)`. A cell that is missing, that the others determine, or that identifies a
    diffuse direction has precision zero. The compiler drops the fields that go unused.
    """

    residuals: Float[Array, " p"]
    """Zero in place of missing cells."""
    precisions: Float[Array, " p"]
    """The reciprocal of each residual's variance."""
    gains: Float[Array, "p n"]
    """Row i is the change in the mean for a unit of residual i."""
    inverse_ldl_factor: Float[Array, "p p"]
    """`L^-1`: lower triangular, with zero columns for missing cells."""
    log_density: Float[Array, ""]
    """The predictive log density of the cells that were scored."""

    @property
    def standardized(self) -> Float[Array, " p"]:
        """The residuals over their standard deviations; zero where a cell was not scored."""
        scored = self.precisions > 0
        return jnp.where(
            scored, self.residuals * jnp.sqrt(jnp.where(scored, self.precisions, 1)), 0
        )

    @property
    def distance(self) -> Float[Array, ""]:
        """The squared Mahalanobis distance of the scored cells."""
        return jnp.sum(self.residuals * self.precisions * self.residuals)

    @property
    def scored(self) -> Float[Array, ""]:
        """How many cells were scored: the degrees of freedom of `distance`."""
        return jnp.sum(self.precisions > 0).astype(self.precisions.dtype)

    @property
    def gain(self) -> Float[Array, "n p"]:
        """The Kalman gain K."""
        return matmul(self.gains.T, self.inverse_ldl_factor)

    @property
    def precision(self) -> Float[Array, "p p"]:
        """The inverse of the predictive covariance S of the observed cells."""
        return matmul(self.inverse_ldl_factor.T, self.precisions[:, None] * self.inverse_ldl_factor)

    @property
    def score(self) -> Float[Array, " p"]:
        """The inverse of S times `y - expected`."""
        return matvec(self.inverse_ldl_factor.T, self.precisions * self.residuals)


def with_infinite_variance(
    cov: Float[Array, "n n"], unknown: Bool[Array, " n"]
) -> Float[Array, "n n"]:
    """Put infinity on the diagonal of `cov` wherever `unknown` holds."""
    return jnp.where(jnp.eye(cov.shape[0], dtype=bool) & unknown, jnp.inf, cov)


def with_diffuse_phase(
    advance: Callable[[Belief], tuple[Belief, Extra]], belief: Belief
) -> tuple[Belief, Extra]:
    """Call `advance(belief)`, without the cost of a diffuse start once that is over.

    `belief` may be a stack, such as one belief for each particle. The phase lasts until no
    diffuse or weak direction is left, and under `vmap` until that holds for the whole batch. On an
    accelerator the branch would cost more than it saves, and is left out.
    """
    if belief.start is None:
        return advance(belief)

    def advance_without_start(belief: Belief) -> tuple[Belief, Extra]:
        result, extra = advance(belief._replace(start=None))
        return result._replace(start=belief.start), extra

    # As a compiled unit it is traced once for its two uses.
    general = jax.jit(lambda belief: advance(belief), inline=True)
    over = all_in_batch(~belief.in_diffuse_phase)
    return by_platform(
        cpu=lambda: lax.cond(over, advance_without_start, general, belief),
        other=lambda: general(belief),
    )
