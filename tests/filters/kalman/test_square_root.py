import numpy as np
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import ssjax as sj
from tests.contract import MethodContract
from tests.oracles import dense_posterior, model_of, random_matrices, unit_level

METHOD = sj.SquareRootKalman()


class TestSquareRootKalman(MethodContract):
    def method(self, unit=1.0):
        return METHOD


@given(st.integers(0, 2**32 - 1), st.sampled_from([None, 1]))
def test_smoother_equals_dense_conditioning_from_a_diffuse_start(seed, rank):
    rng, diffuse = np.random.default_rng(seed), [True, False]
    matrices, ys = random_matrices(rng, 2, 1, 12, noise_rank=rank), rng.normal(size=(12, 1))
    ys[rng.choice(12, 3)] = np.nan
    result = sj.smooth(model_of(matrices, diffuse=diffuse), ys, method=METHOD)
    exact = dense_posterior(matrices, ys, diffuse)
    assert_allclose(result.mean, exact.mean, atol=1e-8)
    assert_allclose(result.cov, exact.cov, atol=1e-8)


def test_float32_holds_a_covariance_that_the_plain_filter_loses(rng):
    """Two precise sensors that nearly repeat each other, on a constant state."""
    sensors, noise = np.array([[1, 1], [1, 1 + 2.0**-12]]), 2.0**-26
    model = sj.LinearGaussian(
        transition=np.eye(2),
        transition_cov=np.zeros(2),
        observation=sensors,
        observation_cov=np.full(2, noise),
        initial_cov=np.eye(2),
    )
    ys = (np.sqrt(noise) * rng.normal(size=(24, 2))).astype(np.float32)
    cov = np.linalg.inv(np.eye(2) + len(ys) * sensors.T @ sensors / noise)
    mean = cov @ sensors.T @ ys.astype(float).sum(axis=0) / noise

    def error(method):
        last = sj.filter(model, ys, method=method).state.belief
        return np.abs(last.mean - mean).max() / cov[0, 0] ** 0.5 + np.abs(last.cov / cov - 1).max()

    assert error(METHOD) < 0.01 and not error(sj.Kalman()) < 0.1


def test_no_observation_noise_and_a_huge_prior():
    ys = np.array([1.0, 2, 4], np.float32)
    exact = sj.filter(unit_level(observation_cov=0), ys, method=METHOD)
    assert_allclose(exact.mean[:, 0], ys)
    assert_allclose(exact.log_likelihood, -5.756816, atol=1e-5)
    wide = sj.filter(unit_level(initial_cov=1e30), ys, method=METHOD)
    assert_allclose(wide.cov[:, 0, 0], [1, 2 / 3, 5 / 8], rtol=1e-5)
