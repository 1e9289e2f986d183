import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssjax as sj
from tests.contract import KEY, MethodContract, assert_same
from tests.grid_filter import grid_filter, mixture_density
from tests.oracles import unit_level

noise = sj.noise
YS = np.array([0.3, np.nan, 1.1, -5.0, 0.4, 0.9, 3.5, 3.0])
RUNS = 400


class TestContract(MethodContract):
    gradient = "finite"
    float32_tolerance = 0.1

    def method(self, unit=1.0):
        return sj.RBPF(correlation=0.3)


def skew_t(df, skew, location):
    return mixture_density(stats.invgamma(df / 2, scale=df / 2), skew, location)


def assert_unbiased(samples, exact, bias=0.0):
    """The mean is within four standard errors, and those are small enough to mean something."""
    samples = np.asarray(samples)
    error = samples.std(axis=0) / len(samples) ** 0.5
    assert np.all(error < 0.03 * np.maximum(np.abs(exact), 1))
    assert np.all(np.abs(samples.mean(axis=0) - exact) < 4 * error + bias)


def assert_matches(result, grid):
    """Weighted by the likelihood estimate, a particle filter is unbiased at any size."""
    ratio = np.exp(result.log_likelihood - grid.log_likelihood)
    assert_unbiased(ratio, 1)
    assert_unbiased(ratio * (result.mean[:, -1, 0] - grid.mean[-1]), 0)
    assert_unbiased(result.mean[..., 0], grid.mean, bias=0.02)
    assert_unbiased(result.cov[..., 0, 0] / grid.variance, 1, bias=0.03)


@jax.jit
def many_runs(method, ys):
    def run(key):
        return sj.filter(unit_level(), ys, method=method, key=key)

    return jax.lax.map(run, jax.random.split(KEY, RUNS))


def test_gaussian_noise_gives_the_kalman_filter():
    model, ys = TestContract().model(), TestContract().data()
    method = sj.RBPF(3, observation_noise=noise.Gaussian())
    ours = sj.filter(model, ys, method=method, key=KEY)
    assert_same(ours[:5], sj.filter(model, ys)[:5])
    assert_allclose(ours.info.effective_sample_size, 3)


def test_student_t_and_skew_t_match_a_grid_in_value_and_gradient():
    def log_likelihood(parameters, key):
        q, r, df, skew, location = parameters
        method = sj.RBPF(200, observation_noise=noise.SkewT(df, skew=skew, location=location))
        model = unit_level(transition_cov=q**2, observation_cov=r**2)
        result = sj.filter(model, YS, method=method, key=key)
        return result.log_likelihood, result

    def grid(q, r, df, skew, location):
        density = skew_t(df, skew, location)
        return grid_filter(YS, [lambda e: density(e / r) / r], stats.norm(0, q).pdf)

    @jax.jit
    def runs(parameters):
        gradient = jax.grad(log_likelihood, has_aux=True)
        return jax.lax.map(lambda key: gradient(parameters, key), jax.random.split(KEY, RUNS))

    for point in np.array([[0.7, 0.8, 3.0, 0.0, 0.0], [0.7, 0.8, 5.0, -1.0, 0.5]]):
        gradients, result = runs(point)
        assert_matches(result, grid(*point))
        steps = 1e-4 * np.eye(5)
        rises = [grid(*point + h).log_likelihood - grid(*point - h).log_likelihood for h in steps]
        assert_unbiased(gradients, np.array(rises) / 2e-4, bias=0.02)


def test_persistent_mixture_and_skewed_process_noise_match_a_grid():
    weights, correlation = np.array([0.8, 0.2]), 0.6
    method = sj.RBPF(
        200,
        observation_noise=noise.GaussianMixture(weights, [0.7, 3], locations=[0, -1]),
        transition_noise=noise.GeneralizedHyperbolic(0.7, psi=2, chi=1, skew=0.5, location=-0.3),
        correlation=correlation,
        smoothing_paths=4,
    )
    grid = grid_filter(
        YS,
        [stats.norm(0, 0.7).pdf, stats.norm(-1, 3).pdf],
        stats.genhyperbolic(0.7, 1.5, 0.5, loc=-0.3).pdf,
        correlation * np.eye(2) + (1 - correlation) * weights,
        weights,
    )
    keys = jax.random.split(KEY, RUNS)
    result = jax.lax.map(lambda key: sj.smooth(unit_level(), YS, method=method, key=key), keys)
    assert_unbiased(np.exp(result.log_likelihood - grid.log_likelihood), 1)
    assert_unbiased(result.mean[..., 0], grid.smoothed_mean, bias=0.02)
    square = result.cov[..., 0, 0] + (result.mean[..., 0] - grid.smoothed_mean) ** 2
    assert_unbiased(square / grid.smoothed_variance, 1, bias=0.03)


