import functools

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


def over_keys(run):
    return jax.lax.map(run, jax.random.split(KEY, RUNS))


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
def skew_t_runs(parameters, ys, threshold):
    """Gradients and results. With no skew and no location the noise is Student's t."""

    def log_likelihood(parameters, key):
        q, r, df, skew, location, correlation = parameters
        family = noise.SkewT(df, skew=skew, location=location)
        method = sj.RBPF(
            200, observation_noise=family, correlation=correlation, resample_below=threshold
        )
        model = unit_level(transition_cov=q**2, observation_cov=r**2)
        result = sj.filter(model, ys, method=method, key=key)
        return result.log_likelihood, result

    return over_keys(lambda key: jax.grad(log_likelihood, has_aux=True)(parameters, key))


def student_t_runs(df, ys, threshold=0.5):
    ys = np.append(ys, np.full(len(YS) - len(ys), np.nan))
    return skew_t_runs(np.array([1.0, 1.0, df, 0.0, 0.0, 0.0]), ys, threshold)[1]


def test_gaussian_noise_gives_the_kalman_filter():
    model, ys = TestContract().model(), TestContract().data()
    method = sj.RBPF(3, observation_noise=noise.Gaussian())
    ours = sj.filter(model, ys, method=method, key=KEY)
    assert_same(ours[:5], sj.filter(model, ys)[:5])
    assert_allclose(ours.info.effective_sample_size, 3)


@pytest.mark.slow
def test_student_t_and_skew_t_match_a_grid_in_value_and_gradient():
    def grid(q, r, df, skew, location):
        density = skew_t(df, skew, location)
        return grid_filter(YS, [lambda e: density(e / r) / r], [stats.norm(0, q).pdf])

    for point in np.array([[0.7, 0.8, 3.0, 0.0, 0.0], [0.7, 0.8, 5.0, -1.0, 0.5]]):
        gradients, result = skew_t_runs(np.append(point, 0), YS, 0.5)
        assert_matches(result, grid(*point))
        steps = 1e-4 * np.eye(5)
        rises = [grid(*point + h).log_likelihood - grid(*point - h).log_likelihood for h in steps]
        assert_unbiased(gradients[:, :5], np.array(rises) / 2e-4, bias=0.02)


def sticky(masses, correlation):
    """A sticky chain stays one when its law is replaced by quadrature nodes."""
    return correlation * np.eye(len(masses)) + (1 - correlation) * masses / masses.sum()


@pytest.mark.slow
def test_the_gradient_in_the_correlation_matches_a_grid():
    v = np.geomspace(0.05, 1e5, 30)
    noises, masses = (
        [stats.norm(0, each**0.5).pdf for each in v],
        v * stats.invgamma(2, 0, 2).pdf(v),
    )
    below, grid, above = (
        grid_filter(YS, noises, switching=sticky(masses, r), start=masses / masses.sum())
        for r in (0.499, 0.5, 0.501)
    )
    gradients, result = skew_t_runs(np.array([1, 1, 4, 0, 0, 0.5]), YS, 0.5)
    assert_matches(result, grid)
    assert_unbiased(gradients[:, 5], (above.log_likelihood - below.log_likelihood) / 0.002, 0.02)


@pytest.mark.slow
def test_persistent_mixture_and_skewed_process_noise_match_a_grid():
    weights, correlation = np.array([0.8, 0.2]), 0.6
    method = sj.RBPF(
        200,
        observation_noise=noise.GaussianMixture(weights, [0.7, 3], locations=[0, -1]),
        transition_noise=noise.GeneralizedHyperbolic(0.7, psi=2, chi=1, skew=0.5, location=-0.3),
        correlation=correlation,
        smoothing_paths=16,
    )
    v = np.geomspace(0.03, 20, 14)
    masses = v * stats.geninvgauss(0.7, 2**0.5, scale=0.5**0.5).pdf(v)
    laws = weights, masses / masses.sum()
    grid = grid_filter(
        YS,
        [law.pdf for law in (stats.norm(0, 0.7), stats.norm(-1, 3)) for _ in v],
        2 * [stats.norm(0.5 * each - 0.3, each**0.5).pdf for each in v],
        np.kron(*(sticky(law, correlation) for law in laws)),
        np.kron(*laws),
    )
    result = over_keys(lambda key: sj.smooth(unit_level(), YS, method=method, key=key))
    assert_unbiased(np.exp(result.log_likelihood - grid.log_likelihood), 1)
    assert_unbiased(result.mean[..., 0], grid.smoothed_mean, bias=0.02)
    square = result.cov[..., 0, 0] + (result.mean[..., 0] - grid.smoothed_mean) ** 2
    assert_unbiased(square / grid.smoothed_variance, 1, bias=0.03)


