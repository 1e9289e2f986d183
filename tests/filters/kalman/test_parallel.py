import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.core.series import Series
from ssjax.filters.kalman.parallel import parallel_scan
from ssjax.filters.kalman.step import kalman_step
from tests.contract import MethodContract, assert_same
from tests.oracles import dense_posterior, model_of, random_matrices, unit_level

METHOD = sj.ParallelKalman()
LENGTH = 7


class TestParallelKalman(MethodContract):
    def method(self, unit=1.0):
        return METHOD

    def model(self, unit=1.0):
        """One state, since each level of the scan is compiled apart. Others are tested below."""
        noises = dict.fromkeys(("transition_cov", "observation_cov", "initial_cov"), unit**2)
        return unit_level(transition=0.9, observation_offset=unit / 2, **noises)


@jax.jit
def at_once(model, ys):
    """The scan's own result, with no fallback to hide a fault."""
    done, trusted = parallel_scan(
        kalman_step, model, Series(ys), METHOD.init(model), record=None, objective=METHOD.objective
    )
    return done.state.belief, done.log_likelihood, trusted


@given(st.integers(0, 2**32 - 1), st.sampled_from([None, 1]))
def test_the_scans_equal_dense_conditioning(seed, rank):
    rng = np.random.default_rng(seed)
    matrices = random_matrices(rng, 2, 1, LENGTH, noise_rank=rank)
    ys = np.where(rng.uniform(size=(LENGTH, 1)) < 0.2, np.nan, rng.normal(size=(LENGTH, 1)))
    ys[3] = 1
    model, exact = model_of(matrices), dense_posterior(matrices, ys)
    last, log_likelihood, trusted = at_once(model, ys)
    assert trusted
    assert_same((*last[:2], log_likelihood), (exact.mean[-1], exact.cov[-1], exact.log_likelihood))
    assert_same(sj.smooth(model, ys, method=METHOD)[:2], (exact.mean, exact.cov))


def test_a_noiseless_cell_that_no_shock_reaches_is_taken_in_turn(rng):
    matrices, ys = random_matrices(rng, 2, 1, LENGTH), rng.normal(size=(LENGTH, 1))
    matrices["transition_cov"][3] = matrices["observation_cov"][3] = 0
    model, exact = model_of(matrices), dense_posterior(matrices, ys)
    assert not at_once(model, ys)[2]
    assert_same(sj.smooth(model, ys, method=METHOD)[:2], (exact.mean, exact.cov))


@pytest.mark.slow
def test_a_diffuse_start_that_ends_inside_the_head_or_after_it(rng):
    model, times = sj.LocalLevel(0.5) + sj.Noise(), np.cumsum(rng.uniform(0.5, 2, 8))
    for missing in (1, 5):
        ys = np.where(np.arange(8) < missing, np.nan, rng.normal(size=8))
        result = sj.smooth(model, ys, times=times, method=sj.ParallelKalman(head=4))
        steps = np.diff(np.eye(8), axis=0) / (0.5 * np.sqrt(np.diff(times)))[:, None]
        cov = np.linalg.inv(steps.T @ steps + np.diag(~np.isnan(ys)))
        assert_allclose(result.mean[:, 0], cov @ np.nan_to_num(ys), atol=1e-10)
        assert_allclose(result.cov[:, 0, 0], np.diag(cov), atol=1e-10)
