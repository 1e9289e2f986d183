import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import ssjax as sj
from tests.contract import KEY, MethodContract
from tests.oracles import unit_level

YS = np.cumsum(0.5 + np.random.default_rng(0).normal(size=(30, 1)), axis=0)
YS[[0, 11]] = np.nan


def drifting_level(unit=1.0):
    """A unit local level whose drift is N(0, 1) and unknown, all times `unit`."""
    return sj.GeneralModel(
        initial=initial,
        transition=transition,
        log_density=log_density,
        transition_log_density=transition_log_density,
        observation_moments=moments,
        parameters={"drift": 0.5 * unit, "unit": unit},
        parameter_prior=parameter_prior,
        conjugate=sj.Conjugate(
            statistics={"total": 0.0, "count": 1.0, "unit": unit}, sample=sample, update=update
        ),
    )


def initial(key, parameters):
    return parameters["unit"] * jax.random.normal(key, (1,))


def transition(key, parameters, state, when):
    return state + parameters["drift"] + initial(key, parameters)


def log_density(parameters, state, y, when):
    return norm.logpdf(y, state, parameters["unit"]).sum()


def transition_log_density(parameters, state, later, when):
    return norm.logpdf(later, state + parameters["drift"], parameters["unit"]).sum()


def moments(parameters, state, when):
    return state, parameters["unit"] ** 2


def parameter_prior(key):
    return {"drift": jax.random.normal(key), "unit": 1.0}


def sample(key, known):
    spread = known["unit"] * jax.random.normal(key) / jnp.sqrt(known["count"])
    return {"drift": known["total"] / known["count"] + spread, "unit": known["unit"]}


def update(known, previous, state, y, when):
    total = known["total"] + (state - previous)[0]
    return known | {"total": total, "count": known["count"] + (when.row > 0)}


class Sampled(MethodContract):
    gradient = "finite"
    float32_tolerance = 0.3


class TestBootstrap(Sampled):
    def method(self, unit=1.0):
        return sj.Bootstrap(particles=200)


class TestAuxiliary(Sampled):
    def method(self, unit=1.0):
        return sj.Auxiliary(particles=200, resampling="stratified")


class TestStorvik(Sampled):
    gradient = None

    def model(self, unit=1.0):
        return drifting_level(unit)

    def method(self, unit=1.0):
        return sj.Storvik(particles=200)


class TestLiuWest(TestStorvik):
    def method(self, unit=1.0):
        return sj.LiuWest(particles=200)

    def test_rescaled_units(self):
        pytest.skip("the units are inside `parameter_prior`, which is the user's own function")


def augmented():
    """`drifting_level` with the drift as a second state, for the Kalman filter."""
    return sj.LinearGaussian(
        transition=[[1, 1], [0, 1]],
        transition_cov=[1.0, 0.0],
        observation=[1, 0],
        observation_cov=1.0,
        initial_cov=np.eye(2),
    )


@pytest.mark.parametrize(
    ("method", "model", "exact"),
    [
        (sj.Bootstrap, drifting_level, lambda: unit_level(transition_offset=0.5)),
        (sj.Auxiliary, *[lambda: sj.LocalLinearTrend(1.0, 0.3) + sj.Noise(1.0)] * 2),
        (sj.LiuWest, drifting_level, augmented),
        (sj.Storvik, drifting_level, augmented),
    ],
)
@pytest.mark.slow
def test_estimates_converge_to_the_kalman_filter(method, model, exact):
    """The log-likelihood's standard deviation is about `6 / sqrt(particles)` on these data."""
    size = 20_000
    found, kalman = (
        sj.filter(model(), YS, method=method(particles=size), key=KEY),
        sj.filter(exact(), YS),
    )
    assert_allclose(found.log_likelihood, kalman.log_likelihood, atol=25 / np.sqrt(size))
    assert_allclose(found.mean[:, 0], kalman.mean[:, 0], atol=0.08)
    assert_allclose(found.cov[:, 0, 0], kalman.cov[:, 0, 0], rtol=0.1)
    assert_allclose(found.expected, kalman.expected, atol=0.12)
    assert_allclose(found.expected_cov, kalman.expected_cov, rtol=0.1)
    if exact is augmented:
        assert_allclose(found.info.parameter_mean["drift"], kalman.mean[:, 1], atol=0.04)
        assert_allclose(
            found.info.parameter_deviation["drift"] ** 2, kalman.cov[:, 1, 1], rtol=0.15
        )


