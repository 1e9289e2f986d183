import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ssjax as sj
from tests.oracles import unit_level

LENGTH = 1003


def test_a_long_smoother_with_gaps_equals_statsmodels(rng):
    a, c = np.array([[0.9, 0.2], [0, 0.8]]), np.array([[1, 0], [0.5, 1]])
    q, r, b = np.diag([0.3, 0.1]), np.array([[1, 0.3], [0.3, 0.5]]), np.array([0.2, -0.1])
    ys = rng.normal(size=(LENGTH, 2))
    ys[300], ys[301, 0], ys[700, 1] = np.nan, np.nan, np.nan
    peer = KalmanSmoother(2, 2, design=c, obs_cov=r, transition=a, state_cov=q, tolerance=0)
    peer.bind(ys)
    peer["selection"], peer["state_intercept"], peer["obs_intercept"] = np.eye(2), b, -b
    peer.initialize_known(np.zeros(2), np.eye(2))
    expected = peer.smooth()
    model = sj.LinearGaussian(
        transition=a,
        transition_cov=q,
        transition_offset=b,
        observation=c,
        observation_cov=r,
        observation_offset=-b,
        initial_cov=np.eye(2),
    )
    result = sj.smooth(model, ys)
    assert_allclose(result.mean, expected.smoothed_state.T, atol=1e-12)
    assert_allclose(result.cov, expected.smoothed_state_cov.T, atol=1e-12)
    assert_allclose(result.log_likelihood, expected.llf, rtol=1e-12)


def test_a_covariance_that_cycles_or_drifts_is_not_frozen():
    """An unseen pair of states swaps at each step, and a fixed level is learned for ever."""
    model = sj.LinearGaussian(
        transition=[[1, 0, 0], [0, 0, 1], [0, 1, 0]],
        transition_cov=[1, 0, 0],
        observation=[1, 0, 0],
        observation_cov=1,
        initial_cov=[1, 2, 3],
    )
    ys, rows = np.zeros(LENGTH), np.arange(LENGTH)
    assert_allclose(sj.filter(model, ys).cov[:, 1, 1], 2 + rows % 2)
    fixed = unit_level(transition_cov=0, observation_cov=2e6)
    cov = sj.filter(fixed, ys.astype(np.float32)).cov[:, 0, 0]
    assert_allclose(1 - cov[-1], 1 - 1 / (1 + LENGTH / 2e6), rtol=0.1)


def test_the_gradient_of_a_covariance_that_never_moves(rng):
    """With Q and the prior at zero the covariance is settled at once, but its derivative is not."""
    ys = rng.normal(size=LENGTH)
    slope = jax.grad(lambda q: sj.log_likelihood(unit_level(transition_cov=q, initial_cov=0), ys))
    later_sums = np.cumsum(ys[::-1])[:-1]
    assert_allclose(slope(0.0), (later_sums @ later_sums - np.arange(LENGTH).sum()) / 2)


def test_unused_outputs_and_gradients_store_no_row_of_covariances():
    states, length = 8, 40_000
    model = sj.LinearGaussian(
        transition=np.eye(states),
        transition_cov=np.ones(states),
        observation=np.ones(states),
        observation_cov=1,
        initial_cov=np.ones(states),
    )

    def both(model, ys):
        return sj.filter(model, ys).log_density, jax.grad(sj.log_likelihood)(model, ys)

    memory = jax.jit(both).lower(model, np.zeros(length)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * length * states**2 / 10


@pytest.mark.parametrize("name", ["Kalman", "ParallelKalman", "SquareRootKalman"])
@pytest.mark.slow
def test_smoothers_and_their_gradients_lower_for_accelerators(name):

    def total(scale, ys):
        model = sj.LocalLevel(scale) + sj.Noise() if long else unit_level(observation_cov=scale)
        result = sj.smooth(model, ys, method=getattr(sj, name)())
        return result.mean.sum() + result.cov.sum()

    def run(scale, ys):
        return total(scale, ys), jax.grad(total)(scale, ys)

    long = name == "Kalman"
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(run), platforms=("cuda", "tpu"))
        text = export(np.float32(1), np.zeros(LENGTH if long else 3, np.float32)).mlir_module()
    assert "f64>" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if ".dot_general " in line)
