"""The extended and unscented filters: a linear model for each step, and any filter's update."""

import abc
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.base import CompiledMethod, Step
from ssjax.filters.kalman import GaussianState, Kalman
from ssjax.filters.robust import RobustFilter
from ssjax.math import gaussian, linalg
from ssjax.math.belief import Belief, Emission, Transition
from ssjax.math.linalg import matmul, matvec, outer
from ssjax.models.base import Gap, Index, LinearModel
from ssjax.models.constraints import POSITIVE, VARIANCE
from ssjax.models.nonlinear import NoisyMap, Nonlinear
from ssjax.models.parameters import ParameterLike, checked, parameter


class _OneStep(LinearModel):
    """The linear model that stands in for a nonlinear one during a single step."""

    name: str = eqx.field(static=True)
    belief: Belief
    transition: Transition
    emission: Emission

    @property
    def state_size(self) -> int:
        return self.belief.mean.size

    @property
    def channels(self) -> int:
        return self.emission.offset.size

    @property
    def _moves_into_first_step(self) -> bool:
        return True

    def _prior(self) -> Belief:
        return self.belief

    def _transition(self, index: Index, dt: Gap) -> Transition:
        return self.transition

    def _emission(self, index: Index) -> Emission:
        return self.emission


class LinearizingFilter(CompiledMethod[GaussianState]):
    """A filter that makes each of a `Nonlinear` model's functions linear near the current belief.

    A linear model needs no such help, and goes to `correction` as it is.
    """

    correction: eqx.AbstractVar[Kalman | RobustFilter]

    def __check_init__(self) -> None:
        if not isinstance(self.correction, Kalman | RobustFilter):
            raise TypeError(
                "`correction` must be `ssjax.Kalman()` or a robust one-pass filter such as "
                f"`ssjax.ACM2()`, but got {self.correction!r}."
            )

    @abc.abstractmethod
    def linearize(self, mapping: NoisyMap, belief: Belief) -> Transition:
        """The linear map and noise that stand in for `mapping` when its input follows `belief`."""

    def objective(self, step: Step) -> Float[Array, ""]:
        return self.correction.objective(step)

    def _check_model(self, model: Any) -> None:
        if not isinstance(model, Nonlinear | LinearModel):
            raise TypeError(
                f"{type(self).__name__} needs a Nonlinear or a linear-Gaussian model, but got "
                f"{type(model).__name__}."
            )

    def _init(self, model: Nonlinear | LinearModel, key: PRNGKeyArray | None) -> Any:
        return self.correction._init(cast(LinearModel, model), key)

    def _step(
        self, model: Nonlinear | LinearModel, state: GaussianState, y: Float[Array, " p"], dt: Gap
    ) -> tuple[Any, Step]:
        if isinstance(model, Nonlinear):
            belief, row = state.belief, state.clock.row
            transition = self.linearize(model.transition_at(row, dt), belief)
            predicted = gaussian.predict(belief, transition)
            emission = Emission(*self.linearize(model.emission_at(row), predicted))
            model = _OneStep(name="state", belief=belief, transition=transition, emission=emission)
        return self.correction._step(model, state, y, dt)


class Extended(LinearizingFilter):
    """The extended Kalman filter: each function gives way to its tangent at the mean.

    Use it when the functions are nearly linear over the state's uncertainty. A step costs two
    Jacobians, by automatic differentiation, and a step of `correction`.

    Args:
        correction: The update to use: `Kalman()`, or a robust one such as `ACM2()`.
    """

    correction: Kalman | RobustFilter

    def __init__(self, *, correction: Kalman | RobustFilter = Kalman()) -> None:
        self.correction = correction

    def linearize(self, mapping: NoisyMap, belief: Belief) -> Transition:
        slope = jax.jacfwd(mapping.function)(belief.mean)
        offset = mapping.function(belief.mean) - matvec(slope, belief.mean)
        return Transition(slope, offset, mapping.cov)


class Unscented(LinearizingFilter):
    """The unscented Kalman filter (Julier and Uhlmann 1997; Wan and van der Merwe 2000).

    Each function is evaluated at the mean and at 2n points `alpha sqrt(n + kappa)` standard
    deviations around it. The line through those values stands in for it, and their scatter about
    that line joins the noise, which gives the usual moments. It needs no derivatives and allows
    for curvature. A step costs 4n + 2 evaluations, O(n^3), and a step of `correction`.

    Args:
        correction: The update to use: `Kalman()`, or a robust one such as `ACM2()`.
        alpha: The spread of the points.
        beta: The extra weight of the centre in the covariance; 2 suits a Gaussian.
        kappa: A second setting of the spread. With it and `beta` not negative, as is required,
            covariances stay positive semi-definite.
    """

    correction: Kalman | RobustFilter
    alpha: Float[Array, ""] = parameter(POSITIVE, learned=False)
    beta: Float[Array, ""] = parameter(VARIANCE, learned=False)
    kappa: Float[Array, ""] = parameter(VARIANCE, learned=False)

    def __init__(
        self,
        *,
        correction: Kalman | RobustFilter = Kalman(),
        alpha: ParameterLike = 1.0,
        beta: ParameterLike = 2.0,
        kappa: ParameterLike = 0.0,
    ) -> None:
        self.correction = correction
        self.alpha = checked(self, "alpha", alpha, ndim=0)
        self.beta = checked(self, "beta", beta, ndim=0)
        self.kappa = checked(self, "kappa", kappa, ndim=0)

    def linearize(self, mapping: NoisyMap, belief: Belief) -> Transition:
        mean = belief.mean
        reach = self.alpha * jnp.sqrt(mean.size + self.kappa)
        lower, variances = linalg.ldl(belief.cov)
        distances = reach * linalg.safe_sqrt(variances)[:, None]
        centre = mapping.function(mean)
        plus, minus = (jax.vmap(mapping.function)(mean + s * distances * lower.T) for s in (1, -1))
        # Half the difference of a pair of points is the slope's share; their midpoint is the rest.
        slopes = (plus - minus) / 2 * linalg.safe_reciprocal(distances)
        slope = matmul(slopes.T, linalg.unit_lower_inverse(lower))
        bends = ((plus - centre) + (minus - centre)) / (2 * reach)
        shift = jnp.sum(bends, axis=0) / reach
        scatter = matmul(bends.T, bends) + (self.beta - self.alpha**2) * outer(shift, shift)
        return Transition(slope, centre + shift - matvec(slope, mean), mapping.cov + scatter)