def test_a_huge_outlier_collapses_only_the_bootstrap():
    """The two proposals also agree under the autoregressive kernel, which no grid here covers."""
    methods = [
        sj.RBPF(100, correlation=correlation, kernel="autoregressive", proposal=proposal)
        for correlation in (0.0, 0.5)
        for proposal in ("guided", "bootstrap")
    ]
    ys = np.where(YS == -5, 100, YS)
    grid = grid_filter(ys, [stats.t(4).pdf])
    guided, bootstrap = (many_runs(method, ys) for method in methods[:2])
    assert_matches(guided, grid)
    assert guided.info.effective_sample_size[:, 3].min() > 50
    assert np.median(guided.info.observation_mixing[:, 3]) > 2000
    assert np.median(bootstrap.info.effective_sample_size[:, 3]) < 1.1
    assert np.median(bootstrap.log_likelihood) < grid.log_likelihood - 50

    guided, bootstrap = (many_runs(method, YS).log_likelihood for method in methods[2:])
    assert_unbiased(np.exp(guided - guided.mean()) - np.exp(bootstrap - guided.mean()), 0)


@pytest.mark.parametrize("threshold", [0.0, 0.99, 1.0])
def test_the_likelihood_is_unbiased_at_any_threshold_and_after_leading_gaps(threshold):
    method = sj.RBPF(
        observation_noise=noise.StudentT(1e8), kernel="autoregressive", resample_below=threshold
    )
    result = many_runs(method, np.array([1, 2, *[np.nan] * 6]))
    assert_allclose(np.exp(result.log_likelihood).mean(), np.exp(-3.342596), rtol=1e-5)
    result = many_runs(method, np.array([np.nan, np.nan, 1, *[np.nan] * 5]))
    assert_allclose([result.mean[:, 2, 0], result.cov[:, 2, 0, 0]], 0.75, rtol=1e-4)


def test_forecasts_have_the_exact_variance_of_the_noise():
    result = many_runs(sj.RBPF(kernel="autoregressive"), np.full(8, np.nan))
    assert_allclose(result.expected_cov[0, :, 0, 0], 1 + np.arange(8) + 4 / (4 - 2))


def test_own_mixing_variables_name_the_culprit_in_a_diffuse_model():
    model = sj.LinearGaussian(
        transition=1.0,
        transition_cov=0.01,
        observation=np.ones((3, 1)),
        observation_cov=np.ones(3),
        diffuse=True,
    )
    truth = np.where(np.arange(30) < 20, 1e6, 1e6 + 50)
    ys = truth[:, None] + np.random.default_rng(0).normal(size=(30, 3))
    ys[0, 0] += 100
    ys[10, 1:] += [100, -300]
    ys[12, 1] = np.nan
    tails = noise.StudentT(3)
    method = sj.RBPF(observation_noise=tails, transition_noise=tails, per_component=True)
    result = sj.filter(model, ys, method=method, key=KEY)
    assert np.abs(result.mean[:, 0] - truth).max() < 2
    assert np.argwhere(result.info.observation_mixing > 500).tolist() == [[0, 0], [10, 1], [10, 2]]
    assert np.argwhere(result.info.transition_mixing > 500).tolist() == [[20, 0]]


def test_smoothing_a_diffuse_trend_with_almost_gaussian_noise_is_exact():
    model = sj.LocalLinearTrend(0.3, 0.1) + sj.Noise(1.0)
    method = sj.RBPF(8, transition_noise=noise.Slash(1e9), per_component=True, smoothing_paths=2)
    ours, exact = sj.smooth(model, YS, method=method, key=KEY), sj.smooth(model, YS)
    assert_same(ours[:3], exact[:3], 1e-6)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"particles": 0}, "at least 1"),
        ({"correlation": -0.1}, "at least 0 and less than 1"),
        ({"kernel": "smooth"}, "'sticky', 'autoregressive'"),
        ({"per_component": "both"}, "per_component"),
        ({"proposal": "optimal"}, "'guided', 'bootstrap'"),
        ({"resampling": "none"}, "systematic"),
        ({"resample_below": 25}, "from 0 to 1"),
        ({"observation_noise": noise.StudentT}, "must be a noise family"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.RBPF(**settings)
