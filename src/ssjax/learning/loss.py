"""How an optimizer evaluates its loss: inside its own traced loop, or from the host."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.control_flow import ControlFlow
from ssjax.backend.eager import Effort, compiled
from ssjax.core.plan import Plan
from ssjax.learning.coordinates import Params
from ssjax.learning.objective import FitProblem

LossFunction = Callable[[Params, PRNGKeyArray | None], Float[Array, ""]]


class Loss:
    """A loss that is traced into the optimizer's loop.

    Attributes:
        function: The loss, for an optimizer that must call it from inside its own program.
    """

    flow = ControlFlow.TRACED

    def __init__(self, function: LossFunction) -> None:
        self.function = function

    def value(self, params: Params, key: PRNGKeyArray | None) -> Float[Array, ""]:
        """The loss alone."""
        return self.function(params, key)

    def value_and_grad(
        self, params: Params, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, ""], Float[Array, " size"]]:
        """The loss and its gradient."""
        return jax.value_and_grad(self.function)(params, key)


class _Evaluation(NamedTuple):
    loss: Float[Array, ""]
    grad: Float[Array, " size"]
    log_likelihood: Float[Array, ""]
    reliable: Bool[Array, ""]


class HostLoss(Loss):
    """A problem's loss, for an optimizer that runs in Python.

    One compiled program, the value and gradient, serves the steps, the restarts and the curvature.
    It is the method's provisional one if there is one, and the other is compiled only if needed.
    """

    flow = ControlFlow.HOST

    def __init__(
        self, problem: FitProblem, effort: Effort, provisional_plan: Plan = Plan()
    ) -> None:
        super().__init__(eqx.Partial(FitProblem.loss, problem))
        self._problem = problem
        self._evaluate = compiled(_evaluate, effort)
        self._provisional_plan = provisional_plan
        self._latest: tuple[bytes, PRNGKeyArray | None, _Evaluation] | None = None

    def value(self, params: Params, key: PRNGKeyArray | None) -> Float[Array, ""]:
        return self._at(params, key).loss

    def value_and_grad(
        self, params: Params, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, ""], Float[Array, " size"]]:
        evaluation = self._at(params, key)
        return evaluation.loss, evaluation.grad

    def log_likelihood(self, params: Params, key: PRNGKeyArray | None) -> Float[Array, ""]:
        """The log-likelihood, which is not the objective of every method."""
        return self._at(params, key).log_likelihood

    def _at(self, params: Params, key: PRNGKeyArray | None) -> _Evaluation:
        place = np.asarray(params).tobytes()
        if self._latest is not None:
            latest_place, latest_key, evaluation = self._latest
            if latest_place == place and latest_key is key:
                return evaluation
        evaluation = jax.device_get(
            self._evaluate(self._problem, params, key, self._provisional_plan)
        )
        if not evaluation.reliable:
            evaluation = jax.device_get(self._evaluate(self._problem, params, key, None))
        self._latest = (place, key, evaluation)
        return evaluation


def _evaluate(
    problem: FitProblem, params: Params, key: PRNGKeyArray | None, provisional_plan: Plan | None
) -> _Evaluation:
    """By the method's provisional objective if it has one, and there is a plan for that."""
    fixed_matrices = provisional_plan is not None and problem.has_fixed_matrices(params)

    def loss(params: Params) -> tuple[Array, tuple[Array, Array]]:
        model, method = problem.coordinates.tree(params)
        attempt = None
        if provisional_plan is not None:
            attempt = problem.provisional_total(
                model, method, provisional_plan, fixed_matrices=fixed_matrices
            )
        if attempt is None:
            objective, log_likelihood = problem.totals(model, method, key)
            return problem.as_loss(objective, model), (log_likelihood, jnp.asarray(True))
        log_likelihood, _ = attempt
        return problem.as_loss(log_likelihood, model), attempt

    (value, (log_likelihood, reliable)), grad = jax.value_and_grad(loss, has_aux=True)(params)
    return _Evaluation(loss=value, grad=grad, log_likelihood=log_likelihood, reliable=reliable)
