"""An outlier among the first rows of a diffuse start, against the same series without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj
from tests.contract import KEY, assert_same
from tests.oracles import directional_derivatives

LEVEL = sj.LocalLevel(0.1) + sj.Noise(1.0)
QUARTERLY = LEVEL + sj.Seasonal(4, 0.01)
MONTHLY = LEVEL + sj.Seasonal(12, 0.01)
YEARLY = LEVEL + sj.Seasonal(365, 0.01, harmonics=4)
NOISE = np.random.default_rng(0).normal(size=1000)


def with_outliers(outliers, length=60):
    ys = NOISE[:length].copy()
    for row, size in outliers.items():
        ys[row] += size
    return ys


@pytest.mark.parametrize(
    "outliers",
    [{0: 30}, {3: -1e6}, {5: 30}, {1: 30, 5: 30}, {0: 20, 1: -25, 2: 40}, {2: 30, 9: 1e30}],
    ids=str,
)
def test_it_is_the_kalman_filter_with_the_outliers_missing(outliers):
    """Two that agree are outvoted. The gate keeps every clean row, so the two are equal."""
    found = sj.filter(QUARTERLY, with_outliers(outliers), method=sj.Gate())
    exact = sj.filter(QUARTERLY, with_outliers(dict.fromkeys(outliers, np.nan)))
    assert found.ok
    assert_allclose(found.mean[24:], exact.mean[24:], atol=1e-7)
    assert_allclose(found.cov[24:], exact.cov[24:], atol=1e-9)


def test_smoothing_leaves_the_deleted_cell_out():
    ys = with_outliers({1: 30})
    found = sj.smooth(QUARTERLY, ys, method=sj.Gate())
    assert_allclose(found.mean, sj.smooth(QUARTERLY, with_outliers({1: np.nan})).mean, atol=1e-7)
    assert_allclose(found.log_likelihood, sj.filter(QUARTERLY, ys, method=sj.Gate()).log_likelihood)


def test_with_an_infinite_threshold_nothing_is_deleted():
    ys = with_outliers({0: 30, 9: 50})
    found = sj.filter(QUARTERLY, ys, method=sj.Gate(tail_probability=0.0))
    assert_allclose(found.mean, sj.filter(QUARTERLY, ys).mean, atol=1e-10)
    assert_array_equal(found.info.weight, 1)


@pytest.mark.slow
def test_the_start_counts_observations_and_has_an_exact_gradient(rng):
    ys = with_outliers({0: 50} | dict.fromkeys(range(1, 30), np.nan))
    exact, numeric = directional_derivatives(
        lambda model: sj.filter(model, ys, method=sj.ACM2()).mean[-1, 0], LEVEL, rng
    )
    assert_allclose(exact, numeric, rtol=1e-5)
    assert abs(sj.filter(LEVEL, ys, method=sj.ACM2()).mean[-1, 0]) < 1


def test_a_stream_that_is_saved_in_the_start_equals_one_pass(tmp_path):
    ys = with_outliers({1: 30})
    method = sj.Gate()
    state = method.init(QUARTERLY)
    for row, y in enumerate(ys):
        state, _ = method.step(QUARTERLY, state, y)
        if row == 6:
            sj.save(tmp_path / "state", state)
            state = sj.load(tmp_path / "state")
    assert_same(state, sj.filter(QUARTERLY, ys, method=method).state)


def test_a_row_that_is_bad_in_every_channel_is_deleted_in_float32():
    model = sj.LinearGaussian(
        transition=1.0,
        transition_cov=0.01,
        observation=np.ones((3, 1)),
        observation_cov=np.ones(3),
        diffuse=True,
    )
    ys = NOISE[:90].reshape(30, 3).astype(np.float32)
    ys[0] += 1000
    found = sj.filter(model, ys, method=sj.Gate())
    ys[0] = np.nan
    assert_allclose(found.mean[4:], sj.filter(model, ys).mean[4:], atol=1e-3)


@pytest.mark.parametrize("method", [sj.ACM2(), sj.RLS()], ids=type)
@pytest.mark.slow
def test_a_long_season_survives_gross_outliers_anywhere(method, rng):
    shape = (4, NOISE.size)
    sizes = rng.uniform(10, 40, shape) * rng.choice([-1, 1], shape)
    outliers = np.where(rng.random(shape) < 0.1, sizes, 0)
    outliers[0] = 20 * (np.arange(NOISE.size) == 15)
    late_only = np.where(np.arange(NOISE.size) >= 500, outliers, 0)

    def late_error(outliers):
        result = sj.filter(YEARLY, NOISE + outliers, method=method)
        assert result.ok
        assert np.diagonal(result.cov, axis1=1, axis2=2).min() > 0
        return np.std(np.asarray(result.expected)[750:])

    for anywhere, late in zip(outliers, late_only, strict=True):
        assert late_error(anywhere) < 1.2 * late_error(late)


@pytest.mark.parametrize("row", range(24))
def test_cebass_finds_one_outlier_in_the_first_two_seasons(row):
    found = sj.anomalies(MONTHLY, with_outliers({row: 30}), key=KEY)
    assert np.argwhere(found.probability > 0.5).tolist() == [[row, 0]]
    assert found.size[row, 0] == pytest.approx(30, abs=4)


@pytest.mark.parametrize("outliers", [{}, {2: 30}], ids=str)
def test_cebass_still_takes_an_early_shift_for_a_shift(outliers):
    ys = with_outliers(outliers) + 15 * (np.arange(60) >= 20)
    found = sj.anomalies(MONTHLY, ys, key=KEY)
    expected = [[row, 0] for row in outliers] + [[20, found.names.index("level")]]
    assert np.argwhere(found.probability > 0.5).tolist() == expected


@pytest.mark.parametrize("method", [sj.RBPF(), sj.IMM(observation_scales=(1.0, 10.0))], ids=type)
@pytest.mark.slow
def test_a_mixture_outlives_an_outlier_in_its_first_row(method):
    found = sj.filter(QUARTERLY, with_outliers({0: 50}), method=method, key=KEY)
    assert np.abs(np.asarray(found.expected)[16:]).max() < 2.5


@pytest.mark.parametrize("size", [30, -30])
def test_an_outlier_before_a_gap_is_deleted_when_its_season_returns(size):
    """For most of a year the harmonics can bend to fit it, so no row contradicts it."""
    gap = dict.fromkeys(range(1, 60), np.nan)
    found = sj.filter(YEARLY, with_outliers({0: size} | gap, 1000), method=sj.ACM2())
    exact = sj.filter(YEARLY, with_outliers({0: np.nan} | gap, 1000))
    assert_allclose(found.expected[500:], exact.expected[500:], atol=0.3)


def test_an_outlier_under_a_rare_regressor_waits_for_it_to_come_again():
    holiday = np.arange(1000) % 300 == 20
    model = LEVEL + sj.Regression(holiday)
    found = sj.filter(model, with_outliers({20: 30}, 1000), method=sj.Gate())
    exact = sj.filter(model, with_outliers({20: np.nan}, 1000))
    assert_allclose(found.mean[620:], exact.mean[620:], atol=1e-7)
    assert not found.state.start.is_open


@pytest.mark.slow
def test_cebass_takes_a_regressor_as_an_input():
    price = np.random.default_rng(1).normal(size=60)
    ys = with_outliers({40: 30}) + 20 * price
    found = sj.anomalies(LEVEL + sj.Regression(inputs=1), ys, inputs=price, key=KEY)
    assert np.argwhere(found.probability > 0.5).tolist() == [[40, 0]]
