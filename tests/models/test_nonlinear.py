"""Nonlinear models with networks and angles, simulated and under particle filters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj

KEY = jax.random.key(0)
ROWS = 60


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turn(x):
    return x + 0.3


def turn_and_wrap(x):
    return wrap(x + 0.3)


NOISES = {"transition_cov": 0.01, "observation_cov": 0.04, "initial_mean": 3.0, "initial_cov": 0.1}
COMPASS = sj.Nonlinear(
    transition=turn_and_wrap, observation=wrap, observation_angles=[0], state_angles=[0], **NOISES
)
UNWRAPPED = sj.LinearGaussian(transition=1.0, transition_offset=0.3, observation=1.0, **NOISES)


@pytest.fixture(scope="module")
def headings():
    ys = np.array(sj.simulate(UNWRAPPED, ROWS, key=KEY).observations)
    ys[20] = np.nan
    return ys


@pytest.mark.parametrize(
    "method", [sj.Extended(), sj.Unscented(), sj.Unscented(correction=sj.ACM2())]
)
def test_wrapped_angles_give_the_smoother_of_the_unwrapped_ones(method, headings):
    result = sj.smooth(COMPASS, wrap(headings), method=method)
    expected = sj.smooth(UNWRAPPED, headings, method=method.correction)
    assert_allclose(result.mean, expected.mean, rtol=1e-9)
    assert_allclose(result.cov, expected.cov, rtol=1e-9)
    assert_allclose(result.log_likelihood, expected.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize("method", [sj.Bootstrap(4000), sj.Auxiliary(4000)])
def test_particles_on_wrapped_angles_approach_the_kalman_filter(method, headings):
    result = sj.filter(COMPASS, wrap(headings), method=method, key=KEY)
    expected = sj.filter(UNWRAPPED, headings)
    # The filtered standard deviation is 0.125.
    assert_allclose(result.mean, expected.mean, atol=0.04)
    assert_allclose(wrap(result.expected - expected.expected), 0, atol=0.04)
    assert_allclose(result.expected_cov, expected.expected_cov, rtol=0.25)
    assert_allclose(result.log_likelihood, expected.log_likelihood, atol=0.6)


@pytest.mark.parametrize("angles", [[1], [True], [0.5]])
def test_angles_must_be_positions(angles):
    with pytest.raises(ValueError, match="positions from 0 to 0"):
        sj.Nonlinear(transition=turn, observation=wrap, observation_angles=angles, **NOISES)


@pytest.mark.parametrize("before_first", [False, True])
def test_simulation_has_the_models_moments(before_first):
    model = sj.Nonlinear(
        transition=lambda x, push: jnp.sin(x) + push,
        observation=lambda x, push: 4 * x,
        arguments=sj.PerStep([0.0, 1.0, 2.0]),
        observation_angles=[0],
        prior_before_first=before_first,
        **NOISES,
    )

    def draw(key):
        return sj.simulate(model, 3, key=key, outliers={1: 1.0}, shifts={2: 5.0})

    states, ys = (np.asarray(x)[..., 0] for x in jax.vmap(draw)(jax.random.split(KEY, 4000)))
    assert np.abs(ys).max() <= np.pi
    shocks = states[:, 1:] - np.sin(states[:, :-1])
    assert_allclose(shocks.mean(axis=0), [1, 7], atol=0.01)
    assert_allclose(shocks.var(axis=0), 0.01, rtol=0.1)
    noises = wrap(ys - 4 * states)
    assert_allclose(noises.mean(axis=0), [0, 1, 0], atol=0.02)
    assert_allclose(noises.var(axis=0), 0.04, rtol=0.1)
    first_mean = np.sin(3) * np.exp(-0.1 / 2) if before_first else 3
    assert_allclose(states[:, 0].mean(), first_mean, atol=0.02)


def apply_network(x, network):
    return network(x)


def observe_state(x, network):
    return x


def test_a_network_as_arguments(rng):
    network = eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=KEY)
    ys = rng.normal(size=ROWS)
    method = sj.Extended()

    def build(arguments):
        return sj.Nonlinear(
            transition=apply_network, observation=observe_state, arguments=arguments, **NOISES
        )

    closed = sj.Nonlinear(transition=lambda x: network(x), observation=lambda x: x, **NOISES)
    expected = sj.filter(closed, ys, method=method)
    model = build(network)
    assert_allclose(sj.smooth(model, ys, method=method).log_likelihood, expected.log_likelihood)
    replaced = eqx.tree_at(lambda model: model.arguments, model, network)
    assert_allclose(sj.log_likelihood(replaced, ys, method=method), expected.log_likelihood)
    _, step = method.step(model, method.init(model), ys[0])
    assert_allclose(step.mean, expected.mean[0])

    result = sj.fit(build(sj.Free(network)), ys, method=method, max_steps=5, standard_errors=False)
    learned = result.model.arguments.value
    assert result.log_likelihood > expected.log_likelihood
    assert not np.allclose(learned(jnp.ones(1)), network(jnp.ones(1)))
