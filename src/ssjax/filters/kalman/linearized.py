"""The extended and unscented filters: a linear model for each step, and any filter's update."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.core.clock import first_row
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import overrides, replaces_step, run
from ssjax.core.results import FilterResult, ForwardPass, Step
from ssjax.core.scan import Record
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.core.suitable import refusal
from ssjax.filters.kalman.standard import Kalman
from ssjax.filters.kalman.steady_state import SteadyStateKalman
from ssjax.filters.kalman.step import GaussianState
from ssjax.filters.robust.base import RobustFilter
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.gaussian.smoothing import rts_step
from ssjax.math.linalg import matmul, matvec, outer
from ssjax.models.angles import nearest_turn
from ssjax.models.base import Index, LinearModel, TimeDelta
from ssjax.models.constraints import POSITIVE, VARIANCE
from ssjax.models.nonlinear import NoisyMap, Nonlinear
from ssjax.models.parameters import ParameterLike, checked, parameter


class _OneStep(LinearModel):
    """The linear model that stands in for a nonlinear one during a single step."""

    name: str = eqx.field(static=True)
    belief: Belief
    transition: Transition
    emission: Emission
    expected: Float[Array, " p"]
    """The mean of the observation, before it is seen."""

    @property
    def state_size(self) -> int:
        return self.belief.mean.size

    @property
    def channels(self) -> int:
        return self.emission.offset.size

    @property
    def moves_into_first_step(self) -> bool:
        return True

    def build_prior(self) -> Belief:
        return self.belief

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        return self.transition

    def build_emission(self, index: Index) -> Emission:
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

    @property
    def stochastic(self) -> bool | None:
        return self.correction.stochastic

    @property
    def nonsmooth(self) -> bool:
        return self.correction.nonsmooth

    def objective(self, step: Step) -> Float[Array, ""]:
        return self.correction.objective(step)

    def warn_of_trouble(self, model: Any, result: FilterResult, ys: np.ndarray) -> None:
        self.correction.warn_of_trouble(model, result, ys)

    def check_model(self, model: Any) -> None:
        if not isinstance(model, Nonlinear | LinearModel):
            raise refusal(self, "a Nonlinear or a linear-Gaussian model", model)
        if isinstance(model, LinearModel):
            self.correction.check_model(model)
        elif isinstance(self.correction, SteadyStateKalman):
            raise TypeError("A Nonlinear model has no steady state. Use `correction=Kalman()`.")

    def initial_state(self, model: Nonlinear | LinearModel, key: PRNGKeyArray | None) -> Any:
        if isinstance(model, Nonlinear):
            model = self._one_step(model, model.prior(), jnp.zeros((), jnp.int32), None)
        return self.correction.init(model, key=key)

    def advance(
        self, model: Nonlinear | LinearModel, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        if isinstance(model, Nonlinear):
            angles = model.observation_angles
            model = self._one_step(model, state.belief, state.clock.row, dt)
            y = nearest_turn(y, model.expected, angles)
        return self.correction.step(model, state, y, dt=dt)

    def forward_pass(
        self, model: Nonlinear | LinearModel, series: Series, state: Any, record: Record
    ) -> ForwardPass:
        unchanged = not overrides(self, LinearizingFilter, "step", "advance", "objective")
        if isinstance(model, LinearModel) and unchanged:
            return self.correction.forward_pass(model, series, state, record)
        return super().forward_pass(model, series, state, record)

    def smoothing_pass(
        self,
        model: Nonlinear | LinearModel,
        series: Series,
        *,
        key: PRNGKeyArray | None,
        state: Any,
    ) -> tuple[Belief, ForwardPass | FilterResult]:
        """On a nonlinear model, the extended or the unscented RTS smoother (Sarkka 2008)."""
        if isinstance(model, LinearModel):
            if replaces_step(self, LinearizingFilter):
                return super().smoothing_pass(model, series, key=key, state=state)
            return self.correction.smoothing_pass(model, series, key=key, state=state)
        forward = run(
            model, self, series, key=key, state=state, record=lambda state, _: self.belief_of(state)
        )

        def step(later: Belief, t: Array, mapping: NoisyMap) -> tuple[Belief, Belief]:
            filtered = take(forward.records, t)
            smoothed = rts_step(filtered, self.linearize(mapping, filtered), later)
            return smoothed, smoothed

        last = self.belief_of(forward.state)
        return scan_backward(model, series, first_row(state), step, carry=last, last=last), forward

    def _one_step(self, model: Nonlinear, belief: Belief, row: Index, dt: TimeDelta) -> _OneStep:
        transition = self.linearize(model.transition_at(row, dt), belief)
        predicted = gaussian.predict(belief, transition)
        observation = _without_jumps(model.emission_at(row), predicted, model.observation_angles)
        emission = Emission.of(self.linearize(observation, predicted))
        return _OneStep(
            name="state",
            belief=belief,
            transition=transition,
            emission=emission,
            expected=matvec(emission.matrix, predicted.mean) + emission.offset,
        )


def _without_jumps(mapping: NoisyMap, belief: Belief, angles: tuple[int, ...]) -> NoisyMap:
    """`mapping`, with its angles cut opposite their values at the mean, and not at pi."""
    if not angles:
        return mapping
    centre = mapping.function(belief.mean)
    return mapping._replace(function=lambda x: nearest_turn(mapping.function(x), centre, angles))


class Extended(LinearizingFilter):
    """The extended Kalman filter: each function is linearised at the mean.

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
        return Transition(matrix=slope, offset=offset, cov=mapping.cov)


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
        plus = jax.vmap(mapping.function)(mean + distances * lower.T)
        minus = jax.vmap(mapping.function)(mean - distances * lower.T)
        # Half the difference of a pair of points is the slope's share; their midpoint is the rest.
        slopes = (plus - minus) / 2 * linalg.safe_reciprocal(distances)
        slope = matmul(slopes.T, linalg.unit_lower_inverse(lower))
        curvatures = ((plus - centre) + (minus - centre)) / (2 * reach)
        # The unscented mean is centre + shift, and its covariance is the line's plus the scatter.
        shift = jnp.sum(curvatures, axis=0) / reach
        scatter = matmul(curvatures.T, curvatures)
        scatter = scatter + (self.beta - self.alpha**2) * outer(shift, shift)
        return Transition(
            matrix=slope, offset=centre + shift - matvec(slope, mean), cov=mapping.cov + scatter
        )
