"""Kernels against their textbook formulas, the matrix exponential and the dense GP."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import ssjax as sj
from ssjax import kernels as k


def matern(order, lag, lengthscale, variance):
    r = np.sqrt(order) * lag / lengthscale
    return variance * np.exp(-r) * {1: 1, 3: 1 + r, 5: 1 + r + r**2 / 3}[order]


def cosine(lag, period, variance):
    return variance * np.cos(2 * np.pi * lag / period)


def periodic(lag, period, lengthscale, variance, harmonics):
    """The kernel's Fourier series, by quadrature."""
    phases, orders = np.arange(256) * np.pi / 256, np.arange(harmonics + 1)
    weights = np.cos(2 * np.outer(orders, phases)) @ np.exp(
        -2 * (np.sin(phases) / lengthscale) ** 2
    )
    weights = weights * np.where(orders, 2, 1)
    return sum(cosine(j * lag, period, variance * w) for j, w in enumerate(weights / weights.sum()))


def oscillator(lag, period, quality, variance):
    drift = 2 * np.pi / period * np.array([[0, 1], [-1, -1 / quality]])
    lags, where = np.unique(lag, return_inverse=True)
    return variance * expm(lags[:, None, None] * drift)[where, 0, 0]


def taylor_spectrum(lag, lengthscale, variance, order=6):
    """The Fourier transform of one over the truncated exponential, by residues."""
    denominator = np.zeros(2 * order + 1)
    denominator[::2] = 1 / np.cumprod(np.append(1, 2 * np.arange(1, order + 1)))
    denominator = np.polynomial.Polynomial(denominator)
    poles = denominator.roots()[denominator.roots().imag > 0]
    weights = 1 / denominator.deriv()(poles)
    weights, x = weights / weights.sum(), lag[..., None] / lengthscale
    waves = weights.real * np.cos(poles.real * x) - weights.imag * np.sin(poles.real * x)
    return variance * np.sum(np.exp(-poles.imag * x) * waves, axis=-1)


# Parameters, the kernel, and k from the lag d and the earlier time m. Kernels share a case, and so
# a compilation; the gradient still checks each of them apart.
CASES = {
    "Matern": (
        [1.3, 0.7, 0.4, 0.2, 3.0, 1.1],
        lambda p: k.Matern12(*p[:2]) + k.Matern32(*p[2:4]) + k.Matern52(*p[4:]),
        lambda d, m, p: matern(1, d, *p[:2]) + matern(3, d, *p[2:4]) + matern(5, d, *p[4:]),
    ),
    "DampedOscillator and IntegratedBrownian": (
        [3.1, 4.0, 0.7, 1e-4],
        lambda p: k.DampedOscillator(*p[:3]) + k.IntegratedBrownian(p[3]),
        lambda d, m, p: oscillator(d, *p[:3]) + p[3] * (m**3 / 3 + d * m**2 / 2),
    ),
    "SquaredExponential and Periodic": (
        [1.3, 0.7, 3.1, 1.5, 0.4],
        lambda p: k.SquaredExponential(*p[:2]) + k.Periodic(*p[2:], harmonics=2),
        lambda d, m, p: taylor_spectrum(d, *p[:2]) + periodic(d, *p[2:], 2),
    ),
    "nested sums and products": (
        [1.3, 0.7, 2.0, 0.4, 5.0, 0.2, 3.1],
        lambda p: (
            (k.Matern32(p[0], p[1]) + k.Constant(p[3])) * k.Matern12(p[2])
            + 2.0 * k.Cosine(p[6]) * (k.Brownian(p[5]) + k.Matern12(p[4]))
        ),
        lambda d, m, p: (
            (matern(3, d, p[0], p[1]) + p[3]) * matern(1, d, p[2], 1)
            + cosine(d, p[6], 2) * (p[5] * m + matern(1, d, p[4], 1))
        ),
    ),
}
NOISE = 0.3
# Ties, steps from a millionth of a lengthscale to hundreds of them, and a missing value.
TIMES = np.cumsum([0, 0, 0.4, 1e-6, 1.1, 0.02, 0, 0, 2.5, 300, 0.3, 1e-3, 0.8, 7, 0.15, 0.6])
YS = np.where(np.arange(TIMES.size) == 4, np.nan, np.random.default_rng(0).normal(size=TIMES.size))


