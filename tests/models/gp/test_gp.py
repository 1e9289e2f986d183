"""A GP as a component, and its posterior at new times."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax import kernels as k
from tests.models.gp.test_kernels import matern

MODEL = sj.GP(k.Matern32(2.0, 1.5)) + sj.Noise(0.3)
TIMES, YS = np.array([0, 1, 1, 4, 9]), np.array([0.3, 1.0, 0.6, np.nan, -1.0])
NEW = np.array([12, -3, 1, 2, 4, 2])


def test_tied_times():
    model = sj.GP(k.Matern32()) + sj.Noise(1.0)
    result = sj.filter(model, [1.0, 3.0], times=[0, 0])
    assert_allclose([result.mean[-1, 0], result.log_likelihood], [4 / 3, -4.720517], atol=1e-6)


def test_lengthscale_gradient():
    def likelihood(lengthscale):
        model = sj.GP(k.Matern12(lengthscale)) + sj.Noise(1.0)
        return sj.log_likelihood(model, [1.0, 1.0], times=[0, 1])

    assert_allclose(jax.jit(jax.value_and_grad(likelihood))(1.0), [-2.936133, 0.100631], atol=1e-6)


@pytest.mark.parametrize("clock", [lambda t: t + 1_700_000_000, lambda t: t.astype("M8[s]")])
def test_prediction_matches_the_dense_gp_before_between_on_and_after_the_data(clock):
    found = sj.predict(MODEL, YS, clock(NEW), times=clock(TIMES))
    seen = TIMES[~np.isnan(YS)]
    cross = matern(3, np.abs(NEW[:, None] - seen), 2, 1.5)
    gain = cross @ np.linalg.inv(matern(3, np.abs(seen[:, None] - seen), 2, 1.5) + 0.09 * np.eye(4))
    variances = 1.5 - np.sum(gain * cross, axis=1)
    assert found.ok
    assert_allclose(found.mean[:, 0], gain @ YS[~np.isnan(YS)], atol=1e-12)
    assert_allclose(found.cov[:, 0, 0], variances, atol=1e-12)
    assert_allclose((found.upper - found.mean)[:, 0], 1.959964 * np.sqrt(variances), rtol=1e-6)


def test_prediction_takes_traced_times_and_adds_noise():
    traced = jax.jit(lambda t, new: sj.predict(MODEL, YS, new, times=t, noise=True))(TIMES, NEW)
    plain = sj.predict(MODEL, YS, NEW, times=TIMES)
    assert_allclose(traced.mean, plain.mean, atol=1e-12)
    assert_allclose(traced.cov, plain.cov + 0.09, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "new", "message"),
    [
        (sj.GP(k.Brownian()) + sj.Noise(), [-1], "no meaning at the earlier time -1"),
        (sj.Regression(np.ones((5, 1))) + sj.Noise(), [2], "no values for new rows"),
        (MODEL, [1.0, np.nan], "missing or infinite at row 1"),
        (MODEL, np.array(["2020-01-01"], "M8[D]"), "has dtype"),
        (MODEL, 3.0, "vector of times"),
    ],
)
def test_predictions_without_meaning_are_refused(model, new, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.predict(model, YS, new, times=TIMES)


def test_a_long_likelihood_equals_the_step_by_step_one(rng):
    """Long irregular series are taken in blocks, of which the last is padded."""
    times = np.cumsum(rng.exponential(size=2200) * (rng.random(2200) > 0.1))
    ys = np.where(rng.random(2200) < 0.1, np.nan, rng.normal(size=2200))
    state = sj.Kalman().init(MODEL)
    for half in slice(1100), slice(1100, None):
        found = sj.log_likelihood(MODEL, ys[half], times=times[half], state=state)
        steps = sj.filter(MODEL, ys[half], times=times[half], state=state, keep=())
        assert_allclose(found, steps.log_likelihood, rtol=1e-12)
        state = steps.state


@pytest.mark.slow
def test_cebass_tells_a_jump_in_a_gp_from_an_outlier():
    model = sj.GP(k.Matern32(200.0)) + sj.Noise(0.1)
    key = jax.random.key(0)
    ys = sj.simulate(model, 90, key=key, outliers={30: 3.0}, shifts={60: [3.0, 0.0]}).observations
    found = sj.anomalies(model, ys, method=sj.CEBASS(), key=key)
    likely = [(row, found.names[i]) for row, i in np.argwhere(found.probability > 0.5)]
    assert likely == [(30, "observation"), (60, "gp.value")]


def test_a_gp_adds_to_a_diffuse_component():
    """A level that never moves is a constant of infinite variance."""
    model, seen = sj.LocalLevel(0.0) + MODEL, ~np.isnan(YS)
    total = matern(3, np.abs(TIMES[seen, None] - TIMES[seen]), 2, 1.5) + 0.09 * np.eye(4)
    weights = np.linalg.solve(total, np.ones(4))
    level = sj.filter(model, YS, times=TIMES).mean[-1, 0]
    assert_allclose(level, weights @ YS[seen] / weights.sum(), rtol=1e-10)
