import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.contract import MethodContract
from tests.oracles import unit_level

NAN = np.nan


class TestKalman(MethodContract):
    def method(self, unit=1.0):
        return sj.Kalman()


def test_gap():
    ys = np.array([1, NAN, 3])
    result = sj.filter(unit_level(), ys)
    assert_allclose(result.mean[:, 0], [0.5, 0.5, 2.285714], atol=1e-6)
    assert_allclose(result.log_likelihood, -3.953689, atol=1e-6)
    slope = jax.grad(lambda r: sj.log_likelihood(unit_level(observation_cov=r), ys))(1.0)
    assert_allclose(slope, -0.163265, atol=1e-6)


def test_unstable_transition_in_float32():
    model = sj.LinearGaussian(
        transition=[[1.2, 1], [0, 1.2]],
        transition_cov=0.1 * np.eye(2),
        observation=[1, 0],
        observation_cov=1,
        initial_cov=np.eye(2),
    )
    result = sj.filter(model, np.append(np.zeros(200), NAN).astype(np.float32))
    assert_allclose(result.cov[-1], [[2.320457, 1.016240], [1.016240, 0.790626]], rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("variance", [1e8, 3e17, 1e30])
def test_huge_prior_does_not_cancel(variance, dtype):
    result = sj.filter(unit_level(initial_cov=variance), np.array([1, 2, 4], dtype))
    assert_allclose(result.cov[:, 0, 0], [1, 2 / 3, 5 / 8], rtol=1e-5)


def test_no_observation_noise():
    result = sj.filter(unit_level(observation_cov=0), np.array([1.0, 2, 4]))
    assert_allclose(result.mean[:, 0], [1, 2, 4])
    assert_allclose(result.log_likelihood, -5.756816, atol=1e-6)


def test_noiseless_duplicate_channel_counts_once_and_must_agree():
    model = unit_level(observation=[[1], [0.3]], observation_cov=np.zeros((2, 2)))
    ys = np.outer([1.0, 2, 4], [1, 0.3])
    assert_allclose(sj.filter(model, ys).log_likelihood, -5.756816, atol=1e-6)
    ys[1, 1] += 0.01
    assert not sj.filter(model, ys).ok


def test_large_first_value_raises_no_alarm():
    result = sj.filter(unit_level(diffuse=True), np.array([1e6, 1e6 + 1]))
    assert result.log_density[0] == 0 and result.info.residual[0, 0] == 0
    assert_allclose(result.expected[1], 1e6, rtol=1e-15)
    assert_allclose(result.expected_cov[:, 0, 0], [np.inf, 3])


def test_regressor_that_starts_late(rng):
    model = sj.LocalLevel() + sj.Regression(np.arange(60) >= 40) + sj.Noise()
    result = sj.filter(model, rng.normal(size=60))
    assert np.flatnonzero(result.log_density == 0).tolist() == [0, 40]
    assert np.isinf(result.cov[39, 1, 1]) and np.isfinite(result.cov[40]).all()


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_diffuse_rank_does_not_depend_on_the_covariates_units(rng, unit):
    x, ys = 1 + rng.uniform(size=60), rng.normal(size=60)
    result = sj.filter(sj.LocalLevel(0) + sj.Regression(unit * x) + sj.Noise(), ys)
    assert np.flatnonzero(result.log_density == 0).tolist() == [0, 1]
    assert_allclose(result.mean[-1] * np.array([1, unit]), np.polyfit(x, ys, 1)[::-1], rtol=1e-8)


def test_diffuse_start_of_a_long_period_equals_least_squares(rng):
    t, ys = np.arange(600), rng.normal(size=600)
    model = sj.LocalLinearTrend(0, 0) + sj.Seasonal(288, 0, harmonics=3) + sj.Noise()
    waves = [f(2 * np.pi * j * t / 288) for j in (1, 2, 3) for f in (np.cos, np.sin)]
    design = np.column_stack([t**0, t, *waves])
    shares = sj.smooth(model, ys).components
    fitted = design @ np.linalg.lstsq(design, ys)[0]
    assert_allclose((shares["trend"].mean + shares["seasonal"].mean)[:, 0], fitted, atol=1e-4)
    trend = design[:, :2] @ np.linalg.lstsq(design, ys)[0][:2]
    assert_allclose(shares["trend"].mean[:, 0], trend, atol=1e-4)


@pytest.mark.parametrize(("before", "mean"), [(False, 1 / 2), (True, 2 / 3)])
def test_which_time_the_prior_describes(before, mean):
    assert_allclose(sj.filter(unit_level(prior_before_first=before), [1]).mean, [[mean]])


def test_varying_process_noise():
    model = unit_level(transition_cov=sj.PerStep([7, 1, 100]))
    assert_allclose(sj.filter(model, [0, 0, 10]).mean[-1], 9.901575, atol=1e-6)


def test_one_row_of_two_channels():
    names = ("transition", "transition_cov", "observation", "observation_cov", "initial_cov")
    model = sj.LinearGaussian(**dict.fromkeys(names, jnp.eye(2)))
    assert_allclose(sj.filter(model, [[2, 4]]).mean, [[1, 2]])


def test_step_refuses_bad_input():
    model, method = unit_level(), sj.Kalman()
    state, _ = method.step(model, method.init(model), 1.0)
    with pytest.raises(ValueError, match="one observation"):
        method.step(model, state, [1.0, 2.0])
    with pytest.raises(ValueError, match="zero or more"):
        method.step(model, state, 1.0, dt=-1)
    with pytest.raises(ValueError, match="irregular"):
        method.step(model, state, 1.0, dt=2)