def gram(name, parameters):
    formula = CASES[name][2]
    return formula(np.abs(TIMES[:, None] - TIMES), np.minimum(TIMES[:, None], TIMES), parameters)


@functools.cache
def compiled(name):
    """The likelihood, its gradient and the posterior, as one program for all parameter values."""

    def model(parameters):
        return sj.GP(CASES[name][1](list(parameters))) + sj.Noise(NOISE)

    def everything(parameters):
        likelihood = jax.value_and_grad(lambda p: sj.log_likelihood(model(p), YS, times=TIMES))
        share = sj.smooth(model(parameters), YS, times=TIMES).components["gp"]
        return *likelihood(parameters), share, model(parameters)["gp"].kernel(TIMES[:, None], TIMES)

    return jax.jit(everything)


def assert_matches_dense_gp(name, parameters):
    likelihood, gradient, share, evaluated = compiled(name)(parameters)
    prior, seen = gram(name, parameters), ~np.isnan(YS)
    both = np.ix_(seen, seen)
    total = prior[both] + NOISE**2 * np.eye(seen.sum())
    gain = np.linalg.solve(total, prior[seen]).T
    assert_allclose(evaluated, prior, rtol=1e-9, atol=1e-10)
    assert_allclose(likelihood, multivariate_normal(cov=total).logpdf(YS[seen]), rtol=0, atol=1e-7)
    assert_allclose(share.mean[:, 0], gain @ YS[seen], atol=1e-7)
    assert_allclose(share.cov[:, 0, 0], np.diag(prior - gain @ prior[seen]), atol=1e-7)
    solved = np.linalg.solve(total, YS[seen])
    sensitivity = (np.outer(solved, solved) - np.linalg.inv(total)) / 2
    for i, step in enumerate(1e-20j * np.eye(len(parameters))):
        change = gram(name, parameters + step).imag / 1e-20
        assert_allclose(gradient[i], np.sum(sensitivity * change[both]), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_likelihood_gradient_and_posterior_match_the_dense_gp(name):
    assert_matches_dense_gp(name, np.array(CASES[name][0]))


@pytest.mark.parametrize("quality", [0.02, 0.3, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.7])
def test_the_oscillator_is_exact_through_critical_damping(quality):
    assert_matches_dense_gp(
        "DampedOscillator and IntegratedBrownian", np.array([3.1, quality, 0.7, 1e-4])
    )


@given(st.floats(-2, 3), st.floats(-2, 2))
def test_matern_matches_the_dense_gp_for_any_parameters(log_lengthscale, log_variance):
    assert_matches_dense_gp("Matern", np.tile(10 ** np.array([log_lengthscale, log_variance]), 3))


@jax.jit
def moves(kernel, gaps):
    gp = sj.GP(kernel)
    return jax.vmap(lambda dt: (gp.transition_at(1, dt), gp.shocks_at(1, dt)))(gaps)


@pytest.mark.parametrize(
    ("kernel", "last_row"),
    [
        (k.Matern52(5**0.5), [-1, -3, -3]),
        (k.DampedOscillator(2 * np.pi, 3.0), [-1, -1 / 3]),
        (k.DampedOscillator(2 * np.pi, 0.2), [-1, -5]),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_process_noise_keeps_its_digits_over_short_gaps(kernel, last_row, dtype, tolerance):
    drift = np.vstack([np.eye(len(last_row))[1:], last_row])
    prior = np.array(sj.GP(kernel).prior().cov)
    source = -(drift @ prior + prior @ drift.T)[-1, -1]
    gaps = np.array([1e-5, 1e-3, 0.1, 0.4, 0.7, 1.1, 3.0])
    move, shocks = moves(jax.tree.map(lambda x: x.astype(dtype), kernel), gaps.astype(dtype))
    for i, gap in enumerate(gaps):
        noise = quad_vec(lambda s: np.outer(*[expm(drift * s)[:, -1]] * 2), 0, gap, epsrel=1e-13)[0]
        scale = source * np.sqrt(np.outer(np.diag(noise), np.diag(noise)))
        directions, variances = np.array(shocks.directions[i]), np.array(shocks.variances[i])
        assert_allclose(move.matrix[i], expm(drift * gap), atol=tolerance)
        for cov in (move.cov[i], directions * variances @ directions.T):
            assert_allclose(cov / scale, source * noise / scale, atol=tolerance)
        assert_allclose(directions[:, 0], np.eye(len(drift))[0])


def test_float32_survives_tiny_steps_and_endless_gaps(rng):
    kernel = k.Matern52() + k.SquaredExponential() + k.DampedOscillator(2 * np.pi, 0.5)
    times = np.append(np.arange(600) * 1e-3, [1e12, 1e25])
    ys = np.sin(3 * times) + rng.normal(0, 0.05, times.size)
    found = sj.log_likelihood(sj.GP(kernel) + sj.Noise(0.05), ys.astype(np.float32), times=times)
    lags = np.abs(times[:, None] - times)
    prior = matern(5, lags, 1, 1) + taylor_spectrum(lags, 1, 1) + matern(3, lags, np.sqrt(3), 1)
    assert found.dtype == jnp.float32
    exact = multivariate_normal(cov=prior + 0.05**2 * np.eye(times.size)).logpdf(ys)
    assert_allclose(found, exact, rtol=1e-4)


@pytest.mark.parametrize(("order", "bound"), [(4, 0.03), (6, 0.005), (8, 0.001), (10, 0.0003)])
def test_squared_exponential_keeps_its_stated_bound(order, bound):
    lags = np.linspace(0, 30, 601)
    found = jax.jit(k.SquaredExponential(2.0, order=order).__call__)(lags, 0.0)
    assert np.abs(found - np.exp(-(lags**2) / 8)).max() < bound


def test_periodic_keeps_its_stated_bound():
    lags = np.linspace(0, 7, 601)
    for lengthscale, harmonics, bound in (1.0, 6, 3e-6), (0.25, 17, 1e-4), (1.0, 5, 1e-4):
        found = jax.jit(k.Periodic(7.0, lengthscale, harmonics=harmonics).__call__)(lags, 0.0)
        exact = np.exp(-2 * (np.sin(np.pi * lags / 7) / lengthscale) ** 2)
        assert np.abs(found - exact).max() < bound
        if harmonics == 6:
            assert_allclose(found[np.array([0, 300])], [1, 0.135335], atol=2e-6)
    with pytest.warns(UserWarning, match="harmonics=41"):
        k.Periodic(7.0, 0.1)


def test_a_lag_between_epochs_is_taken_before_the_cast():
    kernel = k.Matern12(np.float32(1), np.float32(1))
    assert_allclose(kernel(1_700_000_000, 1_700_000_001), np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: k.Brownian() * k.Matern32(), "no state-space form"),
        (lambda: k.Matern12() * (k.IntegratedBrownian() + k.Constant()), "no state-space form"),
        (lambda: k.Brownian() * k.Cosine(1.0) * k.Brownian(), "no state-space form"),
        (lambda: k.Matern32(lengthscale=0), "lengthscale` must be finite and positive"),
        (lambda: -1.0 * k.Matern32(), "not negative"),
        (lambda: k.Cosine([1.0, 2.0]), "must be a scalar"),
        (lambda: k.SquaredExponential(order=11), "at most 10"),
        (lambda: sj.GP(k.Matern32), "must be a kernel"),
        (lambda: k.Matern32()(np.datetime64("2020"), 0), "as numbers"),
    ],
)
def test_bad_kernels_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
