import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ssjax as sj
from tests.contract import KEY, MethodContract
from tests.oracles import unit_level

A, C = np.array([[1.0, 1], [0, 1]]), np.array([1.0, 0])
Q = np.diag([0.1, 0.01])
SHORT = np.array([0.3, -0.4, 3.5, np.nan, 6.0, 9.5])


class TestCEBASS(MethodContract):
    gradient = "finite"
    float32_tolerance = 0.05

    def method(self, unit=1.0):
        return sj.CEBASS(8, horizons=3, lag=4)


def trend_model():
    return unit_level(transition=A, transition_cov=Q, observation=C, initial_cov=0.2 * np.eye(2))


def stacked_scales(longest):
    """Theorem 4's scales, from the paper's stacked matrices and SciPy's Riccati solver."""
    steady = linalg.solve_discrete_are(A.T, C[:, None], Q, 1)
    scales = [C @ steady @ C + 1]
    for shock, length in enumerate(longest):
        rows = np.array([C @ np.linalg.matrix_power(A, h) for h in range(length)])
        cov = rows @ steady @ rows.T + np.eye(length)
        for lag in range(1, length):
            later = np.vstack([np.zeros((lag, 2)), rows[:-lag]])
            cov += later @ Q @ later.T
        scales.append(1 / (rows.T @ np.linalg.solve(cov, rows))[shock, shock])
    return np.array(scales)


def brute_force(ys, probability, scales):
    """Every sequence of anomalies with its own Kalman filter, and quadrature over their sizes."""
    omega = np.exp(np.linspace(-6, 2, 11))
    mass = stats.gamma(2, scale=0.5).pdf(omega) * omega
    prior = np.append(1 - 3 * probability, np.tile(probability * mass / mass.sum(), 3))
    kinds = np.append(-1, np.repeat([0, 1, 2], omega.size))
    extra = np.vstack([np.zeros(3), np.kron(np.diag(scales), 1 / omega[:, None])])
    weight, mean, cov = np.ones(1), np.zeros((1, 2)), 0.2 * np.eye(2)[None]
    paths = np.zeros((1, 0), int)
    for t, y in enumerate(ys):
        heavy = np.flatnonzero(weight > 2e-7 * weight.sum())
        parent, option = np.repeat(heavy, prior.size), np.tile(np.arange(prior.size), heavy.size)
        weight, mean, cov = weight[parent] * prior[option], mean[parent], cov[parent]
        paths = np.column_stack([paths[parent], kinds[option]])
        if t:
            mean, cov = mean @ A.T, A @ cov @ A.T + Q + extra[option, 1:, None] * np.eye(2)
        if not np.isnan(y):
            variance, error = cov[:, 0, 0] + 1 + extra[option, 0], y - mean[:, 0]
            weight = weight * stats.norm.pdf(error, scale=variance**0.5)
            gain = cov[:, 0] / variance[:, None]
            mean, cov = mean + gain * error[:, None], cov - gain[:, :, None] * cov[:, None, 0]
    share = weight / weight.sum()
    return np.log(weight.sum()), np.tensordot(share, paths[..., None] == [0, 1, 2], 1), share @ mean


@pytest.mark.parametrize(
    ("horizons", "longest"), [(1, (1, 2)), (5, (5, 5)), ([[3], [2, 4]], (3, 4))]
)
@pytest.mark.slow
def test_converges_to_brute_force_whatever_the_horizons(horizons, longest):
    method = sj.CEBASS(4000, horizons=horizons, descendants=2, probability=0.02, lag=6)
    found = sj.anomalies(trend_model(), SHORT, method=method, key=KEY)
    log_likelihood, probability, _ = brute_force(SHORT, 0.02, stacked_scales(longest))
    assert_allclose(found.log_likelihood, log_likelihood, atol=0.04)
    assert_allclose(found.probability, probability, atol=0.02)


@pytest.mark.slow
def test_few_particles_estimate_the_likelihood_and_its_gradient_without_bias():
    method, scales = sj.CEBASS(6, horizons=3, probability=0.02), stacked_scales((3, 3))

    def estimate(last, key):
        return jax.numpy.exp(
            sj.log_likelihood(
                trend_model(), jax.numpy.append(SHORT[:-1], last), method=method, key=key
            )
        )

    def exact(last):
        return np.exp(brute_force(np.append(SHORT[:-1], last), 0.02, scales)[0])

    keys = jax.random.split(KEY, 8000)
    values, slopes = jax.jit(
        lambda keys: jax.lax.map(lambda k: jax.jvp(lambda y: estimate(y, k), (9.5,), (1.0,)), keys)
    )(keys)
    assert_allclose(values.mean(), exact(9.5), rtol=0.05)
    assert_allclose(slopes.mean(), (exact(9.6) - exact(9.4)) / 0.2, rtol=0.1)


@pytest.fixture(scope="module")
def trend_case():
    model = sj.LocalLinearTrend(0.1, 0.01) + sj.Noise(1)
    return model, lambda ys: sj.anomalies(model, ys, method=sj.CEBASS(horizons=10), key=KEY)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_tells_the_three_kinds_apart_at_a_high_level(trend_case, dtype):
    model, anomalies = trend_case
    shifts = {0: [1e5, 0], 100: [12, 0], 200: [0, 3]}
    ys = sj.simulate(model, 300, key=KEY, outliers={50: -15, 298: 20}, shifts=shifts).observations
    found = anomalies(np.asarray(ys, dtype))
    assert found.names == ("observation", "level", "slope")
    rows, components = np.nonzero(found.probability > 0.4)
    assert components.tolist() == [0, 1, 2, 0]
    assert_allclose(rows, [50, 100, 200, 298], atol=1)
    assert np.all(
        np.abs(found.size[rows, components] - np.array([-15, 12, 3, 20])) < [3, 3, 0.6, 3]
    )


