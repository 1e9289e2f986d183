import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.core.series import Series
from ssjax.learning.fit import _planned_loss
from ssjax.learning.objective import FitProblem
from ssjax.models.parameters import unwrap
from tests.contract import assert_same

LENGTH = 300


def value_and_gradient(model, ys):
    def total(model):
        return sj.Kalman().provisional_objective(model, Series(ys=ys[:, None]))

    return jax.jit(jax.value_and_grad(total, has_aux=True))(model)


@pytest.mark.parametrize(
    "model",
    [
        sj.LocalLinearTrend(0.3, 0.05) + sj.Seasonal(12, 0.1) + sj.Noise(0.0),
        sj.LocalLevel(0.3) + sj.Cycle(7.3, 0.2, damping=None) + sj.Noise(1.0),
    ],
    ids=["a season with no noise", "a learned diffuse period"],
)
@pytest.mark.slow
def test_it_equals_the_exact_likelihood_and_its_gradient(rng, model):
    ys = np.where(rng.uniform(size=LENGTH) < 0.2, np.nan, rng.normal(size=LENGTH))
    (value, reliable), slopes = value_and_gradient(model, ys)
    expected, expected_slopes = jax.value_and_grad(sj.log_likelihood)(model, ys)
    assert reliable
    assert_allclose(value, expected, rtol=1e-10)
    assert_allclose(jax.tree.leaves(slopes), jax.tree.leaves(expected_slopes), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_it_disowns_a_long_harmonic_season_and_fit_goes_the_exact_way(rng):
    model = sj.LocalLevel(0.1) + sj.Seasonal(365, sj.Fixed(0.0), harmonics=2) + sj.Noise(1.0)
    ys = rng.normal(size=100)
    _, reliable = sj.Kalman().provisional_objective(model, Series(ys=ys[:, None]))
    assert not reliable
    fitted = sj.fit(model, ys, standard_errors=False)
    assert fitted.converged
    assert_allclose(fitted.log_likelihood, sj.log_likelihood(fitted.model, ys), rtol=1e-9)


def test_it_disowns_a_start_that_outlasts_its_head(rng):
    ys = np.where(np.arange(LENGTH) < 280, np.nan, rng.normal(size=LENGTH))
    model = sj.LocalLevel(0.3) + sj.Noise(1.0)
    _, reliable = sj.Kalman().provisional_objective(model, Series(ys=ys[:, None]))
    assert not reliable


def two_channels():
    return sj.LocalLinearTrend([0.3, 0.1], [0.05, 0.02], channels=2) + sj.Noise([1.0, 0.5])


CONSTANT_MODELS = {
    "season": lambda: sj.LocalLinearTrend(0.3, 0.05) + sj.Seasonal(12, 0.1) + sj.Noise(0.7),
    "airline": lambda: sj.ARIMA((0, 1, 1), (0, 1, 1, 4)),
    "two channels": two_channels,
    "offsets": lambda: (
        sj.LocalLevel(0.3)
        + sj.LinearGaussian(
            transition=0.6,
            transition_cov=1.0,
            observation=0.5,
            observation_cov=0.4,
            transition_offset=sj.Free(0.2),
            observation_offset=sj.Free(1.0),
            initial_mean=sj.Free(0.3),
            initial_cov=sj.Free(2.0),
        )
    ),
}


def gappy(rng, model, length=70):
    ys = np.cumsum(rng.normal(size=(length, model.channels)), axis=0)
    return np.where(rng.uniform(size=ys.shape) < 0.2, np.nan, ys)


@pytest.mark.parametrize("name", CONSTANT_MODELS)
def test_the_disturbance_smoothers_gradient_is_the_filters(rng, name):
    model = CONSTANT_MODELS[name]()
    ys = gappy(rng, model)
    problem = FitProblem(model=model, method=sj.Kalman(), data=Series(ys=jax.device_put(ys[None])))
    params = rng.normal(size=problem.coordinates.size) / 4
    assert problem.has_fixed_matrices(params)
    _, loss = _planned_loss(problem, None)
    expected = jax.jit(jax.value_and_grad(problem.loss))(params, None)
    assert_same(loss.value_and_grad(params, None), expected, 1e-9)


@pytest.mark.parametrize(
    "part", [sj.Cycle(7.3, 0.2, damping=0.9), sj.ARMA(ar=[0.5]), sj.GP(sj.kernels.Matern12(3.0))]
)
def test_a_learned_matrix_is_left_to_automatic_differentiation(part):
    data = Series(ys=np.zeros((1, 5, 1)))
    problem = FitProblem(model=sj.LocalLevel() + part, method=sj.Kalman(), data=data)
    assert not problem.has_fixed_matrices(np.zeros(problem.coordinates.size))


def smoothed_provisionally(model, ys):
    return jax.jit(sj.Kalman().provisional_smoothing)(unwrap(model), Series(ys=ys))


@pytest.mark.parametrize("name", CONSTANT_MODELS)
@pytest.mark.slow
def test_the_provisional_smoother_is_the_exact_one(rng, name):
    model = CONSTANT_MODELS[name]()
    ys = gappy(rng, model) + 1e4
    beliefs, forward = smoothed_provisionally(model, ys)
    exact = jax.jit(sj.smooth)(model, ys)
    assert forward.ok
    assert_allclose(forward.log_likelihood, exact.log_likelihood, rtol=1e-10)
    assert_allclose(beliefs.mean, exact.mean, atol=1e-8)
    assert_allclose(beliefs.cov, exact.cov, atol=1e-10)


@pytest.mark.parametrize(
    ("scales", "observed"),
    [
        ((0.3, 0.05, 1.0), slice(1)),
        ((0.3, 0.05, 0.0), slice(None)),
        ((1e-3, 1.0, 1e-3), np.r_[:5, 65:70]),
    ],
    ids=["a slope that is never identified", "a first cell with no variance", "a long gap"],
)
@pytest.mark.slow
def test_a_smoother_that_disowns_its_result_gives_way(rng, scales, observed):
    model = sj.LocalLinearTrend(*scales[:2]) + sj.Noise(scales[2])
    ys = np.full((70, 1), np.nan)
    ys[observed] = rng.normal(size=ys.shape)[observed]
    assert not smoothed_provisionally(model, ys)[1].ok
    assert_same(sj.smooth(model, ys), jax.jit(sj.smooth)(model, ys))
