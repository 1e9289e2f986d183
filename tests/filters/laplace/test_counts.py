"""Counts against SciPy's distributions, a grid filter, and statsmodels' regressions."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import ssjax as sj
from ssjax.core.series import Series
from ssjax.math.counts import laws, normal_signal
from tests.contract import HALF, KEY, MethodContract, assert_same
from tests.grid_filter import grid_filter
from tests.oracles import unit_level

LEVEL = unit_level(transition_cov=0.04, observation_cov=0.0)
_rng = np.random.default_rng(0)
COUNTS = _rng.poisson(np.exp(0.5 + 0.2 * _rng.normal(size=120).cumsum())).astype(float)
COUNTS[[17, 60, 61]] = np.nan
GRID = grid_filter(
    COUNTS,
    None,
    [stats.norm(0, 0.2).pdf],
    reach=8,
    likelihood=lambda y, level: stats.poisson.pmf(y, np.exp(level)),
)

LAWS = {
    "poisson": (laws.PoissonLaw(np.float64(2)), lambda x: stats.poisson(2 * np.exp(x))),
    "negative binomial": (
        laws.NegativeBinomialLaw(np.float64(2), np.float64(0.4)),
        lambda x: stats.nbinom(2.5, 1 / (1 + 0.8 * np.exp(x))),
    ),
    "binomial": (laws.BinomialLaw(np.float64(60)), lambda x: stats.binom(60, special.expit(x))),
}


class TestContract(MethodContract):
    has_units = False

    def method(self, unit=1.0):
        return sj.Laplace()

    def model(self, unit=1.0):
        """The signals have correlated noise of their own."""
        return super().model(unit / 2) + sj.NegativeBinomial(0.2, exposure=2.0)

    def data(self):
        ys = super().data()
        return np.where(np.isnan(ys), ys, np.random.default_rng(1).poisson(3, (2 * HALF, 2)))


@jax.jit
def of_one_count(law, count, mean, variance):
    pseudo, log_probability = normal_signal.matched_observation(law, count, mean, variance, False)
    gain = variance / (variance + pseudo.variance)
    posterior = mean + gain * (pseudo.value - mean), gain * pseudo.variance
    return log_probability, *posterior, normal_signal.quantile(law, mean, variance, 0.9)


@pytest.mark.parametrize("name", LAWS)
@given(st.integers(0, 60), st.floats(-3, 3), st.floats(-3, 0.7))
def test_one_count_against_a_fine_grid(name, count, mean, log_deviation):
    law, distribution = LAWS[name]
    deviation = np.exp(log_deviation)
    x, width = np.linspace(-25, 25, 20_001, retstep=True)
    prior = stats.norm.logpdf(x, mean, deviation) + np.log(width)
    joint = prior + distribution(x).logpmf(count)
    weights = special.softmax(joint)
    centre = weights @ x
    *found, quantile = of_one_count(law, float(count), mean, deviation**2)
    expected = [special.logsumexp(joint), centre, weights @ (x - centre) ** 2]
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    below, reached = (np.exp(prior) @ distribution(x).cdf(k) for k in (quantile - 1, quantile))
    assert below < 0.9 + 1e-5 and reached >= 0.9 - 1e-5


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_draws_agree(name, rng):
    law = jax.tree.map(lambda x: np.full(2, x), LAWS[name][0])
    mean, cov = np.array([0.5, -0.5]), np.array([[0.3, 0.2], [0.2, 0.4]])
    drawn = jax.jit(type(law).draw)(law, KEY, rng.multivariate_normal(mean, cov, 200_000))
    expected, expected_cov = jax.jit(type(law).moments)(law, mean, cov)
    assert_allclose(drawn.mean(axis=0), expected, rtol=0.01)
    assert_allclose(np.cov(drawn.T), expected_cov, rtol=0.04)


def test_large_counts_keep_their_digits_in_float32():
    law = laws.PoissonLaw(np.float32(1))
    signal = np.float32(np.log(1.001e6))
    found = jax.jit(law.log_probability)(np.float32(1e6), signal)
    assert_allclose(found, stats.poisson.logpmf(1e6, np.exp(float(signal))), atol=2e-3)


def test_the_filter_and_its_likelihood_are_those_of_a_grid():
    result = sj.filter(LEVEL + sj.Poisson(), COUNTS)
    assert abs(sj.log_likelihood(LEVEL + sj.Poisson(), COUNTS) - GRID.log_likelihood) < 0.1
    assert abs(result.log_likelihood - GRID.log_likelihood) < 0.3
    # Its first row is exact. Later ones start from a Gaussian, where the grid's belief is skewed.
    assert_allclose([result.mean[0, 0], result.cov[0, 0, 0]], [GRID.mean[0], GRID.variance[0]])
    assert np.sqrt(np.mean((result.mean[:, 0] - GRID.mean) ** 2 / GRID.variance)) < 0.1
    particles = sj.filter(LEVEL + sj.Poisson(), COUNTS, method=sj.Bootstrap(4000), key=KEY)
    assert abs(particles.log_likelihood - GRID.log_likelihood) < 0.5


def test_importance_sampling_converges_to_the_grid_and_the_mode_does_not():
    def error(smoothed):
        errors = (smoothed.mean[:, 0] - GRID.smoothed_mean) ** 2 / GRID.smoothed_variance
        return np.sqrt(errors.mean())

    mode = sj.smooth(LEVEL + sj.Poisson(), COUNTS)
    sampled = sj.smooth(LEVEL + sj.Poisson(), COUNTS, method=sj.Laplace(draws=20_000), key=KEY)
    assert mode.ok and sampled.ok
    assert error(sampled) < 0.02 < error(mode) < 0.2
    assert_allclose(sampled.cov[:, 0, 0], GRID.smoothed_variance, rtol=0.1)
    assert_allclose(mode.log_likelihood, sj.log_likelihood(LEVEL + sj.Poisson(), COUNTS))
    assert abs(sampled.log_likelihood - GRID.log_likelihood) < 0.03


def test_the_mode_of_a_regression_is_that_of_a_generalised_linear_model(rng):
    inputs = np.column_stack([np.ones(80), rng.normal(size=80), rng.integers(1, 9, 80)])
    ys = rng.poisson(inputs[:, 2] * np.exp(inputs[:, :2] @ [-1.0, 0.5]))
    model = sj.Regression(inputs=["one", "x"]) + sj.Poisson(exposure="size")
    peer = sm.GLM(ys, inputs[:, :2], sm.families.Poisson(), exposure=inputs[:, 2]).fit(tol=1e-12)
    smoothed = sj.smooth(model, ys, inputs=inputs)
    assert_allclose(smoothed.mean[0], peer.params, atol=1e-7)
    assert_allclose(smoothed.cov[0], peer.cov_params(), atol=1e-7)
    assert_allclose(smoothed.fitted[:, 0], peer.fittedvalues, rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="no mode"):
        assert not sj.smooth(model, 0 * ys, inputs=inputs).ok


@pytest.mark.slow
def test_intervals_and_paths_cover_as_they_should():
    model = unit_level(transition_cov=0.01, observation_cov=0.0) + sj.Poisson(exposure=40.0)

    def one(key):
        ys = sj.simulate(model, 12, key=key).observations
        ahead = sj.forecast(model, ys[:10], 2, level=0.9, draws=20, key=key)
        return ys[10:], ahead.lower, ahead.upper, ahead.paths

    truth, lower, upper, paths = jax.jit(jax.vmap(one))(jax.random.split(KEY, 1000))
    assert lower.min() >= 0 and np.all(lower % 1 == 0) and np.all(paths % 1 == 0)
    # Whole numbers hold a little more than the level, and without their ends a little less.
    assert (
        np.mean((lower < truth) & (truth < upper))
        < 0.9
        < np.mean((lower <= truth) & (truth <= upper))
        < 0.94
    )
    below = np.mean(paths.sum(axis=2) < truth.sum(axis=1)[:, None], axis=1)
    assert abs(below.mean() - 0.5) < 0.03 and abs(below.var() - 1 / 12) < 0.01


def test_fit_finds_the_peak_of_the_grid_likelihood():
    assert COUNTS[0] > 0
    fit = sj.fit(sj.LocalLevel() + sj.Poisson(), COUNTS)
    scale = fit.parameters["level.scale"]

    def on_grid(scale):
        """Given the first count, under a flat prior."""
        x, width = np.linspace(-8, 8, 401, retstep=True)
        moves = width * stats.norm.pdf(x[:, None], x, scale)
        mass, total = special.softmax(stats.poisson.logpmf(COUNTS[0], np.exp(x))), 0.0
        for y in COUNTS[1:]:
            mass = moves @ mass * (1 if np.isnan(y) else stats.poisson.pmf(y, np.exp(x)))
            mass, total = mass / mass.sum(), total + np.log(mass.sum())
        return total

    assert fit.converged and abs(fit.log_likelihood - on_grid(scale)) < 0.1
    assert on_grid(scale) > max(on_grid(0.95 * scale), on_grid(1.05 * scale))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.filter(LEVEL + sj.Poisson(), [1, -2]), "negative at row 1"),
        (lambda: sj.filter(LEVEL + sj.Poisson(), [1, 0.5]), "not a whole number at row 1"),
        (lambda: sj.filter(LEVEL + sj.Binomial([3, 2]), [3, 3]), "exceeds .* at row 1"),
        (lambda: sj.filter(LEVEL + sj.Poisson([1, 0]), [3, 3]), "`exposure` of zero at row 1"),
        (lambda: sj.filter(LEVEL + sj.Poisson("n"), [3], inputs=[-1]), "`exposure` is negative"),
        (lambda: sj.forecast(LEVEL + sj.Poisson([1, 2]), [3, 3], 1), "any forecast steps"),
        (lambda: sj.filter(LEVEL + sj.Poisson(), [1], method=sj.ACM2()), "Use `Laplace"),
        (lambda: sj.filter(LEVEL, [1], method=sj.Laplace()), "Use `Kalman"),
        (lambda: sj.smooth(LEVEL + sj.Poisson(), [1], method=sj.Laplace(10)), "pass `key"),
        (lambda: LEVEL + sj.Poisson() + sj.Binomial(), "one count family"),
        (lambda: LEVEL + sj.Poisson(np.ones((5, 2))), "2 values in a row"),
        (lambda: sj.Binomial(2.5), "whole numbers"),
        (lambda: sj.NegativeBinomial(0.0), "positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_step_checks_the_count_of_a_parametric_model():
    model = sj.Parametric(
        lambda log_scale: sj.LocalLevel(jax.numpy.exp(log_scale)) + sj.Poisson(), 0.0
    )
    with pytest.raises(ValueError, match=r"negative|whole"):
        sj.Laplace().step(model, sj.Laplace().init(model), -1.0)


def test_the_provisional_smoother_finds_the_same_mode():
    model = sj.LocalLinearTrend(0.1, 0.01) + sj.Poisson()
    beliefs, forward = jax.jit(sj.Laplace().provisional_smoothing)(model, Series(COUNTS[:, None]))
    exact = jax.jit(sj.smooth)(model, COUNTS)
    assert forward.ok
    assert_same(
        (beliefs.mean, beliefs.cov, forward.log_likelihood),
        (exact.mean, exact.cov, exact.log_likelihood),
    )