@pytest.mark.parametrize("size", [1e3, 1e6, 1e11])
def test_an_enormous_outlier_or_shift_is_one_anomaly_and_then_quiet(trend_case, size):
    model, anomalies = trend_case
    ys = sj.simulate(model, 300, key=KEY, outliers={50: size}, shifts={150: [size, 0]}).observations
    assert np.argwhere(anomalies(ys).probability > 0.2).tolist() == [[50, 0], [150, 1]]


def test_a_jump_is_undecided_until_the_next_row():
    found = sj.anomalies(unit_level(), np.repeat([0.0, 100], 20), key=KEY)
    assert_allclose(found.first_probability[20], 0.5, atol=0.02)
    assert found.probability[20, 1] > 0.999


def test_old_harmless_anomalies_do_not_crowd_out_rare_hypotheses(rng):
    method, ys = sj.CEBASS(keep_particles=True), rng.normal(size=20_000)
    weights = sj.filter(unit_level(), ys, method=method, key=KEY).info.particles.weights
    assert np.median(weights[-1000:].max(axis=1)) > 0.9


def test_missing_rows_at_the_start():
    method = sj.CEBASS(keep_particles=True)
    result = sj.filter(unit_level(), [np.nan, np.nan, 1], method=method, key=KEY)
    assert_allclose([result.mean[-1, 0], result.cov[-1, 0, 0]], 0.75, atol=2e-3)
    assert_allclose(result.info.particles.weights.sum(axis=1), 1)
    assert_allclose(result.info.predictive_log_density, result.log_density)


def test_a_probability_below_the_smallest_float(rng):
    method, ys = sj.CEBASS(log_probability=-400 * np.log(10)), rng.normal(size=(2, 40))
    ys[:, 20:] += [[30], [300]]
    found = [sj.anomalies(unit_level(), y, method=method, key=KEY).probability[20, 1] for y in ys]
    assert_allclose(found, [0, 1], atol=1e-6)


@pytest.mark.slow
def test_runs_on_noiseless_correlated_and_varying_components(rng):
    covariate = np.where(np.arange(120) >= 90, 1 + rng.uniform(size=120), 0)
    model = sj.LocalLevel(0.05) + sj.ARMA(0.5, 0.4) + sj.Regression(covariate)
    ys = sj.simulate(model, 120, key=KEY, shifts={40: [15, 0, 0, 0]}).observations
    found = sj.anomalies(model, ys, key=KEY)
    assert np.argwhere(found.probability > 0.5).tolist() == [[40, found.names.index("level")]]


@pytest.mark.slow
def test_smoothing_keeps_a_shift_sharp_at_irregular_times(rng):
    times, level = np.cumsum(rng.exponential(300, 80)), np.repeat([0.0, 10], 40)
    ys = level + rng.normal(size=80) + 25 * (np.arange(80) == 20)
    model = sj.LocalLevel(1e-3) + sj.Noise(1)
    result = sj.smooth(model, ys, times=times, method=sj.CEBASS(), key=KEY)
    assert_allclose(result.components["level"].mean[:, 0], level, atol=0.6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"particles": 0}, "particles"),
        ({"horizons": [0]}, "horizon"),
        ({"horizons": [[1], [2], [3]]}, "3 sets"),
        ({"probability": 0.4}, "sum to less than 1"),
        ({"probability": [0.1, 0.1]}, "one for each"),
        ({"probability": 0.1, "log_probability": -3}, "not both"),
        ({"shape": 0}, "positive"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        sj.filter(trend_model(), SHORT, method=sj.CEBASS(**settings), key=KEY)


def test_needs_a_key():
    with pytest.raises(ValueError, match="key="):
        sj.filter(trend_model(), SHORT, method=sj.CEBASS())


def test_step_equals_batch_when_the_matrices_vary():
    model = unit_level(transition_cov=sj.PerStep([50, 1, 2, 3]), initial_cov=2)
    method, ys = sj.CEBASS(probability=0.1), np.array([4.0, 0, 1, 9])
    state, densities = method.init(model, key=KEY), []
    for y in ys:
        state, step = method.step(model, state, y)
        densities.append(step.log_density)
    assert_allclose(sj.filter(model, ys, method=method, key=KEY).log_density, densities)


@pytest.mark.parametrize(
    ("rows", "channels", "components"),
    [
        (20, [0, 1, 2], [0, 1, 2]),
        (20, [0, 2], [0, 2]),
        (20, [1], [1]),
        (np.s_[20:], [0, 1], [3, 4]),
    ],
)
def test_several_channels_may_jump_in_one_row(rng, rows, channels, components):
    identity = np.eye(3)
    model = sj.LinearGaussian(
        transition=identity,
        transition_cov=0.01 * identity,
        observation=identity,
        observation_cov=identity,
        initial_cov=identity,
    )
    ys = rng.normal(size=(40, 3))
    ys[rows, channels] += 30
    found = sj.anomalies(model, ys, key=KEY)
    assert np.argwhere(found.probability > 0.5).tolist() == [[20, j] for j in components]
    assert_allclose(found.size[20, np.array(components)], 30, atol=4)
