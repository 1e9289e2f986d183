import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.backend.control_flow import ControlFlow
from ssjax.learning.coordinates import RestartDirections
from ssjax.learning.loss import Loss
from ssjax.learning.optax_descent import OptaxDescent
from ssjax.learning.optimize import minimize, start_descent
from ssjax.learning.stochastic import StochasticDescent
from tests.oracles import unit_level

KEY = jax.random.key(0)
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)


@pytest.mark.slow
def test_fitting_recovers_the_scale_and_the_tail(rng):
    ys = np.cumsum(0.3 * rng.normal(size=2000)) + 2 * rng.standard_t(4, size=2000)
    method = sj.RBPF(24, observation_noise=sj.noise.StudentT(sj.Free(10.0)))
    result = sj.fit(unit_level(observation_cov=1e-4), ys, method=method, key=KEY)
    assert result.converged
    variance, error = result.model.observation_cov, result.standard_errors.observation_cov
    assert_allclose(variance**0.5, 2, rtol=0.1)
    df = float(result.method.observation_noise.df)
    df_error = float(result.method_standard_errors.observation_noise.df)
    assert abs(df - 4) < 3 * df_error
    # The inverse Fisher information of 2,000 t draws gives 0.026 and 0.093 for these two.
    assert_allclose([error.item() / variance.item() / 2, df_error / df], [0.026, 0.093], rtol=0.4)


def test_a_line_search_is_refused():
    with pytest.raises(ValueError, match="too noisy for a line search"):
        sj.fit(unit_level(), np.ones(5), method=sj.RBPF(), key=KEY, optimizer=optax.lbfgs())


@jax.jit
def noisy_descent(target, until):
    """A bowl with a noisy floor, which fails beyond 3.1."""

    def loss(params, key):
        noise = 0.1 * jax.random.normal(key, (2,))
        return jnp.where(params[0] < 3.1, jnp.sum((params - target + noise) ** 2), jnp.nan)

    descent = StochasticDescent(optimizer=ADAM, tolerance=1e-4, key=KEY)
    directions = RestartDirections(noises=jnp.zeros((1, 2)), lengthscales=jnp.zeros((1, 2)))
    return minimize(
        Loss(loss),
        descent,
        start_descent(ControlFlow.TRACED, descent, jnp.zeros(2), 300),
        directions,
        until,
    )


def test_a_noisy_descent_converges_only_at_the_minimum():
    found = noisy_descent(np.array([3.0, -1.0]), 300)
    assert found.converged(1e-4)
    assert_allclose(found.unconstrained_params, [3, -1], atol=0.05)
    for target, until in (
        ([3.0, -1.0], 50),
        ([0.0, 500.0], 300),
        ([5, 0.0], 300),
        ([np.nan, 0], 300),
    ):
        assert not noisy_descent(np.array(target), until).converged(1e-4)


def test_running_out_of_steps_on_a_plateau_is_not_convergence():
    """Once the first coordinate settles, a larger second one does better; no gradient says so."""

    def loss(params, key):
        return (params[0] - 1) ** 2 + jnp.where(params[1] > 1, 0.5 - params[0], 0)

    descent = OptaxDescent(optimizer=optax.sgd(0.25), tolerance=1e-3, key=None)
    directions = RestartDirections(noises=jnp.array([[0.0, 1.0]]), lengthscales=jnp.zeros((0, 2)))
    found = minimize(
        Loss(loss),
        descent,
        start_descent(ControlFlow.TRACED, descent, jnp.zeros(2), 13),
        directions,
        13,
    )
    assert found.unconstrained_params[1] > 1 and not found.converged(1e-3)
