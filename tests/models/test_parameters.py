"""What a parameter may be given as: durations, error bars and masked arrays."""

import datetime
import warnings

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import ssjax as sj
from ssjax import kernels

DAY = 86400.0
MONTH = 30.4 * DAY


@pytest.mark.parametrize(
    "week", [pd.Timedelta(days=7), np.timedelta64(1, "W"), datetime.timedelta(weeks=1)]
)
@pytest.mark.parametrize("mark", [lambda value: value, sj.Fixed, sj.Free])
def test_durations_count_in_seconds(week, mark):
    for build in (
        lambda period: sj.Seasonal(period, harmonics=2),
        sj.Cycle,
        kernels.Matern32,
        kernels.SquaredExponential,
        kernels.Cosine,
        kernels.Periodic,
        kernels.DampedOscillator,
    ):
        assert eqx.tree_equal(build(mark(week)), build(mark(7 * DAY)))


def test_a_year_is_the_mean_gregorian_one():
    assert sj.Seasonal(np.timedelta64(12, "M"), harmonics=2).period == 365.2425 * DAY


def test_durations_that_mean_nothing_are_refused():
    week = pd.Timedelta(days=7)
    with pytest.raises(ValueError, match="Pass `harmonics`"):
        sj.Seasonal(sj.Fixed(week))
    with pytest.raises(TypeError, match="not in units of time"):
        kernels.Periodic(week, lengthscale=sj.Fixed(week))
    with pytest.raises(ValueError, match="needs a unit"):
        sj.Cycle(np.timedelta64(7))


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (sj.Seasonal(12, harmonics=2), "Seasonal.period"),
        (sj.Seasonal(sj.Free(12.0), harmonics=2), "Seasonal.period"),
        (sj.Cycle(12.0, damping=None), "Cycle.period"),
        (sj.Cycle(12 * MONTH), "Cycle.damping"),
        (sj.GP(kernels.Matern12(MONTH) * kernels.Cosine(12.0)), "Cosine.period"),
        (sj.GPFA([kernels.Matern32(sj.Fixed(6.0))], [[1.0]]), "Matern32.lengthscale"),
    ],
)
def test_a_time_scale_far_below_the_spacing_is_warned_of(model, label):
    with pytest.warns(UserWarning, match=f"{label}.*seconds"):
        (model + sj.Noise()).check_time_deltas(np.full(20, MONTH))


def test_clustered_rows_and_single_gaps_draw_no_warning():
    model = sj.Seasonal(7, harmonics=2) + sj.GP(kernels.Matern32(2.0)) + sj.Cycle(9.0)
    with warnings.catch_warnings(action="error"):
        model.check_time_deltas(np.tile([1.0, 500.0, 0.0, 300.0], 5))
        model.check_time_deltas(np.array([500.0]))


def test_the_dummy_form_advises_on_calendar_months():
    months = pd.date_range("2020", periods=24, freq="MS")
    with pytest.raises(ValueError, match=r"calendar month, leave out `times`.*duration"):
        sj.filter(sj.Seasonal(12) + sj.Noise(), np.zeros(24), times=months)


def test_error_bars_give_the_dense_gaussian_process(rng):
    times = np.sort(rng.uniform(0, 30, 50))
    deviations = rng.uniform(0.1, 2, 50)
    ys = rng.normal(size=50)
    model = sj.GP(kernels.Matern12(3.0)) + sj.Noise(sj.PerStep(deviations)) + sj.Noise(0.2)
    prior = np.exp(-np.abs(np.subtract.outer(times, times)) / 3)
    cov = prior + np.diag(deviations**2 + 0.2**2)
    result = sj.smooth(model, ys, times=times)
    assert_allclose(result.log_likelihood, multivariate_normal.logpdf(ys, cov=cov))
    assert_allclose(result.mean[:, 0], prior @ np.linalg.solve(cov, ys))


def test_error_bars_for_each_channel(rng):
    deviations = rng.uniform(0.1, 2, (5, 2))
    result = sj.filter(sj.Noise(sj.PerStep(deviations)), np.zeros((5, 2)))
    assert_allclose(np.diagonal(result.expected_cov, axis1=1, axis2=2), deviations**2)


@pytest.mark.parametrize(
    "build",
    [
        sj.LocalLevel,
        sj.ARMA,
        sj.Seasonal,
        kernels.Matern32,
        lambda rows: sj.Regression(np.ones((2, 2)), scale=rows),
        lambda rows: sj.GPFA([kernels.Matern12()], [[1.0], [0.0]], offset=rows),
        lambda rows: sj.IMM(observation_scales=rows),
        lambda rows: sj.Noise([rows, rows]),
    ],
)
def test_a_time_axis_is_taken_for_no_other(build):
    with pytest.raises(ValueError, match="PerStep"):
        build(sj.PerStep([0.1, 0.2]))


def test_what_is_masked_is_treated_as_nan():
    masked = np.ma.array([[1, 2], [3, 4]], mask=[[0, 0], [0, 1]])
    for rows in masked, list(masked), [[1, 2], [3, np.ma.masked]]:
        assert_allclose(sj.PerStep(rows).values, [[1, 2], [3, np.nan]])
    for value in masked[1], sj.Fixed(masked[1]), [sj.Fixed(1.0), np.ma.masked]:
        with pytest.raises(ValueError, match=r"finite.*nan"):
            sj.Noise(value)
    assert sj.Noise(masked[0]).scale.tolist() == [1, 2]


def test_sum_adds_components_and_kernels():
    parts = [sj.LocalLevel(), sj.Seasonal(4), sj.Noise()]
    assert eqx.tree_equal(sum(parts), parts[0] + parts[1] + parts[2])
    terms = [kernels.Matern12(), kernels.Cosine(3.0)]
    assert eqx.tree_equal(sum(terms), terms[0] + terms[1])
    with pytest.raises(TypeError):
        _ = 1 + terms[0]
