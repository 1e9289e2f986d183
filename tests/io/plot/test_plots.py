"""Plots draw the numbers that they are given, on the caller's axes, with names as plain text."""

import dataclasses
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import ssjax as sj

MATHTEXT = r"cost $\nosuchcommand$"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def made_report(rows=30, times=None):
    data = np.column_stack([np.arange(rows) % 3, np.ones(rows)])
    data[20, 1] = 9
    parts = np.zeros_like(data)
    parts[20, 1] = 5
    return sj.Report(
        score=parts.sum(axis=1),
        alert=parts.sum(axis=1) / 5,
        events=(sj.Event(20, 20, "outlier", 1.0, 8.0, (MATHTEXT,), (1.0,), 20, 20),),
        description="",
        level=np.ones_like(data),
        lower=np.zeros_like(data),
        upper=np.full_like(data, 2),
        contributions=parts,
        data=data,
        times=np.arange(rows) if times is None else times,
        channels=("flow", MATHTEXT),
    )


def marks(ax):
    return [c.get_offsets().tolist() for c in ax.collections if c.get_label() == "outlier"]


def test_report_marks_each_event_on_its_channel_and_on_the_score():
    flow, cost, score = sj.plot.report(made_report())
    assert (marks(flow), marks(cost), marks(score)) == ([], [[[20, 9]]], [[[20, 5]]])
    assert cost.get_ylabel() == MATHTEXT
    cost.figure.canvas.draw()


def test_report_draws_on_the_callers_axes_in_order_of_time():
    times = pd.date_range("2024-03-05", periods=30, freq="h", tz="Asia/Tokyo")[::-1]
    _, axes = plt.subplots(2)
    report = made_report(times=times)
    assert sj.plot.report(report, channels=["flow"], axes=axes) == list(axes)
    np.testing.assert_allclose(axes[0].lines[0].get_xdata(), dates.date2num(list(times[::-1])))
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), report.data[::-1, 0])
    with pytest.raises(ValueError, match="needs 3 axes"):
        sj.plot.report(report, axes=axes)


def test_a_long_series_is_thinned_and_keeps_its_spike():
    line = sj.plot.report(made_report(200_000), channels=[1])[0].lines[0].get_ydata()
    assert len(line) <= 6000 and max(line) == 9


def test_labels_that_are_not_times_give_row_numbers():
    report = dataclasses.replace(made_report(), times=pd.Index([f"${i}$" for i in range(30)]))
    assert marks(sj.plot.report(report)[1]) == [[[20, 9]]]


def test_the_map_holds_each_contribution():
    report = made_report()
    ax = sj.plot.contributions(report)
    np.testing.assert_array_equal(ax.collections[0].get_array(), report.contributions.T)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["flow", MATHTEXT]
    ax.figure.canvas.draw()


@pytest.fixture(scope="module")
def series():
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    return pd.Series(np.random.default_rng(0).normal(size=24), months, name=MATHTEXT)


@pytest.fixture(scope="module")
def model():
    return sj.LocalLevel(0.3, name=MATHTEXT) + sj.Noise(1.0)


def test_components_add_up_to_the_data(model, series):
    axes = sj.plot.components(sj.smooth(model, series), series)
    assert [ax.get_ylabel() for ax in axes] == [MATHTEXT, MATHTEXT, "remainder"]
    np.testing.assert_allclose(sum(ax.lines[-1].get_ydata() for ax in axes[1:]), series)
    axes[0].figure.canvas.draw()


def test_a_forecast_goes_on_at_the_datas_step(model, series):
    forecast = sj.forecast(model, series, 3)
    line = sj.plot.forecast(forecast, series).lines[1]
    ahead = pd.to_datetime(["2022-01-01", "2022-02-01", "2022-03-01"])
    np.testing.assert_array_equal(line.get_xdata(), dates.date2num(ahead))
    np.testing.assert_array_equal(line.get_ydata(), forecast.mean[:, 0])
    assert sj.plot.forecast(forecast, np.zeros(5)).lines[1].get_xdata().tolist() == [5, 6, 7]
    assert sj.plot.forecast(forecast).lines[0].get_xdata().tolist() == [0, 1, 2]


def test_residuals_are_the_filters_own(model, series):
    from statsmodels.tsa.stattools import acf

    filtered = sj.filter(model, series)
    course, _, quantiles, correlations = sj.plot.residuals(filtered, series, lags=4)
    expected = np.asarray(filtered.info.residual[1:, 0])
    np.testing.assert_allclose(course.lines[0].get_ydata(), [np.nan, *expected])
    np.testing.assert_allclose(quantiles.lines[-1].get_ydata(), np.sort(expected))
    heights = [segment[1, 1] for segment in correlations.collections[0].get_segments()]
    np.testing.assert_allclose(heights, acf(expected, nlags=4)[1:])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        sj.plot.report(made_report())


def test_components_keep_their_order_and_rounding_is_not_magnified(rng):
    ys = 100 + rng.normal(size=30).cumsum()
    smoothed = sj.smooth(sj.LocalLevel(name="trend") + sj.ARMA([0.5]), ys)
    _, *parts, remainder = sj.plot.components(smoothed, ys)
    assert [ax.get_ylabel() for ax in parts] == ["trend", "arma"]
    assert np.ptp(remainder.get_ylim()) > 1
