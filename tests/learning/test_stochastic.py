import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.learning import descent, stochastic
from ssjax.learning.coordinates import Probes
from tests.oracles import unit_level

KEY = jax.random.key(0)
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)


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

    def loss(moves, key):
        noise = 0.1 * jax.random.normal(key, (2,))
        return jnp.where(moves[0] < 3.1, jnp.sum((moves - target + noise) ** 2), jnp.nan)

    start = stochastic.begin(ADAM, jnp.zeros(2), 300)
    return stochastic.advance(loss, KEY, ADAM, start, Probes(*jnp.zeros((2, 1, 2))), 1e-4, until)


def test_a_noisy_descent_converges_only_at_the_minimum():
    found = noisy_descent(np.array([3.0, -1.0]), 300)
    assert found.converged(1e-4)
    assert_allclose(found.moves, [3, -1], atol=0.05)
    for target, until in (
        ([3.0, -1.0], 50),
        ([0.0, 500.0], 300),
        ([5, 0.0], 300),
        ([np.nan, 0], 300),
    ):
        assert not noisy_descent(np.array(target), until).converged(1e-4)


def test_running_out_of_steps_on_a_plateau_is_not_convergence():
    """Once the first coordinate has settled, a larger second one does better; no slope says so."""

    def loss(moves):
        return (moves[0] - 1) ** 2 + jnp.where(moves[1] > 1, 0.5 - moves[0], 0)

    optimizer = optax.sgd(0.25)
    start = descent.begin(optimizer, jnp.zeros(2), 13)
    probes = Probes(noises=jnp.array([[0.0, 1.0]]), lengths=jnp.zeros((0, 2)))
    found = descent.advance(loss, optimizer, start, probes, 1e-5, 13)
    assert found.moves[1] > 1 and not found.converged(1e-3)
