"""The intervals of the methods that draw are quantiles of the predictive law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ssjax as sj
from ssjax.math.sampling.quantiles import NormalMixture

KEY = jax.random.key(0)
TAILS = np.array([0.025, 0.975])


def mixture(shift=0.0):
    return NormalMixture(
        log_weights=jnp.log(jnp.array([0.9, 0.099, 0.001])),
        means=jnp.array([[0.0, 1.0, 2.0], [5.0 + shift, 1.0, 2.0], [0.0, 1.0, 2.0]]),
        variances=jnp.array([[1.0, 0.0, jnp.inf], [4.0, 0.0, jnp.inf], [1e12, 0.0, jnp.inf]]),
    )


def exact_quantile(probability, shift=0.0):
    def excess(x):
        members = stats.norm.cdf(x, [0, 5 + shift, 0], [1, 2, 1e6])
        return members @ [0.9, 0.099, 0.001] - probability

    return optimize.brentq(excess, -100, 100, xtol=1e-13)


def test_quantiles_of_a_mixture_of_a_constant_and_of_an_unknown():
    found = mixture().quantiles(TAILS)
    np.testing.assert_allclose(found[:, 0], [exact_quantile(p) for p in TAILS], rtol=1e-9)
    np.testing.assert_array_equal(found[:, 1:], [[1, -np.inf], [1, np.inf]])


def test_the_gradient_of_a_quantile():
    slope = jax.grad(lambda shift: mixture(shift).quantiles(TAILS)[1, 0])(0.0)
    expected = (exact_quantile(0.975, 1e-4) - exact_quantile(0.975, -1e-4)) / 2e-4
    np.testing.assert_allclose(slope, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_skewed_noise_gives_a_skewed_interval():
    noise = sj.noise.SkewT(5.0, skew=1.0)
    model = sj.LinearGaussian(
        transition=[[0.0]],
        transition_cov=[[1e-6]],
        observation=[[1.0]],
        observation_cov=[[1.0]],
        initial_cov=[[1e-6]],
    )
    ahead = sj.forecast(model, np.zeros(5), 20, method=sj.RBPF(observation_noise=noise), key=KEY)
    expected = np.quantile(noise.sample(KEY, (400_000,)), TAILS)
    found = [ahead.lower.mean(), ahead.upper.mean()]
    np.testing.assert_allclose(found, expected, rtol=0.04)


@pytest.mark.parametrize(
    "method", [sj.Bootstrap(4000), sj.CEBASS(), sj.RBPF(observation_noise=sj.noise.StudentT(200.0))]
)
@pytest.mark.slow
def test_on_nearly_gaussian_noise_they_are_the_kalman_filter_s(method):
    model = sj.LocalLevel(0.3) + sj.Noise(1.0)
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, 35))
    ys = sj.simulate(model, times=times[:30], key=KEY).observations
    when = {"times": times[:30], "future_times": times[30:]}
    ahead = sj.forecast(model, ys, method=method, key=KEY, **when)
    exact = sj.forecast(model, ys, **when)
    np.testing.assert_allclose([ahead.lower, ahead.upper], [exact.lower, exact.upper], atol=0.1)


@pytest.mark.slow
def test_learning_smc_covers_the_rows_that_follow():
    model = sj.LocalLevel(0.02) + sj.Noise(1.0)
    ys = np.random.default_rng(0).standard_t(3, size=300)
    ahead = sj.forecast(model, ys, 3, method=sj.LearningSMC(1000), key=KEY)
    share = stats.t(3).cdf(ahead.upper) - stats.t(3).cdf(ahead.lower)
    np.testing.assert_allclose(share, 0.95, atol=0.025)
