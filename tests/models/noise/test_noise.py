from itertools import pairwise

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import ssjax as sj
from ssjax.models.noise import gig
from tests.grid_filter import mixture_density

KEY = jax.random.key(0)
noise = sj.noise
FAMILIES = [
    (noise.Gaussian(), stats.norm.pdf),
    (noise.StudentT(3), stats.t(3).pdf),
    (noise.PearsonVII(5, spread=2), stats.t(5, scale=0.4**0.5).pdf),
    (noise.Cauchy(), stats.cauchy.pdf),
    (noise.Slash(1.5), mixture_density(stats.pareto(1.5))),
    (noise.VarianceGamma(5), mixture_density(stats.gamma(2.5, scale=0.4))),
    (noise.Laplace(), stats.laplace(scale=0.5**0.5).pdf),
    (
        noise.GeneralizedHyperbolic(0.7, psi=2, chi=1, skew=-0.5, location=0.3),
        stats.genhyperbolic(0.7, 1.5, -0.5, loc=0.3).pdf,
    ),
    (
        noise.SkewT(5.8, skew=-2.3, location=1.75),
        mixture_density(stats.invgamma(2.9, scale=2.9), -2.3, 1.75),
    ),
    (noise.SkewVarianceGamma(4, skew=1), mixture_density(stats.gamma(2, scale=0.5), 1)),
    (
        noise.GaussianMixture([0.7, 0.3], [1, 3], locations=[0, 2]),
        lambda x: 0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x, 2, 3),
    ),
]


@pytest.mark.parametrize("family, density", FAMILIES, ids=[type(f).__name__ for f, _ in FAMILIES])
def test_draws_and_density_match_an_independent_density(family, density):
    x = np.array([-9, -1, 0.01, 0.3, 2.5, 6])
    assert_allclose(np.exp(family.log_density(2 * x, cov=4)), density(x) / 2, rtol=1e-6)
    drawn = np.asarray(family.sample(KEY, 50_000, cov=4)) / 2
    edges = np.quantile(drawn, [0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999])
    shares = [integrate.fixed_quad(density, a, b, n=40)[0] for a, b in pairwise(edges)]
    observed = [*np.histogram(drawn, edges)[0], 100]
    expected = drawn.size * np.append(shares, 1 - np.sum(shares))
    assert stats.chisquare(observed, expected).pvalue > 1e-3


def test_a_vector_shares_one_mixing_variable(rng):
    cov, x, family = np.array([[2, 0.8], [0.8, 1]]), rng.normal(size=(5, 2)), noise.StudentT(3)
    assert_allclose(family.log_density(x, cov=cov), stats.multivariate_t(None, cov, 3).logpdf(x))
    drawn = np.asarray(family.sample(KEY, 500_000, cov=cov))
    distances = np.sum(drawn @ np.linalg.inv(cov) * drawn, axis=1)
    assert stats.kstest(distances / 2, stats.f(2, 3).cdf).pvalue > 1e-3


log_integral = jax.jit(gig.log_integral)


@given(st.floats(-20, 20), st.floats(-10, 8), st.floats(-10, 8))
def test_the_gig_integral_is_a_bessel_function(p, log_a, log_b):
    root = np.exp((log_a + log_b) / 2)
    exact = np.log(2 * special.kve(round(p, 6), root)) - root + round(p, 6) * (log_b - log_a) / 2
    assert_allclose(log_integral(round(p, 6), np.exp(log_a), np.exp(log_b)), exact, atol=1e-9)


@pytest.mark.parametrize(
    "family, kernel, law",
    [
        (noise.StudentT(20), "autoregressive", stats.invgamma(10, scale=10)),
        (noise.Laplace(), "autoregressive", stats.expon()),
        (noise.Laplace(), "sticky", stats.expon()),
        (noise.Cauchy(), "sticky", stats.invgamma(0.5, scale=0.5)),
        (noise.Slash(2), "sticky", stats.pareto(2)),
        (noise.GeneralizedHyperbolic(-1, psi=0.5, chi=0.5), "sticky", stats.geninvgauss(-1, 0.5)),
        (noise.GaussianMixture([0.8, 0.2], [1, 3]), "sticky", None),
    ],
)
def test_kernels_keep_their_marginal_and_have_the_stated_correlation(family, kernel, law):
    for correlation in (0.0, 0.7):
        chain = np.array(family.sample_mixing(KEY, 60_000, correlation=correlation, kernel=kernel))
        apart = chain[::30]
        if law is None:
            assert stats.binomtest(np.sum(apart == 9), apart.size, 0.2).pvalue > 1e-3
        else:
            assert stats.kstest(apart, law.cdf).pvalue > 1e-3
        # Some of these laws have no variance, but a sticky chain correlates any function alike.
        chain = np.log(chain) if kernel == "sticky" else chain
        found = [np.corrcoef(chain[lag:], chain[:-lag])[0, 1] for lag in (1, 2)]
        assert_allclose(found, [correlation, correlation**2], atol=0.02)


def test_simulate_draws_both_noises_through_a_noise_input():
    model = sj.LinearGaussian(
        transition=np.zeros((2, 2)),
        noise_input=[[1.0], [2.0]],
        transition_cov=9.0,
        observation=np.eye(2),
        observation_cov=[4.0, 1.0],
        initial_cov=np.zeros((2, 2)),
    )
    assert_allclose(model.transition_at(1).cov, [[9, 18], [18, 36]])
    states, ys = sj.simulate(
        model,
        20_000,
        key=KEY,
        transition_noise=noise.SkewVarianceGamma(2, skew=0.5**0.5, location=1),
        observation_noise=noise.StudentT(3),
        per_component="observation",
    )
    states, errors = np.array(states), np.array(ys - states) / [2, 1]
    assert not states[0].any()
    assert_allclose(states[:, 1], 2 * states[:, 0])
    shock = stats.laplace_asymmetric((5**0.5 - 1) / 2, 1, 0.5**0.5)
    assert stats.kstest(states[1:, 0] / 3, shock.cdf).pvalue > 1e-3
    assert stats.kstest(errors.ravel(), stats.t(3).cdf).pvalue > 1e-3
    assert stats.spearmanr(*np.abs(errors.T)).pvalue > 1e-3


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: noise.StudentT(0), "StudentT.df` must be finite and positive"),
        (lambda: noise.Slash([1, 2]), "must be a scalar"),
        (lambda: noise.GeneralizedHyperbolic(psi=-1), "psi"),
        (lambda: noise.SkewT(skew=np.nan), "skew` must be finite"),
        (lambda: noise.SkewT(skew=[1, 2]).sample(KEY), "one for each of the noise's 1"),
        (lambda: noise.GaussianMixture([0.5, 0.4], [1, 2]), "sum to 1"),
        (lambda: noise.GaussianMixture([0.5, 0.5], [1, 2, 3]), "as many"),
        (lambda: noise.Cauchy().sample(KEY, cov=-1.0), "positive semi-definite"),
        (lambda: noise.Cauchy().log_density([1, 2, 3], cov=np.eye(2)), "2 entries"),
        (lambda: noise.Cauchy().sample_mixing(KEY, 5, correlation=1), "less than 1"),
        (lambda: noise.Cauchy().sample_mixing(KEY, 5, kernel="autoregressive"), "above 2"),
        (lambda: noise.Slash().sample_mixing(KEY, 5, kernel="autoregressive"), "Slash does not"),
    ],
)
def test_parameters_out_of_range(build, message):
    with pytest.raises(ValueError, match=message):
        build()