def test_the_likelihood_is_unbiased_at_any_threshold():
    def estimate(threshold, key):
        method = sj.Auxiliary(particles=4, resample_below=threshold)
        return jnp.exp(
            sj.log_likelihood(unit_level(), np.array([1.0, 2.0]), method=method, key=key)
        )

    keys, thresholds = jax.random.split(KEY, 20_000), jnp.array([0.0, 0.7, 1.0])
    found = jax.jit(jax.vmap(jax.vmap(estimate, (None, 0)), (0, None)))(thresholds, keys)
    errors = (found.mean(axis=1) - np.exp(-3.342596)) / found.std(axis=1) * np.sqrt(20_000)
    assert np.abs(errors).max() < 3.5


def test_missing_rows_at_the_start_and_the_score():
    def run(model, method):
        result = sj.filter(model, np.array([np.nan, np.nan, 1.0]), method=method, key=KEY)
        return result.log_likelihood, (result.mean[-1, 0], result.cov[-1, 0, 0])

    # The score's standard deviation is about `0.5 / sqrt(particles)`, a fifth of the tolerance.
    method = sj.Bootstrap(particles=200_000)
    score, moments = jax.jit(jax.grad(run, has_aux=True))(unit_level(), method)
    assert_allclose(moments, 0.75, atol=0.02)
    # The observation is N(0, S = 4), and d ll / dS is (1 / S - 1) / (2 S).
    assert_allclose([score.observation_cov[0], score.transition_cov[0] / 2], -3 / 32, atol=0.006)


def test_a_model_gets_threefry_keys_whatever_key_is_given():
    def counts(key, parameters, state, when):
        return state + jax.random.poisson(key, 0.5)

    model = sj.GeneralModel(
        initial=initial, transition=counts, log_density=log_density, parameters={"unit": 1.0}
    )
    key = jax.random.key(0, impl="rbg")
    assert sj.filter(model, YS, method=sj.Bootstrap(particles=50), key=key).ok


def storvik_likelihood(model):
    return sj.log_likelihood(model, YS, method=sj.Storvik(), key=KEY)


def broken(**changes):
    functions = {"initial": initial, "transition": transition, "log_density": log_density}
    model = sj.GeneralModel(**(functions | changes), parameters={"drift": 0.0, "unit": 1.0})
    return sj.filter(model, YS, method=sj.Bootstrap(), key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Bootstrap(particles=0), "particles"),
        (lambda: sj.Auxiliary(resampling="best"), "systematic"),
        (lambda: sj.LiuWest(shrinkage=0.0), "between 0 and 1"),
        (lambda: sj.LiuWest().init(unit_level(), key=KEY), "parameter_prior"),
        (lambda: sj.Storvik().init(unit_level(), key=KEY), "conjugate"),
        (lambda: sj.Bootstrap().init(sj.LocalLevel(), key=KEY), "observation noise"),
        (lambda: sj.filter(sj.LocalLevel(), YS, method=sj.Bootstrap(), key=KEY), "noise"),
        (lambda: sj.filter(drifting_level(), YS, method=sj.Kalman()), "linear-Gaussian"),
        (lambda: jax.grad(storvik_likelihood)(drifting_level()), "Storvik has no gradient"),
        (lambda: broken(initial=1.0), "function"),
        (lambda: broken(transition=lambda *_: jnp.zeros(2)), r"shape \(1,\)"),
        (lambda: broken(log_density=lambda *_: jnp.zeros(2)), "one number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("model", "linear", "method"),
    [
        (drifting_level(), unit_level(transition_offset=0.5), sj.Auxiliary(1000)),
        (*[sj.LocalLinearTrend(0.7, 0.2) + sj.Noise(1.0)] * 2, sj.Bootstrap(2000)),
    ],
    ids=["general", "diffuse"],
)
@pytest.mark.slow
def test_backward_simulation_agrees_with_the_kalman_smoother(model, linear, method):
    exact, found = sj.smooth(linear, YS), sj.smooth(model, YS, method=method, key=KEY)
    variances = np.diagonal(exact.cov, axis1=1, axis2=2)
    assert found.ok
    # The moments rest on 100 paths, so a mean is known to a tenth of a standard deviation.
    assert np.sqrt(np.mean((found.mean - exact.mean) ** 2 / variances)) < 0.15
    assert_allclose(np.mean(np.diagonal(found.cov, axis1=1, axis2=2) / variances), 1, atol=0.1)


def test_a_smoother_that_rests_on_few_particles_says_so():
    constant = unit_level(transition_cov=0.0, observation_cov=0.01)
    with pytest.warns(RuntimeWarning, match="moves without noise"):
        sj.smooth(constant, np.ones(30), method=sj.Bootstrap(20), key=KEY)
    with pytest.raises(TypeError, match="smooth with `Bootstrap`"):
        sj.smooth(drifting_level(), YS, method=sj.LiuWest(20), key=KEY)
