import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj
from tests.oracles import unit_level

# Wanjohi (2014), table 2.1.
X, S = np.array(
    """-2.15 0.95 1.43 0.40 0.49 1.42 0.02 -1.15 0.28 -1.24 0.07 -0.48 0.88 1.18 0.62 1.68 1.53 1.25
    2.53 0.50 0.00 0.45 1.38 1.28 1.27 2.19 1.72 0.06 0.00 0.00 0.00 0.00 0.38 1.06 1.18 2.36 3.39
    4.13 6.17 6.17""".split(),  # noqa: SIM905
    dtype=float,
).reshape(2, 20)
SERIES = arrays(float, 20, elements=st.floats(-9, 9) | st.just(np.nan))


def test_cusum_reproduces_the_printed_table():
    chart = sj.charts.cusum(X)
    # The table's X is rounded too, which can move a sum by one in its last place.
    assert_allclose(chart.rising, S, atol=0.0101)
    assert np.flatnonzero(chart.alarm).tolist() == [18, 19]
    assert np.flatnonzero(sj.charts.cusum(X, restart=True).alarm).tolist() == [18]


@given(SERIES)
def test_cusum_is_the_rise_since_the_lowest_point(values):
    chart = sj.charts.cusum(10 + 2 * values, target=10, scale=2, slack=0.25)
    for sign, found in [(1, chart.rising), (-1, chart.falling)]:
        walk = np.nancumsum(np.append(0, sign * values - 0.25))
        assert_allclose(sign * found, (walk - np.minimum.accumulate(walk))[1:], atol=1e-9)
    assert not np.any(chart.alarm & np.isnan(values))


@given(SERIES, st.floats(0.01, 1))
def test_ewma_matches_pandas_and_the_closed_form(values, weight):
    chart = sj.charts.ewma(values, target=1.0, scale=2.0, weight=weight)
    smooth = pd.Series([1.0, *values]).ewm(alpha=weight, adjust=False, ignore_na=True).mean()
    assert_allclose(chart.statistic, smooth[1:], atol=1e-9)
    seen = np.cumsum(~np.isnan(values))
    reach = 2.7 * 2 * np.sqrt(weight / (2 - weight) * (1 - (1 - weight) ** (2 * seen)))
    assert_allclose([chart.lower, chart.upper], [1 - reach, 1 + reach], atol=1e-9)
    assert_array_equal(chart.alarm, (np.abs(chart.statistic - 1) > reach) & ~np.isnan(values))


def test_shewhart_has_limits_for_each_channel():
    chart = sj.charts.shewhart([[3.5, 3.5], [np.nan, -31], [-2, 0]], scale=[1, 10])
    assert chart.alarm.tolist() == [[True, False], [False, True], [False, False]]
    assert_allclose(chart.upper, [[3, 30]] * 3)


@pytest.mark.parametrize("chart", [sj.charts.cusum, sj.charts.ewma])
def test_resuming_equals_one_pass_under_jit(chart):
    values = np.column_stack([X, -X]).astype(np.float32)
    first = chart(values[:10])
    second, whole = chart(values[10:], state=first.state), jax.jit(chart)(values)
    assert whole[0].dtype == np.float32
    for a, b, both in zip(first[:-1], second[:-1], whole[:-1], strict=True):
        assert_allclose(np.concatenate([a, b]), both, atol=1e-6)


def test_residuals_are_missing_where_nothing_was_forecast():
    ys = np.array([1e6, 1e6 + 1, np.nan])
    found = sj.charts.residuals(sj.filter(unit_level(diffuse=True), ys), ys)
    assert_allclose(found, [np.nan, 1 / np.sqrt(3), np.nan])


def test_a_shift_barely_inflates_the_baseline_scale(rng):
    values = 2 * rng.normal(size=4000) + 50 * (np.arange(4000) >= 2000)
    assert_allclose(list(sj.charts.baseline(values).values()), [25, 2], rtol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.charts.cusum(X, slack=-1), "slack"),
        (lambda: sj.charts.ewma(X, weight=1.5), "at most 1"),
        (lambda: sj.charts.shewhart(X, scale=0), "positive"),
        (lambda: sj.charts.shewhart(X, target=[0, 1]), "each channel"),
        (lambda: sj.charts.shewhart([np.inf]), "finite"),
        (lambda: sj.charts.shewhart(1.0), "shape"),
        (lambda: sj.charts.cusum(X, state=np.zeros(3)), "state"),
        (lambda: sj.charts.baseline(np.ones(5)), "differ"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
