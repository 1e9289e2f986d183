import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import ssjax as sj
from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import RestartDirections
from ssjax.learning.deterministic import QuasiNewtonDescent
from ssjax.learning.loss import Loss
from ssjax.learning.optimize import minimize, start_descent
from tests.oracles import NILE


class Rosenbrock(Loss):
    flow = ControlFlow.HOST

    def value_and_grad(self, params, key):
        return rosen(params), rosen_der(params)


def descend(loss, size):
    descent = QuasiNewtonDescent(tolerance=np.asarray(1e-6), key=None)
    start = start_descent(loss.flow, descent, loss.flow.xp.zeros(size), 300)
    directions = RestartDirections(noises=np.zeros((0, size)), lengthscales=np.zeros((0, size)))
    return minimize(loss, descent, start, directions, 300)


def test_the_host_and_a_traced_loop_take_the_same_steps_down_rosenbrocks_valley():
    def traced(x, key):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    on_host = descend(Rosenbrock(lambda x, key: rosen(x)), 6)
    in_loop = jax.jit(lambda: descend(Loss(traced), 6))()
    for found in (on_host, in_loop):
        assert found.converged(1e-6)
        assert_allclose(found.unconstrained_params, 1, atol=1e-6)
    assert_allclose(on_host.history[:15], in_loop.history[:15], rtol=1e-6)
    assert np.all(np.diff(on_host.history[: on_host.steps]) <= 0)


def test_it_steps_back_from_where_the_loss_fails():
    def loss(x, key):
        return jnp.where(x[0] < 0.6, (x[0] - 0.5) ** 2, jnp.nan)

    found = descend(Loss(loss), 1)
    assert found.converged(1e-6)
    assert_allclose(found.unconstrained_params, 0.5)


@pytest.mark.parametrize("way", ["jit", "optax"])
@pytest.mark.slow
def test_every_way_of_fitting_agrees(way):
    model = sj.LocalLevel() + sj.Noise()
    expected = sj.fit(model, NILE)
    if way == "jit":
        found = jax.jit(sj.fit)(model, NILE)
    else:
        found = sj.fit(model, NILE, optimizer=optax.lbfgs())
    assert found.converged
    for field in ("model", "standard_errors"):
        leaves = [jax.tree.leaves(getattr(result, field)) for result in (found, expected)]
        assert_allclose(*leaves, rtol=1e-4)
