"""Several channels: copies of a component, vector autoregressions and dynamic factors."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.datasets import macrodata
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.varmax import VARMAX

import ssjax as sj
from ssjax.math import autoregression
from tests.contract import MethodContract

LEVELS = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].to_numpy())
GROWTH = np.diff(LEVELS, axis=0)
CORRELATION = np.array([[1.0, 0.6], [0.6, 1.0]])
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

COMPONENTS = {
    "level": lambda scale, **more: sj.LocalLevel(scale, **more),
    "trend": lambda scale, **more: sj.LocalLinearTrend(scale, scale / 2, **more),
    "dummy season": lambda scale, **more: sj.Seasonal(3, scale, **more),
    "harmonics": lambda scale, **more: sj.Seasonal(4, scale, harmonics=2, **more),
    "cycle": lambda scale, **more: sj.Cycle(7.0, scale, **more),
    "arma": lambda scale, **more: sj.ARMA([0.5], [0.3], scale, **more),
    "arima": lambda scale, **more: sj.ARIMA((1, 1, 0), ar=0.4, mean=0.3, scale=scale, **more),
    "regression": lambda scale, **more: sj.Regression(np.tile([1.0, 2.0], (3, 1)), scale, **more),
}


class TestContract(MethodContract):
    def method(self, unit=1.0):
        return sj.Kalman()

    def model(self, unit=1.0):
        lags = np.array([[0.5, 0.2], [-0.1, 0.3]])
        var = sj.VAR(coefficients=lags, scale=unit, correlated=CORRELATION, mean=unit * np.ones(2))
        return var + sj.ARIMA((0, 0, 1), ma=0.4, scale=unit, channels=2, correlated=CORRELATION)


@pytest.mark.parametrize("name", COMPONENTS)
def test_channels_are_copies_with_correlated_shocks(name):
    scales = np.array([0.5, 2.0])
    one = COMPONENTS[name](1.0)
    both = COMPONENTS[name](scales, channels=2, correlated=CORRELATION)
    dt = None if name in ("dummy season", "arma", "arima") else 3.0

    @jax.jit
    def equations(model):
        shocks = model.shocks_at(1, dt)
        moved = model.dynamics_at(1, dt).matrix @ np.eye(model.state_size)
        return model.prior(), model.transition_at(1, dt), model.emission_at(1), shocks.cov, moved

    prior, transition, emission, _, _ = equations(one)
    joint_prior, joint, joint_emission, shock_cov, moved = equations(both)
    cov = np.outer(scales, scales) * CORRELATION
    assert_allclose(joint.matrix, block_diag(transition.matrix, transition.matrix))
    assert_allclose(moved, joint.matrix)
    assert_allclose(joint.offset, np.tile(transition.offset, 2))
    assert_allclose(joint.cov, np.kron(cov, transition.cov), atol=1e-12)
    assert_allclose(shock_cov, joint.cov, atol=1e-12)
    assert_allclose(joint_prior.cov, np.kron(cov, prior.cov), atol=1e-12)
    assert np.isinf(joint_prior.reported_cov).sum() == 2 * np.isinf(prior.reported_cov).sum()
    assert_allclose(joint_emission.matrix, block_diag(emission.matrix, emission.matrix))
    if both.observed_states is not None:
        assert tuple(np.flatnonzero(joint_emission.matrix.any(axis=0))) == both.observed_states
    assert len(set(both.shock_names)) == 2 * len(one.shock_names)


@pytest.mark.slow
def test_a_var_reaches_the_exact_likelihood_in_any_units():
    ys = GROWTH.copy()
    ys[10, 0] = ys[50] = np.nan
    peer = VARMAX(ys, order=(2, 0))
    fit = sj.fit(sj.VAR(order=2, channels=3), ys)
    assert fit.converged and np.isfinite(fit.standard_errors.coefficients).all()
    assert fit.log_likelihood >= peer.fit(disp=False, maxiter=10).llf

    model = jax.tree.map(np.asarray, fit.model)
    root = np.linalg.cholesky(np.outer(model.scale, model.scale) * model.correlation)
    intercept = (np.eye(3) - model.coefficients.sum(axis=0)) @ model.mean
    params = np.r_[intercept, np.hstack(model.coefficients).ravel(), root[np.tril_indices(3)]]
    assert_allclose(fit.log_likelihood, peer.loglike(params), rtol=1e-9)
    assert np.abs(peer.score(params)).max() < 1e-2

    units = np.array([1e-4, 1.0, 1e4])
    rescaled = sj.fit(sj.VAR(order=2, channels=3), (ys + 1000) * units)
    shift = np.log(units) @ np.sum(~np.isnan(ys), axis=0)
    assert rescaled.converged
    assert_allclose(rescaled.log_likelihood + shift, fit.log_likelihood, atol=1e-5)


@pytest.mark.slow
def test_a_var_stays_stationary_on_trending_data():
    fit = sj.fit(sj.VAR(order=2, channels=3), LEVELS[1:])
    companion = autoregression.companion_matrix(fit.model.coefficients)
    assert 0.99 < np.abs(np.linalg.eigvals(companion)).max() < 1
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.slow
def test_a_dynamic_factor_model():
    ys = GROWTH - GROWTH.mean(axis=0)
    model = sj.LinearGaussian(
        transition=[[sj.Free(0.5), sj.Free(0.0)], [1.0, 0.0]],
        noise_input=[[1.0], [0.0]],
        transition_cov=sj.Fixed(1.0),
        observation=sj.Free([[0.5, 0.0]] * 3, where=[True, False]),
        observation_cov=np.ones(3),
        initial_cov="stationary",
    )
    fit = sj.fit(model, ys)
    peer = DynamicFactor(ys, k_factors=1, factor_order=2)
    assert fit.log_likelihood >= peer.fit(disp=False, maxiter=100).llf - 1e-4
    found = fit.model
    params = np.r_[found.observation[:, 0], found.observation_cov, found.transition[0]]
    assert_allclose(fit.log_likelihood, peer.loglike(params), rtol=1e-7)


def test_correlated_levels_are_at_a_maximum_of_the_likelihood_of_statsmodels():
    model = sj.LocalLevel(channels=3, correlated=True) + sj.Noise(channels=3)
    fit = sj.fit(model, LEVELS)
    level = fit.model["level"]
    peer = MLEModel(LEVELS, k_states=3, initialization="diffuse")
    peer["design"] = peer["transition"] = peer["selection"] = np.eye(3)

    def log_likelihood(root, noise):
        peer["state_cov"], peer["obs_cov"] = root @ root.T, np.diag(noise**2)
        return peer.ssm.loglikeobs()[1:].sum()

    root = np.linalg.cholesky(np.outer(level.scale, level.scale) * level.correlation)
    noise = np.asarray(fit.model["noise"].scale)
    assert fit.converged
    assert_allclose(fit.log_likelihood, log_likelihood(root, noise), rtol=1e-7)
    for change in 0.01 * np.random.default_rng(0).normal(size=(20, 4, 3)):
        assert log_likelihood(root + change[:3], noise + change[3]) < fit.log_likelihood


def test_a_stationary_start_beside_a_diffuse_state():
    model = sj.LinearGaussian(
        transition=[[1.0, 1.0], [0.0, 0.8]],
        transition_offset=[0.0, 0.4],
        transition_cov=[1.0, 0.36],
        observation=[[1.0, 0.0]],
        observation_cov=1.0,
        initial_cov="stationary",
        diffuse=[True, False],
    )
    assert_allclose(model.prior().mean[1], 2.0)
    assert_allclose(model.prior().reported_cov, [[np.inf, 0], [0, 1]])
    with pytest.raises(ValueError, match="stationary start"):
        sj.em(model, np.arange(5.0))


_there_and_back = jax.jit(
    lambda matrices: (
        coefficients := autoregression.stationary_coefficients(matrices),
        autoregression.unconstrained_coefficients(coefficients),
    )
)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_any_matrices_give_a_stationary_process_and_come_back(seed):
    matrices = np.random.default_rng(seed).normal(size=(3, 2, 2))
    coefficients, back = _there_and_back(matrices)
    companion = np.vstack([np.hstack(coefficients), np.eye(4, 6)])
    assert np.abs(np.linalg.eigvals(companion)).max() < 1
    assert_allclose(back, matrices, atol=1e-7)


def stationary(**changes):
    matrices = {"transition": 0.5, "transition_cov": 1.0, "observation": 1.0}
    return sj.LinearGaussian(**matrices | changes, observation_cov=1.0, initial_cov="stationary")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.LocalLevel([1.0, 2.0], channels=3), "each of the 3 channels"),
        (lambda: sj.LocalLevel([1.0, 2.0]), "pass `channels`"),
        (lambda: sj.LocalLevel(correlated=True), "One channel"),
        (lambda: sj.LocalLevel(channels=3, correlated=CORRELATION), r"shape \(3, 3\)"),
        (lambda: sj.Noise(channels=2, correlated=2 * CORRELATION), "ones on its diagonal"),
        (lambda: sj.LocalLevel(channels=2) + sj.Seasonal(4), "equally many channels"),
        (lambda: sj.VAR(2), "how many `channels`"),
        (lambda: sj.VAR(0, 2), "`order`"),
        (lambda: sj.VAR(2, coefficients=np.zeros((2, 2))), "a square matrix for each lag"),
        (lambda: sj.VAR(coefficients=np.eye(2)), "stationary"),
        (lambda: stationary(transition=1.0), "modulus 1"),
        (lambda: stationary(transition=sj.PerStep(np.zeros(3))), "varies by step"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
