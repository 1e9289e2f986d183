"""The extended and unscented filters and smoothers, against their textbook forms in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.contract import MethodContract
from tests.filters.robust.test_robust import jacobian
from tests.oracles import dense_posterior, model_of, random_matrices

Q, R = np.diag([0.05, 0.1]), np.array([[1.0, 0.3], [0.3, 0.5]])


def swing(x, unit, xp=jnp):
    return xp.stack([x[0] + 0.2 * x[1], 0.9 * x[1] - 0.4 * unit * xp.sin(x[0] / unit)])


def sense(x, unit, xp=jnp):
    return xp.stack([x[0] + unit * xp.cos(x[1] / unit), unit * xp.sin(x[0] / unit)])


def pendulum(unit=1.0, **changes):
    settings = {
        "transition": swing,
        "transition_cov": unit**2 * Q,
        "observation": sense,
        "observation_cov": unit**2 * R,
        "initial_mean": unit * np.array([0.5, -0.3]),
        "initial_cov": unit**2 * np.eye(2),
        "arguments": unit,
    }
    return sj.Nonlinear(**(settings | changes))


def by_tangent(function, mean, cov):
    """The output's mean and covariance, and its covariance with the input."""
    slope = jacobian(lambda x: function(x, 1.0, np), mean, 1e-6)
    return function(mean, 1.0, np), slope @ cov @ slope.T, cov @ slope.T


def by_sigma_points(function, mean, cov, alpha=0.8, beta=2.0, kappa=1.0):
    total = alpha**2 * (2 + kappa)
    spokes = np.linalg.cholesky(total * cov).T
    offsets = np.vstack([np.zeros(2), spokes, -spokes])
    weights = np.array([1 - 2 / total, *[0.5 / total] * 4])
    values = np.array([function(mean + offset, 1.0, np) for offset in offsets])
    centre = weights @ values
    weights[0] += 1 - alpha**2 + beta
    weighted = weights[:, None] * (values - centre)
    return centre, (values - centre).T @ weighted, offsets.T @ weighted


def textbook(moments, ys, weigh):
    mean, cov, means, covs = np.array([0.5, -0.3]), np.eye(2), [], []
    for t, y in enumerate(ys):
        if t:
            mean, cov, _ = moments(swing, mean, cov)
            cov = cov + Q
        if (seen := ~np.isnan(y)).any():
            expected, spread, cross = moments(sense, mean, cov)
            error, precision = (y - expected)[seen], np.linalg.inv((spread + R)[np.ix_(seen, seen)])
            gain = weigh(np.sqrt(error @ precision @ error)) * cross[:, seen] @ precision
            mean, cov = mean + gain @ error, cov - gain @ cross[:, seen].T
        means.append(mean)
        covs.append(cov)
    return means, covs


class LinearizingContract(MethodContract):
    def model(self, unit=1.0):
        return pendulum(unit)

    def test_matches_the_textbook(self):
        steps, _ = self.in_halves(self.data())
        means, covs = textbook(type(self).moments, self.data(), type(self).weigh)
        assert_allclose(steps.mean, means, atol=1e-7)
        assert_allclose(steps.cov, covs, atol=1e-7)


class TestExtended(LinearizingContract):
    moments = by_tangent

    def method(self, unit=1.0):
        return sj.Extended()

    def weigh(length):
        return 1


class TestUnscented(LinearizingContract):
    moments = by_sigma_points

    def method(self, unit=1.0):
        return sj.Unscented(correction=sj.ACM2(psi=sj.psi.Huber(1.5)), alpha=0.8, kappa=1.0)

    def weigh(length):
        return min(1, 1.5 / length)

    def test_the_smoother_matches_the_textbook(self):
        means, covs = textbook(by_sigma_points, self.data(), type(self).weigh)
        for t in reversed(range(len(means) - 1)):
            ahead, spread, cross = by_sigma_points(swing, means[t], covs[t])
            gain = cross @ np.linalg.inv(spread + Q)
            means[t] = means[t] + gain @ (means[t + 1] - ahead)
            covs[t] = covs[t] + gain @ (covs[t + 1] - spread - Q) @ gain.T
        result = sj.smooth(self.model(), self.data(), method=self.method())
        assert_allclose(result.mean, means, atol=1e-9)
        assert_allclose(result.cov, covs, atol=1e-9)


@pytest.mark.parametrize("method", [sj.Extended(), sj.Unscented()])
def test_linear_functions_give_the_kalman_smoother(method, rng):
    matrices = random_matrices(rng, 2, 1, 8, noise_rank=1)
    linear = model_of(matrices)
    model = sj.Nonlinear(
        transition=lambda x, m: m.transition @ x + m.transition_offset,
        transition_cov=linear.transition_cov,
        observation=lambda x, m: m.observation @ x + m.observation_offset,
        observation_cov=linear.observation_cov,
        initial_mean=linear.initial_mean,
        initial_cov=linear.initial_cov,
        arguments=linear,
    )
    ys = rng.normal(size=(8, 1))
    ys[3] = np.nan
    result, exact = sj.smooth(model, ys, method=method), dense_posterior(matrices, ys)
    assert_allclose(result.mean, exact.mean, atol=1e-9)
    assert_allclose(result.cov, exact.cov, atol=1e-9)
    assert_allclose(result.log_likelihood, exact.log_likelihood)


def test_a_diffuse_linear_model_goes_to_the_correction_as_it_is():
    result = sj.filter(sj.LocalLevel(1.0) + sj.Noise(1.0), [1e6, 1e6 + 3], method=sj.Unscented())
    assert_allclose(result.mean[:, 0], [1e6, 1e6 + 2], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pendulum(transition=np.eye(2)), "plain function"),
        (lambda: pendulum(transition=lambda x, _: x[0]), "must return the 2 states"),
        (lambda: pendulum(observation_cov=np.eye(3)), r"must have shape \(2, 2\)"),
        (
            lambda: sj.filter(pendulum(), np.zeros((2, 2)), method=sj.Kalman()),
            "needs a linear-Gaussian model.*Use `Extended",
        ),
        (
            lambda: sj.filter(pendulum(), np.zeros((2, 2)), times=[0, 2]),
            "time delta into row 1 is 2",
        ),
        (lambda: sj.Extended(correction=sj.Extended()), "`correction` must be"),
        (lambda: sj.Unscented(kappa=-1), "not negative"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
