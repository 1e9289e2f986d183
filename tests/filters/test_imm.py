import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssjax as sj
from tests.contract import MethodContract, assert_same
from tests.grid_filter import grid_filter
from tests.oracles import NILE, unit_level


class TestContract(MethodContract):
    def method(self, unit=1.0):
        return sj.IMM(transition_scales=[1, 5], observation_scales=[1, 2])


def scalar_imm(ys, a, q, r, switching, probabilities):
    """The textbook recursion, for modes of a scalar state with a N(0, 1) prior."""
    mean, variance, rows = np.zeros(len(q)), np.ones(len(q)), []
    for t, y in enumerate(ys):
        if t:
            joint = probabilities[:, None] * switching
            probabilities = joint.sum(axis=0)
            origins = joint / probabilities
            mixed = mean @ origins
            variance = np.sum(origins * (variance[:, None] + (mean[:, None] - mixed) ** 2), axis=0)
            mean, variance = a * mixed, a**2 * variance + q
        joint = probabilities * stats.norm.pdf(y, mean, np.sqrt(variance + r))
        probabilities, gain = joint / joint.sum(), variance / (variance + r)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        rows.append([probabilities @ mean, np.log(joint.sum()), *probabilities])
    return np.array(rows)


def test_scaled_and_alternative_modes_match_the_textbook(rng):
    switching = np.array([[0.8, 0.2, 0], [0.3, 0.6, 0.1], [0.1, 0.1, 0.8]])
    start, ys = np.array([0.5, 0.5, 0]), 3 * rng.normal(size=30)
    method = sj.IMM(
        transition_scales=[1, 3],
        alternatives=[unit_level(transition=0.5, observation_cov=4.0)],
        switching=switching,
        initial_probabilities=start,
    )
    result = sj.filter(unit_level(), ys, method=method)
    exact = scalar_imm(ys, *np.array([[1, 1, 0.5], [1, 9, 1], [1, 1, 4]]), switching, start)
    found = np.column_stack([result.mean, result.log_density, result.info.mode_probabilities])
    assert_allclose(found, exact, atol=1e-10)


def test_a_diffuse_start_is_the_limit_of_a_wide_prior():
    model = sj.LocalLinearTrend(30.0, 1.0) + sj.Noise(120.0)
    transition = model.transition_at(1)
    wide = sj.LinearGaussian(
        transition=transition.matrix,
        transition_cov=transition.cov,
        observation=[[1, 0]],
        observation_cov=120.0**2,
        initial_cov=1e14 * np.eye(2),
    )
    exact, limit = (sj.filter(m, NILE, method=sj.IMM()) for m in (model, wide))
    assert_same([x[2:] for x in exact[:5]], [x[2:] for x in limit[:5]], 1e-5)


def test_the_smoother_is_near_the_exact_one_and_far_better_than_the_filter(rng):
    switching = np.array([[0.95, 0.05], [0.2, 0.8]])
    steps = np.where(np.arange(60) // 10 == 3, 2.0, 0.2)
    ys = np.cumsum(steps * rng.normal(size=60)) + 0.5 * rng.normal(size=60)
    ys[[8, 33]] = np.nan
    model = unit_level(transition_cov=0.04, observation_cov=0.25)
    smoothed = sj.smooth(model, ys, method=sj.IMM(switching=switching))
    shocks = [stats.norm(0, 0.2).pdf, stats.norm(0, 2).pdf]
    exact = grid_filter(ys, [stats.norm(0, 0.5).pdf] * 2, shocks, switching, (0.5, 0.5))

    def error(means):
        return np.sqrt(np.mean((means - exact.smoothed_mean) ** 2 / exact.smoothed_variance))

    assert smoothed.ok
    assert error(smoothed.mean[:, 0]) < error(exact.mean) / 3
    assert np.abs(smoothed.info.mode_probabilities - exact.smoothed_regimes).mean() < 0.05


@pytest.mark.slow
def test_the_smoother_of_equal_modes_is_the_kalman_smoother_without_a_first_outlier():
    model, ys = sj.LocalLevel(30.0) + sj.Noise(120.0), NILE[:40].copy()
    ys[0] = np.nan
    exact = sj.smooth(model, ys)
    ys[0] = 1e5
    found = sj.smooth(model, ys, method=sj.IMM(observation_scales=[1, 1]))
    assert_same((found.mean, found.cov), (exact.mean, exact.cov), 1e-7)


def test_paths_switch_modes_as_the_forecast_does():
    method = sj.IMM(transition_scales=[1, 5], initial_probabilities=[1, 0])
    ahead = sj.forecast(unit_level(), None, 4, method=method, draws=20_000, key=jax.random.key(0))
    assert_allclose(ahead.paths.var(axis=0)[:, 0], ahead.cov[:, 0, 0], rtol=0.08)
    assert stats.kurtosis(ahead.paths[:, 1, 0]) > 2


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"transition_scales": [1, -1]}, "positive"),
        ({"transition_scales": [1, 2], "observation_scales": [1, 2, 3]}, "one entry for each mode"),
        ({"switching": 1.2}, "negative"),
        ({"switching": [[0.9, 0.2], [0.1, 0.9]]}, "sum to 1"),
        ({"switching": np.eye(3)}, r"shape \(2, 2\)"),
        ({"alternatives": [sj.LocalLinearTrend()]}, "the model's 1 states"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sj.IMM(**settings).init(unit_level())