@pytest.mark.slow
def test_autoregressive_kernels_match_plain_monte_carlo(rng):
    size, r = 400_000, 0.6
    mean, variance, weight = np.zeros(size), np.ones(size), np.ones(size)
    scale, shock = 3 / rng.gamma(3, size=size), rng.exponential(size=size)
    for t, y in enumerate(YS):
        c = 2 * r / (1 - r)
        scale = (3 + rng.gamma(c, size=size) * scale) / rng.gamma(3 + c, size=size)
        shock = rng.gamma(1 + rng.poisson(shock * r / (1 - r))) * (1 - r)
        variance = variance + shock * (t > 0)
        if not np.isnan(y):
            total = variance + scale
            weight = weight * np.exp(-((y - mean) ** 2) / total / 2) / np.sqrt(2 * np.pi * total)
            mean, variance = mean + variance / total * (y - mean), variance * scale / total
    families = {"observation_noise": noise.StudentT(6), "transition_noise": noise.Laplace()}
    method = sj.RBPF(200, **families, correlation=r, kernel="autoregressive")
    found = over_keys(lambda key: sj.log_likelihood(unit_level(), YS, method=method, key=key))
    ratios = weight / weight.mean()
    assert_unbiased(np.exp(found) / weight.mean(), 1, bias=4 * ratios.std() / size**0.5)


@pytest.mark.slow
def test_a_huge_outlier_collapses_only_the_bootstrap():
    ys = np.where(YS == -5, 100, YS)
    grid, guided = grid_filter(ys, [stats.t(4).pdf]), student_t_runs(4, ys)
    assert_matches(guided, grid)
    assert guided.info.effective_sample_size[:, 3].min() > 100
    assert np.median(guided.info.observation_mixing[:, 3]) > 2000

    method = sj.RBPF(200, proposal="bootstrap")
    runs = jax.jit(
        lambda ys: over_keys(lambda k: sj.filter(unit_level(), ys, method=method, key=k))
    )
    assert np.median(runs(ys).info.effective_sample_size[:, 3]) < 1.1
    assert np.median(runs(ys).log_likelihood) < grid.log_likelihood - 50
    ys = np.where(YS == -5, -2, YS)
    assert_matches(runs(ys), grid_filter(ys, [stats.t(4).pdf]))


@pytest.mark.parametrize("threshold", [0.0, 0.99, 1.0])
@pytest.mark.slow
def test_the_likelihood_is_unbiased_at_any_threshold_and_after_missing_rows(threshold):
    result = student_t_runs(1e8, [1, 2], threshold)
    assert_allclose(np.exp(result.log_likelihood).mean(), np.exp(-3.342596), rtol=1e-5)
    result = student_t_runs(1e8, [np.nan, np.nan, 1], threshold)
    assert_allclose([result.mean[:, 2, 0], result.cov[:, 2, 0, 0]], 0.75, rtol=1e-4)
    assert_matches(student_t_runs(3, YS, threshold), grid_filter(YS, [stats.t(3).pdf]))


def test_forecasts_have_the_exact_variance_of_the_noise():
    assert_allclose(student_t_runs(4, []).expected_cov[0, :, 0, 0], 1 + np.arange(8) + 4 / (4 - 2))


@pytest.mark.slow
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


@pytest.mark.slow
def test_smoothing_a_diffuse_trend_with_almost_gaussian_noise_is_exact():
    model = sj.LocalLinearTrend(0.3, 0.1) + sj.Noise(1.0)
    method = sj.RBPF(8, transition_noise=noise.Slash(1e9), per_component=True, proposal="bootstrap")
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
